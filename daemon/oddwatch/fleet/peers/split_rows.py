"""Deal the rows of a stream's tables to its peer groups."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch_scoring.arrays import Ints, kernel


def split_rows(table: NDArray[Any], hands: list[Ints]) -> list[NDArray[Any]]:
    """`table[rows]` for each, in Fortran order. Groups' rows are interleaved, so one sweep for all reads far less."""
    rows, ends = np.concatenate(hands), np.cumsum([0, *map(len, hands)])
    dealt, width = np.empty(len(rows) * table.shape[1], table.dtype), table.shape[1]
    _deal(np.ascontiguousarray(table.T), rows.astype(np.uint64), ends, dealt)
    return [
        own.reshape(width, len(hand)).T for own, hand in zip(np.split(dealt, width * ends[1:-1]), hands, strict=True)
    ]


@kernel
def _deal(columns: Any, rows: Any, ends: Ints, dealt: Any) -> None:
    for column in range(len(columns)):
        cells = columns[column]
        for hand in range(len(ends) - 1):
            own = rows[ends[hand] : ends[hand + 1]]
            into = dealt[len(columns) * ends[hand] + column * len(own) :]
            for place in range(len(own)):
                into[place] = cells[own[place]]
