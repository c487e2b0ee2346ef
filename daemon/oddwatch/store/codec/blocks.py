"""A frame's arrays as history keeps them: in blocks of entities, each compressed by itself.

A block is one zstd frame. Where Ray's actors have compressed their own groups' rows, it is a MessagePack array of
fragments: zstd frames that start with their rows' places in the block, a byte for each.
"""

from collections import defaultdict

import cramjam
import msgspec
import numpy as np
from numpy.typing import NDArray

from oddwatch.model.frame import Frame
from oddwatch_scoring.arrays import Ints

BLOCK = 256
ZSTD = b"\x28\xb5\x2f\xfd"
"""What a zstd frame starts with."""

Cells = NDArray[np.float32]
Planes = NDArray[np.uint8]
"""The four bytes of each cell, apart. Joining them costs more than decompressing, so take the wanted rows first."""


def compress(data: bytes) -> bytes:
    return bytes(cramjam.zstd.compress(data, level=1))


def squeeze(cells: Cells, places: bytes = b"") -> bytes:
    """Like bytes of each float are put together first, which halves the size."""
    return compress(places + np.ascontiguousarray(cells, "<f4").view(np.uint8).reshape(-1, 4).T.tobytes())


def blocks_of(frame: Frame) -> dict[int, bytes]:
    if frame.fragments:
        blocks = defaultdict(list)
        for own in frame.fragments:
            for number, fragment in own.items():
                blocks[number].append(fragment)
        return {number: msgspec.msgpack.encode(blocks[number]) for number in sorted(blocks)}
    cells = _rounded(frame.cells())
    return {at // BLOCK: squeeze(cells[:, at : at + BLOCK]) for at in range(0, len(frame.entities), BLOCK)}


def fragments_of(cells: Cells, rows: Ints) -> dict[int, bytes]:
    """By block. `cells` are these rows of a frame's, in order."""
    numbers, starts = np.unique(rows // BLOCK, return_index=True)
    places = np.split((rows % BLOCK).astype(np.uint8), starts[1:])
    own = zip(numbers.tolist(), np.split(_rounded(cells), starts[1:], axis=1), places, strict=True)
    return {number: squeeze(part, where.tobytes()) for number, part, where in own}


def _rounded(cells: Cells) -> Cells:
    """In place. Four digits are plenty for an estimate, and the zeroed bits compress away."""
    cells[1:].view(np.uint32)[:] &= 0xFFFFFC00
    return cells


def expand(blob: bytes, sensors: int) -> Cells:
    return join_planes(planes_of(blob, sensors))


def planes_of(blob: bytes, sensors: int, arrays: int = len(Frame.ARRAYS)) -> Planes:
    if blob.startswith(ZSTD):
        return _expanded(blob).reshape(4, arrays, -1, sensors)
    planes, rows = np.empty((4, arrays, BLOCK, sensors), np.uint8), 0
    for fragment in map(_expanded, msgspec.msgpack.decode(blob)):
        count = len(fragment) // (1 + 4 * arrays * sensors)
        planes[:, :, fragment[:count]], rows = fragment[count:].reshape(4, arrays, count, sensors), rows + count
    return planes[:, :, :rows]


def join_planes(planes: Planes) -> Cells:
    return np.stack(list(planes), axis=-1).view("<f4")[..., 0]


def _expanded(blob: bytes) -> NDArray[np.uint8]:
    return np.frombuffer(bytes(cramjam.zstd.decompress(blob)), np.uint8)
