"""How the columns of a source become the attributes of records."""

import math
import re
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from typing import Any, Protocol
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors import column_names
from oddwatch_collectors.batch import is_name
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.dates import DateReader
from oddwatch_collectors.files.cells.dictionary import DictionaryEncoded, encode
from oddwatch_collectors.files.cells.numbers import NumberReader, is_missing
from oddwatch_collectors.files.sheets.base import clean
from oddwatch_collectors.records.batch import RecordBatch, join, record_dtype
from oddwatch_collectors.times import from_datetime

DAY = 86_400_000
CALENDAR = ("day", "hour", "weekday")
"""Every record has these, in local time: days since 1970, 0 to 23, and 1 for Monday to 7."""
_FLAGS = {"true": 1.0, "yes": 1.0, "y": 1.0, "t": 1.0, "false": 0.0, "no": 0.0, "n": 0.0, "f": 0.0}
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
_IN_UTC = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z", re.ASCII)
_ALL_IN_UTC = re.compile(rf"(?:(?=[12]){_IN_UTC.pattern}(?:\n(?!\Z)|\Z))++", re.ASCII)
_PACKED_ROWS = 2048
"""So many stay in the processor's cache while their fields are filled one by one."""
_LARGEST = 1e30

Floats = NDArray[np.float64]


class Complain(Protocol):
    def __call__(self, reason: str, detail: str, dropped: int) -> None:
        """`dropped` is 0 where the records are kept."""


def spelling(heading: str) -> str:
    """`DayofMonth`, `DAY_OF_MONTH` and `day of month` are one name."""
    return re.sub(r"[\W_]+", "", heading.lower())


class Cells:
    """One chunk of a source, by role. Parsing goes by distinct cell."""

    def __init__(
        self,
        coded: Mapping[str, DictionaryEncoded],
        dates: DateReader,
        numbers: NumberReader,
        complain: Complain,
        header: set[str],
        *,
        final: bool = False,
    ) -> None:
        """`final` is for a file, where what a record lacks will not come later."""
        self.final = final
        self._coded, self._dates, self._numbers, self.complain = dict(coded), dates, numbers, complain
        self.size = len(next(iter(coded.values())).codes)
        self.kept = np.zeros(self.size, bool)
        self._header = header
        for codes, cells in coded.values():
            if not self.kept.all():
                self.kept |= np.array([clean(cell) not in header and bool(clean(cell)) for cell in cells], bool)[codes]

    def __contains__(self, role: object) -> bool:
        return role in self._coded

    def drop(self, rows: NDArray[np.bool_], reason: str, role: str, what: str) -> None:
        if (rows := rows & self.kept).any():
            codes, cells = self._coded[role]
            self.complain(reason, f"the {role} {quote(cells[codes[rows.argmax()]])} {what}", int(rows.sum()))
            self.kept &= ~rows

    def parsed(self, role: str, parse: Callable[[str], float], what: str = "") -> Floats:
        """NaN for an absent column, or a cell that cannot be read. With `what`, the latter is complained of."""
        if role not in self._coded:
            return np.full(self.size, np.nan)
        codes, cells = self._coded[role]
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            try:
                values[index] = parse(cell)
            except (ValueError, OverflowError):
                if what and clean(cell) not in self._header:
                    self.complain("not_a_number", f"the {role} {quote(cell)} is not {what}; it is taken as missing", 0)
        return values[codes]

    def missing(self, role: str) -> NDArray[np.bool_]:
        """A cell that cannot be read is not missing."""
        return self.parsed(role, is_missing).astype(bool)

    def number(self, role: str) -> Floats:
        return self.parsed(role, self.read_number, "a number")

    def time(self, role: str, on: str = "") -> Floats:
        """`on` is the role that has the date, should this one hold only times of day."""
        if on in self._coded and any(map(_TIME_OF_DAY.match, self._coded[role].cells)):
            days, clocks = self._coded[on], self._coded[role]
            pairs = zip(days.codes.tolist(), clocks.codes.tolist(), strict=True)
            self._coded[role] = encode(f"{days.cells[day]} {clocks.cells[clock]}" for day, clock in pairs)
        if role in self._coded and _ALL_IN_UTC.fullmatch("\n".join(cells := self._coded[role].cells)):
            with suppress(ValueError):
                times = np.array([cell[:-1] for cell in cells], "datetime64[ms]")
                return times.astype(np.float64)[self._coded[role].codes]
        return self.parsed(role, self._read_time)

    def _read_time(self, cell: str) -> int:
        """A feed's times are nearly all distinct, and nearly all in one form, which is ten times as quick to try."""
        return from_datetime(datetime.fromisoformat(cell)) if _IN_UTC.fullmatch(cell) else self._dates.read(cell)

    def category(self, role: str, tidy: Callable[[str], str] = str, meant: Container[str] = ()) -> DictionaryEncoded:
        """`meant` are names that only look like a word for a missing value."""
        if role not in self._coded:
            return DictionaryEncoded(np.zeros(self.size, np.int32), [""])
        codes, cells = self._coded[role]
        names = [c if c.isascii() and c.isalnum() else " ".join(normalize("NFC", clean(c)).split()) for c in cells]
        valid = list(map(is_name, names))
        if self.final and (bad := next((name for name, ok in zip(names, valid, strict=True) if name and not ok), None)):
            self.complain("not_a_name", f"the {role} {quote(bad)} is not a name; it is taken as missing", 0)
        merged = encode(
            tidy(name) if ok and (name in meant or name.lower() not in column_names.MISSING) else ""
            for name, ok in zip(names, valid, strict=True)
        )
        return DictionaryEncoded(merged.codes[codes], merged.cells)

    def read_number(self, cell: str) -> float:
        if cell.removeprefix("-").isdecimal() and len(cell) < 16:
            return int(cell)
        value = _FLAGS.get(clean(cell).lower())
        value = self._numbers.read(cell)[0] if value is None else value
        if abs(value) > _LARGEST:
            raise ValueError(cell)
        return value


