"""This benchmark times the default QCATs, and the scoring of a month of flights against pandas reading it."""

import compileall
import os
import subprocess

import numpy as np
import pandas as pd

from benchmarks.common import finish, report, seconds
from oddwatch.config.records import RecordStream
from tests.rig.forking import ODDWATCH
from tests.rig.needs import ROOT, shared

JANUARY = shared("data/flights/2008-01.csv.gz")
BATCH = 100_000


def rates():
    """Each record is scored and then learned. Names are given as text."""
    table = (
        pd.read_csv(JANUARY).rename(columns={"UniqueCarrier": "carrier", "DepDelay": "delay"}).rename(columns=str.lower)
    )
    table = table.assign(hour=table.crsdeptime // 100)[["origin", "dest", "carrier", "hour", "delay"]]
    batches = [dict(table[start : start + BATCH].items()) for start in range(0, 5 * BATCH, BATCH)]
    for name, spec in RecordStream(name="flights", preset="flights").qcats().items():
        spec.build().learn_many(batches[0])
        model = spec.build()
        times = [seconds(1, model.learn_many, batches[index % 5]) for index in range(100)]
        report(f"QCAT {name}, million records a second", 100 * BATCH / sum(times) / 1e6, least=2)
        # The two run in turns, since the machine's speed wanders.
        pairs = [[seconds(1, one.learn_many, batch) for one in (model, spec.build())] for batch in batches * 3]
        late, early = np.median(pairs, axis=0)
        report(f"QCAT {name}, cost at 10 million over cost at 100,000", late / early, most=1.2)


def score():
    process = subprocess.Popen([ODDWATCH, "score", JANUARY], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    # An installed package has its bytecode, which a checkout may lack.
    for package in ("daemon", "collectors", "scoring"):
        compileall.compile_dir(ROOT / package, quiet=1)
    report("January, peak MB", score(), most=1000)
    ours, theirs = np.median([(seconds(1, score), seconds(1, pd.read_csv, JANUARY)) for _ in range(5)], axis=0)
    report("January, seconds for the whole command", ours)
    report("January, ratio to pandas.read_csv", ours / theirs, most=5)
    rates()
    finish()
