"""Cells that hold lists over time."""

import json
import re
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

from oddwatch_collectors import column_names
from oddwatch_collectors.files.cells.dates import is_date, is_epoch
from oddwatch_collectors.files.cells.numbers import is_missing, is_number
from oddwatch_collectors.files.sheets.base import Row, Sheet, SheetView, clean
from oddwatch_collectors.files.sheets.jsonl import cell

_UNDATED = 946_684_800
"""The start of 2000."""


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
    # No heading vouches for a list, and from 2e9 on its numbers are likelier a clock's hertz.
    return is_date(text := str(item)) or (is_epoch(text) and text[0] == "1")


def holds_times(text: str) -> bool:
    first = (_items(text) or [None])[0] if text[0] == "[" else None
    return _is_time(first[0] if isinstance(first, list) and first else first)


class ListCells(SheetView):
    """A row for each item. An item may be a time with its value, or the readings of several like sensors."""

    how = "cells that hold lists over time"

    def __init__(self, sheet: Sheet, listed: list[int]) -> None:
        super().__init__(sheet)
        self._listed, keys = listed, [column_names.key(heading) for heading in sheet.header]
        self._kept = [index for index in range(len(keys)) if index not in listed]
        head = [cells for _, cells in islice(sheet.rows(quiet=True), 1000)]
        timed = [(cells, cells[i]) for cells in head for i in listed if holds_times(clean(cells[i]) or "-")]
        # One row may hold the times of all the others.
        self._ruler = timed[0][0] if len(timed) == 1 < len(head) else None
        self._times = [cell(item) for item in _items(timed[0][1])] if self._ruler else []
        names: dict[str, None] = {}
        varied = False
        for cells in (cells for cells in head if cells != self._ruler):
            for items in map(self._spread, listed, map(cells.__getitem__, listed)):
                names |= dict.fromkeys(name for item in items[:20] for name in item)
                texts = (text for item in items[:1] for text in item.values() if not is_missing(text))
                varied |= any(_is_time(text) or not is_number(text) for text in texts)
        self._names, self._counted = list(names), not varied
        self.header = [*(sheet.header[index] for index in self._kept), *names]
        if self._counted:
            if not self._times:
                self.warn("no times", None, "its lists have no times, so their items are taken as a minute apart")
            self.header = [
                f"first {name}" if column_names.key(name) in column_names.TIME else name for name in self.header
            ]
            self.header.append("time")

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        for line, cells in (row for row in self.sheet.rows(quiet=quiet) if row[1] != self._ruler):
            shared, lists = [cells[i] for i in self._kept], [self._spread(i, cells[i]) for i in self._listed]
            if all(len(items) and "time" in items[0] and len(items[0]) == 2 for items in lists):
                merged = [item for items in lists for item in items]
            else:
                if len({len(items) for items in lists if items}) > 1 and not quiet:
                    self.warn("uneven lists", line, "its lists differ in length, and are lined up at their starts")
                rows = zip_longest(*lists, fillvalue=dict[str, str]())
                merged = [{name: text for item in items for name, text in item.items()} for items in rows]
            for number, item in enumerate(merged):
                minute = [self._time(number)] * self._counted
                yield line, [*shared, *(item.get(name, "") for name in self._names), *minute]

    def _time(self, number: int) -> str:
        return "".join(self._times[number : number + 1]) if self._times else f"{_UNDATED + 60 * number}"

    def _spread(self, column: int, text: str) -> list[dict[str, str]]:
        name, items = self.sheet.header[column], _items(text)
        if len(items) == 2 and _is_time(items[0]) and not _is_time(items[1]):
            items = [items]
        return [_named(name, item) for item in items]


def _named(name: str, item: Any) -> dict[str, str]:
    if not isinstance(item, list):
        return {name: cell(item)}
    if len(item) == 2 and _is_time(item[0]):
        return {"time": cell(item[0]), name: cell(item[1])}
    return {name if len(item) == 1 else f"{name}_{number}": cell(own) for number, own in enumerate(item, 1)}
