"""`Rollups` builds the buckets that summarise old steps, and deletes old history without leaving a gap.

A bucket is written in one transaction with the removal of its stale mark, so a kill or a full disk only postpones the
work. Until then, readers use the finer segments and get the same answer.
"""

import logging
import sqlite3
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from oddwatch.store.database import Statement
from oddwatch.store.history.frames import History
from oddwatch.store.history.schema import BUCKET_WIDTHS_MS
from oddwatch.store.rollup.aggregate import AggregatedBucket, aggregate_bucket
from oddwatch.store.rollup.segments import HistorySnapshot, Segment, pack_times, snapshot, times_of
from oddwatch_collectors.times import EARLIEST, HOUR_MS, LATEST, format_time

log = logging.getLogger("oddwatch.store")

# These values are judgements.
_MIN_STEPS = dict(zip(BUCKET_WIDTHS_MS, (5, 3, 2, 2, 1), strict=True))
"""A bucket of this width is built only for at least this many steps. Fewer go straight into the next level."""
_MIN_LASTING_WIDTH_MS = HOUR_MS
"""Buckets narrower than this only make reading quick, and are kept no longer than steps."""
_MAX_BUCKETS_FRACTION = 0.5
"""Buckets may take this much of the size limit, so that steps are left to look at and to learn from."""
_KEY = "stream = ? AND width = ? AND time = ?"

RemoteAggregator = Callable[[HistorySnapshot, list[Segment], Callable[[], None]], AggregatedBucket | None]
"""This has another process do the work of `aggregate_bucket`, and returns None if no process can."""


