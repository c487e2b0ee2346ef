"""This module stores a column as its distinct cells and a code for each row, so that each cell is parsed only once."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.batch import Names


class DictionaryEncoded(NamedTuple):
    """A `DictionaryEncoded` is a column of text in which row `i` holds `cells[codes[i]]`."""

    codes: NDArray[np.int32]
    cells: list[str]


EncodedChunk = dict[int, DictionaryEncoded]
"""An encoded chunk holds some rows of a table, keyed by the index of each column that was asked for."""


def encode(cells: Iterable[str]) -> DictionaryEncoded:
    """Dictionary-encode a column. Distinct cells are numbered in the order of their first appearance."""
    names = Names()
    return DictionaryEncoded(np.fromiter(map(names.__getitem__, cells), np.int32), list(names))


def encode_rows(rows: Sequence[list[str]], columns: list[int]) -> EncodedChunk:
    """Dictionary-encode the given columns of some rows."""
    return {column: encode(row[column] for row in rows) for column in columns}
