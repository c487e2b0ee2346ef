"""The `csv` format: a message that holds a whole table, read as a file would be."""

import csv
import io
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from oddwatch_collectors.batch import Batch, merge
from oddwatch_collectors.collector import Columns, Message, Refuse
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.layout.reader import TableReader
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.sheets.base import Row, Sheet, clean, find_header
from oddwatch_collectors.formats.lines import count_lines, plain

_MAX_ROW = 256 << 10
_MAX_COLUMNS = 10_000
_HEAD_LINES = 200
_LINES_A_CELL = 20
_LOOK_AHEAD = 2_000_000
"""The work that may go into telling the layout, or into settling a doubt about dates or decimals."""

_Batch = TypeVar("_Batch", bound=Columns)


def _text(line: bytes) -> str:
    try:
        return line.decode().lstrip("\ufeff")
    except UnicodeError:
        return line.decode("cp1252", "replace")


class MessageSheet(Sheet):
    """Unlike a file, it has no one to mend it: a line that cannot be read is refused, and the next is tried."""

    decimal = None

    def __init__(self, table: bytes, refuse: WorkBudget) -> None:
        super().__init__(Path("the table"), lambda _: None)
        if table[:2] == b"\x1f\x8b":
            raise InputError("the table is gzipped; over HTTP, say so with Content-Encoding")
        self.table, self._refuse = table, refuse
        head = list(islice(io.BytesIO(table[:_MAX_ROW]), _HEAD_LINES))
        found = find_header(list(map(_text, head))) if head else None
        if found is None:
            raise InputError("the table has no line of column names split by commas, semicolons or tabs")
        self.delimiter, skipped = found
        self.header = list(map(clean, self._split(_text(head[skipped]))))
        self.header[0] = self.header[0].lstrip("# ")
        if len(self.header) > _MAX_COLUMNS:
            raise InputError(f"the table has over {_MAX_COLUMNS:,} columns")
        self._columns = self.header
        self._wanted: list[int] | None = None
        self._named = max(index for index, name in enumerate(self.header) if name) + 1
        self._first = skipped + 1
        self._body = sum(map(len, head[: self._first]))
        self.passed = self._first
        """How many lines have been read or refused."""

    def narrow(self, wanted: list[int]) -> None:
        """Leave out all other columns."""
        self._wanted, self.header = wanted, [self._columns[index] for index in wanted]

    def is_regular(self) -> bool:
        """Whether every line is valid text with as many cells as the header."""
        table, mark = self.table, self.delimiter.encode()
        marks = table.translate(None, bytes(set(range(256)) - set(mark + b'"\n'))).split(b"\n", self._first)[-1]
        bare = marks.replace(b'""', b"").replace(b'"%b"' % mark, b"") if b'"' in marks else marks
        row = mark * (len(self._columns) - 1) + b"\n"
        even = (row * (len(bare) // len(row) + 1)).startswith(bare) and len(bare) % len(row) in (0, len(row) - 1)
        return even and (table.isascii() or table.decode(errors="ignore").encode() == table)

    def warn(self, kind: str, line: int | None, message: str) -> None:
        self._refuse("malformed", f"the table, line {line}: {message}")

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        stream, width, line, work = io.BytesIO(self.table), len(self._columns), self._first, 0
        stream.seek(self._body)
        for raw in stream:
            work += max(len(self.header), 10) + len(raw) // 16
            if work > _LOOK_AHEAD if quiet else not self._refuse.lasts(3 + len(self.header) // 2 + len(raw) // 64):
                return
            cells, more = self._cells(raw, stream)
            line += 1 + more
            fault = self._fault(cells) if len(cells) != width else ""
            if not quiet:
                self.passed = line
                if fault:
                    self.warn("row", line, f"skipped: {fault}: {quote(raw.rstrip())}")
            if fault or not clean("".join(cells)) or cells[0].startswith("# "):
                continue
            # Tables joined with cat repeat their header.
            if clean(cells[0]) != self._columns[0] or list(map(clean, cells)) != self._columns:
                if len(cells) < self._named and not quiet:
                    self.warn("short row", line, f"only {len(cells)} of {self._named} cells; the rest are missing")
                self._refuse.work += width // 64
                cells = cells if len(cells) == width else [*cells, *[""] * width][:width]
                yield line, cells if self._wanted is None else [cells[index] for index in self._wanted]

    def _fault(self, cells: list[str]) -> str:
        if not cells:
            return "too long, or a quotation mark is never closed"
        if not cells[0].startswith("# ") and clean("".join(cells[len(self._columns) :] if cells[1:] else cells)):
            return f"{len(cells)} cells, where the header has {len(self._columns)}"
        return ""

    def _cells(self, raw: bytes, stream: io.BytesIO) -> tuple[list[str], int]:
        """A row, and how many further lines it took. No cells if it cannot be split."""
        if len(raw) > _MAX_ROW:
            return [], 0
        text = _text(raw)
        if '"' not in text:
            return text.removesuffix("\n").split(self.delimiter), 0
        cells = self._split(text)
        if not cells or not cells[-1].endswith("\n"):
            return cells, 0
        after = stream.tell()
        reader = self._reader([text, *(_text(stream.readline(_MAX_ROW // 64)) for _ in range(_LINES_A_CELL))])
        self._refuse.work += (stream.tell() - after) // 32 + _LINES_A_CELL
        stream.seek(after)
        cells = self._next(reader)
        # A cell that has swallowed whole rows was left open.
        swallowed = any(cell.count(self.delimiter) >= len(self._columns) - 1 for cell in cells if "\n" in cell)
        if swallowed or len(cells) != len(self._columns) or reader.line_num > _LINES_A_CELL:
            return [], 0
        return cells, sum(1 for _ in islice(stream, reader.line_num - 1))

    def _split(self, text: str) -> list[str]:
        return self._next(self._reader([text]))

    def _reader(self, lines: list[str]) -> Any:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)

    @staticmethod
    def _next(reader: Iterator[list[str]]) -> list[str]:
        try:
            return next(reader, [])
        except csv.Error:
            return []


def read_tables(
    messages: list[Message], refuse: Refuse, read: Callable[[MessageSheet, Message, WorkBudget], Iterator[_Batch]]
) -> list[_Batch]:
    """Whatever ends the reading of a table early, its remaining lines are counted."""
    batches: list[_Batch] = []
    kept = 0
    patience = WorkBudget(refuse, lambda: kept)
    for message in messages:
        table, done = plain(message.payload), 0
        patience.begin(len(table))
        try:
            sheet = MessageSheet(table, patience)
            done = sheet.passed
            for batch in read(sheet, message, patience):
                batches.append(batch)
                # A record is a whole row, where a reading is one cell.
                kept += batch.size() * (1 if isinstance(batch, Batch) else len(sheet.header))
                done = sheet.passed
            if rest := count_lines(table) - sheet.passed:
                patience.give_up(rest, "lines")
        except InputError as error:
            patience("malformed", str(error), max(count_lines(table) - done, 1))
    return batches


class CsvDecoder:
    def decode(self, messages: list[Message], refuse: Refuse) -> Batch:
        def read(sheet: MessageSheet, message: Message, _: WorkBudget) -> Iterator[Batch]:
            return TableReader(sheet, FileOptions(), undated=message.arrived).batches()

        return merge(read_tables(messages, refuse, read))
