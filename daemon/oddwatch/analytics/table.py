"""`RecordTable` keeps a stream's stored records as columns in memory, and gives each query a snapshot of them."""

import threading
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch.config.records import RecordStream
from oddwatch.store.database import Database
from oddwatch.store.history.records import first_step, records_after
from oddwatch_collectors.batch import Names
from oddwatch_collectors.records.airports import airport_code
from oddwatch_collectors.records.batch import RecordBatch, renumber
from oddwatch_collectors.records.flights import PLACES
from oddwatch_scoring.arrays import Ints

_GROWTH_FACTOR, _SPARE_RECORDS = 1.5, 50_000
"""The columns grow with this much room to spare. The values are judgements that trade memory against copying."""


@dataclass(frozen=True, slots=True)
class TableSnapshot:
    """A `TableSnapshot` is the table at one moment. Later steps add no rows to it, but their corrections may show."""

    columns: dict[str, NDArray[Any]]
    names: dict[str, list[str]]
    offset: int
    """This many records have been dropped from the front since the table was made."""
    dtype: np.dtype[np.void]

    @property
    def size(self) -> int:
        return len(self.columns["time"])

    def column(self, name: str, rows: Ints | slice) -> NDArray[Any]:
        """Return a column's values in the given rows, with a category's values as text and not as codes."""
        values = self.columns[name][rows]
        return np.array(self.names[name], object)[values] if name in self.names else values

    def batch(self, rows: Ints) -> RecordBatch:
        """Return a copy of the given rows as records."""
        packed = np.empty(len(rows), self.dtype)
        for name, values in self.columns.items():
            packed[name] = values[rows]
        return RecordBatch(packed, self.names)

    def joined(self, rows: Ints, further: RecordBatch, wanted: set[str]) -> "TableSnapshot":
        """Return the `wanted` columns of the given rows, followed by those of some further records."""
        names = {column: Names(zip(known, count(), strict=False)) for column, known in self.names.items()}
        added = renumber(further, names, self.dtype)
        columns = {name: np.concatenate((self.columns[name][rows], added[name])) for name in wanted}
        return TableSnapshot(columns, {column: list(known) for column, known in names.items()}, 0, self.dtype)


class RecordTable:
    """`RecordTable` follows the store. When asked for a view, it loads new steps and drops deleted steps."""

    def __init__(self, stream: RecordStream, database: Database) -> None:
        self._stream, self._database = stream, database
        self._dtype = stream.record_schema().dtype
        self._names = {column: Names() for column in stream.categories}
        # A flight's numbers are small and whole, so half the width loses nothing.
        narrow = {np.dtype(np.float64): np.dtype(np.float32)} if stream.preset else {}
        self._columns = {n: np.empty(0, narrow.get(self._dtype[n], self._dtype[n])) for n in self._dtype.names or ()}
        self._steps: dict[int, tuple[int, int]] = {}
        """This maps the number of each step in the table to the count of records before it, and to its size."""
        self._carried: set[str] = set()
        self._viewed: dict[str, int] = {}
        """This maps each category column that a snapshot may be using to the count of names in the oldest such
        snapshot.
        """
        self._start = self._stop = self._offset = self._last = 0
        self._view: TableSnapshot | None = None
        self._lock = threading.Lock()

    def view(self) -> TableSnapshot:
        """Bring the table up to date with the store, and return a snapshot of about `max_records` records at most."""
        with self._lock:
            self._load_new_steps()
            self._drop_old_steps()
            if self._view is None:
                columns = {name: values[self._start : self._stop] for name, values in self._columns.items()}
                self._view = TableSnapshot(
                    columns, {c: list(known) for c, known in self._names.items()}, self._offset, self._dtype
                )
                self._viewed = {column: len(known) for column, known in self._names.items()} | self._viewed
            return self._view

    def _load_new_steps(self) -> None:
        stream = self._stream
        for number, batch, places in records_after(self._database, stream.name, self._last, stream.max_records):
            batch = _with_canonical_codes(batch) if stream.preset else batch
            if places is None:
                self._steps[number] = self._offset + self._stop - self._start, batch.size()
                self._append(batch)
            else:
                self._correct(batch, places)
            self._carried = self._carried | batch.carried(self._carried)
            self._last = number
            self._view = None

    def _drop_old_steps(self) -> None:
        """Drop the steps that the store has deleted, and those that are not needed to hold `max_records`."""
        oldest = first_step(self._database, self._stream.name) or self._last + 1
        while self._steps:
            number, (_, size) = next(iter(self._steps.items()))
            if number >= oldest and self._stop - self._start - size < self._stream.max_records:
                break
            del self._steps[number]
            self._start += size
            self._offset += size
            self._view = None

    def carried(self) -> set[str]:
        """Return the attributes for which some record has had a value."""
        self.view()
        return self._carried

    def _correct(self, batch: RecordBatch, places: Ints) -> None:
        """Overwrite records with their corrections, skipping any that were dropped or that a full disk kept out."""
        firsts, sizes = np.array([self._steps.get(number, (0, 0)) for number in places[:, 0].tolist()]).T
        held = np.flatnonzero(places[:, 1] < sizes)
        rows, at = renumber(batch, self._names, self._dtype)[held], (firsts + places[:, 1])[held]
        for name in self._columns:
            # A snapshot could not look up a name that is newer than itself, so it keeps the old array.
            if name in self._viewed and rows[name].max(initial=0) >= self._viewed[name]:
                self._columns[name] = self._columns[name].copy()
                del self._viewed[name]
            self._columns[name][at - self._offset + self._start] = rows[name]

    def _append(self, batch: RecordBatch) -> None:
        if self._stop + batch.size() > len(self._columns["time"]):
            self._grow(batch.size())
        rows = renumber(batch, self._names, self._dtype)
        for name, values in self._columns.items():
            values[self._stop : self._stop + len(rows)] = rows[name]
        self._stop += len(rows)

    def _grow(self, extra: int) -> None:
        """Move the columns to new, larger arrays, since snapshots may use the old arrays. Unused names are dropped."""
        held = self._stop - self._start
        for name, values in self._columns.items():
            kept = values[self._start : self._stop]
            if name in self._names and self._start:
                used, kept = np.unique(kept, return_inverse=True)
                known = list(self._names[name])
                self._names[name] = Names({known[code]: index for index, code in enumerate(used.tolist())})
            self._columns[name] = np.empty(int(_GROWTH_FACTOR * (held + extra)) + _SPARE_RECORDS, values.dtype)
            self._columns[name][:held] = kept
        self._start, self._stop = 0, held
        self._viewed = {}


def _with_canonical_codes(batch: RecordBatch) -> RecordBatch:
    """Return the batch with each airport under its IATA code, if any. The first release stored the code as given."""
    places = {column: list(map(airport_code, batch.names[column])) for column in PLACES if column in batch.names}
    return RecordBatch(batch.rows, batch.names | places)
