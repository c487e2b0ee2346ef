"""This module compresses a frame's arrays for history, in blocks of entities that can each be read alone.

A block is one zstd frame. If Ray's actors have compressed the rows of their own peer groups, a block is instead a
MessagePack array of fragments. A fragment is a zstd frame that starts with one byte for the position of each of its
rows.
"""

from collections import defaultdict

import cramjam
import msgspec
import numpy as np
from numpy.typing import NDArray

from oddwatch.model.frame import Frame
from oddwatch_scoring.arrays import Ints

BLOCK_ENTITIES = 256
"""A block holds this many entities, so that a row's position in its block fits in one byte."""
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
"""Every zstd frame starts with these bytes."""
ROUNDING_MASK = 0xFFFFFC00
"""This clears the last ten bits of a float32. That leaves four digits, and the zeroed bits compress away."""

Cells = NDArray[np.float32]
"""Cells are indexed by array, entity and sensor."""
Planes = NDArray[np.uint8]
"""Planes are cells with a first axis for their four bytes. Joining them is slow, so select rows first."""


def compress(data: bytes) -> bytes:
    return bytes(cramjam.zstd.compress(data, level=1))


def compress_cells(cells: Cells, positions: bytes = b"") -> bytes:
    """Compress cells, after the prefix `positions`. Like bytes of the floats are grouped, which halves the size."""
    return compress(positions + np.ascontiguousarray(cells, "<f4").view(np.uint8).reshape(-1, 4).T.tobytes())


def blocks_of(frame: Frame) -> dict[int, bytes]:
    """Return a frame's compressed blocks by their numbers."""
    if frame.fragments:
        blocks = defaultdict(list)
        for of_group in frame.fragments:
            for number, fragment in of_group.items():
                blocks[number].append(fragment)
        return {number: msgspec.msgpack.encode(blocks[number]) for number in sorted(blocks)}
    cells = _rounded(frame.cells())
    return {
        at // BLOCK_ENTITIES: compress_cells(cells[:, at : at + BLOCK_ENTITIES])
        for at in range(0, len(frame.entities), BLOCK_ENTITIES)
    }


def fragments_of(cells: Cells, rows: Ints) -> dict[int, bytes]:
    """Return a compressed fragment for each block that `rows` fall in. `cells` are those rows of a frame, in order."""
    numbers, starts = np.unique(rows // BLOCK_ENTITIES, return_index=True)
    positions = np.split((rows % BLOCK_ENTITIES).astype(np.uint8), starts[1:])
    fragments = zip(numbers.tolist(), np.split(_rounded(cells), starts[1:], axis=1), positions, strict=True)
    return {number: compress_cells(part, where.tobytes()) for number, part, where in fragments}


def _rounded(cells: Cells) -> Cells:
    """Round every array but the readings, in place, to four digits, which is plenty for an estimate."""
    cells[1:].view(np.uint32)[:] &= ROUNDING_MASK
    return cells


def expand(blob: bytes, sensors: int) -> Cells:
    """Return the cells of a frame's block."""
    return join_planes(planes_of(blob, sensors))


def planes_of(blob: bytes, sensors: int, arrays: int = len(Frame.ARRAYS)) -> Planes:
    """Decompress a block of either form, without joining the bytes of its floats."""
    if blob.startswith(ZSTD_MAGIC):
        return _decompress(blob).reshape(4, arrays, -1, sensors)
    planes = np.empty((4, arrays, BLOCK_ENTITIES, sensors), np.uint8)
    rows = 0
    for fragment in map(_decompress, msgspec.msgpack.decode(blob)):
        count = len(fragment) // (1 + 4 * arrays * sensors)
        planes[:, :, fragment[:count]] = fragment[count:].reshape(4, arrays, count, sensors)
        rows += count
    return planes[:, :, :rows]


def join_planes(planes: Planes) -> Cells:
    """Return the floats whose bytes the planes hold."""
    return np.stack(list(planes), axis=-1).view("<f4")[..., 0]


def _decompress(blob: bytes) -> NDArray[np.uint8]:
    return np.frombuffer(bytes(cramjam.zstd.decompress(blob)), np.uint8)
