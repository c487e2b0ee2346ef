"""Work out a bucket from the pieces that it stands for. This needs no database, so any process can do it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from oddwatch.store.codec.blocks import squeeze
from oddwatch.store.history.frames import pack_roster
from oddwatch.store.rollup import health_score, summary_stats
from oddwatch.store.rollup.align import BLOCKS, AlignedReader
from oddwatch.store.rollup.segments import Segment, SegmentSource, times_of
from oddwatch_scoring.arrays import Floats


class AggregatedBucket(NamedTuple):
    roster: tuple[bytes, bytes]
    blocks: list[tuple[str, int, bytes]]
    """Each with its part and its number."""

    @property
    def size(self) -> int:
        return sum(len(cells) for *_, cells in self.blocks)


def aggregate_bucket(
    source: SegmentSource, pieces: list[Segment], pause: Callable[[], None] = lambda: None
) -> AggregatedBucket:
    """`pause` is called after each bit of work."""
    grid = AlignedReader(source, pieces)
    roster = pack_roster({"names": grid.entities, "labels": dict(sorted(grid.labels.items()))}, grid.sensors)
    return AggregatedBucket(roster, [("peers", 0, _peers(grid, pieces)), *_blocks(grid, pieces, pause)])


def _blocks(grid: AlignedReader, pieces: list[Segment], pause: Callable[[], None]) -> Iterator[tuple[str, int, bytes]]:
    times = np.sort(times_of(pieces))
    for slab in grid.slabs():
        shape = slab.stop - slab.start, len(grid.sensors)
        readings, departures = summary_stats.empty(*shape), health_score.empty(*shape)
        for piece in pieces:
            summary_stats.add(readings, grid.digest(piece, slab))
            health_score.add(departures, grid.strain(piece, slab))
            pause()
        for part, cells in ("digest", summary_stats.pack(readings)), ("strain", health_score.pack(departures, times)):
            size = BLOCKS[part]
            for at in range(0, shape[0], size):
                yield part, (slab.start + at) // size, squeeze(cells[:, at : at + size])


def _peers(grid: AlignedReader, pieces: list[Segment]) -> bytes:
    tables: dict[str, list[Floats]] = defaultdict(list)
    for piece in pieces:
        for group, table in grid.peers(piece).items():
            tables[group].append(table)
    return msgspec.msgpack.encode({group: np.sum(own, axis=0).astype("<f8").tobytes() for group, own in tables.items()})
