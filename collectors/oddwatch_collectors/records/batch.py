"""Records as one structured array, with the names that its categories' numbers stand for."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.batch import Names
from oddwatch_collectors.files.external_sort import concatenate
from oddwatch_collectors.times import format_time

Rows = NDArray[np.void]
SEEN, STATUS = "update seen", "update status"
"""Numbers that follow a flight's own in a batch of updates. Each is NaN where it was not given."""


def record_dtype(categories: Sequence[str], numbers: Sequence[str]) -> np.dtype[np.void]:
    return np.dtype(
        [("time", np.int64), *((name, np.float64) for name in numbers), *((c, np.int32) for c in categories)]
    )


@dataclass(frozen=True, slots=True)
class RecordBatch:
    """Time is in milliseconds since the epoch. A missing number is NaN, and a missing category is empty text."""

    rows: Rows
    names: dict[str, list[str]]

    def size(self) -> int:
        return len(self.rows)

    def has_updates(self) -> bool:
        """Whether these are flights with the columns of updates."""
        return SEEN in (self.rows.dtype.names or ())

    def middle_time(self) -> int:
        """Of when the records became known, where they say."""
        times = self.rows["time"]
        if self.has_updates():
            times = np.where(np.isnan(self.rows[SEEN]), times, self.rows[SEEN])
        times = np.sort(times)
        return (int(times[(len(times) - 1) // 2]) + int(times[len(times) // 2])) // 2

    def take(self, which: NDArray[np.int64] | None = None) -> "RecordBatch":
        """Some or all rows, with only the names that they use."""
        rows, names = self.rows.take(np.arange(self.size()) if which is None else which), {}
        for column, known in self.names.items():
            codes, number = np.ascontiguousarray(rows[column]), np.zeros(len(known), np.int32)
            number[codes] = 1
            used = number.nonzero()[0]
            number[used] = np.arange(len(used))
            rows[column], names[column] = number[codes], list(map(known.__getitem__, used.tolist()))
        return RecordBatch(rows, names)

    def column(self, name: str) -> NDArray[Any]:
        return np.array(self.names[name], object)[self.rows[name]] if name in self.names else self.rows[name]

    def carried(self, known: Container[str] = ()) -> set[str]:
        """The attributes that some record has, but for those `known`."""
        present = (
            (name, (self.column(name) != "" if name in self.names else ~np.isnan(self.rows[name])).any())
            for name in self.rows.dtype.names or ()
            if name not in known
        )
        return {name for name, there in present if there}

    def records(self) -> list[dict[str, Any]]:
        """As plain values, with None for what is missing."""
        columns: dict[str, list[Any]] = {"time": [format_time(time) for time in self.rows["time"].tolist()]}
        for name in self.names:
            columns[name] = [text or None for text in self.column(name).tolist()]
        for name in self.rows.dtype.names or ():
            if name not in columns:
                numbers = self.rows[name].tolist()
                columns[name] = [None if n != n else int(n) if n.is_integer() else n for n in numbers]
        return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def renumber(batch: RecordBatch, names: dict[str, Names], dtype: np.dtype[np.void]) -> Rows:
    """The rows in another layout and another numbering, which grows. A column that they lack is missing."""
    alike = batch.rows.dtype == dtype
    rows = batch.rows.take(np.arange(batch.size())) if alike else np.empty(batch.size(), dtype)
    for column in dtype.names or ():
        if column in names and column in batch.names:
            numbers = np.fromiter(map(names[column].__getitem__, batch.names[column]), np.int32)
            rows[column] = numbers.take(batch.rows[column])
        elif column in names:
            rows[column] = names[column][""]
        elif not alike:
            present = column in (batch.rows.dtype.names or ()) and column not in batch.names
            rows[column] = batch.rows[column] if present else np.nan
    return rows


def recast(batch: RecordBatch, dtype: np.dtype[np.void]) -> RecordBatch:
    """A copy with the same names, and with more or fewer numbers."""
    rows = np.empty(batch.size(), dtype)
    for column in dtype.names or ():
        rows[column] = batch.rows[column] if column in (batch.rows.dtype.names or ()) else np.nan
    return RecordBatch(rows, batch.names)


def join(batches: Sequence[RecordBatch], like: RecordBatch) -> RecordBatch:
    names = {column: Names() for column in like.names}
    rows = concatenate([like.rows[:0], *(renumber(batch, names, like.rows.dtype) for batch in batches)])
    return RecordBatch(rows, {column: list(known) for column, known in names.items()})