class Schema:
    """Records whose columns the config names."""

    tells_repeats = False
    """Whether a message that comes twice can only have been sent again."""

    def __init__(self, time: str, categories: Sequence[str], numbers: Sequence[str], zone: tzinfo) -> None:
        self._time, self._zone = time, zone
        self.categories, self.numbers = list(categories), list(dict.fromkeys([*numbers, *CALENDAR]))
        self._read = [name for name in numbers if name not in CALENDAR]
        self.dtype = record_dtype(self.categories, self.numbers)

    @property
    def cell_zone(self) -> tzinfo:
        """Of the times in the source that state no offset."""
        return self._zone

    def empty(self) -> RecordBatch:
        return RecordBatch(np.empty(0, self.dtype), {name: [] for name in self.categories})

    def dtype_for(self, header: Sequence[str]) -> np.dtype[np.void]:
        return self.dtype

    def join(self, batches: Sequence[RecordBatch]) -> RecordBatch:
        """With every column that any has."""
        return join(batches, max((self.empty(), *batches), key=lambda batch: batch.rows.itemsize))

    def roles(self, header: Sequence[str], *, whole: bool) -> dict[str, int]:
        """The column of each role. `whole` says that the header lists every column, as an object need not."""
        spelled = {spelling(heading): index for index, heading in reversed(list(enumerate(header)))}
        wanted = {"time": self._time} | {name: name for name in (*self.categories, *self._read)}
        found = {role: spelled[spelling(name)] for role, name in wanted.items() if spelling(name) in spelled}
        if missing := [name for role, name in wanted.items() if role not in found and (whole or not found)]:
            raise InputError(f"found no column {quote(missing[0])} among {quote(', '.join(header), 200)}")
        return found

    def remark(self, header: Sequence[str]) -> str:
        """What is assumed of a file with this header, if its user should know."""
        return ""

    def build(self, cells: Cells, arrived: int) -> RecordBatch:
        time = cells.time("time") if "time" in cells else np.full(cells.size, float(arrived))
        cells.drop(np.isnan(time), "bad_time", "time", "is not a time")
        time = np.nan_to_num(time).astype(np.int64)
        numbers = {name: cells.number(name) for name in self._read}
        numbers |= calendar(time + utc_offsets(time, self._zone))
        return self.pack(cells, time, {name: cells.category(name) for name in self.categories}, numbers)

    def pack(
        self, cells: Cells, time: Any, categories: dict[str, DictionaryEncoded], numbers: dict[str, Any]
    ) -> RecordBatch:
        extra = [name for name in numbers if name not in self.numbers]
        rows = np.empty(cells.size, record_dtype(self.categories, [*self.numbers, *extra]))
        fields = {"time": time} | numbers | {name: coded.codes for name, coded in categories.items()}
        for start in range(0, len(rows), _PACKED_ROWS):
            for name, values in fields.items():
                rows[name][start : start + _PACKED_ROWS] = values[start : start + _PACKED_ROWS]
        return RecordBatch(
            rows if cells.kept.all() else rows[cells.kept], {n: categories[n].cells for n in self.categories}
        )

    def outgoing(self, record: dict[str, Any]) -> dict[str, Any]:
        """A record as an object that this schema reads back."""
        kept = {name: record[name] for name in (*self.categories, *self._read)}
        return {self._time: record["time"]} | kept


def calendar(local: NDArray[np.int64]) -> dict[str, Any]:
    day = local // DAY
    return {"day": day, "hour": local % DAY // 3_600_000, "weekday": (day + 3) % 7 + 1}


def utc_offsets(times: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    """Clocks change on a quarter hour, so one look-up serves each."""
    quarters, which = np.unique(times // 900_000, return_inverse=True)
    offsets = (datetime.fromtimestamp(quarter * 900, UTC).astimezone(zone).utcoffset() for quarter in quarters.tolist())
    return np.array([math.floor(offset.total_seconds() * 1000) if offset else 0 for offset in offsets], np.int64)[which]
