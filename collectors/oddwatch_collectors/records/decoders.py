"""Records in messages: JSON objects, or CSV with its header."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec

from oddwatch_collectors.collector import Decoder, Message, Refuse
from oddwatch_collectors.decode_limits import REFUSAL, DecodeReport, WorkBudget
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.cells.dates import DateReader
from oddwatch_collectors.files.cells.dictionary import encode
from oddwatch_collectors.files.cells.numbers import NumberReader
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.sheets.base import DelimitedSheet
from oddwatch_collectors.files.sheets.jsonl import cell
from oddwatch_collectors.formats.csv import MessageSheet, read_tables
from oddwatch_collectors.formats.json_stream import objects
from oddwatch_collectors.formats.lines import count_lines
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_collectors.records.recording import read_sheet
from oddwatch_collectors.records.schema import Cells, Schema

_CELLS_AT_ONCE = 600_000
_LARGE_TABLE = 1 << 20
_SHORT_LINE = 32
_BATCH_WORK, _AIRPORT_WORK, _ROLES_WORK = 1000, 200, 30


class _Complaints:
    def __init__(self, refuse: WorkBudget) -> None:
        self._refuse = refuse
        self.dropped = 0

    def __call__(self, reason: str, detail: str, dropped: int) -> None:
        self._refuse(reason, detail, dropped or 1)
        self.dropped += dropped
        if dropped:
            self._refuse.work += REFUSAL * dropped
        # Each of the other complaints is of a distinct cell, and one batch may hold a million.
        elif not self._refuse.lasts(_AIRPORT_WORK * (reason == "unknown_airport")):
            raise InputError(f"too many cells cannot be read, such as: {detail}")


class _LoneDates(DateReader):
    """A doubt about one object's time is no reason to refuse the others."""

    def read(self, cell: str) -> int:
        try:
            return super().read(cell)
        except InputError:
            raise ValueError(cell) from None


def _once_each(schema: Schema, messages: list[Message], withheld: Counter[str], decoder: Decoder) -> list[Message]:
    """In one batch with its copy, a message's records that have no key would pass for twice as many."""
    if not schema.tells_repeats or len(messages) == 1:
        return messages
    # The last copy stays, since the latest update stands.
    last = sorted({message.payload: index for index, message in enumerate(messages)}.values())
    for payload, count in Counter(message.payload for message in messages).items():
        if count > 1:
            withheld["repeated"] += (count - 1) * decoder.decode([Message(payload, 0)], DecodeReport()).size()
    return [messages[index] for index in last]


class JsonRecords:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._kept = 0

    def decode(self, messages: list[Message], refuse: Refuse) -> RecordBatch:
        patience, cells = WorkBudget(refuse, lambda: self._kept), 0
        batches: list[RecordBatch] = []
        by_roles: dict[tuple[str, ...], list[list[str]]] = {}
        shapes: dict[tuple[str, ...], tuple[list[str], list[list[str]]]] = {}
        """By an object's keys: those that have a role, and the rows of those roles."""
        for message in _once_each(self._schema, messages, patience.receipt.withheld, self):
            for item in objects(message.payload, patience):
                if (shape := shapes.get(keys := tuple(item))) is None:
                    patience.work += _ROLES_WORK + len(keys)
                    try:
                        roles = self._schema.roles(keys, whole=False)
                    except InputError as error:
                        patience("malformed", str(error))
                        continue
                    patience.work += _BATCH_WORK * (tuple(roles) not in by_roles)
                    wanted = [keys[index] for index in roles.values()]
                    shape = shapes[keys] = wanted, by_roles.setdefault(tuple(roles), [])
                wanted, rows = shape
                rows.append([*map(cell, map(item.__getitem__, wanted))])
                cells += len(keys) + 10
                if cells > _CELLS_AT_ONCE:
                    batches += self._build(by_roles, messages[-1].arrived, patience)
                    by_roles, shapes, cells = {}, {}, 0
        batches += self._build(by_roles, messages[-1].arrived, patience) if by_roles else ()
        return self._schema.join(batches)

    def _build(
        self, by_roles: dict[tuple[str, ...], list[list[str]]], arrived: int, refuse: WorkBudget
    ) -> Iterator[RecordBatch]:
        for roles, rows in by_roles.items():
            coded = {role: encode(row[column] for row in rows) for column, role in enumerate(roles)}
            # On the wire there is no flag to settle a doubt: points are decimal, and the month comes first.
            readers = _LoneDates("mdy", self._schema.cell_zone, list), NumberReader("point", ",", list)
            complain = _Complaints(refuse)
            try:
                batch = self._schema.build(Cells(coded, *readers, complain, set()), arrived)
            except InputError as error:
                refuse("malformed", str(error), len(rows) - complain.dropped)
                continue
            if blank := len(rows) - complain.dropped - batch.size():
                complain("malformed", "a record holds no value", blank)
            self._kept += batch.size() * len(roles)
            yield batch


class CsvRecords:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema

    def decode(self, messages: list[Message], refuse: Refuse) -> RecordBatch:
        messages = _once_each(self._schema, messages, WorkBudget(refuse, int).receipt.withheld, self)
        return self._schema.join(list(read_tables(messages, refuse, self._read)))

    def _read(self, sheet: MessageSheet, _: Message, refuse: WorkBudget) -> Iterator[RecordBatch]:
        sheet.narrow(sorted(set(self._schema.roles(sheet.header, whole=True).values())))
        complain, size, first, kept = _Complaints(refuse), len(sheet.table), sheet.passed, 0
        lines = count_lines(sheet.table)
        with ExitStack() as files:
            stored = None
            # The reader of files is several times as fast, but stops at a bad line and is slow with junk.
            if size >= max(_LARGE_TABLE, _SHORT_LINE * lines) and sheet.is_regular():
                with suppress(OSError, InputError):
                    path = Path(files.enter_context(tempfile.TemporaryDirectory(prefix="oddwatch-")), "table")
                    path.write_bytes(sheet.table)
                    stored = DelimitedSheet(path, None, lambda _: None)
            if stored is None:
                yield from read_sheet(sheet, self._schema, FileOptions(), complain)
                return
            try:
                for batch in read_sheet(stored, self._schema, FileOptions(), complain):
                    kept += batch.size()
                    sheet.passed = first + kept + complain.dropped
                    yield batch
                    if not refuse.lasts():
                        return
            except InputError as error:
                raise InputError(str(error).replace(str(stored.path), "the table")) from None
        sheet.passed = lines


def encode_records(schema: Schema, step: RecordBatch) -> Iterator[tuple[str, bytes]]:
    """Each record's first category, and the object that `JsonRecords` reads back."""
    for record in step.records():
        name = record[schema.categories[0]] if schema.categories else None
        yield name or "none", msgspec.json.encode(schema.outgoing(record))
