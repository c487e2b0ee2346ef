"""`oddwatch score` on a small fleet that is polled often, against the first release in the same run."""

import pyarrow as pa
import pyarrow.parquet

from benchmarks.common import START, finish, report, scratch
from benchmarks.release import RELEASE, unpack_release, usage
from oddwatch_collectors.simulators.room import AIR, InjectedFault, SimulatedRoom
from tests.rig.needs import ROOT

NODES, STEPS, SECONDS = 96, 2160, 15


def write(path):
    room, tables = SimulatedRoom({AIR: NODES}, SECONDS), []
    for number, illness in enumerate(["heatsink", "fan_slow", "hot_inlet", "silent"]):
        room.ailments.append(InjectedFault(illness, room.names[AIR][20 * number], 5000 * (number + 1), 600))
    for step in range(STEPS):
        names, sensors, values = room.step(0).table()
        columns = dict(zip(sensors, values.T, strict=True))
        tables.append(pa.table({"time": [START + SECONDS * step] * len(names), "node": names} | columns))
    pyarrow.parquet.write_table(pa.concat_tables(tables), path)


if __name__ == "__main__":
    with scratch() as folder:
        unpack_release(folder)
        write(folder / "room.parquet")
        command = "-m", "oddwatch", "score", folder / "room.parquet", "--format", "jsonl"
        # In turns, since the machine's speed wanders. The first of each compiles its kernels.
        turns = [[usage(source, *command)[0] for source in (folder, ROOT)] for _ in range(4)][1:]
    released, present = map(sum, zip(*turns, strict=True))
    report(f"{RELEASE}, CPU seconds", released / len(turns))
    report("now, CPU seconds", present / len(turns))
    report("now over then", present / released, most=0.333)
    finish()
