"""Numbers as people type them: decimal commas, grouped thousands, units and the spellings of "missing"."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors import column_names
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.sheets.base import clean
from oddwatch_collectors.units import Unit, known_unit

_PARTS = re.compile(r"([-+]?)(\d[\d.,' ]*?|[.,]\d+)([eE][-+]?\d+)?\s*([^\d\s.,'+-]\D{0,15})?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", re.ASCII)
_NVIDIA_GAPS = frozenset({"[n/a]", "[not supported]", "[unknown error]", "[gpu is lost]", "[gpu requires reset]"})
_OTHER_UNITS = frozenset({"MiB", "GiB", "KiB", "MB", "GB", "kB", "MB/s", "GB/s", "KB/s", "ms", "us", "ns"})
"""These leave a number as it is."""


def _parts(cell: str) -> re.Match[str] | None:
    text = unicodedata.normalize("NFKC", clean(cell)).replace("\u2212", "-").replace("\u2019", "'")
    text = re.sub(r'^\'|^="(.*)"$', r"\1", text)  # A spreadsheet's ways of keeping a number as text.
    text = re.sub(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", text)  # An accountant's negatives.
    match = _PARTS.fullmatch(text)
    return match if match and (not match[4] or known_unit(match[4]) or match[4] in _OTHER_UNITS) else None


def is_missing(cell: str) -> bool:
    text = clean(cell).lower()
    return text in column_names.MISSING or text in _NVIDIA_GAPS


def is_number(cell: str) -> bool:
    """A version or an address, such as 590.48.01, is none."""
    match = _parts(cell)
    return match is not None and (match[2].count(".") < 2 or bool(_GROUPED.fullmatch(match[2].partition(",")[0])))


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark that these digits prove the file to use, if they prove one."""
    if "." in digits and "," in digits:
        return max(".,", key=digits.rfind)
    for mark, other in (".,", ",."):
        if mark in digits and not _GROUPED.fullmatch(digits):
            return mark
        if digits.count(mark) > 1:
            return other
    return None


class NumberReader:
    """`every_cell` is read only if a number such as 1,234 leaves the decimal mark in doubt."""

    def __init__(self, decimal: str | None, delimiter: str, every_cell: Callable[[], Iterable[str]]) -> None:
        self._mark = {"point": ".", "comma": ",", None: None}[decimal]
        self._delimiter = delimiter
        self._every_cell = every_cell
        self._searched = False

    def read_plain(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        """All at once, where a point is known to be the decimal mark and no cell has more to it."""
        if (self._mark or ("." if self._delimiter == "," else None)) != "." or "_" in (text := "".join(cells)):
            return None
        filled = [cell or "nan" for cell in cells] if "" in cells else cells
        try:
            return np.fromiter(map(float, filled), np.float64, len(cells)) if text.isascii() else None
        except ValueError:
            return None

    def read(self, cell: str) -> tuple[float, Unit | None]:
        """Raises ValueError for what is no number, and InputError for an ambiguous one."""
        if is_missing(cell):
            return math.nan, None
        match = _parts(cell)
        if match is None:
            if clean(cell).lower().lstrip("+-") in ("inf", "infinity"):
                return float(cell), None
            raise ValueError(cell)
        sign, digits, exponent, suffix = match.groups("")
        mark = _decimal_mark(digits) or (self._settle(digits) if "." in digits or "," in digits else ".")
        whole, _, fraction = digits.partition(mark)
        if whole and not whole.isdigit() and not _GROUPED.fullmatch(whole):
            raise ValueError(cell)
        whole = re.sub(r"\D", "", whole)
        return float(f"{sign}{whole}.{fraction}{exponent}"), known_unit(suffix)

    def _settle(self, digits: str) -> str:
        if self._mark is None and "." in digits and self._delimiter == ",":
            return "."
        if self._mark is None and not self._searched:
            self._searched = True
            marks = (_decimal_mark(m[2]) for c in self._every_cell() if (m := _parts(c)))
            self._mark = next(filter(None, marks), None)
        if self._mark is None and "." in digits and self._delimiter != ";":
            return "."
        if self._mark is None:
            raise InputError(
                f"{quote(digits)} could be a decimal or a whole number of thousands; "
                "give --decimal point or --decimal comma"
            )
        return self._mark
