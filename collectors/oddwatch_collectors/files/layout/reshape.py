"""Make a plain table of a sheet: one header, and one reading's time and labels in each row."""

import re
from collections.abc import Callable, Iterator
from itertools import islice

from oddwatch_collectors import column_names
from oddwatch_collectors.files.cells.dates import is_date
from oddwatch_collectors.files.cells.numbers import is_missing, is_number
from oddwatch_collectors.files.layout.headings import split_nodes, unit_of
from oddwatch_collectors.files.layout.infer import NODES
from oddwatch_collectors.files.layout.list_cells import ListCells, holds_times
from oddwatch_collectors.files.layout.series_labels import SeriesColumns, TagCells, labels_of
from oddwatch_collectors.files.sheets.base import DelimitedSheet, Row, Sheet, SheetView, clean
from oddwatch_collectors.files.sheets.flux import FluxSheet, is_flux
from oddwatch_collectors.files.sheets.jsonl import JsonSheet
from oddwatch_collectors.files.sheets.nested_json import NestedSheet

_HEAD = 50


def plain(sheet: Sheet) -> Sheet:
    if isinstance(sheet, DelimitedSheet) and is_flux(sheet.header):
        sheet = FluxSheet(sheet)
    elif isinstance(sheet, JsonSheet) and sheet.nested:
        sheet = NestedSheet(sheet)
    while (first := _head(sheet, 2)) and len(first) > 1 and _is_heading(sheet.header, *first):
        sheet = SecondHeader(sheet, first[0])
    if sum(bool(labels_of(heading)) for heading in sheet.header) >= max(len(sheet.header) - 1, 2):
        return SeriesColumns(sheet)
    head = _head(sheet, _HEAD)
    if tagged := _columns_of(head, lambda text: bool(labels_of(text))):
        sheet = TagCells(sheet, tagged, {text: labels_of(text) for text in _distinct(sheet, tagged)})
        head = _head(sheet, _HEAD)
    elif (column := _series_names(sheet, head)) is not None:
        names = _distinct(sheet, [column])
        if pairs := split_nodes(list(map(clean, names))):
            labels = [{"node": node, "sensor": sensor} for node, sensor in pairs]
            return TagCells(sheet, [column], dict(zip(names, labels, strict=True)))
    listed = _columns_of(head, lambda text: text[0] + text[-1] == "[]" and bool(re.search(r"\d|^\[\W*\]$|[\"']", text)))
    listed = [column for column in listed if "job" not in sheet.header[column].lower()]
    # A table of readings may have a list beside them, as of a node's addresses.
    valued = any(column_names.key(sheet.header[column]) in (*column_names.VALUE, "values") for column in listed)
    if listed and (valued or len(_columns_of(head, is_number)) < len(listed) or _columns_of(head, holds_times)):
        return ListCells(sheet, listed)
    return sheet


def _head(sheet: Sheet, count: int) -> list[list[str]]:
    return [cells for _, cells in islice(sheet.rows(quiet=True), count)]


def _columns_of(rows: list[list[str]], fits: Callable[[str], bool]) -> list[int]:
    """Those whose every cell fits, or is missing."""
    filled = ([clean(text) for text in column if not is_missing(text)] for column in zip(*rows, strict=True))
    return [index for index, texts in enumerate(filled) if texts and all(map(fits, texts))]


def _distinct(sheet: Sheet, among: list[int]) -> list[str]:
    return list({cells[index]: None for _, cells in sheet.rows(quiet=True) for index in among})


def _series_names(sheet: Sheet, head: list[list[str]]) -> int | None:
    """In a table of time, series and value, as Grafana exports it: the column that may name a node and a sensor."""
    keys = list(map(column_names.key, sheet.header))
    if len(keys) != 3 or "value" not in keys or not {*keys}.isdisjoint(NODES):
        return None
    return next(iter(_columns_of(head, lambda text: not is_number(text) and not is_date(text))), None)


def _is_heading(header: list[str], row: list[str], following: list[str]) -> bool:
    """A row with no number and no time, over one that has readings: units, or the sensors of the nodes above."""
    if any(is_number(text) or is_date(text) for text in row):
        return False
    words = [text for text, below in zip(row, following, strict=True) if not is_missing(text) and not is_date(below)]
    return (
        len({*header}) < len(header) - 1
        or any(map(unit_of, row, header))
        or (len(words) > 1 and all(re.fullmatch(r"\s*[(\[].*[)\]]\s*", word) for word in words))
    )


class SecondHeader(SheetView):
    def __init__(self, sheet: Sheet, row: list[str]) -> None:
        super().__init__(sheet)
        self._row, named = row, [name for name in sheet.header if name]
        nodes = len({*named}) < len(named) and not any(map(unit_of, row, sheet.header))
        self.how = f"a second header row of {'sensors' if nodes else 'units'}"
        self.header = [
            f"{name} | {clean(text)}"
            if nodes and index
            else f"{name} ({text.strip(' ()[]')})"
            if unit_of(text, name) and column_names.key(name) not in column_names.TIME
            else name
            for index, (name, text) in enumerate(zip(sheet.header, row, strict=True))
        ]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        return (row for row in self.sheet.rows(quiet=quiet) if row[1] != self._row)
