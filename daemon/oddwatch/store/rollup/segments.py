"""Find what a period of history is stored as: single steps, and buckets that each stand for many."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from statistics import median
from typing import NamedTuple, Protocol

import numpy as np

from oddwatch.store.history.frames import WIDTHS, History
from oddwatch_scoring.arrays import Ints, Mask

_STEP_ROWS = """SELECT 'cells' AS part, block, cells FROM blocks WHERE stream = ?1 AND time = ?2
                UNION ALL SELECT 'summary', 0, summary FROM frames WHERE stream = ?1 AND time = ?2"""


class Segment(NamedTuple):
    width: int
    """In milliseconds, or 0 for a step."""
    time: int
    times: Ints
    """Of the steps that it holds, in order. They are what keeps a step from being lost or counted twice."""
    roster: bytes
    stored: int
    bucket: int = 0


class HistorySpan(NamedTuple):
    first: int | None
    """The oldest step that any level holds."""
    first_step: int | None
    """The oldest that is still stored by itself."""
    last: int | None


def pack_times(times: Ints) -> bytes:
    return zlib.compress(np.diff(times, prepend=0).astype("<i8").tobytes())


def times_of(pieces: list[Segment]) -> Ints:
    return np.concatenate([piece.times for piece in pieces]) if pieces else np.empty(0, np.int64)


def thinned(pieces: list[Segment], most_steps: int) -> list[Segment]:
    """With an even sample of the single steps, if there are too many to read, as before their buckets are built."""
    steps = [piece.time for piece in pieces if not piece.width]
    if len(steps) <= most_steps:
        return pieces
    kept = {steps[round(place)] for place in np.linspace(0, len(steps) - 1, most_steps)}
    return [piece for piece in pieces if piece.width or piece.time in kept]


class SegmentSource(Protocol):
    """Where pieces are read from."""

    def roster(self, key: bytes) -> bytes: ...

    def block(self, piece: Segment, part: str, number: int = 0) -> bytes:
        """A step has `cells` and a `summary`. A bucket has a `digest`, a `strain` and `peers`."""

    def interval(self, step: Segment) -> float:
        """The usual seconds between the steps up to this one."""


class Snapshot:
    """One stream's history at one moment. A period runs from `start` up to, but not including, `stop`."""

    def __init__(self, reader: sqlite3.Connection, stream: str) -> None:
        self.reader, self.stream = reader, stream

    def roster(self, key: bytes) -> bytes:
        return bytes(self.reader.execute("SELECT roster FROM rosters WHERE id = ?", (key,)).fetchone()[0])

    def block(self, piece: Segment, part: str, number: int = 0) -> bytes:
        rows, key = self._rows_of(piece)
        sql = f"SELECT cells FROM ({rows}) WHERE part = ? AND block = ?"
        return bytes(self.reader.execute(sql, (*key, part, number)).fetchone()[0])

    def blocks(self, piece: Segment) -> dict[tuple[str, int], bytes]:
        return {(part, number): cells for part, number, cells in self.reader.execute(*self._rows_of(piece))}

    def _rows_of(self, piece: Segment) -> tuple[str, tuple[str | int, ...]]:
        if piece.width:
            return "SELECT part, block, cells FROM bucket_blocks WHERE bucket = ?", (piece.bucket,)
        return _STEP_ROWS, (self.stream, piece.time)

    def interval(self, step: Segment) -> float:
        sql = "SELECT time FROM frames WHERE stream = ? AND time <= ? ORDER BY time DESC LIMIT 6"
        times = [int(time) for (time,) in self.reader.execute(sql, (self.stream, step.time))]
        return median([later - earlier for later, earlier in pairwise(times)] or [0]) / 1000

    def span(self) -> HistorySpan:
        ends = []
        for order, place in ("ASC", 0), ("DESC", -1):
            sql = f"SELECT time FROM frames WHERE stream = ? ORDER BY time {order} LIMIT 1"
            steps = [time for (time,) in self.reader.execute(sql, (self.stream,))]
            sql = f"SELECT times FROM buckets WHERE stream = ? AND width = ? ORDER BY time {order} LIMIT 1"
            blobs = [blob for width in WIDTHS for (blob,) in self.reader.execute(sql, (self.stream, width))]
            ends.append((steps, steps + [int(_unpack_times(blob)[place]) for blob in blobs]))
        (oldest, firsts), (_, lasts) = ends
        return HistorySpan(min(firsts, default=None), min(oldest, default=None), max(lasts, default=None))

    def count(self, start: int, stop: int, most: int) -> int:
        """Of the single steps, up to `most`."""
        sql = "SELECT count(*) FROM (SELECT 1 FROM frames WHERE stream = ? AND time >= ? AND time < ? LIMIT ?)"
        return int(self.reader.execute(sql, (self.stream, start, stop, most)).fetchone()[0])

    def cover(self, start: int, stop: int, widest: int = WIDTHS[-1]) -> list[Segment]:
        """The fewest pieces that hold each step of a period once, in order.

        A bucket that is wider than `widest`, out of date, or partly outside the period is taken apart, unless some of
        its steps are no longer stored in any other way.
        """
        return self._cover(len(WIDTHS) - 1, start, stop, widest)

    def contents(self, width: int, time: int) -> list[Segment]:
        """What a bucket is to be built from, which may include the bucket as it is."""
        return self._cover(WIDTHS.index(width), time, time + width, width)

    def _cover(self, level: int, start: int, stop: int, widest: int) -> list[Segment]:
        if start >= stop:
            return []
        if level < 0:
            sql = "SELECT time, roster, stored FROM frames WHERE stream = ? AND time >= ? AND time < ? ORDER BY time"
            rows = self.reader.execute(sql, (self.stream, start, stop))
            return [Segment(0, time, np.array([time]), roster, stored) for time, roster, stored in rows]
        pieces, done = [], start
        for bucket, stale in self._buckets(WIDTHS[level], start, stop):
            pieces += self._cover(level - 1, done, bucket.time, widest)
            begin, done = max(start, bucket.time), min(stop, bucket.time + bucket.width)
            if not stale and bucket.width <= widest and begin <= bucket.times[0] and bucket.times[-1] < done:
                pieces.append(bucket)
                continue
            finer = self._cover(level - 1, begin, done, widest)
            wanted = bucket.times[(bucket.times >= begin) & (bucket.times < done)]
            if _among(wanted, times_of(finer)).all():
                pieces += finer
            else:
                pieces += sorted([bucket, *self._beside(bucket, finer, begin, done)], key=lambda piece: piece.times[0])
        return pieces + self._cover(level - 1, done, stop, widest)

    def _beside(self, bucket: Segment, finer: list[Segment], start: int, stop: int) -> Iterator[Segment]:
        """What has come since a bucket was built."""
        for piece in finer:
            held = _among(piece.times, bucket.times)
            if not held.any():
                yield piece
            elif not held.all():
                steps = self._cover(-1, max(start, piece.time), min(stop, piece.time + piece.width), 0)
                yield from self._beside(bucket, steps, start, stop)

    def _buckets(self, width: int, start: int, stop: int) -> list[tuple[Segment, bool]]:
        rows = self.reader.execute(
            """SELECT time, times, roster, stored, id, changes FROM buckets LEFT JOIN stale USING (stream, width, time)
               WHERE stream = ? AND width = ? AND time > ? AND time < ? ORDER BY time""",
            (self.stream, width, start - width, stop),
        )
        return [
            (Segment(width, time, _unpack_times(times), roster, stored, number), changes is not None)
            for time, times, roster, stored, number, changes in rows
        ]