class Rollups:
    """`Rollups` maintains the buckets of all streams. Only one thread may use it."""

    def __init__(
        self, history: History, pause: Callable[[bool], None] = lambda _: None, remote: RemoteAggregator | None = None
    ) -> None:
        """`pause` is called often with whether the work is urgent, and may sleep, or raise to end the work."""
        self._history = history
        self._rows = history.database.rows
        self._pause = pause
        self._remote = remote

    def catch_up(self, *, again: bool = True) -> Iterator[None]:
        """Build the stale buckets that their streams have moved past, and yield after each.

        If `again` is false, only buckets that have never been built are. A full disk raises sqlite3.OperationalError.
        """
        for (stream,) in self._rows("SELECT DISTINCT stream FROM stale"):
            present = self._history.last_added.get(stream) or max(
                self._history.times(stream, EARLIEST, LATEST, 1), default=None
            )
            sql = """SELECT width, time FROM stale LEFT JOIN buckets USING (stream, width, time)
                     WHERE stream = ?1 AND (?2 OR id IS NULL) AND (?3 IS NULL OR ?3 < time OR ?3 >= time + width)
                     ORDER BY time / ?4 DESC, time + width, width"""
            # The latest day is built first, since it is read most. Within a day, a bucket follows those that it covers.
            for width, time in self._rows(sql, stream, again, present, BUCKET_WIDTHS_MS[-1]):
                self._build(stream, width, time, urgent=False)
                yield

    def prune(self, before: int, lasting_before: int, max_bytes: int) -> None:
        """Delete what was stored before a time, and then the oldest history until the file fits in `max_bytes`.

        `before` applies to steps and narrow buckets, and `lasting_before` to buckets of an hour or more. Nothing is
        deleted until a wider bucket holds it, unless that bucket cannot be written.
        """
        self._history.prune(before, sys.maxsize, self._promote_steps)
        deleted = False
        for width in BUCKET_WIDTHS_MS:
            sql = "SELECT stream, time FROM buckets WHERE width = ? AND stored < ? ORDER BY stored, time"
            for stream, time in self._rows(sql, width, before if width < _MIN_LASTING_WIDTH_MS else lasting_before):
                deleted |= self._delete(stream, width, time)
        if self._history.database.used_bytes() > max_bytes:
            deleted |= self._trim(round(_MAX_BUCKETS_FRACTION * max_bytes))
        if deleted:
            self._history.reclaim()
        self._history.prune(before, max_bytes, self._promote_steps)

    def _trim(self, max_bytes: int) -> bool:
        """Delete buckets until they fit in `max_bytes`, and return whether any was deleted.

        The level that takes the most space loses its oldest bucket, so that the wider levels reach further back.
        """
        deleted = False
        while True:
            sizes = dict(self._rows("SELECT width, sum(size) FROM buckets GROUP BY width"))
            if sum(sizes.values()) <= max_bytes:
                return deleted
            width = max(sizes, key=sizes.__getitem__)
            sql = "SELECT stream, time FROM buckets WHERE width = ? ORDER BY stored, time LIMIT 1"
            ((stream, time),) = self._rows(sql, width)
            if not self._delete(stream, width, time):
                return deleted
            deleted = True

    def _delete(self, stream: str, width: int, time: int) -> bool:
        self._promote(stream, width, time)
        return self._history.write([(f"DELETE FROM buckets WHERE {_KEY}", (stream, width, time))])

    def _promote_steps(self, stored: int) -> None:
        for stream, time in self._rows("SELECT stream, time FROM frames WHERE stored <= ? ORDER BY stored", stored):
            self._promote(stream, 0, time)

    def _promote(self, stream: str, width: int, time: int) -> None:
        """Build the wider buckets that must hold a segment before it is deleted. A `width` of 0 means a step.

        Every wider bucket that exists must take in the segment now, since later it could not tell the segment from what
        it already holds. A full disk is ignored, because deleting the segment is what frees space.
        """
        keys = [(stream, wider, time // wider * wider) for wider in BUCKET_WIDTHS_MS if wider > width]
        covered = False
        self._pause(True)
        with suppress(sqlite3.OperationalError):
            for key, stale, exists in zip(
                keys, self._exist_in("stale", keys), self._exist_in("buckets", keys), strict=True
            ):
                if stale and (exists or not covered):
                    self._build(*key, urgent=True)
                covered = covered or exists or (stale and self._exist_in("buckets", [key])[0])

    def _exist_in(self, table: str, keys: list[tuple[str, int, int]]) -> list[bool]:
        with self._history.database.reading() as reader:
            return [bool(reader.execute(f"SELECT 1 FROM {table} WHERE {_KEY}", key).fetchone()) for key in keys]

    def _build(self, stream: str, width: int, time: int, *, urgent: bool) -> None:
        """Build and store one bucket if it is stale, and clear its stale mark."""
        key = stream, width, time
        history = self._history
        self._pause(urgent)
        with history.redating_lock:
            redatings = history.redatings
        with snapshot(history, stream) as view:
            if not (mark := view.reader.execute(f"SELECT changes FROM stale WHERE {_KEY}", key).fetchone()):
                return
            try:
                statements = self._statements(view, width, time, urgent)
            except sqlite3.OperationalError:
                raise
            except Exception as error:
                # Damage to one step must not hold up the buckets that come after it.
                log.error("%s: cannot roll up the history from %s: %r", stream, format_time(time), error)
                statements = []
        # The stale mark stays if a step has changed meanwhile. If steps were redated, nothing is written, since the
        # bucket would hold them at their old times.
        statements.append((f"DELETE FROM stale WHERE {_KEY} AND changes = ?", (*key, *mark)))
        with history.redating_lock:
            if redatings == history.redatings:
                history.database.write(statements)

    def _statements(self, view: HistorySnapshot, width: int, time: int, urgent: bool) -> list[Statement]:
        """Return the statements that store a bucket, or none if it would hold too few steps."""
        key = view.stream, width, time
        segments = view.contents(width, time)
        times = np.sort(times_of(segments))
        if len(times) < _MIN_STEPS[width]:
            return []
        pause = partial(self._pause, urgent)
        bucket = self._remote(view, segments, pause) if self._remote and not urgent else None
        if bucket is None:
            bucket = aggregate_bucket(view, segments, pause)
        stored = max(segment.stored for segment in segments)
        return [
            (f"DELETE FROM buckets WHERE {_KEY}", key),
            ("INSERT OR IGNORE INTO rosters VALUES (?, ?)", bucket.roster),
            (
                "INSERT INTO buckets VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
                (*key, stored, bucket.size, bucket.roster[0], pack_times(times)),
            ),
            *(
                (f"INSERT INTO bucket_blocks SELECT id, ?, ?, ? FROM buckets WHERE {_KEY}", (*block, *key))
                for block in bucket.blocks
            ),
        ]
