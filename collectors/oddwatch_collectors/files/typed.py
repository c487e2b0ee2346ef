"""JSON Lines and Parquet as sheets of text cells, so that one reader serves every kind of table."""

import json
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.sheet import DelimitedSheet, Row, Sheet
from oddwatch_collectors.files.text import Text, open_bytes

_MAX_KEYS = 100_000


def open_sheet(path: Path, encoding: str | None, warn: Callable[[str], None], *, header_only: bool = False) -> Sheet:
    """By content, since a pipe has no name to go by."""
    with open_bytes(path) as stream:
        if stream.read(4) == b"PAR1":
            return ParquetSheet(path, warn)
    first = ["".join(line[:100].split()) for line in islice(Text(path, encoding, lambda _: None).lines(), 5)]
    # A comment or a title may come first. It is then skipped with a warning, like any line that is not JSON.
    if "".join(first).startswith(('{"', '[{"')) or any(line.startswith('{"') for line in first):
        return JsonSheet(path, encoding, warn, 100 if header_only else None)
    return DelimitedSheet(path, encoding, warn)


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
        for _, item in islice(self._objects(quiet=True), sample):
            keys |= dict.fromkeys(item)
            if len(keys) > _MAX_KEYS:
                raise InputError(f"{path}: the objects have over {_MAX_KEYS:,} different keys")
        if not keys:
            raise InputError(f"{path}: no line is a JSON object")
        self._keys = list(keys)
        self.header = [key.strip() for key in keys]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        for line, item in self._objects(quiet=quiet):
            yield line, [cell(item.get(key)) for key in self._keys]

    def _objects(self, *, quiet: bool) -> Iterator[tuple[int, dict[str, Any]]]:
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


class ParquetSheet(Sheet):
    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        super().__init__(path, warn)
        names, _ = next(self._batches(1), (None, None))
        if names is None:
            raise InputError(f"{path} has no rows")
        self.header = ["" if name.startswith("__index_level") else name for name in names]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        return enumerate((list(cells) for _, columns in self._batches() for cells in zip(*columns, strict=True)), 1)

    def _batches(self, size: int = 20_000) -> Iterator[tuple[list[str], list[list[str]]]]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        def as_text(column: Any) -> list[str]:
            """Readings repeat, so each distinct one is spelled once."""
            if pa.types.is_nested(column.type):
                return [""] * len(column)
            if pa.types.is_timestamp(column.type) and column.type.tz:
                column = column.cast(pa.timestamp(column.type.unit, "UTC"))
            if column.type not in (pa.float32(), pa.float64()) and not pa.types.is_timestamp(column.type):
                column = column.cast(pa.string())
            coded = column.dictionary_encode(null_encoding="encode")
            texts = np.array([text or "" for text in coded.dictionary.cast(pa.string()).to_pylist()], object)
            cells: list[str] = texts[np.frombuffer(coded.indices.buffers()[1], np.int32, len(coded))].tolist()
            return cells

        try:
            with open_bytes(self.path) as stream:
                for batch in pq.ParquetFile(stream, pre_buffer=False).iter_batches(size):
                    yield batch.schema.names, [as_text(column) for column in batch.columns]
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"{self.path} is not readable Parquet: {error}") from None
