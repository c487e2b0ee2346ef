"""Sheets that make a plain table of another: one header, and one reading's time and labels in each row."""

import csv
import json
import re
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

from oddwatch_collectors import columns
from oddwatch_collectors.files.dates import is_date
from oddwatch_collectors.files.headings import unit_of
from oddwatch_collectors.files.jsonl import JsonSheet, cell
from oddwatch_collectors.files.nested import NestedSheet
from oddwatch_collectors.files.numbers import is_missing, is_number
from oddwatch_collectors.files.sheet import DelimitedSheet, Row, Sheet, View, clean

_HEAD = 50
_LABEL = re.compile(r"""([\w.-]+)\s*[=:]\s*(?:"((?:[^"\\]|\\.)*)"|((?:[^,}\\]|\\.)*))""")
_SERIES = re.compile(r"([^{}]*)\{(.*[=:].*)\}\s*|()((?:[\w.-]+=(?:[^,=\\]|\\.)*,?)+)")
_FLUX_OWN = ("", "result", "table", "_start", "_stop")


def plain(sheet: Sheet) -> Sheet:
    if isinstance(sheet, DelimitedSheet) and _is_flux(sheet.header):
        sheet = FluxSheet(sheet)
    elif isinstance(sheet, JsonSheet) and sheet.nested:
        sheet = NestedSheet(sheet)
    while (first := _head(sheet, 2)) and len(first) > 1 and _is_heading(sheet.header, *first):
        sheet = SecondHeader(sheet, first[0])
    if sum(bool(_labels(heading)) for heading in sheet.header) >= max(len(sheet.header) - 1, 2):
        return SeriesColumns(sheet)
    head = _head(sheet, _HEAD)
    if tagged := _columns_of(head, lambda text: bool(_labels(text))):
        sheet = TagCells(sheet, tagged)
        head = _head(sheet, _HEAD)
    listed = _columns_of(head, lambda text: text[0] + text[-1] == "[]" and bool(re.search(r"\d|^\[\W*\]$|[\"']", text)))
    # A table of readings may have a list beside them, as of a node's jobs.
    if listed and (len(_columns_of(head, is_number)) < len(listed) or _columns_of(head, _holds_times)):
        return ListCells(sheet, listed)
    valued = [column for column in listed if columns.key(sheet.header[column]) in (*columns.VALUE, "values")]
    return ListCells(sheet, listed) if valued else sheet


def _head(sheet: Sheet, count: int) -> list[list[str]]:
    return [cells for _, cells in islice(sheet.rows(quiet=True), count)]


def _columns_of(rows: list[list[str]], fits: Any) -> list[int]:
    """Those whose every cell fits, or is missing."""
    filled = ([clean(text) for text in column if not is_missing(text)] for column in zip(*rows, strict=True))
    return [index for index, texts in enumerate(filled) if texts and all(map(fits, texts))]


def _is_flux(header: list[str]) -> bool:
    return header[0] in ("group", "datatype", "default") or header[:3] == ["", "result", "table"]


class FluxSheet(View):
    """InfluxDB's annotated CSV: blocks of rows, each under annotations and a header of its own."""

    how = "InfluxDB's annotated CSV"

    def __init__(self, sheet: DelimitedSheet) -> None:
        super().__init__(sheet)
        self._text = sheet.text
        names = {name: None for header, _, _ in self._blocks() for name in header}
        self.header = [name for name in names if name not in _FLUX_OWN]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        known, places = None, list[int]()
        for header, line, cells in self._blocks():
            if header is not known:
                known, places = header, [header.index(name) if name in header else -1 for name in self.header]
            cells += [""] * (len(header) + 1 - len(cells))
            yield line, [cells[place] for place in places]

    def _blocks(self) -> Iterator[tuple[list[str], int, list[str]]]:
        reader, header, defaults = csv.reader(self._text.lines(), delimiter=self.delimiter), None, list[str]()
        for cells in reader:
            if not clean("".join(cells)) or cells[0].startswith("#"):
                header, defaults = (
                    None if cells else header,
                    ["", *cells[1:]] if cells[:1] == ["#default"] else defaults,
                )
            elif header is None or cells[1:3] == ["result", "table"]:
                header = list(map(clean, cells))
            else:
                filled = [text or usual for text, usual in zip_longest(cells, defaults[: len(cells)], fillvalue="")]
                yield header, reader.line_num, filled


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


class SecondHeader(View):
    def __init__(self, sheet: Sheet, row: list[str]) -> None:
        super().__init__(sheet)
        self._row, named = row, [name for name in sheet.header if name]
        nodes = len({*named}) < len(named) and not any(map(unit_of, row, sheet.header))
        self.how = f"a second header row of {'sensors' if nodes else 'units'}"
        self.header = [
            f"{name} | {clean(text)}"
            if nodes and index
            else f"{name} ({text.strip(' ()[]')})"
            if unit_of(text, name) and columns.key(name) not in columns.TIME
            else name
            for index, (name, text) in enumerate(zip(sheet.header, row, strict=True))
        ]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        return (row for row in self.sheet.rows(quiet=quiet) if row[1] != self._row)


def _labels(text: str) -> dict[str, str]:
    """Of `temp{host="n1"}`, `temp {host: n1}` or `host=n1,name=temp`."""
    if not (match := ("=" in text or "{" in text) and len(text) < 4096 and _SERIES.fullmatch(text.strip())):
        return {}
    found = {name: re.sub(r"\\(.)", r"\1", a or b.strip()) for name, a, b in _LABEL.findall(match[2] or match[4])}
    return ({"__name__": match[1].strip()} if match[1] and found else {}) | found


