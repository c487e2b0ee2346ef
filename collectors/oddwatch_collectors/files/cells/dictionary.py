"""Read some columns of a sheet as numbers into lists of distinct cells, so that each cell is parsed once."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.batch import Names
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers.member import size_of
from oddwatch_collectors.files.containers.text import Text, open_bytes
from oddwatch_collectors.files.external_sort import ahead
from oddwatch_collectors.files.sheets.base import DelimitedSheet, Sheet

_CHUNK_ROWS = 50_000
_BLOCK_BYTES = 4 << 20


class DictionaryEncoded(NamedTuple):
    codes: NDArray[np.int32]
    cells: list[str]


def encode(cells: Iterable[str]) -> DictionaryEncoded:
    names = Names()
    return DictionaryEncoded(np.fromiter(map(names.__getitem__, cells), np.int32), list(names))


def _encode_rows(rows: Sequence[list[str]], columns: list[int]) -> dict[int, DictionaryEncoded]:
    return {column: encode(row[column] for row in rows) for column in columns}


def coded_chunks(sheet: Sheet, columns: list[int]) -> Iterator[dict[int, DictionaryEncoded]]:
    """Rows may come in another order than the file's. Empty rows and repeated headers are left in."""
    if isinstance(sheet, DelimitedSheet) and size_of(sheet.path) > 1 << 20:
        yield from _arrow_chunks(sheet, columns)
        return
    rows = sheet.rows()
    while chunk := [cells for _, cells in islice(rows, _CHUNK_ROWS)]:
        yield _encode_rows(chunk, columns)


def _arrow_chunks(sheet: DelimitedSheet, columns: list[int]) -> Iterator[dict[int, DictionaryEncoded]]:
    """Ten times as fast as the csv module, to which rows of another width are passed."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    uneven: list[str] = []

    def set_aside(row: Any) -> str:
        uneven.append(row.text)
        return "skip"

    names, encoding = [str(column) for column in columns], sheet.text.encoding
    try:
        with open_bytes(sheet.path) as stream:
            reader = arrow.open_csv(
                stream,
                arrow.ReadOptions(
                    column_names=[str(column) for column in range(len(sheet.header))],
                    skip_rows=sheet.header_line + 1,
                    encoding=encoding.replace("utf-8", "utf8"),
                    block_size=_BLOCK_BYTES,
                    use_threads=False,
                ),
                arrow.ParseOptions(delimiter=sheet.delimiter, newlines_in_values=True, invalid_row_handler=set_aside),
                arrow.ConvertOptions(
                    include_columns=names, column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.binary()))
                ),
            )
            for batch in ahead(reader):
                yield {
                    column: _from_arrow(array, sheet.text) for column, array in zip(columns, batch.columns, strict=True)
                }
                yield from _uneven_chunk(sheet, uneven, columns)
            yield from _uneven_chunk(sheet, uneven, columns)
    except (pa.ArrowException, UnicodeError, csv.Error) as error:
        raise InputError(f"{sheet.path}: {error}") from None


def _from_arrow(array: Any, text: Text) -> DictionaryEncoded:
    # Through the buffer, since `to_numpy` imports pandas where that is installed.
    codes = np.frombuffer(array.indices.buffers()[1] or b"", np.int32, len(array), 4 * array.offset)
    return DictionaryEncoded(codes, list(map(text.decode, array.dictionary.to_pylist())))


def _uneven_chunk(
    sheet: DelimitedSheet, lines: list[str], columns: list[int]
) -> Iterator[dict[int, DictionaryEncoded]]:
    taken = [lines.pop() for _ in range(len(lines))]
    fitted = (sheet.fit(cells, None) for cells in csv.reader(taken, delimiter=sheet.delimiter, skipinitialspace=True))
    if rows := [cells for cells in fitted if cells]:
        yield _encode_rows(rows, columns)
