"""A stream's stored records as columns in memory."""

import threading
from dataclasses import dataclass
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


@dataclass(frozen=True, slots=True)
class TableSnapshot:
    """The table at one moment. Later steps do not disturb it, though it may show their corrections."""

    columns: dict[str, NDArray[Any]]
    names: dict[str, list[str]]
    offset: int
    """How many records have been dropped from the front since the table was made."""
    dtype: np.dtype[np.void]

    @property
    def size(self) -> int:
        return len(self.columns["time"])

    def column(self, name: str, rows: Ints | slice) -> NDArray[Any]:
        values = self.columns[name][rows]
        return np.array(self.names[name], object)[values] if name in self.names else values

    def batch(self, rows: Ints) -> RecordBatch:
        packed = np.empty(len(rows), self.dtype)
        for name, values in self.columns.items():
            packed[name] = values[rows]
        return RecordBatch(packed, self.names)


class RecordTable:
    """Follows the store: it takes in new steps when asked, and lets go of those that retention has deleted."""

    def __init__(self, stream: RecordStream, database: Database) -> None:
        self._stream, self._database = stream, database
        self._dtype = stream.record_schema().dtype
        self._names = {column: Names() for column in stream.categories}
        # A flight's numbers are small and whole, so half the width loses nothing.
        narrow = {np.dtype(np.float64): np.dtype(np.float32)} if stream.preset else {}
        self._columns = {n: np.empty(0, narrow.get(self._dtype[n], self._dtype[n])) for n in self._dtype.names or ()}
        self._steps: dict[int, tuple[int, int]] = {}
        """By the number of each step held: how many records came before it, and its size."""
        self._carried: set[str] = set()
        self._viewed: dict[str, int] = {}
        """For each column that a view may be using, how many names the oldest such view has."""
        self._start = self._stop = self._offset = self._last = 0
        self._view: TableSnapshot | None = None
        self._lock = threading.Lock()

    def view(self) -> TableSnapshot:
        with self._lock:
            name, most = self._stream.name, self._stream.max_records
            for number, batch, places in records_after(self._database, name, self._last, most):
                batch = _with_usual_codes(batch) if self._stream.preset else batch
                if places is None:
                    self._steps[number] = self._offset + self._stop - self._start, batch.size()
                    self._append(batch)
                else:
                    self._correct(batch, places)
                self._carried = self._carried | batch.carried(self._carried)
                self._last, self._view = number, None
            oldest = first_step(self._database, name) or self._last + 1
            while self._steps:
                number, (_, size) = next(iter(self._steps.items()))
                if number >= oldest and self._stop - self._start - size < most:
                    break
                del self._steps[number]
                self._start, self._offset, self._view = self._start + size, self._offset + size, None
            if self._view is None:
                columns = {name: values[self._start : self._stop] for name, values in self._columns.items()}
                self._view = TableSnapshot(
                    columns, {c: list(known) for c, known in self._names.items()}, self._offset, self._dtype
                )
                self._viewed = {column: len(known) for column, known in self._names.items()} | self._viewed
            return self._view

    def carried(self) -> set[str]:
        """The attributes that any record has had."""
        self.view()
        return self._carried

    def _correct(self, batch: RecordBatch, places: Ints) -> None:
        """A record that has left the table, or that a full disk kept out of it, stays out."""
        firsts, sizes = np.array([self._steps.get(number, (0, 0)) for number in places[:, 0].tolist()]).T
        held = np.flatnonzero(places[:, 1] < sizes)
        rows, at = renumber(batch, self._names, self._dtype)[held], (firsts + places[:, 1])[held]
        for name in self._columns:
            # A view could not look up a name that is newer than itself.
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
        """Into new arrays, since views of the old may be in use. Names that no record uses any more are let go."""
        held = self._stop - self._start
        for name, values in self._columns.items():
            kept = values[self._start : self._stop]
            if name in self._names and self._start:
                used, kept = np.unique(kept, return_inverse=True)
                known = list(self._names[name])
                self._names[name] = Names({known[code]: index for index, code in enumerate(used.tolist())})
            self._columns[name] = np.empty(int(1.5 * (held + extra)) + 50_000, values.dtype)
            self._columns[name][:held] = kept
        self._start, self._stop, self._viewed = 0, held, {}


def _with_usual_codes(batch: RecordBatch) -> RecordBatch:
    """The first release stored an airport under whichever code it was given."""
    places = {column: list(map(airport_code, batch.names[column])) for column in PLACES if column in batch.names}
    return RecordBatch(batch.rows, batch.names | places)
