"""This module defines `RecordBatch`, the form in which records travel, with functions to convert and join batches."""

import math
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
"""A batch of flight updates has these two further columns: when each update became known, and the flight's status.

Each is NaN where the source did not give it.
"""


def record_dtype(categories: Sequence[str], numbers: Sequence[str]) -> np.dtype[np.void]:
    """Return the dtype of rows that have a time, a float for each number, and a code for each category."""
    return np.dtype(
        [("time", np.int64), *((name, np.float64) for name in numbers), *((c, np.int32) for c in categories)]
    )


@dataclass(frozen=True, slots=True)
class RecordBatch:
    """A `RecordBatch` holds records as one structured array, in which a category is a code into its list in `names`.

    Time is in milliseconds since the epoch. A missing number is NaN, and a missing category is empty text.
    """

    rows: Rows
    names: dict[str, list[str]]

    def size(self) -> int:
        return len(self.rows)

    def has_updates(self) -> bool:
        """Return whether the records are flights with the further columns of updates."""
        return SEEN in (self.rows.dtype.names or ())

    def middle_time(self) -> int:
        """Return the median time in milliseconds since the epoch.

        An update counts at the time when it was seen, if known.
        """
        times = self.rows["time"]
        if self.has_updates():
            times = np.where(np.isnan(self.rows[SEEN]), times, self.rows[SEEN])
        times = np.sort(times)
        return (int(times[(len(times) - 1) // 2]) + int(times[len(times) // 2])) // 2

    def take(self, which: NDArray[np.int64] | None = None) -> "RecordBatch":
        """Return a copy of the rows at these indexes, or of all rows, with only the names that they use."""
        rows = self.rows.take(np.arange(self.size()) if which is None else which)
        names = {}
        for column, known in self.names.items():
            codes = np.ascontiguousarray(rows[column])
            new_codes = np.zeros(len(known), np.int32)
            new_codes[codes] = 1
            used = new_codes.nonzero()[0]
            new_codes[used] = np.arange(len(used))
            rows[column] = new_codes[codes]
            names[column] = list(map(known.__getitem__, used.tolist()))
        return RecordBatch(rows, names)

    def column(self, name: str) -> NDArray[Any]:
        """Return one column, with a category as its names and not its codes."""
        return np.array(self.names[name], object)[self.rows[name]] if name in self.names else self.rows[name]

    def carried(self, known: Container[str] = ()) -> set[str]:
        """Return the attributes for which some record has a value, leaving out those in `known`."""
        present = set()
        for name in self.rows.dtype.names or ():
            if name not in known:
                filled = self.column(name) != "" if name in self.names else ~np.isnan(self.rows[name])
                if filled.any():
                    present.add(name)
        return present

    def records(self) -> list[dict[str, Any]]:
        """Return each record as a dictionary of plain values, with None for a missing value."""
        columns: dict[str, list[Any]] = {"time": [format_time(time) for time in self.rows["time"].tolist()]}
        for name in self.names:
            columns[name] = [text or None for text in self.column(name).tolist()]
        for name in self.rows.dtype.names or ():
            if name not in columns:
                columns[name] = list(map(_plain_number, self.rows[name].tolist()))
        return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def _plain_number(number: float) -> float | None:
    if number.is_integer():
        return int(number)
    return None if math.isnan(number) else number


def renumber(batch: RecordBatch, names: dict[str, Names], dtype: np.dtype[np.void]) -> Rows:
    """Return a batch's rows in another dtype, with codes from `names`, to which new names are added.

    A column that the batch lacks is filled with missing values.
    """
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
    """Return a copy of a batch with more or fewer columns of numbers. A new column is filled with NaN."""
    rows = np.empty(batch.size(), dtype)
    for column in dtype.names or ():
        rows[column] = batch.rows[column] if column in (batch.rows.dtype.names or ()) else np.nan
    return RecordBatch(rows, batch.names)


def join(batches: Sequence[RecordBatch], like: RecordBatch) -> RecordBatch:
    """Return the batches as one batch with the columns of `like`, whose own rows are not included."""
    names = {column: Names() for column in like.names}
    rows = concatenate([like.rows[:0], *(renumber(batch, names, like.rows.dtype) for batch in batches)])
    return RecordBatch(rows, {column: list(known) for column, known in names.items()})
