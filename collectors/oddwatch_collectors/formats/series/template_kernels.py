"""This module cuts the node's name out of many series' texts at once, and hashes the names and the remainders.

`SeriesTemplates.name_all` uses the hashes to find the series that differ only in their node.
"""

from typing import Any, NamedTuple

import numpy as np

from oddwatch_collectors.formats.scan.kernels import SEED, Bytes, hash_bytes, kernel

_IN_A_NAME = np.array([byte > 127 or chr(byte).isalnum() or chr(byte) in "._:-" for byte in range(256)])
"""This table marks the bytes that may stand in a node's name here. No format escapes these bytes."""


class Cuts(NamedTuple):
    """`Cuts` holds, for each text, where the node's name starts and ends, the name's hash, and the remainder's hash."""

    starts: Any
    ends: Any
    nodes: Any
    shapes: Any


def cut(data: bytes, places: Any, mark: bytes, reach: int) -> Cuts | None:
    """Locate and hash the node's name in each series' text, or return None if any text has no name.

    The name starts `reach` bytes after the start of the text's first `mark`. `places` has a column of four offsets into
    `data` for each text: the text's start and end, and the start and end of an extra span, which may be empty. The
    remainder's hash covers the text without the name, and that extra span.
    """
    cuts = np.empty((4, places.shape[1]), np.int64)
    whole = _cut(np.frombuffer(data, np.uint8), places, np.frombuffer(mark, np.uint8), reach, _IN_A_NAME, cuts)
    return Cuts(*cuts) if whole else None


def distinct(hashes: Any) -> tuple[Any, Any]:
    """Return the index at which each distinct hash first occurs, in order, and each hash's position in that list."""
    _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[inverse]


@kernel
def _cut(data: Bytes, places: Any, mark: Bytes, reach: int, in_a_name: Any, cuts: Any) -> bool:
    for row in range(places.shape[1]):
        at = places[0, row]
        end = places[1, row]
        same = 0
        while same < len(mark) and at + reach < end:
            at, same = (at, same + 1) if data[at + same] == mark[same] else (at + 1, 0)
        start = stop = at + reach
        while stop < end and in_a_name[data[stop]]:
            stop += 1
        if stop == start:
            return False
        shape = hash_bytes(data, stop, end, hash_bytes(data, places[0, row], start, SEED))
        cuts[0, row] = start
        cuts[1, row] = stop
        cuts[2, row] = np.int64(hash_bytes(data, start, stop, SEED))
        cuts[3, row] = np.int64(hash_bytes(data, places[2, row], places[3, row], shape))
    return True
