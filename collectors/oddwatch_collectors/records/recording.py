"""Files of records, cut into steps of time."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from oddwatch_collectors.batch import Names
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.cells.dates import DateReader
from oddwatch_collectors.files.cells.dictionary import coded_chunks
from oddwatch_collectors.files.cells.numbers import NumberReader
from oddwatch_collectors.files.discover import TableFilter, find_tables, open_sheet
from oddwatch_collectors.files.external_sort import ExternalSort, ahead, concatenate
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.sheets.base import Sheet
from oddwatch_collectors.files.sheets.parquet import ParquetSheet
from oddwatch_collectors.records.batch import SEEN, RecordBatch, Rows, renumber
from oddwatch_collectors.records.parquet import parquet_chunks
from oddwatch_collectors.records.schema import Cells, Complain, Schema, spelling

_MAX_WARNINGS = 5
_BURST = 300_000


def read_sheet(
    sheet: Sheet, schema: Schema, options: FileOptions, complain: Complain, *, final: bool = False
) -> Iterator[RecordBatch]:
    try:
        roles = schema.roles(sheet.header, whole=True)
        timed = [column for role, column in roles.items() if role in ("time", "date", "seen")]
        numeric = [column for role, column in roles.items() if role in schema.numbers]

        def every(columns: list[int]) -> Callable[[], Iterator[str]]:
            return lambda: (cells[column] for _, cells in sheet.rows(quiet=True) for column in columns)

        zone = ZoneInfo(options.timezone) if options.timezone != "UTC" and "time" in roles else schema.cell_zone
        dates = DateReader(options.date_order, zone, every(timed))
        numbers = NumberReader(options.decimal or sheet.decimal, sheet.delimiter, every(numeric))
        wanted = sorted(set(roles.values()))
        parquet = isinstance(sheet, ParquetSheet) and ahead(parquet_chunks(sheet, wanted))
        for chunk in parquet or coded_chunks(sheet, wanted):
            coded = {role: chunk[column] for role, column in roles.items()}
            headings = {sheet.header[column] for column in roles.values()}
            yield schema.build(Cells(coded, dates, numbers, complain, headings, final=final), 0)
    except InputError as error:
        raise InputError(str(error) if str(sheet.path) in str(error) else f"{sheet.path}: {error}") from None
    sheet.close()


def _suits(schema: Schema, sheet: Sheet) -> bool:
    try:
        return bool(schema.roles(sheet.header, whole=True))
    except InputError:
        return False


def _fill_seen(rows: Rows) -> None:
    """A row that does not say came with the one above it, and failing that at its scheduled time."""
    seen = rows[SEEN]
    if (unsaid := np.isnan(seen)).any():
        above = seen[np.maximum.accumulate(np.where(unsaid, 0, np.arange(len(seen))))]
        rows[SEEN] = np.where(np.isnan(above), rows["time"], above)


def in_bursts(steps: Iterator[Any]) -> Iterator[Any]:
    """Steps of updates in smaller pieces, for a replay so slow that an hour of silence would be a stall."""
    for step in steps:
        if isinstance(step, RecordBatch) and step.has_updates() and not np.isnan(seen := step.rows[SEEN]).any():
            cuts = np.flatnonzero(np.diff(np.ceil(seen / _BURST))) + 1
            yield from (RecordBatch(rows, step.names) for rows in np.split(step.rows, cuts))
        else:
            yield step


class RecordRecording:
    """Reads its files whole when made. They may be in any order, within a file and between files.

    Updates that say when they were seen are played in that order.
    """

    def __init__(
        self,
        paths: Iterable[Path],
        schema: Schema,
        options: FileOptions,
        *,
        step: float,
        warn: Callable[[str], None] = lambda _: None,
        progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        self.interval, self._width = step, round(step * 1000)
        self.sensors: list[str] = []
        self._windows: set[int] = set()
        names = {column: Names() for column in schema.categories}
        tables = find_tables(paths, options, warn, [TableFilter(partial(_suits, schema), "lacks the stream's columns")])
        headers = [open_sheet(path, options.encoding, lambda _: None).header for path in tables]
        self._dtype = max(map(schema.dtype_for, headers), key=lambda one: one.itemsize, default=schema.dtype)
        self.by_seen = self._dtype != schema.dtype and any("seen" in map(spelling, header) for header in headers)
        # A spool sorts by the field named `time`.
        swap = {"time": SEEN, SEEN: "time"} if self.by_seen else {}
        spooled = np.dtype([(swap.get(name, name), self._dtype[name]) for name in self._dtype.names or ()])
        self._spool = ExternalSort(spooled)
        for path in tables:
            before, told = self._spool.size, Counter[str]()

            def complain(reason: str, detail: str, dropped: int, path: Path = path, told: Counter[str] = told) -> None:
                told[reason] += 1
                told["skipped"] += dropped
                if told[reason] <= _MAX_WARNINGS:
                    warn(f"{path}: {detail}")

            sheet = open_sheet(path, options.encoding, warn)
            if remark := schema.remark(sheet.header):
                warn(f"{path}: {remark}")
            for batch in read_sheet(sheet, schema, options, complain, final=True):
                rows = renumber(batch, names, self._dtype)
                if self.by_seen:
                    _fill_seen(rows)
                self._spool.add(rows.view(spooled))
                windows = np.sort(rows.view(spooled)["time"].astype(np.int64) // self._width)
                self._windows.update(windows[np.diff(windows, prepend=windows[:1] - 1) > 0].tolist())
                progress(self._spool.size)
            if self._spool.size == before:
                raise InputError(f"{path}: no row could be read")
            if skipped := told.pop("skipped", 0):
                warn(f"{path}: skipped {skipped:,} rows that could not be read")
            for reason, count in told.items():
                if count > _MAX_WARNINGS:
                    warn(f"{path}: {count - _MAX_WARNINGS:,} more like that ({reason.replace('_', ' ')})")
        self.period = min(self._windows) * self._width, (max(self._windows) + 1) * self._width
        self.layouts = ["a row for each update, played in the order seen" if self.by_seen else "a row for each record"]
        self._names = {column: list(known) for column, known in names.items()}

    def __len__(self) -> int:
        return len(self._windows)

    def close(self) -> None:
        self._spool.close()

    def steps(self) -> Iterator[RecordBatch]:
        """All share the names of the whole recording."""
        return (
            RecordBatch(rows.view(self._dtype), self._names) for block in ahead(self._cut_blocks()) for rows in block
        )

    def _cut_blocks(self) -> Iterator[list[Rows]]:
        held = None
        for block in self._spool.blocks():
            block = block if held is None else concatenate([held, block])
            *whole, held = np.split(block, np.flatnonzero(np.diff(block["time"] // self._width)) + 1)
            yield whole
        if held is not None:
            yield [held]
