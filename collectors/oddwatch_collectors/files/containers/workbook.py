"""Turn a workbook's sheets into CSV, so that a title or a row of units is read as in any other table.

This runs as a process of its own, with capped memory: calamine lays out the whole rectangle between a sheet's
corners, and aborts if it cannot. Two cells can ask for 3 GB.
"""

import csv
import io
import resource
import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

MEMORY = 1 << 30
SHOWN, HIDDEN = "\0shown ", "\0hidden "
"""A line that starts so gives the name of the next sheet."""
EXPLAINED = 3
"""The exit status when standard error holds the cause."""


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, str):
        return cell.replace("\n", " ").replace("\r", " ").replace("\0", "")
    if isinstance(cell, datetime):
        # A column that was filled by adding five minutes to the cell above drifts by milliseconds.
        whole = (cell + timedelta(milliseconds=5)).replace(microsecond=0)
        return str(whole if abs(whole - cell) <= timedelta(milliseconds=5) else cell)
    return str(int(cell)) if isinstance(cell, bool) else str(cell)


def _rows(sheet: Any) -> Iterator[list[str]]:
    """A cell that is merged down a column, as pandas writes an index, holds for each of its rows."""
    left = sheet.start[1]
    starts = sorted(
        ((top, a - left, end) for (top, a), (end, b) in sheet.merged_cell_ranges or () if a == b), reverse=True
    )
    held: dict[int, tuple[int, str]] = {}
    for number, cells in enumerate(sheet.iter_rows()):
        row = list(map(_text, cells))
        while starts and starts[-1][0] <= number:
            _, column, end = starts.pop()
            if 0 <= column < len(row):
                held[column] = end, row[column]
        for column, (end, text) in held.items():
            if number <= end:
                row[column] = text
        yield row


def _convert(data: bytes) -> str:
    """Gives the cause of a failure."""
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
    resource.setrlimit(resource.RLIMIT_AS, (cap if 0 < cap < MEMORY else MEMORY,) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if cause := _convert(sys.stdin.buffer.read()):
        print(cause[:300], file=sys.stderr)
        sys.exit(EXPLAINED)
