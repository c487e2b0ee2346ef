"""This module reshapes a table whose cells hold lists of readings over time into a table with a row for each item."""

import json
import re
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

from oddwatch_collectors import column_names
from oddwatch_collectors.files.cells.dates import is_date, is_epoch
from oddwatch_collectors.files.cells.numbers import is_missing, is_number
from oddwatch_collectors.files.cells.whitespace import clean
from oddwatch_collectors.files.sheets.base import Row, Sheet, SheetView
from oddwatch_collectors.files.sheets.jsonl import json_cell
from oddwatch_collectors.times import MINUTE_S

_DEFAULT_START_S = 946_684_800
"""Lists that have no times are dated from this moment, the start of the year 2000."""
_SAMPLE_ROWS = 1000
_SAMPLE_ITEMS = 20


def _items(text: str) -> list[Any]:
    """Parse a list as JSON, Python or NumPy writes it."""
    text = clean(text)
    try:
        items = json.loads(re.sub(r"\b(None|nan)\b", "null", text).replace("'", '"'))
    except (ValueError, RecursionError):
        inner = text.strip("[] ")
        return [item.strip() for item in re.split(r"[,;]" if re.search("[,;]", inner) else r"\s+", inner) if inner]
    return items if isinstance(items, list) else []


def _is_time(item: object) -> bool:
    # No heading says that a list holds times, and numbers from 2e9 on are more likely a clock's speed in hertz.
    text = str(item)
    return is_date(text) or (is_epoch(text) and text[0] == "1")


def holds_times(text: str) -> bool:
    """Return whether a cell is a list that starts with a time, or with a list that starts with a time."""
    items = _items(text) if text.startswith("[") else []
    if not items:
        return False
    first = items[0]
    return _is_time(first[0] if isinstance(first, list) and first else first)


class ListCells(SheetView):
    """`ListCells` has a row for each item of the lists.

    An item is a value, a time with its value, or the readings of several like sensors.
    """

    description = "cells that hold lists over time"

    def __init__(self, sheet: Sheet, list_columns: list[int]) -> None:
        super().__init__(sheet)
        self._list_columns = list_columns
        self._other_columns = [index for index in range(len(sheet.header)) if index not in list_columns]
        head = [cells for _, cells in islice(sheet.rows(quiet=True), _SAMPLE_ROWS)]
        timed = [(cells, cells[index]) for cells in head for index in list_columns if holds_times(clean(cells[index]))]
        self._time_row: list[str] | None = None
        self._times: list[str] = []
        if len(timed) == 1 and len(head) > 1:
            # One row holds the times of all the others.
            self._time_row, times = timed[0]
            self._times = [json_cell(item) for item in _items(times)]

        names: dict[str, None] = {}
        self._adds_time = True
        for cells in head:
            if cells == self._time_row:
                continue
            for index in list_columns:
                items = self._parse_list(index, cells[index])
                names |= dict.fromkeys(name for item in items[:_SAMPLE_ITEMS] for name in item)
                texts = (text for item in items[:1] for text in item.values() if not is_missing(text))
                if any(_is_time(text) or not is_number(text) for text in texts):
                    self._adds_time = False
        self._names = list(names)
        self.header = [*(sheet.header[index] for index in self._other_columns), *names]
        if self._adds_time:
            if not self._times:
                self.warn("no times", None, "its lists have no times, so their items are taken as a minute apart")
            self.header = [
                f"first {name}" if column_names.key(name) in column_names.TIME else name for name in self.header
            ]
            self.header.append("time")

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        for line, cells in self.sheet.rows(quiet=quiet):
            if cells == self._time_row:
                continue
            shared = [cells[index] for index in self._other_columns]
            lists = [self._parse_list(index, cells[index]) for index in self._list_columns]
            if all(items and "time" in items[0] and len(items[0]) == 2 for items in lists):
                # Each item has its own time, so the lists need not be lined up.
                merged = [item for items in lists for item in items]
            else:
                if len({len(items) for items in lists if items}) > 1 and not quiet:
                    self.warn("uneven lists", line, "its lists differ in length, and are lined up at their starts")
                rows = zip_longest(*lists, fillvalue=dict[str, str]())
                merged = [{name: text for item in items for name, text in item.items()} for items in rows]
            for position, item in enumerate(merged):
                row = [*shared, *(item.get(name, "") for name in self._names)]
                if self._adds_time:
                    row.append(self._time_at(position))
                yield line, row

    def _time_at(self, position: int) -> str:
        if not self._times:
            return str(_DEFAULT_START_S + int(MINUTE_S) * position)
        return self._times[position] if position < len(self._times) else ""

    def _parse_list(self, column: int, text: str) -> list[dict[str, str]]:
        """Return each item of the list in a cell, as its cells by heading."""
        items = _items(text)
        # A lone pair of a time and a value is one item.
        if len(items) == 2 and _is_time(items[0]) and not _is_time(items[1]):
            items = [items]
        return [_item_cells(self.sheet.header[column], item) for item in items]


def _item_cells(name: str, item: Any) -> dict[str, str]:
    if not isinstance(item, list):
        return {name: json_cell(item)}
    if len(item) == 2 and _is_time(item[0]):
        return {"time": json_cell(item[0]), name: json_cell(item[1])}
    return {name if len(item) == 1 else f"{name}_{number}": json_cell(value) for number, value in enumerate(item, 1)}
