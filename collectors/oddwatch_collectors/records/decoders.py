"""This module decodes records from messages of JSON objects or of CSV with a header, and encodes records as JSON."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec

from oddwatch_collectors.collector import Decoder, Message, Refuse
from oddwatch_collectors.decode_limits import REFUSAL_WORK, DecodeReport, WorkBudget
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.cells.dates import DateReader
from oddwatch_collectors.files.cells.dictionary import encode
from oddwatch_collectors.files.cells.numbers import NumberReader
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.sheets.csv import ARROW_MIN_BYTES, CsvFile
from oddwatch_collectors.files.sheets.jsonl import json_cell
from oddwatch_collectors.formats.csv import MessageSheet, read_tables
from oddwatch_collectors.formats.json_stream import json_objects
from oddwatch_collectors.formats.lines import count_lines
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_collectors.records.cells import Cells
from oddwatch_collectors.records.recording import read_sheet
from oddwatch_collectors.records.schema import Schema

_CHUNK_CELLS = 600_000
_MIN_MEAN_LINE_BYTES = 32
"""A table of shorter lines is probably junk, with which the reader of files is slow. The value is a judgement."""
# These charges are estimates, in the units of `WorkBudget`, of about a microsecond.
_BATCH_WORK = 1000
_AIRPORT_WORK = 200
_ROLES_WORK = 30


class _MessageProblems:
    """`_MessageProblems` counts bad cells as refusals, and raises `InputError` once they exhaust the budget."""

    def __init__(self, budget: WorkBudget) -> None:
        self._budget = budget
        self.dropped = 0

    def __call__(self, reason: str, detail: str, dropped: int) -> None:
        self._budget(reason, detail, dropped or 1)
        self.dropped += dropped
        if dropped:
            self._budget.work += REFUSAL_WORK * dropped
        # Each other problem is with one distinct cell, and a batch may hold a million such cells.
        elif not self._budget.allows(_AIRPORT_WORK if reason == "unknown_airport" else 0):
            raise InputError(f"too many cells cannot be read, such as: {detail}")


class _MessageDateReader(DateReader):
    """`_MessageDateReader` treats an ambiguous time as a bad cell, so that the other objects are still accepted."""

    def read(self, json_cell: str) -> int:
        try:
            return super().read(json_cell)
        except InputError:
            raise ValueError(json_cell) from None


def _without_repeats(
    schema: Schema, messages: list[Message], withheld: Counter[str], decoder: Decoder
) -> list[Message]:
    """Return the messages without identical copies, if the schema drops those, and count the copies' records in
    `withheld`.

    In one batch with its copy, a message's records that have no key would count twice.
    """
    if not schema.drops_repeated_messages or len(messages) == 1:
        return messages
    # The last copy stays, since the latest update wins.
    last = sorted({message.payload: index for index, message in enumerate(messages)}.values())
    for payload, count in Counter(message.payload for message in messages).items():
        if count > 1:
            withheld["repeated"] += (count - 1) * decoder.decode([Message(payload, 0)], DecodeReport()).size()
    return [messages[index] for index in last]


class JsonRecords:
    """`JsonRecords` decodes JSON objects into records. Objects whose keys give the same roles are parsed together."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._kept_cells = 0

    def decode(self, messages: list[Message], refuse: Refuse) -> RecordBatch:
        budget = WorkBudget(refuse, lambda: self._kept_cells)
        cells = 0
        batches: list[RecordBatch] = []
        by_roles: dict[tuple[str, ...], list[list[str]]] = {}
        shapes: dict[tuple[str, ...], tuple[list[str], list[list[str]]]] = {}
        """`shapes` maps an object's keys to the keys that have a role, and to the list of rows in `by_roles`."""
        for message in _without_repeats(self._schema, messages, budget.report.withheld, self):
            for item in json_objects(message.payload, budget):
                if (shape := shapes.get(keys := tuple(item))) is None:
                    budget.work += _ROLES_WORK + len(keys)
                    try:
                        roles = self._schema.roles(keys, complete=False)
                    except InputError as error:
                        budget("malformed", str(error))
                        continue
                    if tuple(roles) not in by_roles:
                        budget.work += _BATCH_WORK
                    wanted = [keys[index] for index in roles.values()]
                    shape = shapes[keys] = wanted, by_roles.setdefault(tuple(roles), [])
                wanted, rows = shape
                rows.append([*map(json_cell, map(item.__getitem__, wanted))])
                cells += len(keys) + 10
                if cells > _CHUNK_CELLS:
                    batches += self._build(by_roles, messages[-1].arrived, budget)
                    by_roles, shapes = {}, {}
                    cells = 0
        if by_roles:
            batches += self._build(by_roles, messages[-1].arrived, budget)
        return self._schema.join(batches)

    def _build(
        self, by_roles: dict[tuple[str, ...], list[list[str]]], arrived: int, budget: WorkBudget
    ) -> Iterator[RecordBatch]:
        for roles, rows in by_roles.items():
            columns = {role: encode(row[column] for row in rows) for column, role in enumerate(roles)}
            # On the wire there is no flag to settle a doubt: points are decimal, and the month comes first.
            dates = _MessageDateReader("mdy", self._schema.cell_zone, list)
            numbers = NumberReader("point", ",", list)
            problems = _MessageProblems(budget)
            try:
                batch = self._schema.build(Cells(columns, dates, numbers, problems, set()), arrived)
            except InputError as error:
                budget("malformed", str(error), len(rows) - problems.dropped)
                continue
            if blank := len(rows) - problems.dropped - batch.size():
                problems("malformed", "a record holds no value", blank)
            self._kept_cells += batch.size() * len(roles)
            yield batch


