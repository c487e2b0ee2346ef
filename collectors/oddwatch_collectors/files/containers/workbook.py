"""This script turns the workbook on its standard input into CSV, so that a sheet is read like any other table.

`archives.py` runs it as a process of its own, with capped memory: calamine lays out the whole rectangle between a
sheet's corners, and aborts if it cannot. Two cells can ask for 3 GB.
"""

import csv
import io
import resource
import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

MEMORY_BYTES = 1 << 30
SHOWN, HIDDEN = "\0shown ", "\0hidden "
"""A line of output that starts with one of these prefixes gives the name of the next sheet."""
EXIT_WITH_CAUSE = 3
"""The script exits with this status when its standard error holds a cause that the user can be shown."""
_MAX_DRIFT = timedelta(milliseconds=5)
"""A time this close to a whole second is rounded to it. The value is a judgement."""


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, str):
        return cell.replace("\n", " ").replace("\r", " ").replace("\0", "")
    if isinstance(cell, datetime):
        # A column that was filled by adding five minutes to the cell above drifts by milliseconds.
        whole = (cell + _MAX_DRIFT).replace(microsecond=0)
        return str(whole if abs(whole - cell) <= _MAX_DRIFT else cell)
    return str(int(cell)) if isinstance(cell, bool) else str(cell)


def _rows(sheet: Any) -> Iterator[list[str]]:
    """Yield a sheet's rows as text. A cell that is merged down a column, as pandas writes an index, fills each row."""
    left = sheet.start[1]
    ranges = sheet.merged_cell_ranges or ()
    starts = [(top, first - left, end) for (top, first), (end, last) in ranges if first == last]
    starts.sort(reverse=True)
    merged: dict[int, tuple[int, str]] = {}
    for number, cells in enumerate(sheet.iter_rows()):
        row = list(map(_text, cells))
        while starts and starts[-1][0] <= number:
            _, column, end = starts.pop()
            if 0 <= column < len(row):
                merged[column] = end, row[column]
        for column, (end, text) in merged.items():
            if number <= end:
                row[column] = text
        yield row


def _convert(data: bytes) -> str:
    """Print the workbook's sheets as CSV, and return the cause of a failure, or an empty string."""
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

    encrypted = "is encrypted; save it without a password"
    if not data.startswith(b"PK"):
        # Office's old container also holds encrypted workbooks, and Word's documents. Its streams' names tell which.
        if "EncryptedPackage".encode("utf-16-le") in data:
            return encrypted
        if not any(name.encode("utf-16-le") in data for name in ("Workbook", "Book")):
            return ""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for sheet in book.sheets_metadata:
            shown = sheet.visible == SheetVisibleEnum.Visible
            print(SHOWN if shown else HIDDEN, _text(sheet.name), sep="")
            if shown and sheet.typ == SheetTypeEnum.WorkSheet and (cells := book.get_sheet_by_name(sheet.name)).height:
                writer.writerows(_rows(cells))
    except PasswordError:
        return encrypted
    except CalamineError as error:
        return f"is a workbook that is damaged or too large: {error}"
    return ""


if __name__ == "__main__":
    cap, _ = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (cap if 0 < cap < MEMORY_BYTES else MEMORY_BYTES,) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if cause := _convert(sys.stdin.buffer.read()):
        print(cause[:300], file=sys.stderr)
        sys.exit(EXIT_WITH_CAUSE)
