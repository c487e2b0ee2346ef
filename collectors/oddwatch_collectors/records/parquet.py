"""Parquet as numbers into lists of distinct cells, with no row ever made: a feed's recording has millions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.cells.dictionary import DictionaryEncoded
from oddwatch_collectors.files.containers.text import open_bytes
from oddwatch_collectors.files.sheets.parquet import ParquetSheet

_CHUNK_ROWS = 100_000


def parquet_chunks(sheet: ParquetSheet, columns: list[int]) -> Iterator[dict[int, DictionaryEncoded]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def coded(column: Any) -> DictionaryEncoded:
        if pa.types.is_nested(column.type):
            return DictionaryEncoded(np.zeros(len(column), np.int32), [""])
        if pa.types.is_dictionary(column.type) or pa.types.is_null(column.type):
            column = column.cast(pa.string())
        own = column.dictionary_encode(null_encoding="encode")
        cells = own.dictionary
        if pa.types.is_timestamp(cells.type) and cells.type.tz:
            cells = cells.cast(pa.timestamp(cells.type.unit, "UTC"))
        codes = np.frombuffer(own.indices.buffers()[1], np.int32, len(own))
        return DictionaryEncoded(codes, [text or "" for text in cells.cast(pa.string()).to_pylist()])

    try:
        with open_bytes(sheet.path) as stream:
            for batch in pq.ParquetFile(stream, pre_buffer=False).iter_batches(_CHUNK_ROWS, use_threads=False):
                yield {column: coded(batch.column(column)) for column in columns}
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"{sheet.path} is not readable Parquet: {error}") from None