class SeriesColumns(View):
    how = "a column for each series"

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet)
        series = {index: labels for index, heading in enumerate(sheet.header) if (labels := _labels(heading))}
        names = list({name: None for labels in series.values() for name in labels})
        self._shared = [index for index in range(len(sheet.header)) if index not in series]
        self._series = {index: [labels.get(name, "") for name in names] for index, labels in series.items()}
        self.header = [*(sheet.header[index] for index in self._shared), *names, "value"]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        for line, cells in self.sheet.rows(quiet=quiet):
            shared = [cells[index] for index in self._shared]
            yield from ((line, [*shared, *labels, cells[i]]) for i, labels in self._series.items() if cells[i])


class TagCells(View):
    how = "labels packed into one cell"

    def __init__(self, sheet: Sheet, tagged: list[int]) -> None:
        super().__init__(sheet)
        self._kept = [index for index in range(len(sheet.header)) if index not in tagged]
        texts = {cells[index]: None for _, cells in sheet.rows(quiet=True) for index in tagged}
        self._tagged, self._labels = tagged, {text: _labels(text) for text in texts}
        self._names = list({name: None for labels in self._labels.values() for name in labels})
        # InfluxDB 1 heads the measurement `name`, which is also a common tag.
        own = [sheet.header[index] for index in self._kept]
        self.header = [*("measurement" if name == "name" else name for name in own), *self._names]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        for line, cells in self.sheet.rows(quiet=quiet):
            labels = {name: text for index in self._tagged for name, text in self._labels[cells[index]].items()}
            yield line, [*(cells[index] for index in self._kept), *(labels.get(name, "") for name in self._names)]


def _items(text: str) -> list[Any]:
    """A list as JSON, Python or NumPy writes it."""
    text = clean(text)
    try:
        items = json.loads(re.sub(r"\b(None|nan)\b", "null", text).replace("'", '"'))
    except (ValueError, RecursionError):
        inner = text.strip("[] ")
        return [item.strip() for item in re.split(r"[,;]" if re.search("[,;]", inner) else r"\s+", inner) if inner]
    return items if isinstance(items, list) else []


def _is_time(item: object) -> bool:
    return is_date(str(item)) or bool(re.fullmatch(r"1\d{9}(\d{3}){0,3}(\.\d*)?", str(item)))


def _holds_times(text: str) -> bool:
    first = (_items(text) or [None])[0] if text[0] == "[" else None
    return _is_time(first[0] if isinstance(first, list) and first else first)


class ListCells(View):
    """A row for each item. An item may be a time with its value, or the readings of several like sensors."""

    how = "cells that hold lists over time"

    def __init__(self, sheet: Sheet, listed: list[int]) -> None:
        super().__init__(sheet)
        self._listed, keys = listed, [columns.key(heading) for heading in sheet.header]
        self._kept = [index for index in range(len(keys)) if index not in listed]
        names: dict[str, None] = {}
        varied = False
        for _, cells in islice(sheet.rows(quiet=True), 1000):
            for items in map(self._spread, listed, map(cells.__getitem__, listed)):
                names |= dict.fromkeys(name for item in items[:20] for name in item)
                texts = (text for item in items[:1] for text in item.values() if not is_missing(text))
                varied |= any(_is_time(text) or not is_number(text) for text in texts)
        self._names, self._counted = list(names), not varied
        self.header = [*(sheet.header[index] for index in self._kept), *names]
        if self._counted:
            self.warn("no times", None, "its lists have no times, so their items are taken as a minute apart")
            self.header = [f"first {name}" if columns.key(name) in columns.TIME else name for name in self.header]
            self.header.append("time")

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        for line, cells in self.sheet.rows(quiet=quiet):
            shared, lists = [cells[i] for i in self._kept], [self._spread(i, cells[i]) for i in self._listed]
            if all(len(items) and "time" in items[0] and len(items[0]) == 2 for items in lists):
                merged = [item for items in lists for item in items]
            else:
                if len({len(items) for items in lists if items}) > 1 and not quiet:
                    self.warn("uneven lists", line, "its lists differ in length, and are lined up at their starts")
                rows = zip_longest(*lists, fillvalue=dict[str, str]())
                merged = [{name: text for item in items for name, text in item.items()} for items in rows]
            for number, item in enumerate(merged):
                minute = [f"{_UNDATED + 60 * number}"] * self._counted
                yield line, [*shared, *(item.get(name, "") for name in self._names), *minute]

    def _spread(self, column: int, text: str) -> list[dict[str, str]]:
        name, items = self.sheet.header[column], _items(text)
        if len(items) == 2 and _is_time(items[0]) and not _is_time(items[1]):
            items = [items]
        return [_named(name, item) for item in items]


_UNDATED = 946_684_800
"""The start of 2000."""


def _named(name: str, item: Any) -> dict[str, str]:
    if not isinstance(item, list):
        return {name: cell(item)}
    if len(item) == 2 and _is_time(item[0]):
        return {"time": cell(item[0]), name: cell(item[1])}
    return {name if len(item) == 1 else f"{name}_{number}": cell(own) for number, own in enumerate(item, 1)}
