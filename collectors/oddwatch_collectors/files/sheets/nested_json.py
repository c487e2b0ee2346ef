"""JSON as monitoring systems export it, with labels and readings in objects and arrays of their own."""

import json
from collections.abc import Iterator
from typing import Any

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.sheets.base import Row, SheetView
from oddwatch_collectors.files.sheets.jsonl import MAX_KEYS, JsonSheet, cell

Path = tuple[str, ...]

_WRAPPERS = frozenset(
    {"tags", "fields", "labels", "metric", "metrics", "dimensions", "attributes", "resource", "meta", "metadata"}
    | {"_source", "hits", "data", "result", "results", "series", "payload", "readings", "sensors", "values", "rows"}
)
"""Keys that hold others and add nothing to their names."""
_DEEPEST = 20


class NestedSheet(SheetView):
    """A row for each object in an array of them, with all that stands around the array."""

    how = "nested JSON"

    def __init__(self, sheet: JsonSheet) -> None:
        super().__init__(sheet)
        self._objects = sheet.objects
        paths: dict[Path, None] = {}
        for _, row in self._flat(quiet=True):
            paths |= dict.fromkeys(row)
            if len(paths) > MAX_KEYS:
                raise InputError(f"{sheet.path}: the objects have over {MAX_KEYS:,} different keys")
        self._paths, names = list(paths), dict[str, Path]()
        # The deepest of two keeps the short name, since a tag says more than the measurement around it.
        for path in sorted(paths, key=len, reverse=True):
            name = ".".join([*(key for key in path[:-1] if key.lower() not in _WRAPPERS), path[-1]])
            taken = ("measurement" if name == "name" else ".".join(("own", *path))) if name in names else name
            names[".".join(path) if taken in names else taken] = path
        self.header = list(map({path: name for name, path in names.items()}.__getitem__, self._paths))

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        return ((line, [row.get(path, "") for path in self._paths]) for line, row in self._flat(quiet=quiet))

    def _flat(self, *, quiet: bool) -> Iterator[tuple[int, dict[Path, str]]]:
        return ((line, row) for line, item in self._objects(quiet=quiet) for row in _rows(item, ()))


def _rows(item: dict[str, Any], at: Path) -> Iterator[dict[Path, str]]:
    own: dict[Path, str] = {}
    arrays: list[tuple[Path, list[Any]]] = []
    _gather(item, at, own, arrays)
    if not arrays:
        yield own
    for path, items in arrays:
        yield from (own | row for inner in items for row in _rows(inner, path))


def _gather(item: dict[str, Any], at: Path, own: dict[Path, str], arrays: list[tuple[Path, list[Any]]]) -> None:
    if isinstance(names := item.get("columns"), list) and isinstance(rows := item.get("values"), list):
        # InfluxDB 1 gives a series as a little table.
        table = [dict(zip(map(str, names), row, strict=False)) for row in rows if isinstance(row, list)]
        item = {key: value for key, value in item.items() if key != "columns"} | {"values": table}
    for key, value in item.items():
        path = (*at, key.strip())
        if isinstance(value, dict) and len(path) < _DEEPEST:
            _gather(value, path, own, arrays)
        elif isinstance(value, list) and value and all(isinstance(inner, dict) for inner in value):
            arrays += [(path, value)] * (len(path) < _DEEPEST)
        else:
            own[path] = json.dumps(value) if isinstance(value, list) else cell(value)
