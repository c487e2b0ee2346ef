"""Cut the node's name out of many series' texts, and tell which of the names and of the remainders are alike."""

from typing import Any, NamedTuple

import numpy as np

from oddwatch_collectors.formats.scan.kernels import SEED, Bytes, hashed, kernel

_IN_A_NAME = np.array([byte > 127 or chr(byte).isalnum() or chr(byte) in "._:-" for byte in range(256)])
"""No format escapes these."""


class Cuts(NamedTuple):
    starts: Any
    ends: Any
    nodes: Any
    """Hashes, as the shapes are."""
    shapes: Any


def cut(data: bytes, places: Any, mark: bytes, reach: int) -> Cuts | None:
    """A name starts `reach` bytes after the start of the first `mark`. None if some text has none.

    The rows of `places` are where each text starts and ends, and the same for more bytes that count to its shape.
    """
    cuts = np.empty((4, places.shape[1]), np.int64)
    whole = _cut(np.frombuffer(data, np.uint8), places, np.frombuffer(mark, np.uint8), reach, _IN_A_NAME, cuts)
    return Cuts(*cuts) if whole else None


def kinds(hashes: Any) -> tuple[Any, Any]:
    """Where each value is first seen, in order, and for each hash its value's place among those."""
    _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[inverse]


@kernel
def _cut(data: Bytes, places: Any, mark: Bytes, reach: int, in_a_name: Any, cuts: Any) -> bool:
    for row in range(places.shape[1]):
        at, end, same = places[0, row], places[1, row], 0
        while same < len(mark) and at + reach < end:
            at, same = (at, same + 1) if data[at + same] == mark[same] else (at + 1, 0)
        start = stop = at + reach
        while stop < end and in_a_name[data[stop]]:
            stop += 1
        if stop == start:
            return False
        shape = hashed(data, stop, end, hashed(data, places[0, row], start, SEED))
        cuts[0, row], cuts[1, row], cuts[2, row] = start, stop, np.int64(hashed(data, start, stop, SEED))
        cuts[3, row] = np.int64(hashed(data, places[2, row], places[3, row], shape))
    return True