class CsvRecords:
    """`CsvRecords` decodes messages that each hold a CSV table of records, with its header."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema

    def decode(self, messages: list[Message], refuse: Refuse) -> RecordBatch:
        messages = _without_repeats(self._schema, messages, WorkBudget(refuse, int).report.withheld, self)
        return self._schema.join(list(read_tables(messages, refuse, self._read)))

    def _read(self, sheet: MessageSheet, _: Message, budget: WorkBudget) -> Iterator[RecordBatch]:
        sheet.select_columns(sorted(set(self._schema.roles(sheet.header, complete=True).values())))
        problems = _MessageProblems(budget)
        lines = count_lines(sheet.table)
        with ExitStack() as cleanup:
            file = _as_file(sheet, lines, cleanup)
            if file is None:
                yield from read_sheet(sheet, self._schema, FileOptions(), problems)
                return
            header_lines = sheet.lines_handled
            kept = 0
            try:
                for batch in read_sheet(file, self._schema, FileOptions(), problems):
                    kept += batch.size()
                    sheet.lines_handled = header_lines + kept + problems.dropped
                    yield batch
                    if not budget.allows():
                        return
            except InputError as error:
                raise InputError(str(error).replace(str(file.path), "the table")) from None
        sheet.lines_handled = lines


def _as_file(sheet: MessageSheet, lines: int, cleanup: ExitStack) -> CsvFile | None:
    """Return a large, regular table as a temporary file that `cleanup` deletes, or None for any other table.

    The reader of files is several times as fast, but stops at a bad line and is slow with junk.
    """
    if len(sheet.table) >= max(ARROW_MIN_BYTES, _MIN_MEAN_LINE_BYTES * lines) and sheet.is_regular():
        with suppress(OSError, InputError):
            path = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="oddwatch-")), "table")
            path.write_bytes(sheet.table)
            return CsvFile(path, None, lambda _: None)
    return None


def encode_records(schema: Schema, step: RecordBatch) -> Iterator[tuple[str, bytes]]:
    """Yield for each record its first category's value (or "none"), and the JSON that `JsonRecords` reads back."""
    for record in step.records():
        name = record[schema.categories[0]] if schema.categories else None
        yield name or "none", msgspec.json.encode(schema.to_object(record))
