"""This module reads a file of JSON objects as a sheet, with a row for each object and a column for each key."""

import json
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.containers.text import TextFile
from oddwatch_collectors.files.sheets.base import Row, Sheet

MAX_KEYS = 100_000
"""A file with more distinct keys is refused, which bounds the memory that its header takes."""


def json_cell(value: object) -> str:
    """Return a JSON value as the text of a cell. Null is empty, and true and false are 1 and 0."""
    if isinstance(value, dict | list):
        return "(nested)"
    if value is None:
        return ""
    return str(int(value)) if isinstance(value, bool) else str(value)


class JsonSheet(Sheet):
    """`JsonSheet` reads one JSON object a line.

    A file that is one array or object is read too, but in memory. `nested` says whether any value is itself an object
    or an array.
    """

    def __init__(
        self, path: Path, encoding: str | None, warn: Callable[[str], None], header_objects: int | None
    ) -> None:
        """Make the header from the keys of the first `header_objects` objects, or of all if that is None."""
        super().__init__(path, warn)
        self._text = TextFile(path, encoding, warn)
        keys: dict[str, None] = {}
        self.nested = False
        for _, item in islice(self.objects(quiet=True), header_objects):
            keys |= dict.fromkeys(item)
            self.nested = self.nested or not {dict, list}.isdisjoint(map(type, item.values()))
            if len(keys) > MAX_KEYS:
                raise InputError(f"{path}: the objects have over {MAX_KEYS:,} different keys")
        if not keys:
            raise InputError(f"{path}: no line is a JSON object")
        self._keys = list(keys)
        self.header = [key.strip() for key in keys]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        for line, item in self.objects(quiet=quiet):
            yield line, [json_cell(item.get(key)) for key in self._keys]

    def objects(self, *, quiet: bool) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield each object with its line number. Anything else is skipped, with a warning unless `quiet` is set."""
        stream = self._text.lines()
        for number, line in enumerate(stream, 1):
            if not (line := line.strip()):
                continue
            # Such a line opens a document that takes up the rest of the file.
            if line in ("[", "{", "[{") or (line[0] == "[" and line[-1] == ","):
                line += "".join(stream)
            try:
                parsed = json.loads(line)
            except (ValueError, RecursionError):
                parsed = None
            for item in parsed if isinstance(parsed, list) else [parsed]:
                if isinstance(item, dict):
                    yield number, item
                elif not quiet:
                    self.warn("not JSON", number, f"skipped: {quote(line)} is not a JSON object")
