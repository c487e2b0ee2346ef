"""A table as a header and rows of text cells, whatever stands above or between them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers.text import Text

Row = tuple[int, list[str]]
"""A line number and its cells."""

_DELIMITERS = ",;\t|"
_SAMPLE_LINES = 200
_MAX_WARNINGS = 5
_INVISIBLE = " \t\xa0\ufeff\u200b\x1a"

# A cell may hold a list of a month's readings.
csv.field_size_limit(max(csv.field_size_limit(), 16 << 20))


def clean(cell: str) -> str:
    return cell.strip(_INVISIBLE)


class Sheet:
    header: list[str]
    delimiter = ","
    decimal: str | None = "point"
    """None where the format leaves it to the writer."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.path = path
        self._warn = warn
        self._warnings: Counter[str] = Counter()

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        """Every row of data, as wide as the header. Each call reads the file anew."""
        raise NotImplementedError

    def warn(self, kind: str, line: int | None, message: str) -> None:
        self._warnings[kind] += 1
        if self._warnings[kind] <= _MAX_WARNINGS:
            self._warn(f"{self.path}{f', line {line}' if line else ''}: {message}")

    def close(self) -> None:
        for kind, count in self._warnings.items():
            if count > _MAX_WARNINGS:
                self._warn(f"{self.path}: {count - _MAX_WARNINGS:,} more like that ({kind})")


class SheetView(Sheet):
    """Another sheet, in another shape."""

    how: str

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.path, self.delimiter, self.decimal = sheet, sheet.path, sheet.delimiter, sheet.decimal

    def warn(self, kind: str, line: int | None, message: str) -> None:
        self.sheet.warn(kind, line, message)

    def close(self) -> None:
        self.sheet.close()

    def ways(self) -> list[str]:
        return [*(self.sheet.ways() if isinstance(self.sheet, SheetView) else ()), self.how]


class DelimitedSheet(Sheet):
    decimal = None

    def __init__(self, path: Path, encoding: str | None, warn: Callable[[str], None]) -> None:
        super().__init__(path, warn)
        self.text = Text(path, encoding, warn)
        lines = list(islice(self.text.lines(), _SAMPLE_LINES))
        if not any(map(str.strip, lines)):
            raise InputError(f"{path} is empty")
        found = find_header(lines)
        if found is None:
            raise InputError(f"{path}: found no line of column names split by commas, semicolons or tabs")
        self.delimiter, self.header_line = found
        self.header = [clean(cell) for cell in _split(lines[self.header_line], self.delimiter)]
        self.header[0] = self.header[0].lstrip("# ")
        self._named = max(index for index, name in enumerate(self.header) if name) + 1

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        body = islice(self.text.lines(), self.header_line + 1, None)
        reader = csv.reader(body, delimiter=self.delimiter, skipinitialspace=True)
        line = self.header_line + 1
        try:
            for cells in reader:
                first, line = line + 1, reader.line_num + self.header_line + 1
                if line > first and any(cell.count(self.delimiter) >= len(self.header) for cell in cells):
                    raise InputError(f"{self.path}, line {first}: a quotation mark is never closed")
                if fitted := self.fit(cells, line, quiet=quiet):
                    yield line, fitted
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line + 1}: {error}; is a quotation left open?") from None

    def fit(self, cells: list[str], line: int | None, *, quiet: bool = False) -> list[str] | None:
        """A row at the header's width, or None for one that holds no data."""
        width = len(self.header)
        if not clean("".join(cells)) or cells[0].startswith("# "):
            return None
        if clean(cells[0]) == self.header[0] and list(map(clean, cells)) == self.header:
            return None  # Files joined with cat repeat their header.
        if len(cells) > width and clean("".join(cells[width:])):
            if not quiet:
                self.warn("long row", line, f"skipped: {len(cells)} cells, where the header has {width}")
            return None
        if len(cells) < self._named and not quiet:
            self.warn("short row", line, f"only {len(cells)} of {self._named} cells; the rest are taken as missing")
        return cells if len(cells) == width else [*cells, *[""] * width][:width]


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_header(lines: list[str]) -> tuple[str, int] | None:
    """The delimiter that splits most lines alike, and the first line that fills that many cells."""
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    best = (0, 0, ",", 0)
    for delimiter in stated[1] if stated else _DELIMITERS:
        rows = [[clean(cell) for cell in _split(line, delimiter)] for line in lines]
        widths = Counter(len(row) for row in rows[bool(stated) :] if len(row) > 1 and any(row))
        if not widths:
            continue
        width = max(widths, key=lambda size: (widths[size], size))
        filled = [sum(map(bool, row)) for row in rows]
        most = max(count for row, count in zip(rows, filled, strict=True) if len(row) == width)
        # A header may leave an index column unnamed; a title leaves more than that empty.
        enough = max(2, most - 1 if most > 3 else most)
        candidates = (n for n, row in enumerate(rows) if filled[n] >= enough and not (stated and n == 0))
        header = next(candidates, -1)
        # Decimal commas split data rows alike too, but not the header, whose cells are words.
        if header >= 0 and not any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in rows[header]):
            words = sum(not cell[:1].isdigit() for cell in rows[header] if cell)
            best = max(best, (2 * words > filled[header], widths[width], delimiter, header))
    return (best[2], best[3]) if best[1] else None
