"""This module computes one rollup bucket from the steps and narrower buckets that it covers.

The computation needs no database, so a Ray task can do it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from oddwatch.store.codec.blocks import compress_cells
from oddwatch.store.codec.frame_json import pack_roster
from oddwatch.store.rollup import health_score, summary_stats
from oddwatch.store.rollup.align import ENTITIES_PER_BLOCK, AlignedReader
from oddwatch.store.rollup.segments import Segment, SegmentSource, times_of
from oddwatch_scoring.arrays import Floats


class AggregatedBucket(NamedTuple):
    """An aggregated bucket is ready to be stored."""

    roster: tuple[bytes, bytes]
    """This is the id and the bytes of the bucket's roster."""
    blocks: list[tuple[str, int, bytes]]
    """Each block is the name of its part, its number and its compressed bytes."""

    @property
    def size(self) -> int:
        """Return the size of all the blocks, in bytes."""
        return sum(len(cells) for *_, cells in self.blocks)


def aggregate_bucket(
    source: SegmentSource, segments: list[Segment], pause: Callable[[], None] = lambda: None
) -> AggregatedBucket:
    """Return the bucket that covers these segments. `pause` is called often, so that the caller can limit the load."""
    reader = AlignedReader(source, segments)
    roster = pack_roster({"names": reader.entities, "labels": dict(sorted(reader.labels.items()))}, reader.sensors)
    return AggregatedBucket(roster, [("peers", 0, _peers(reader, segments)), *_blocks(reader, segments, pause)])


def _blocks(
    reader: AlignedReader, segments: list[Segment], pause: Callable[[], None]
) -> Iterator[tuple[str, int, bytes]]:
    """Yield the blocks of summary statistics and of health statistics, which are stored as `digest` and `strain`."""
    times = np.sort(times_of(segments))
    for slab in reader.slabs():
        shape = slab.stop - slab.start, len(reader.sensors)
        readings, health = summary_stats.empty(*shape), health_score.empty(*shape)
        for segment in segments:
            summary_stats.add(readings, reader.summary_stats(segment, slab))
            health_score.add(health, reader.health_stats(segment, slab))
            pause()
        for part, cells in ("digest", summary_stats.pack(readings)), ("strain", health_score.pack(health, times)):
            size = ENTITIES_PER_BLOCK[part]
            for at in range(0, shape[0], size):
                yield part, (slab.start + at) // size, compress_cells(cells[:, at : at + size])


def _peers(reader: AlignedReader, segments: list[Segment]) -> bytes:
    """Return the encoded totals of each peer group's quantiles over all the segments."""
    tables: dict[str, list[Floats]] = defaultdict(list)
    for segment in segments:
        for group, table in reader.peers(segment).items():
            tables[group].append(table)
    return msgspec.msgpack.encode(
        {group: np.sum(parts, axis=0).astype("<f8").tobytes() for group, parts in tables.items()}
    )
