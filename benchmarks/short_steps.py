"""`oddwatch score` on a small fleet that is polled often, against the first release in the same run."""

import os
import resource
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet

from benchmarks.common import START, finish, report, scratch
from oddwatch_collectors.simulators.room import AIR, Ailment, SimulatedRoom
from tests.rig.needs import ROOT

RELEASE, NODES, STEPS, SECONDS = "1f647c3", 96, 2160, 15


def write(path):
    room, tables = SimulatedRoom({AIR: NODES}, SECONDS), []
    for number, illness in enumerate(["heatsink", "fan_slow", "hot_inlet", "silent"]):
        room.ailments.append(Ailment(illness, room.names[AIR][20 * number], 5000 * (number + 1), 600))
    for step in range(STEPS):
        names, sensors, values = room.step(0).table()
        columns = dict(zip(sensors, values.T, strict=True))
        tables.append(pa.table({"time": [START + SECONDS * step] * len(names), "node": names} | columns))
    pyarrow.parquet.write_table(pa.concat_tables(tables), path)


def cpu_seconds(source, path):
    packages = os.pathsep.join(str(source / folder) for folder in ("daemon", "collectors", "scoring"))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "oddwatch", "score", path, "--format", "jsonl"]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": packages}, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


if __name__ == "__main__":
    with scratch() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        write(folder / "room.parquet")
        # In turns, since the machine's speed wanders. The first of each compiles its kernels.
        turns = [[cpu_seconds(source, folder / "room.parquet") for source in (folder, ROOT)] for _ in range(4)][1:]
    released, present = map(sum, zip(*turns, strict=True))
    report(f"{RELEASE}, CPU seconds", released / len(turns))
    report("now, CPU seconds", present / len(turns))
    report("now over then", present / released, most=0.333)
    finish()
