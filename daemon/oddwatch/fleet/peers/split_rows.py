"""This module copies each peer group's rows out of a table of the whole stream."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_scoring.arrays import Ints, kernel


def split_rows(table: NDArray[Any], row_sets: list[Ints]) -> list[NDArray[Any]]:
    """Return `table[rows]` for each set of rows, in Fortran order.

    The groups' rows are interleaved, so one sweep for all groups reads far less memory than a sweep for each.
    """
    rows, ends = np.concatenate(row_sets), np.cumsum([0, *map(len, row_sets)])
    width = table.shape[1]
    flat = np.empty(len(rows) * width, table.dtype)
    _gather(np.ascontiguousarray(table.T), rows.astype(np.uint64), ends, flat)
    pieces = np.split(flat, width * ends[1:-1])
    return [piece.reshape(width, len(row_set)).T for piece, row_set in zip(pieces, row_sets, strict=True)]


@kernel
def _gather(columns: Any, rows: Any, ends: Ints, flat: Any) -> None:
    """Fill `flat` group by group, and within a group column by column. `ends` bounds each group within `rows`."""
    for column in range(len(columns)):
        cells = columns[column]
        for group in range(len(ends) - 1):
            group_rows = rows[ends[group] : ends[group + 1]]
            into = flat[len(columns) * ends[group] + column * len(group_rows) :]
            for place in range(len(group_rows)):
                into[place] = cells[group_rows[place]]
