"""This benchmark measures the speed and memory of `score` on two months of flights, sent as a feed of updates."""

import os
import subprocess
import time

import pyarrow.parquet as pq

from benchmarks.common import finish, report, scratch
from tests.rig.flights import days, feed_scoreboard
from tests.rig.forking import ODDWATCH
from tests.rig.needs import shared


def score(path):
    began = time.perf_counter()
    process = subprocess.Popen([ODDWATCH, "score", path], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    with scratch() as folder:
        path = folder / "updates.parquet"
        # One day is scored first, so that the kernels are compiled.
        feed_scoreboard("--write", path, days(folder, 6))
        score(path)
        feed_scoreboard("--write", path, *(shared(f"data/flights/2008-0{month}.csv.gz") for month in (1, 2)))
        updates, (seconds, cpu, megabytes) = pq.read_metadata(path).num_rows, score(path)
    report("Updates", updates)
    report("Updates a second, start-up and reading included", updates / seconds, least=100_000)
    report("Updates a second of processor time", updates / cpu)
    report("Peak MB", megabytes, most=1500)
    finish()
