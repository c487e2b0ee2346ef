"""This module parses the text of a chunk of records into times, numbers and categories, for a `Schema` to assemble."""

import re
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Protocol
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors import column_names
from oddwatch_collectors.batch import is_name
from oddwatch_collectors.errors import quote
from oddwatch_collectors.files.cells.dates import DateReader
from oddwatch_collectors.files.cells.dictionary import DictionaryEncoded, encode
from oddwatch_collectors.files.cells.numbers import NumberReader, is_missing
from oddwatch_collectors.files.cells.whitespace import clean
from oddwatch_collectors.times import from_datetime

_FLAGS = {"true": 1.0, "yes": 1.0, "y": 1.0, "t": 1.0, "false": 0.0, "no": 0.0, "n": 0.0, "f": 0.0}
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
_IN_UTC = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z", re.ASCII)
_ALL_IN_UTC = re.compile(rf"(?:(?=[12]){_IN_UTC.pattern}(?:\n(?!\Z)|\Z))++", re.ASCII)
_MAX_EXACT_DIGITS = 15
"""A 64-bit float holds every whole number of this many digits exactly."""
_MAX_MAGNITUDE = 1e30
"""A larger number is taken as junk. The value is a judgement, far above any real quantity and far below overflow."""

Floats = NDArray[np.float64]


class ReportProblem(Protocol):
    """A `ReportProblem` receives each problem in the cells, to warn a file's user or to count against a message."""

    def __call__(self, reason: str, detail: str, dropped: int) -> None:
        """Report one problem. `dropped` is the number of records that it cost, which is 0 if they are kept."""


class Cells:
    """`Cells` holds one chunk of a source's columns by role, and parses each distinct cell once.

    A role is what a column means to the schema, such as "time" or "origin", whatever its heading is.
    """

    def __init__(
        self,
        columns: Mapping[str, DictionaryEncoded],
        dates: DateReader,
        numbers: NumberReader,
        report: ReportProblem,
        header: set[str],
        *,
        from_file: bool = False,
    ) -> None:
        self.from_file = from_file
        """This says whether the rows are from a file, where no later update will bring what a record lacks."""
        self.report = report
        self._columns = dict(columns)
        self._dates = dates
        self._numbers = numbers
        self._header = header
        self.size = len(next(iter(columns.values())).codes)
        self.kept = np.zeros(self.size, bool)
        """This marks the rows that become records. Empty rows and repeated headers are left out from the start."""
        for codes, cells in columns.values():
            if not self.kept.all():
                self.kept |= np.array([clean(cell) not in header and bool(clean(cell)) for cell in cells], bool)[codes]

    def __contains__(self, role: object) -> bool:
        return role in self._columns

    def drop(self, rows: NDArray[np.bool_], reason: str, role: str, what: str) -> None:
        """Drop the marked rows, and report them with a sentence that quotes the first row's cell and ends in `what`."""
        rows = rows & self.kept
        if rows.any():
            codes, cells = self._columns[role]
            self.report(reason, f"the {role} {quote(cells[codes[rows.argmax()]])} {what}", int(rows.sum()))
            self.kept &= ~rows

    def parsed(self, role: str, parse: Callable[[str], float], what: str = "") -> Floats:
        """Return what `parse` makes of each row's cell, with NaN for an absent column or a cell that cannot be read.

        If `what` is given, such a cell is reported as not being `what`.
        """
        if role not in self._columns:
            return np.full(self.size, np.nan)
        codes, cells = self._columns[role]
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            try:
                values[index] = parse(cell)
            except (ValueError, OverflowError):
                if what and clean(cell) not in self._header:
                    self.report("not_a_number", f"the {role} {quote(cell)} is not {what}; it is taken as missing", 0)
        return values[codes]

    def missing(self, role: str) -> NDArray[np.bool_]:
        """Return which rows have no value for a role. A cell that cannot be read does not count as missing."""
        return self.parsed(role, is_missing).astype(bool)

    def number(self, role: str) -> Floats:
        """Return a column's numbers, with NaN for a cell that is missing or cannot be read."""
        return self.parsed(role, self.read_number, "a number")

    def time(self, role: str, date_role: str = "") -> Floats:
        """Return a column's times in milliseconds since the epoch, with NaN for a cell that cannot be read.

        If the column holds only times of day, the column of `date_role` supplies the dates.
        """
        if date_role in self._columns and any(map(_TIME_OF_DAY.match, self._columns[role].cells)):
            days, clocks = self._columns[date_role], self._columns[role]
            pairs = zip(days.codes.tolist(), clocks.codes.tolist(), strict=True)
            self._columns[role] = encode(f"{days.cells[day]} {clocks.cells[clock]}" for day, clock in pairs)
        if role in self._columns:
            codes, cells = self._columns[role]
            if _ALL_IN_UTC.fullmatch("\n".join(cells)):
                with suppress(ValueError):
                    return np.array([cell[:-1] for cell in cells], "datetime64[ms]").astype(np.float64)[codes]
        return self.parsed(role, self._read_time)

    def _read_time(self, cell: str) -> int:
        # A feed's times are nearly all distinct, and nearly all in one form, which is ten times as quick to try.
        return from_datetime(datetime.fromisoformat(cell)) if _IN_UTC.fullmatch(cell) else self._dates.read(cell)

    def category(
        self, role: str, tidy: Callable[[str], str] = str, real_names: Container[str] = ()
    ) -> DictionaryEncoded:
        """Return a column of names, each passed through `tidy`, with empty text for a missing or invalid name.

        `real_names` are kept although they look like a word for a missing value.
        """
        if role not in self._columns:
            return DictionaryEncoded(np.zeros(self.size, np.int32), [""])
        codes, cells = self._columns[role]
        names = [
            cell if cell.isascii() and cell.isalnum() else " ".join(normalize("NFC", clean(cell)).split())
            for cell in cells
        ]
        valid = list(map(is_name, names))
        if self.from_file:
            invalid = [name for name, ok in zip(names, valid, strict=True) if name and not ok]
            if invalid:
                self.report("not_a_name", f"the {role} {quote(invalid[0])} is not a name; it is taken as missing", 0)
        merged = encode(
            tidy(name) if ok and (name in real_names or name.lower() not in column_names.MISSING) else ""
            for name, ok in zip(names, valid, strict=True)
        )
        return DictionaryEncoded(merged.codes[codes], merged.cells)

    def read_number(self, cell: str) -> float:
        """Parse one cell as a number, with words such as yes and no as 1 and 0. A bad cell raises `ValueError`."""
        if cell.removeprefix("-").isdecimal() and len(cell) <= _MAX_EXACT_DIGITS:
            return int(cell)
        value = _FLAGS.get(clean(cell).lower())
        if value is None:
            value, _ = self._numbers.read(cell)
        if abs(value) > _MAX_MAGNITUDE:
            raise ValueError(cell)
        return value
