"""This module flattens the JSON that monitoring systems export, where labels and readings are nested, into rows."""

import json
from collections.abc import Iterator
from typing import Any

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.sheets.base import Row, SheetView
from oddwatch_collectors.files.sheets.jsonl import MAX_KEYS, JsonSheet, json_cell

KeyPath = tuple[str, ...]
"""A key path lists the keys that lead from the outermost object to a value."""

_WRAPPER_KEYS = frozenset(
    {"tags", "fields", "labels", "metric", "metrics", "dimensions", "attributes", "resource", "meta", "metadata"}
    | {"_source", "hits", "data", "result", "results", "series", "payload", "readings", "sensors", "values", "rows"}
)
"""These keys only group other keys, so they are left out of the names of columns."""
_MAX_DEPTH = 20


class NestedSheet(SheetView):
    """`NestedSheet` has a row for each object in an array of objects, which repeats the values around that array."""

    description = "nested JSON"

    def __init__(self, sheet: JsonSheet) -> None:
        super().__init__(sheet)
        self._objects = sheet.objects
        paths: dict[KeyPath, None] = {}
        for _, row in self._flat(quiet=True):
            paths |= dict.fromkeys(row)
            if len(paths) > MAX_KEYS:
                raise InputError(f"{sheet.path}: the objects have over {MAX_KEYS:,} different keys")
        self._paths = list(paths)
        names: dict[str, KeyPath] = {}
        # The deeper of two paths keeps the short name, since a tag says more than the measurement around it.
        for path in sorted(paths, key=len, reverse=True):
            name = ".".join([*(key for key in path[:-1] if key.lower() not in _WRAPPER_KEYS), path[-1]])
            if name in names:
                name = "measurement" if name == "name" else ".".join(("own", *path))
            if name in names:
                name = ".".join(path)
            names[name] = path
        headings = {path: name for name, path in names.items()}
        self.header = [headings[path] for path in self._paths]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        return ((line, [row.get(path, "") for path in self._paths]) for line, row in self._flat(quiet=quiet))

    def _flat(self, *, quiet: bool) -> Iterator[tuple[int, dict[KeyPath, str]]]:
        return ((line, row) for line, item in self._objects(quiet=quiet) for row in _rows(item, ()))


def _rows(item: dict[str, Any], prefix: KeyPath) -> Iterator[dict[KeyPath, str]]:
    """Yield the rows that one object flattens to, each as its cells by key path."""
    cells: dict[KeyPath, str] = {}
    arrays: list[tuple[KeyPath, list[Any]]] = []
    _gather(item, prefix, cells, arrays)
    if not arrays:
        yield cells
    for path, items in arrays:
        yield from (cells | row for inner in items for row in _rows(inner, path))


def _gather(
    item: dict[str, Any], prefix: KeyPath, cells: dict[KeyPath, str], arrays: list[tuple[KeyPath, list[Any]]]
) -> None:
    """Add the plain values under `item` to `cells`, and the arrays of objects under `item` to `arrays`."""
    if isinstance(names := item.get("columns"), list) and isinstance(rows := item.get("values"), list):
        # InfluxDB 1 gives a series as a little table.
        table = [dict(zip(map(str, names), row, strict=False)) for row in rows if isinstance(row, list)]
        item = {key: value for key, value in item.items() if key != "columns"} | {"values": table}
    for key, value in item.items():
        path = (*prefix, key.strip())
        if isinstance(value, dict) and len(path) < _MAX_DEPTH:
            _gather(value, path, cells, arrays)
        elif isinstance(value, list) and value and all(isinstance(inner, dict) for inner in value):
            if len(path) < _MAX_DEPTH:
                arrays.append((path, value))
        else:
            cells[path] = json.dumps(value) if isinstance(value, list) else json_cell(value)
