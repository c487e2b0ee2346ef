"""This module finds and reads the segments that a period of history is stored as.

A segment is either a single step or a rollup bucket that summarises many steps. Times are in milliseconds since the
epoch.
"""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from statistics import median
from typing import NamedTuple, Protocol

import numpy as np

from oddwatch.store.history.frames import History
from oddwatch.store.history.schema import BUCKET_WIDTHS_MS
from oddwatch_collectors.times import SECOND_MS
from oddwatch_scoring.arrays import Ints, Mask

_STEP_ROWS = """SELECT 'cells' AS part, block, cells FROM blocks WHERE stream = ?1 AND time = ?2
                UNION ALL SELECT 'summary', 0, summary FROM frames WHERE stream = ?1 AND time = ?2"""


class Segment(NamedTuple):
    """A segment describes one stored step or one bucket, without its cells."""

    width: int
    """This is the bucket's width in milliseconds, or 0 for a step."""
    time: int
    times: Ints
    """These are the times of the segment's steps, in order. They keep a step from being lost or counted twice."""
    roster: bytes
    """This is the id of the roster, which lists the segment's entities and sensors."""
    stored: int
    """This is when the segment's newest step was written, which is the time by which the segment ages."""
    bucket: int = 0
    """This is the id of the bucket's row, or 0 for a step."""


class HistorySpan(NamedTuple):
    """A history span gives the first and the last stored times of a stream. Each is None if there is no such step."""

    first: int | None
    """This is the time of the oldest step, whether it is stored by itself or only in a bucket."""
    first_step: int | None
    """This is the time of the oldest step that is still stored by itself."""
    last: int | None


def pack_times(times: Ints) -> bytes:
    """Return the sorted times of a bucket's steps as compressed differences."""
    return zlib.compress(np.diff(times, prepend=0).astype("<i8").tobytes())


def times_of(segments: list[Segment]) -> Ints:
    """Return the times of all the steps that these segments hold."""
    return np.concatenate([segment.times for segment in segments]) if segments else np.empty(0, np.int64)


def thinned(segments: list[Segment], max_steps: int) -> list[Segment]:
    """Return the buckets and an even sample of at most `max_steps` single steps.

    A period can have too many single steps to read before its buckets are built.
    """
    steps = [segment.time for segment in segments if not segment.width]
    if len(steps) <= max_steps:
        return segments
    kept = {steps[round(position)] for position in np.linspace(0, len(steps) - 1, max_steps)}
    return [segment for segment in segments if segment.width or segment.time in kept]


class SegmentSource(Protocol):
    """A segment source gives the stored bytes of segments, from the database or from a copy."""

    def roster(self, key: bytes) -> bytes: ...

    def block(self, segment: Segment, part: str, number: int = 0) -> bytes:
        """Return one stored block.

        A step's parts are `cells` and `summary`; a bucket's are `digest`, `strain` and `peers`.
        """

    def interval(self, step: Segment) -> float:
        """Return the median of the seconds between the last few steps up to this one, or 0 if it is the first."""


