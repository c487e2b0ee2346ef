"""Read a clean CSV in turns with the first release, and a large one. The argument is the large one's MB."""

import sys

import numpy as np

from benchmarks.common import START, finish, report, scratch
from benchmarks.release import RELEASE, unpack_release, usage
from tests.rig.needs import ROOT

NODES, SENSORS = 1000, 16
READ = """
import pathlib, sys
from oddwatch_collectors.files.recording import Recording
assert sum(step.size() for step in Recording([pathlib.Path(sys.argv[1])]).steps()) == int(sys.argv[2])
"""


def write(path, megabytes):
    """Returns the number of readings."""
    values = np.random.default_rng(1).normal(500, 50, (10, NODES, SENSORS)).round(2).tolist()
    steps = ["".join(f"@,compute-{n},{','.join(map(str, row))}\n" for n, row in enumerate(step)) for step in values]
    with path.open("w") as file:
        file.write("time,node," + ",".join(f"s{sensor}" for sensor in range(SENSORS)) + "\n")
        for step in range(sys.maxsize):
            if file.tell() >= megabytes * 1e6:
                break
            file.write(steps[step % len(steps)].replace("@", str(START + 60 * step)))
    return step * NODES * SENSORS


if __name__ == "__main__":
    with scratch() as folder:
        unpack_release(folder)
        command = "-c", READ, folder / "a.csv", str(write(folder / "a.csv", 10))
        turns = [[usage(source, *command)[0] for source in (folder, ROOT)] for _ in range(3)]
        released, present = map(sum, zip(*turns, strict=True))
        report(f"10 MB, CPU time over that of {RELEASE}", present / released, most=1)
        size = int(sys.argv[1]) if sys.argv[1:] else 1000
        seconds, peak = usage(ROOT, "-c", READ, folder / "a.csv", str(write(folder / "a.csv", size)))
    report(f"{size:,} MB, CPU seconds", seconds)
    report(f"{size:,} MB, peak MB", peak, most=1000)
    finish()
