"""This module recognises, opens and reads Parquet files, for fleets and for records alike."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.cells.dictionary import DictionaryEncoded, EncodedChunk
from oddwatch_collectors.files.containers.text import open_bytes
from oddwatch_collectors.files.prefetch import prefetch
from oddwatch_collectors.files.sheets.base import Row, Sheet

_TEXT_BATCH_ROWS = 20_000
_ENCODED_BATCH_ROWS = 100_000


def is_parquet(path: Path) -> bool:
    """Return whether the file starts with Parquet's signature."""
    with open_bytes(path) as stream:
        return stream.read(4) == b"PAR1"


class ParquetSheet(Sheet):
    """`ParquetSheet` presents a Parquet file as text cells.

    Nulls and nested values are empty, and zoned times are UTC.
    """

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        super().__init__(path, warn)
        names, _ = next(self._read(1), (None, None))
        if names is None:
            raise InputError(f"{path} has no rows")
        # pandas saves an unnamed index under such a name.
        self.header = ["" if name.startswith("__index_level") else name for name in names]

    def rows(self, *, quiet: bool = False) -> Iterator[Row]:
        return enumerate(self._cells(), 1)

    def encoded_chunks(self, columns: list[int]) -> Iterator[EncodedChunk]:
        """Yield the given columns dictionary-encoded without making any row, as a feed's recording has millions."""
        batches = self._read(_ENCODED_BATCH_ROWS, columns, use_threads=False)
        return prefetch(chunk for _, chunk in batches)

    def _cells(self) -> Iterator[list[str]]:
        for _, chunk in self._read(_TEXT_BATCH_ROWS):
            columns = [np.array(cells, object)[codes].tolist() for codes, cells in chunk.values()]
            yield from map(list, zip(*columns, strict=True))

    def _read(
        self, batch_rows: int, columns: list[int] | None = None, *, use_threads: bool = True
    ) -> Iterator[tuple[list[str], EncodedChunk]]:
        """Yield, for each batch of rows, the names of all columns and the given columns (by default all) encoded."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with open_bytes(self.path) as stream:
                for batch in pq.ParquetFile(stream, pre_buffer=False).iter_batches(batch_rows, use_threads=use_threads):
                    wanted = range(batch.num_columns) if columns is None else columns
                    yield batch.schema.names, {column: _encode(batch.column(column)) for column in wanted}
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"{self.path} is not readable Parquet: {error}") from None


def _encode(column: Any) -> DictionaryEncoded:
    """Dictionary-encode an Arrow array as text. Values repeat, so each distinct value is formatted only once."""
    import pyarrow as pa

    if pa.types.is_nested(column.type):
        return DictionaryEncoded(np.zeros(len(column), np.int32), [""])
    # Arrow cannot dictionary-encode every type, so the uncommon types become text first.
    if not pa.types.is_primitive(column.type) or pa.types.is_float16(column.type):
        column = column.cast(pa.string())
    encoded = column.dictionary_encode(null_encoding="encode")
    values = encoded.dictionary
    if pa.types.is_timestamp(values.type) and values.type.tz:
        values = values.cast(pa.timestamp(values.type.unit, "UTC"))
    codes = np.frombuffer(encoded.indices.buffers()[1], np.int32, len(encoded))
    return DictionaryEncoded(codes, [text or "" for text in values.cast(pa.string()).to_pylist()])