class Extract:
    """A copy of some pieces, which can be sent to another process."""

    def __init__(self, past: Snapshot, pieces: list[Segment]) -> None:
        self._rosters = {key: past.roster(key) for key in {piece.roster for piece in pieces}}
        # Ray copies an array once on the way, and bytes several times.
        self._blocks = {
            (piece.width, piece.time, *key): np.frombuffer(cells, np.uint8)
            for piece in pieces
            for key, cells in past.blocks(piece).items()
        }
        self._intervals = {piece.time: past.interval(piece) for piece in pieces if not piece.width}
        self.size = sum(map(len, self._blocks.values()))

    def roster(self, key: bytes) -> bytes:
        return self._rosters[key]

    def block(self, piece: Segment, part: str, number: int = 0) -> bytes:
        return self._blocks[piece.width, piece.time, part, number].tobytes()

    def interval(self, step: Segment) -> float:
        return self._intervals[step.time]


@contextmanager
def snapshot(history: History, stream: str) -> Iterator[Snapshot]:
    with history.database.reading() as reader:
        yield Snapshot(reader, stream)


def _unpack_times(blob: bytes) -> Ints:
    return np.frombuffer(zlib.decompress(blob), "<i8").cumsum()


def _among(times: Ints, others: Ints) -> Mask:
    if not len(others):
        return np.zeros(len(times), bool)
    others = np.sort(others)
    found: Mask = others.take(others.searchsorted(times), mode="clip") == times
    return found
