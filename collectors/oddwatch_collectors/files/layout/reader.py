"""Read a table of a fleet's readings as batches, a bounded number of cells at a time."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.batch import Batch, BatchBuilder, Readings, from_columns, is_name
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.dates import DateReader, RepeatedHourError
from oddwatch_collectors.files.cells.dictionary import encode
from oddwatch_collectors.files.cells.dst import RepeatedHours
from oddwatch_collectors.files.cells.numbers import NumberReader
from oddwatch_collectors.files.layout.headings import split_unit, unit_of
from oddwatch_collectors.files.layout.infer import HEAD_ROWS, ONE_SERVER, LayoutInference, ValueColumn, stamps_of
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.sheets.base import Row, Sheet, clean
from oddwatch_collectors.times import format_time
from oddwatch_collectors.units import Unit

_CHUNK_CELLS = 250_000
_PLAIN = Unit("")
_T = TypeVar("_T")

Table = list[tuple[str, ...]]
"""By column."""
Codes = NDArray[np.int64]


def _name(cell: str) -> str:
    name = " ".join(clean(cell).split())
    if not is_name(name):
        raise ValueError(cell)
    return name


class TableReader:
    def __init__(self, sheet: Sheet, options: FileOptions, undated: int | None = None, *, alone: bool = False) -> None:
        """`undated` is the time of a table with no time column. `alone` is whether it is the only table."""
        self.sheet, self._undated = sheet, format_time(undated or 0)
        head = [cells for _, cells in islice(sheet.rows(quiet=True), HEAD_ROWS)]
        if not head:
            raise InputError(f"{sheet.path} has a header but no rows")
        try:
            self._stamps = stamps = stamps_of(sheet, head, options)
            self._dates = DateReader(
                options.date_order,
                ZoneInfo(options.timezone),
                lambda: (self._stamp(cells) for _, cells in sheet.rows(quiet=True)),
            )
            survey = LayoutInference(sheet, head, stamps, self._dates.roughly, alone=alone)
            self.layout = layout = survey.layout(options, whole=len(head) < HEAD_ROWS)
        except InputError as error:
            raise InputError(str(error) if str(sheet.path) in str(error) else f"{sheet.path}: {error}") from None
        self.dated = bool(stamps.columns)
        if not self.dated and undated is None:
            sheet.warn("no time", None, "found no time column, so the table is one step; --time-column names one")
        if undated is not None and layout.series[0].entity == ONE_SERVER:
            raise InputError(f"{sheet.path}: found no column of node names")
        if layout.unread and undated is None:
            sheet.warn("unread", None, f"these columns are not read: {quote(', '.join(layout.unread), 200)}")
        self._numbers = NumberReader(
            options.decimal or sheet.decimal,
            sheet.delimiter,
            lambda: (cells[one.column] for _, cells in sheet.rows(quiet=True) for one in layout.series),
        )
        self._folds = RepeatedHours()
        self._before: int | None = None

    def batches(self) -> Iterator[Batch]:
        rows, self._folds, self._before = self.sheet.rows(), RepeatedHours(), None
        while chunk := list(islice(rows, max(1, _CHUNK_CELLS // len(self.sheet.header)))):
            yield self._read(chunk)
        try:
            self._folds.check()
        except InputError as error:
            raise InputError(f"{self.sheet.path}: {error}") from None
        self.sheet.close()

    def differences(self) -> list[str]:
        """The headings of the columns in which rows of one time and identity differ, labels before readings."""
        seen: dict[tuple[str, ...], list[str]] = {}
        stamps, differing = set[str](), Counter[int]()
        for _, cells in self.sheet.rows(quiet=True):
            stamps |= {self._stamp(cells)} if len(stamps) < 3 else set()
            if self._stamp(cells) in stamps:
                first = seen.setdefault((self._stamp(cells), *(cells[c] for c in self._identity())), cells)
                differing.update(column for column, (a, b) in enumerate(zip(first, cells, strict=True)) if a != b)
        readings = {one.column for one in self.layout.series}
        return [self.sheet.header[c] for c in sorted(differing, key=lambda c: (c in readings, -differing[c]))]

    def _identity(self) -> list[int]:
        return [column for column in (self.layout.entity, *self.layout.key) if column is not None]

    def _stamp(self, cells: list[str]) -> str:
        return self._stamps.of(cells) if self._stamps.columns else self._undated

    def _each(
        self, lines: Sequence[int], cells: Sequence[str], read: Callable[[str], _T], what: str, outcome: str
    ) -> dict[str, _T]:
        """Read each distinct cell once. Those that cannot be read are warned of and left out."""
        known, failed = {}, set()
        for cell in dict.fromkeys(cells):
            try:
                known[cell] = read(cell)
            except (ValueError, OverflowError):
                failed.add(cell)
            except InputError as error:
                raise InputError(f"{self.sheet.path}, line {lines[cells.index(cell)]}: {error}") from None
        if failed:
            for line, cell in zip(lines, cells, strict=True):
                if cell in failed:
                    self.sheet.warn(f"not {what}", line, f"{quote(cell)} is not {what}; {outcome}")
        return known

    def _read(self, chunk: list[Row]) -> Batch:
        layout, batch = self.layout, BatchBuilder()
        lines = [line for line, _ in chunk]
        table: Table = list(zip(*(cells for _, cells in chunk), strict=True))
        time, good = self._times(chunk, lines, table)
        entity: Codes | None = None
        if layout.entity is not None:
            cells = table[layout.entity]
            names = self._each(lines, cells, lambda cell: layout.name_node(_name(cell)), "a name", "the row is skipped")
            numbers = {cell: batch.entities[name] for cell, name in names.items()}
            entity = np.array([numbers.get(cell, -1) for cell in cells])
            good &= entity >= 0
            entities = list(batch.entities)
            for label, column in layout.labels.items():
                for code, text in dict(zip(entity.tolist(), table[column], strict=True)).items():
                    if code >= 0:
                        batch.label(entities[code], label, clean(text))
        elif layout.series[0].entity is None:
            entity = np.array([batch.entities[f"line {line}"] for line in lines])
        which, stems = self._stems(lines, table)
        good &= which >= 0
        parts = []
        for series in layout.series:
            own = entity if series.entity is None else batch.entities[series.entity]
            readings = from_columns(time, own, which, 0.0)
            parts.append(self._fill(readings, good, series, stems, lines, table[series.column], batch))
        return Batch(np.concatenate(parts), list(batch.entities), list(batch.sensors), batch.labels, batch.units)

    def _times(self, chunk: list[Row], lines: list[int], table: Table) -> tuple[Codes, NDArray[np.bool_]]:
        def read(cell: str) -> int | RepeatedHourError:
            try:
                return self._dates.read(cell)
            except RepeatedHourError as error:
                return error

        single = len(self._stamps.columns) == 1
        stamps = table[self._stamps.columns[0]] if single else [self._stamp(cells) for _, cells in chunk]
        known = self._each(lines, stamps, read, "a time", "the row is skipped")
        times = list(map(known.get, stamps))
        if any(isinstance(time, RepeatedHourError) for time in known.values()):
            for row, time in enumerate(times):
                if isinstance(time, RepeatedHourError):
                    times[row] = self._unfold(time, chunk[row])
                elif time is not None:
                    self._before = time
        else:
            self._before = next((time for time in reversed(times) if isinstance(time, int)), self._before)
        return np.array([time or 0 for time in times], np.int64), np.array([time is not None for time in times])

    def _unfold(self, error: RepeatedHourError, row: Row) -> int:
        try:
            return self._folds.place(error, tuple(row[1][column] for column in self._identity()), self._before)
        except InputError:
            raise InputError(f"{self.sheet.path}, line {row[0]}: {error}") from None

    def _stems(self, lines: list[int], table: Table) -> tuple[Codes, list[tuple[str, str]]]:
        """The distinct starts of sensors' names, each with its unit's cell; and for each row, which is its own."""
        layout, blank = self.layout, ("",) * len(lines)
        units = blank if layout.unit is None else table[layout.unit]
        if layout.namer is None:
            coded = encode(units)
            return coded.codes.astype(np.int64), [("", unit) for unit in coded.cells]
        nodes = blank if layout.entity is None else table[layout.entity]
        rows = list(zip(nodes, *(table[column] for column in layout.key), units, strict=True))
        stems: dict[tuple[str, str], int] = {}
        numbers = {row: stems.setdefault((layout.namer(row[:-1]), row[-1]), len(stems)) for row in dict.fromkeys(rows)}
        which = np.array(list(map(numbers.__getitem__, rows)))
        nameless = any(one.sensor is None for one in layout.series)
        for (stem, _), number in stems.items():
            if (stem or (nameless and len(layout.series) == 1)) and not is_name(stem):
                for row in np.flatnonzero(which == number).tolist():
                    self.sheet.warn("not a name", lines[row], f"{quote(stem)} is not a name; the row is skipped")
                which[which == number] = -1
        return which, list(stems)

    def _fill(
        self,
        readings: Readings,
        good: NDArray[np.bool_],
        series: ValueColumn,
        stems: list[tuple[str, str]],
        lines: list[int],
        cells: tuple[str, ...],
        batch: BatchBuilder,
    ) -> Readings:
        """Give the readings of one column their values, and their sensors in place of their stems."""
        values, written = self._values(series, lines, cells)
        if len(self.layout.series) > 1 and self.layout.key:
            # Not every kind of row has every column.
            good = good & ~np.isnan(values)
        sensors, which = np.zeros(len(stems), np.int32), readings["sensor"]
        for number in np.unique(which[good]).tolist():
            stem, unit_cell = stems[number]
            stem, ending = split_unit(stem) if series.sensor is None else (stem, None)
            words = (series.sensor, stem) if stem.isdecimal() else (stem, series.sensor)
            name = "_".join(filter(None, words))[:200] or "value"
            stated = unit_of(unit_cell, name) or series.unit or ending
            sensors[number] = batch.sensors[name]
            if written or stated:
                rows = np.flatnonzero(which == number)
                units = [written.get(cells[row]) or stated or _PLAIN for row in rows] if written else [stated or _PLAIN]
                if symbol := next((unit.symbol for unit in units if unit.symbol), None):
                    batch.units.setdefault(name, symbol)
                factor, offset = np.array([unit[1:] for unit in units]).T
                changed = (factor != 1) | (offset != 0)
                values[rows] = np.where(changed, (values[rows] * factor + offset).round(6), values[rows])
        readings["sensor"], readings["value"] = sensors[which], values
        return readings if good.all() else readings[good]

    def _values(
        self, series: ValueColumn, lines: list[int], cells: tuple[str, ...]
    ) -> tuple[NDArray[np.float64], dict[str, Unit]]:
        """With the units of the cells that have one of their own."""
        if (values := self._numbers.read_plain(cells)) is not None:
            return values, {}
        outcome = f"{quote(self.sheet.header[series.column])} is taken as missing"
        read = self._each(lines, cells, self._numbers.read, "a number", outcome)
        numbers = {cell: value for cell, (value, _) in read.items()}
        units = {cell: unit for cell, (_, unit) in read.items() if unit}
        return np.array([numbers.get(cell, np.nan) for cell in cells]), units
