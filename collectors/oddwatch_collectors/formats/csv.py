"""This module decodes the `csv` format, in which each message holds a whole table with its header.

The rows are split by the rules in `files.sheets.csv` and read as a file's would be. This module adds what a message
needs: each bad line is counted as refused, and the work that a message of junk can cause is limited.
"""

import io
from collections.abc import Callable, Iterator
from typing import TypeVar

from oddwatch_collectors.batch import Batch, merge
from oddwatch_collectors.collector import Columns, Message, Refuse
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.layout.reader import TableReader
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.sheets.base import Row
from oddwatch_collectors.files.sheets.csv import MAX_PAYLOAD_ROW_LINES, CsvPayload
from oddwatch_collectors.formats.lines import count_lines, normalise

# Work is counted in the units of `WorkBudget`, of about a microsecond. The charges in this module are estimates.
_MAX_INSPECTION_WORK = 2_000_000
"""One pass that infers the layout, or settles a doubt about dates or decimals, may take this much work."""

_Batch = TypeVar("_Batch", bound=Columns)


class MessageSheet(CsvPayload):
    """`MessageSheet` is the table in a message.

    A line that cannot be read is refused, and the next line is tried. The rows end early if the work budget runs out.
    """

    def __init__(self, table: bytes, budget: WorkBudget) -> None:
        if table[:2] == b"\x1f\x8b":
            raise InputError("the table is gzipped; over HTTP, say so with Content-Encoding")
        super().__init__(table)
        self._budget = budget
        self._selected: list[int] | None = None
        self.lines_handled = self._lines_before_data
        """This many lines of the message have been read or refused."""

    def select_columns(self, columns: list[int]) -> None:
        """Leave all but these columns out of the header and the rows."""
        self._selected = columns
        self.header = [self._columns[index] for index in columns]

    def warn(self, kind: str, line: int | None, message: str) -> None:
        """Count the problem as a refusal, since a message has no user to read a warning."""
        self._budget("malformed", f"the table, line {line}: {message}")

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        stream = io.BytesIO(self.table)
        stream.seek(self._bytes_before_data)
        width = len(self._columns)
        line = self._lines_before_data
        inspection_work = 0
        for raw in stream:
            if quiet:
                inspection_work += max(len(self.header), 10) + len(raw) // 16
                if inspection_work > _MAX_INSPECTION_WORK:
                    return
            elif not self._budget.allows(3 + len(self.header) // 2 + len(raw) // 64):
                return
            cells, more_lines = self._split_row(raw, stream, self._charge_look_ahead)
            line += 1 + more_lines
            if not quiet:
                self.lines_handled = line
            if len(cells) != width and (fault := self._fault(cells)):
                if not quiet:
                    self.warn("row", line, f"skipped: {fault}: {quote(raw.rstrip())}")
            elif fitted := self._fit(cells, line, quiet=quiet):
                self._budget.work += width // 64
                yield line, fitted if self._selected is None else [fitted[index] for index in self._selected]

    def _charge_look_ahead(self, size_bytes: int) -> None:
        self._budget.work += size_bytes // 32 + MAX_PAYLOAD_ROW_LINES


def read_tables(
    messages: list[Message], refuse: Refuse, read: Callable[[MessageSheet, Message, WorkBudget], Iterator[_Batch]]
) -> list[_Batch]:
    """Return the batches that `read` makes of each message's table.

    If the reading of a table ends early, for whatever reason, the remaining lines are counted as refused.
    """
    batches: list[_Batch] = []
    kept_cells = 0
    budget = WorkBudget(refuse, lambda: kept_cells)
    for message in messages:
        table = normalise(message.payload)
        lines_counted = 0
        budget.begin(len(table))
        try:
            sheet = MessageSheet(table, budget)
            lines_counted = sheet.lines_handled
            for batch in read(sheet, message, budget):
                batches.append(batch)
                # A record is a whole row, where a reading is one cell.
                kept_cells += batch.size() * (1 if isinstance(batch, Batch) else len(sheet.header))
                lines_counted = sheet.lines_handled
            if unread := count_lines(table) - sheet.lines_handled:
                budget.give_up(unread, "lines")
        except InputError as error:
            budget("malformed", str(error), max(count_lines(table) - lines_counted, 1))
    return batches


class CsvDecoder:
    """`CsvDecoder` turns tables of a fleet's readings into a batch. A table without times is dated by its arrival."""

    def decode(self, messages: list[Message], refuse: Refuse) -> Batch:
        def read(sheet: MessageSheet, message: Message, _: WorkBudget) -> Iterator[Batch]:
            return TableReader(sheet, FileOptions(), default_time_ms=message.arrived).batches()

        return merge(read_tables(messages, refuse, read))
