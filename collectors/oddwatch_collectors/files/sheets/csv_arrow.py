"""This module is the quick path of `CsvFile.encoded_chunks`: it splits a large CSV file with PyArrow.

PyArrow handles only the rows that are as wide as the header. All other rows go back to the rules in `csv.py`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.cells.dictionary import DictionaryEncoded, EncodedChunk, encode_rows
from oddwatch_collectors.files.containers.text import TextFile, open_bytes
from oddwatch_collectors.files.prefetch import prefetch

_BLOCK_BYTES = 4 << 20


def arrow_chunks(
    text: TextFile,
    columns: list[int],
    *,
    delimiter: str,
    width: int,
    skip_lines: int,
    fit_ragged: Callable[[list[str]], list[list[str]]],
) -> Iterator[EncodedChunk]:
    """Yield the given columns of the rows after the first `skip_lines` lines, dictionary-encoded.

    `fit_ragged` turns the lines that do not have `width` cells into rows, which are yielded out of order.
    """
    import pyarrow as pa
    from pyarrow import csv as arrow

    ragged: list[str] = []

    def set_aside(row: Any) -> str:
        ragged.append(row.text)
        return "skip"

    def ragged_chunk() -> Iterator[EncodedChunk]:
        # The prefetching thread may append meanwhile, so the list is emptied one line at a time.
        lines = [ragged.pop() for _ in range(len(ragged))]
        if rows := fit_ragged(lines):
            yield encode_rows(rows, columns)

    names = [str(column) for column in columns]
    try:
        with open_bytes(text.path) as stream:
            reader = arrow.open_csv(
                stream,
                arrow.ReadOptions(
                    column_names=[str(column) for column in range(width)],
                    skip_rows=skip_lines,
                    encoding=text.encoding.replace("utf-8", "utf8"),
                    block_size=_BLOCK_BYTES,
                    use_threads=False,
                ),
                arrow.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=set_aside),
                arrow.ConvertOptions(
                    include_columns=names, column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.binary()))
                ),
            )
            for batch in prefetch(reader):
                yield {column: _from_arrow(array, text) for column, array in zip(columns, batch.columns, strict=True)}
                yield from ragged_chunk()
            yield from ragged_chunk()
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"{text.path}: {error}") from None


def _from_arrow(array: Any, text: TextFile) -> DictionaryEncoded:
    # The codes are read from the buffer, since `to_numpy` imports pandas where that is installed.
    codes = np.frombuffer(array.indices.buffers()[1] or b"", np.int32, len(array), 4 * array.offset)
    return DictionaryEncoded(codes, list(map(text.decode, array.dictionary.to_pylist())))