class HistorySnapshot:
    """`HistorySnapshot` reads one stream's history as of one moment. A period includes `start` and excludes `stop`."""

    def __init__(self, reader: sqlite3.Connection, stream: str) -> None:
        self.reader = reader
        self.stream = stream

    def roster(self, key: bytes) -> bytes:
        return bytes(self.reader.execute("SELECT roster FROM rosters WHERE id = ?", (key,)).fetchone()[0])

    def block(self, segment: Segment, part: str, number: int = 0) -> bytes:
        rows, key = self._rows_of(segment)
        sql = f"SELECT cells FROM ({rows}) WHERE part = ? AND block = ?"
        return bytes(self.reader.execute(sql, (*key, part, number)).fetchone()[0])

    def blocks(self, segment: Segment) -> dict[tuple[str, int], bytes]:
        """Return all of a segment's blocks, by part and number."""
        return {(part, number): cells for part, number, cells in self.reader.execute(*self._rows_of(segment))}

    def _rows_of(self, segment: Segment) -> tuple[str, tuple[str | int, ...]]:
        if segment.width:
            return "SELECT part, block, cells FROM bucket_blocks WHERE bucket = ?", (segment.bucket,)
        return _STEP_ROWS, (self.stream, segment.time)

    def interval(self, step: Segment) -> float:
        sql = "SELECT time FROM frames WHERE stream = ? AND time <= ? ORDER BY time DESC LIMIT 6"
        times = [int(time) for (time,) in self.reader.execute(sql, (self.stream, step.time))]
        return median([later - earlier for later, earlier in pairwise(times)] or [0]) / SECOND_MS

    def span(self) -> HistorySpan:
        first_step, first_in_buckets = self._end_times("ASC", 0)
        last_step, last_in_buckets = self._end_times("DESC", -1)
        return HistorySpan(
            first=min(first_step + first_in_buckets, default=None),
            first_step=min(first_step, default=None),
            last=max(last_step + last_in_buckets, default=None),
        )

    def _end_times(self, order: str, index: int) -> tuple[list[int], list[int]]:
        """Return the time at one end of the single steps, and the time at that end of each level, where they exist."""
        sql = f"SELECT time FROM frames WHERE stream = ? ORDER BY time {order} LIMIT 1"
        steps = [time for (time,) in self.reader.execute(sql, (self.stream,))]
        sql = f"SELECT times FROM buckets WHERE stream = ? AND width = ? ORDER BY time {order} LIMIT 1"
        blobs = [blob for width in BUCKET_WIDTHS_MS for (blob,) in self.reader.execute(sql, (self.stream, width))]
        return steps, [int(_unpack_times(blob)[index]) for blob in blobs]

    def count(self, start: int, stop: int, limit: int) -> int:
        """Return the number of single steps in a period, counting no further than `limit`."""
        sql = "SELECT count(*) FROM (SELECT 1 FROM frames WHERE stream = ? AND time >= ? AND time < ? LIMIT ?)"
        return int(self.reader.execute(sql, (self.stream, start, stop, limit)).fetchone()[0])

    def cover(self, start: int, stop: int, widest: int = BUCKET_WIDTHS_MS[-1]) -> list[Segment]:
        """Return the fewest segments that hold each step of a period once, in order.

        A bucket that is wider than `widest` milliseconds, stale, or partly outside the period is replaced by finer
        segments, unless some of its steps are no longer stored in any other way.
        """
        return self._cover(len(BUCKET_WIDTHS_MS) - 1, start, stop, widest)

    def contents(self, width: int, time: int) -> list[Segment]:
        """Return the segments that a bucket is to be built from, which may include the bucket as it is now."""
        return self._cover(BUCKET_WIDTHS_MS.index(width), time, time + width, width)

    def _cover(self, level: int, start: int, stop: int, widest: int) -> list[Segment]:
        if start >= stop:
            return []
        if level < 0:
            sql = "SELECT time, roster, stored FROM frames WHERE stream = ? AND time >= ? AND time < ? ORDER BY time"
            rows = self.reader.execute(sql, (self.stream, start, stop))
            return [Segment(0, time, np.array([time]), roster, stored) for time, roster, stored in rows]
        segments = []
        done = start
        for bucket, stale in self._buckets(BUCKET_WIDTHS_MS[level], start, stop):
            segments += self._cover(level - 1, done, bucket.time, widest)
            begin = max(start, bucket.time)
            done = min(stop, bucket.time + bucket.width)
            if not stale and bucket.width <= widest and begin <= bucket.times[0] and bucket.times[-1] < done:
                segments.append(bucket)
                continue
            finer = self._cover(level - 1, begin, done, widest)
            wanted = bucket.times[(bucket.times >= begin) & (bucket.times < done)]
            if _is_among(wanted, times_of(finer)).all():
                segments += finer
            else:
                segments += sorted(
                    [bucket, *self._not_in_bucket(bucket, finer, begin, done)], key=lambda segment: segment.times[0]
                )
        return segments + self._cover(level - 1, done, stop, widest)

    def _not_in_bucket(self, bucket: Segment, finer: list[Segment], start: int, stop: int) -> Iterator[Segment]:
        """Yield the segments of the steps that were stored after a bucket was built."""
        for segment in finer:
            held = _is_among(segment.times, bucket.times)
            if not held.any():
                yield segment
            elif not held.all():
                steps = self._cover(-1, max(start, segment.time), min(stop, segment.time + segment.width), 0)
                yield from self._not_in_bucket(bucket, steps, start, stop)

    def _buckets(self, width: int, start: int, stop: int) -> list[tuple[Segment, bool]]:
        """Return each bucket of one width that overlaps a period, with whether it is stale."""
        rows = self.reader.execute(
            """SELECT time, times, roster, stored, id, changes FROM buckets LEFT JOIN stale USING (stream, width, time)
               WHERE stream = ? AND width = ? AND time > ? AND time < ? ORDER BY time""",
            (self.stream, width, start - width, stop),
        )
        return [
            (Segment(width, time, _unpack_times(times), roster, stored, number), changes is not None)
            for time, times, roster, stored, number, changes in rows
        ]


class SegmentCopy:
    """`SegmentCopy` holds the stored bytes of some segments, so that they can be sent to another process."""

    def __init__(self, view: HistorySnapshot, segments: list[Segment]) -> None:
        self._rosters = {key: view.roster(key) for key in {segment.roster for segment in segments}}
        # Ray copies an array once on the way, and bytes several times.
        self._blocks = {
            (segment.width, segment.time, *key): np.frombuffer(cells, np.uint8)
            for segment in segments
            for key, cells in view.blocks(segment).items()
        }
        self._intervals = {segment.time: view.interval(segment) for segment in segments if not segment.width}
        self.size = sum(map(len, self._blocks.values()))
        """This is the size of the copied blocks, in bytes."""

    def roster(self, key: bytes) -> bytes:
        return self._rosters[key]

    def block(self, segment: Segment, part: str, number: int = 0) -> bytes:
        return self._blocks[segment.width, segment.time, part, number].tobytes()

    def interval(self, step: Segment) -> float:
        return self._intervals[step.time]


@contextmanager
def snapshot(history: History, stream: str) -> Iterator[HistorySnapshot]:
    """Yield a consistent view of one stream's history."""
    with history.database.reading() as reader:
        yield HistorySnapshot(reader, stream)


def _unpack_times(blob: bytes) -> Ints:
    return np.frombuffer(zlib.decompress(blob), "<i8").cumsum()


def _is_among(times: Ints, others: Ints) -> Mask:
    if not len(others):
        return np.zeros(len(times), bool)
    others = np.sort(others)
    found: Mask = others.take(others.searchsorted(times), mode="clip") == times
    return found
