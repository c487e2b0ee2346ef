"""This module defines `Schema`, which maps the columns of a source to the attributes of records."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.dictionary import DictionaryEncoded
from oddwatch_collectors.records.batch import RecordBatch, join, record_dtype
from oddwatch_collectors.records.cells import Cells
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS

CALENDAR = ("day", "hour", "weekday")
"""Every record has these attributes, in local time: days since 1970, 0 to 23, and 1 for Monday to 7."""
QUARTER_HOUR_MS = 15 * MINUTE_MS
"""Clocks change only on a quarter hour, so one look-up of a zone's offset serves that long."""
_PACKED_ROWS = 2048
"""This many rows stay in the processor's cache while their fields are filled one by one."""


def heading_key(heading: str) -> str:
    """Return a heading without case or punctuation, so that `DayofMonth` and `DAY_OF_MONTH` are one name."""
    return re.sub(r"[\W_]+", "", heading.lower())


class Schema:
    """A `Schema` builds records from the time, category and number columns that a stream's config names.

    `FlightSchema` overrides its methods for the columns of flights.
    """

    drops_repeated_messages = False
    """This says whether a message that comes twice in one batch can only have been sent again, and so counts once."""

    def __init__(self, time: str, categories: Sequence[str], numbers: Sequence[str], zone: tzinfo) -> None:
        self._time_heading = time
        self._zone = zone
        self.categories = list(categories)
        self.numbers = list(dict.fromkeys([*numbers, *CALENDAR]))
        self._source_numbers = [name for name in numbers if name not in CALENDAR]
        self.dtype = record_dtype(self.categories, self.numbers)

    @property
    def cell_zone(self) -> tzinfo:
        """Return the zone of the times in the source that state no offset."""
        return self._zone

    def empty(self) -> RecordBatch:
        return RecordBatch(np.empty(0, self.dtype), {name: [] for name in self.categories})

    def dtype_for(self, header: Sequence[str]) -> np.dtype[np.void]:
        """Return the dtype of the records that a table with this header gives."""
        return self.dtype

    def join(self, batches: Sequence[RecordBatch]) -> RecordBatch:
        """Return the batches as one batch, with every column that any of them has."""
        return join(batches, max((self.empty(), *batches), key=lambda batch: batch.rows.itemsize))

    def roles(self, header: Sequence[str], *, complete: bool) -> dict[str, int]:
        """Return the index in `header` of each role's column, or raise `InputError` if a needed column is absent.

        `complete` says that the header lists every column of the source, which the keys of one JSON object need not do.
        """
        by_key = {heading_key(heading): index for index, heading in reversed(list(enumerate(header)))}
        wanted = {"time": self._time_heading} | {name: name for name in (*self.categories, *self._source_numbers)}
        found = {role: by_key[heading_key(name)] for role, name in wanted.items() if heading_key(name) in by_key}
        if missing := [name for role, name in wanted.items() if role not in found and (complete or not found)]:
            raise InputError(f"found no column {quote(missing[0])} among {quote(', '.join(header), 200)}")
        return found

    def assumption(self, header: Sequence[str]) -> str:
        """Return a warning about what is assumed of a file with this header, or an empty string."""
        return ""

    def build(self, cells: Cells, arrived: int) -> RecordBatch:
        """Return the records in a chunk.

        Without a time column they get the time `arrived`, in milliseconds since the epoch.
        """
        time = cells.time("time") if "time" in cells else np.full(cells.size, float(arrived))
        cells.drop(np.isnan(time), "bad_time", "time", "is not a time")
        time = np.nan_to_num(time).astype(np.int64)
        numbers = {name: cells.number(name) for name in self._source_numbers}
        numbers |= calendar(time + utc_offsets(time, self._zone))
        return self.pack(cells, time, {name: cells.category(name) for name in self.categories}, numbers)

    def pack(
        self, cells: Cells, time: Any, categories: dict[str, DictionaryEncoded], numbers: dict[str, Any]
    ) -> RecordBatch:
        """Assemble parsed columns into a batch, without the rows that `cells` has dropped."""
        extra = [name for name in numbers if name not in self.numbers]
        rows = np.empty(cells.size, record_dtype(self.categories, [*self.numbers, *extra]))
        fields = {"time": time} | numbers | {name: column.codes for name, column in categories.items()}
        for start in range(0, len(rows), _PACKED_ROWS):
            for name, values in fields.items():
                rows[name][start : start + _PACKED_ROWS] = values[start : start + _PACKED_ROWS]
        names = {name: categories[name].cells for name in self.categories}
        return RecordBatch(rows if cells.kept.all() else rows[cells.kept], names)

    def to_object(self, record: dict[str, Any]) -> dict[str, Any]:
        """Return a record as a JSON object that this schema reads back."""
        kept = {name: record[name] for name in (*self.categories, *self._source_numbers)}
        return {self._time_heading: record["time"]} | kept


def calendar(local: NDArray[np.int64]) -> dict[str, Any]:
    """Return the `CALENDAR` attributes of local times, which are in milliseconds since 1970 on the local clock."""
    day = local // DAY_MS
    # Day 0 was a Thursday.
    return {"day": day, "hour": local % DAY_MS // HOUR_MS, "weekday": (day + 3) % 7 + 1}


def utc_offsets(times: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    """Return the milliseconds by which a zone is ahead of UTC at each time, given in milliseconds since the epoch."""
    quarters, which = np.unique(times // QUARTER_HOUR_MS, return_inverse=True)
    starts_s = (quarters * (QUARTER_HOUR_MS // SECOND_MS)).tolist()
    offsets = (datetime.fromtimestamp(start, UTC).astimezone(zone).utcoffset() for start in starts_s)
    offsets_ms = [math.floor(offset.total_seconds() * SECOND_MS) if offset else 0 for offset in offsets]
    return np.array(offsets_ms, np.int64)[which]
