"""This module parses numbers as people type them: with decimal commas, grouped thousands, units or a word for
"missing".
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors import column_names
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.whitespace import clean
from oddwatch_collectors.units import Unit, known_unit

_PARTS = re.compile(r"([-+]?)(\d[\d.,' ]*?|[.,]\d+)([eE][-+]?\d+)?\s*([^\d\s.,'+-]\D{0,15})?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", re.ASCII)
_NVIDIA_MISSING = frozenset({"[n/a]", "[not supported]", "[unknown error]", "[gpu is lost]", "[gpu requires reset]"})
_OTHER_UNITS = frozenset({"MiB", "GiB", "KiB", "MB", "GB", "kB", "MB/s", "GB/s", "KB/s", "ms", "us", "ns"})
"""These units may follow a number, and are dropped without any conversion."""


def _parts(cell: str) -> re.Match[str] | None:
    """Match a cell as a sign, digits, an exponent and a unit, or return None if the cell is no number."""
    text = unicodedata.normalize("NFKC", clean(cell)).replace("\u2212", "-").replace("\u2019", "'")
    text = re.sub(r'^\'|^="(.*)"$', r"\1", text)  # Spreadsheets keep a number as text in these ways.
    text = re.sub(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", text)  # Accountants write (5) or 5- for -5.
    match = _PARTS.fullmatch(text)
    return match if match and (not match[4] or known_unit(match[4]) or match[4] in _OTHER_UNITS) else None


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or holds a word for a missing value, such as `n/a`."""
    text = clean(cell).lower()
    return text in column_names.MISSING or text in _NVIDIA_MISSING


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with or without a unit. A version or address, such as 590.48.01, is not."""
    match = _parts(cell)
    return match is not None and (match[2].count(".") < 2 or bool(_GROUPED.fullmatch(match[2].partition(",")[0])))


def _decimal_mark(digits: str) -> str | None:
    """Return the decimal mark that these digits prove the file to use, or None if they prove nothing."""
    if "." in digits and "," in digits:
        return max(".,", key=digits.rfind)
    for mark, other in (".,", ",."):
        if mark in digits and not _GROUPED.fullmatch(digits):
            return mark
        if digits.count(mark) > 1:
            return other
    return None


class NumberReader:
    """`NumberReader` parses the numeric cells of one table.

    `decimal` is "point", "comma" or None. `every_cell` gives all numeric cells, and is called only if a number such as
    1,234 leaves the decimal mark in doubt.
    """

    def __init__(self, decimal: str | None, delimiter: str, every_cell: Callable[[], Iterable[str]]) -> None:
        self._mark = {"point": ".", "comma": ",", None: None}[decimal]
        self._delimiter = delimiter
        self._every_cell = every_cell
        self._searched = False

    def read_plain(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        """Parse many cells at once, or return None unless all are bare numbers or empty and the decimal mark is a
        point.
        """
        uses_point = self._mark == "." or (self._mark is None and self._delimiter == ",")
        if not uses_point:
            return None
        # `float` accepts underscores and the digits of other scripts, which `read` must judge.
        text = "".join(cells)
        if "_" in text or not text.isascii():
            return None
        filled = [cell or "nan" for cell in cells] if "" in cells else cells
        try:
            return np.fromiter(map(float, filled), np.float64, len(cells))
        except ValueError:
            return None

    def read(self, cell: str) -> tuple[float, Unit | None]:
        """Return a cell's number, NaN if it is missing, and the unit that follows the number, which is not applied.

        A cell that is no number raises `ValueError`, and an ambiguous cell raises `InputError`.
        """
        if is_missing(cell):
            return math.nan, None
        match = _parts(cell)
        if match is None:
            if clean(cell).lower().lstrip("+-") in ("inf", "infinity"):
                return float(cell), None
            raise ValueError(cell)
        sign, digits, exponent, suffix = match.groups("")
        mark = _decimal_mark(digits) or (self._infer_mark(digits) if "." in digits or "," in digits else ".")
        whole, _, fraction = digits.partition(mark)
        if whole and not whole.isdigit() and not _GROUPED.fullmatch(whole):
            raise ValueError(cell)
        whole = re.sub(r"\D", "", whole)
        return float(f"{sign}{whole}.{fraction}{exponent}"), known_unit(suffix)

    def _infer_mark(self, digits: str) -> str:
        """Return the decimal mark for ambiguous digits, going by the delimiter and the table's other numbers."""
        if self._mark is None and "." in digits and self._delimiter == ",":
            return "."
        if self._mark is None and not self._searched:
            self._searched = True
            marks = (_decimal_mark(match[2]) for match in map(_parts, self._every_cell()) if match)
            self._mark = next(filter(None, marks), None)
        if self._mark is None and "." in digits and self._delimiter != ";":
            return "."
        if self._mark is None:
            raise InputError(
                f"{quote(digits)} could be a decimal or a whole number of thousands; "
                "give --decimal point or --decimal comma"
            )
        return self._mark
