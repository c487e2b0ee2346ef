"""Parquet as a sheet of text cells."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers.text import open_bytes
from oddwatch_collectors.files.sheets.base import Row, Sheet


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
