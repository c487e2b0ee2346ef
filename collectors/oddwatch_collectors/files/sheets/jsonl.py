"""JSON Lines as a sheet of text cells."""

import json
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.containers.text import Text
from oddwatch_collectors.files.sheets.base import Row, Sheet

MAX_KEYS = 100_000


def cell(value: object) -> str:
    if isinstance(value, dict | list):
        return "(nested)"
    return "" if value is None else str(int(value)) if isinstance(value, bool) else str(value)


class JsonSheet(Sheet):
    """One object a line. A whole file that is one array or object is read too, but in memory."""

    def __init__(self, path: Path, encoding: str | None, warn: Callable[[str], None], sample: int | None) -> None:
        """The header is the keys of the first `sample` objects, or of all."""
        super().__init__(path, warn)
        self._text = Text(path, encoding, warn)
        keys: dict[str, None] = {}
        self.nested = False
        for _, item in islice(self.objects(quiet=True), sample):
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
            yield line, [cell(item.get(key)) for key in self._keys]

    def objects(self, *, quiet: bool) -> Iterator[tuple[int, dict[str, Any]]]:
        stream = self._text.lines()
        for number, line in enumerate(stream, 1):
            if not (line := line.strip()):
                continue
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
