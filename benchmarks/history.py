"""This benchmark compares the store with a Parquet file for each step, in size, writing, and reading one node."""

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from benchmarks.common import finish, report, scratch, seconds
from oddwatch.store.history.frames import History
from tests.rig.fleet import Fleet

NODE = "compute-3-13"


def as_parquet(folder, frames):
    for frame in frames:
        columns = np.moveaxis(frame.cells(), 2, 1).reshape(-1, len(frame.entities))
        table = pa.table({"node": frame.entities} | {str(number): column for number, column in enumerate(columns)})
        pa.parquet.write_table(table, folder / f"{frame.time}.parquet", compression="zstd")


def from_parquet(folder):
    assert len(pa.dataset.dataset(folder).to_table(filter=pa.dataset.field("node") == NODE)) == 288


def size(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


if __name__ == "__main__":
    frames = [outcome.frame for outcome in Fleet(288, 480).outcomes()]
    with scratch() as ours, scratch() as theirs:
        history = History(ours / "history.db")
        writing = seconds(1, lambda: [history.add("cluster", frame, 0) for frame in frames])
        report("Time to write, Parquet over the store", seconds(1, as_parquet, theirs, frames) / writing)
        reading = seconds(5, history.series, "cluster", NODE, 0, 2**62, 288)
        report("Time to read a node's day, Parquet over the store", seconds(5, from_parquet, theirs) / reading)
        history.database.close()
        report("Size, Parquet over the store", size(theirs) / size(ours))
    finish()
