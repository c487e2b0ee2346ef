"""This benchmark measures the CPU time and memory of reading a large CSV file. It takes the file's size in MB."""

import os
import subprocess
import sys

import numpy as np

from benchmarks.common import START, finish, report, scratch

NODES, SENSORS = 1000, 16
READ = """
import pathlib, sys
from oddwatch_collectors.files.recording import Recording
assert sum(step.size() for step in Recording([pathlib.Path(sys.argv[1])]).steps()) == int(sys.argv[2])
"""


def write(path, megabytes):
    """Write a CSV file of that size, and return the number of readings in it."""
    values = np.random.default_rng(1).normal(500, 50, (10, NODES, SENSORS)).round(2).tolist()
    steps = ["".join(f"@,compute-{n},{','.join(map(str, row))}\n" for n, row in enumerate(step)) for step in values]
    with path.open("w") as file:
        file.write("time,node," + ",".join(f"s{sensor}" for sensor in range(SENSORS)) + "\n")
        for step in range(sys.maxsize):
            if file.tell() >= megabytes * 1e6:
                break
            file.write(steps[step % len(steps)].replace("@", str(START + 60 * step)))
    return step * NODES * SENSORS


def usage(*arguments):
    """Run Python with the arguments, and return its CPU seconds and its peak memory in MB."""
    with subprocess.Popen([sys.executable, *arguments]) as child:
        _, status, used = os.wait4(child.pid, 0)
    assert status == 0
    return used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    size = int(sys.argv[1]) if sys.argv[1:] else 1000
    with scratch() as folder:
        readings = write(folder / "a.csv", size)
        seconds, peak = usage("-c", READ, folder / "a.csv", str(readings))
    report(f"{size:,} MB, CPU seconds", seconds)
    report(f"{size:,} MB, peak MB", peak, most=1000)
    finish()
