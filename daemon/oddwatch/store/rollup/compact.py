"""Build the coarse levels of history from what is stored, and delete the old without leaving a gap.

A bucket is written together with the removal of its stale mark, so a kill or a full disk only puts the work off. Until
then readers take the finer pieces, and get the same answer.
"""

import logging
import sqlite3
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from oddwatch.store.database import Statement
from oddwatch.store.history.frames import WIDTHS, History
from oddwatch.store.rollup.aggregate import AggregatedBucket, aggregate_bucket
from oddwatch.store.rollup.segments import Segment, Snapshot, pack_times, snapshot, times_of
from oddwatch_collectors.times import EARLIEST, LATEST, format_time

log = logging.getLogger("oddwatch.store")

_FEWEST_STEPS = dict(zip(WIDTHS, (5, 3, 2, 2, 1), strict=True))
"""A bucket of fewer would save too little. Its steps go straight into the next level."""
_LASTING = 3_600_000
"""Narrower buckets only make reading quick, and are kept no longer than steps."""
_SHARE = 0.5
"""Of the size limit. Were the buckets to take it all, no step would be left to look at or to learn from."""
_KEY = "stream = ? AND width = ? AND time = ?"

Elsewhere = Callable[[Snapshot, list[Segment], Callable[[], None]], AggregatedBucket | None]
"""Has another process do what `aggregate_bucket` does, if it can."""


class Rollups:
    """For one thread."""

    def __init__(
        self, history: History, pause: Callable[[bool], None] = lambda _: None, elsewhere: Elsewhere | None = None
    ) -> None:
        """`pause` is called after each bit of work, with whether that is urgent. It may raise to end the work."""
        self._history, self._rows, self._pause = history, history.database.rows, pause
        self._elsewhere = elsewhere

    def catch_up(self, *, again: bool = True) -> Iterator[None]:
        """Build the stale buckets that their streams have left, and yield after each. Raises sqlite3.OperationalError.

        Without `again`, only those that have never been built.
        """
        for (stream,) in self._rows("SELECT DISTINCT stream FROM stale"):
            present = self._history.added.get(stream) or max(
                self._history.times(stream, EARLIEST, LATEST, 1), default=None
            )
            sql = """SELECT width, time FROM stale LEFT JOIN buckets USING (stream, width, time)
                     WHERE stream = ?1 AND (?2 OR id IS NULL) AND (?3 IS NULL OR ?3 < time OR ?3 >= time + width)
                     ORDER BY time / ?4 DESC, time + width, width"""
            # The latest day first, since it is asked for most. Within it, each bucket comes after those that it holds.
            for width, time in self._rows(sql, stream, again, present, WIDTHS[-1]):
                self._build(stream, width, time, urgent=False)
                yield

    def prune(self, before: int, lasting_before: int, most_bytes: int) -> None:
        """By the time of storing. Nothing goes before a wider bucket holds it, unless that cannot be written."""
        self._history.prune(before, sys.maxsize, self._hand_up_steps)
        deleted = False
        for width in WIDTHS:
            sql = "SELECT stream, time FROM buckets WHERE width = ? AND stored < ? ORDER BY stored, time"
            for stream, time in self._rows(sql, width, before if width < _LASTING else lasting_before):
                deleted |= self._delete(stream, width, time)
        if self._history.database.used_bytes() > most_bytes:
            deleted |= self._trim(round(_SHARE * most_bytes))
        if deleted:
            self._history.reclaim()
        self._history.prune(before, most_bytes, self._hand_up_steps)

    def _trim(self, most_bytes: int) -> bool:
        """The level that takes the most room loses its oldest, so that the wider reach further back."""
        deleted = False
        while True:
            sizes = dict(self._rows("SELECT width, sum(size) FROM buckets GROUP BY width"))
            if sum(sizes.values()) <= most_bytes:
                return deleted
            width = max(sizes, key=sizes.__getitem__)
            sql = "SELECT stream, time FROM buckets WHERE width = ? ORDER BY stored, time LIMIT 1"
            ((stream, time),) = self._rows(sql, width)
            if not self._delete(stream, width, time):
                return deleted
            deleted = True

    def _delete(self, stream: str, width: int, time: int) -> bool:
        self._hand_up(stream, width, time)
        return self._history.write([(f"DELETE FROM buckets WHERE {_KEY}", (stream, width, time))])

    def _hand_up_steps(self, stored: int) -> None:
        for stream, time in self._rows("SELECT stream, time FROM frames WHERE stored <= ? ORDER BY stored", stored):
            self._hand_up(stream, 0, time)

    def _hand_up(self, stream: str, width: int, time: int) -> None:
        """See that a wider bucket holds a piece. On a full disk, deleting it is what makes room.

        Each wider one that exists must take it now: later, it could not tell it from what it has already.
        """
        keys = [(stream, wider, time // wider * wider) for wider in WIDTHS if wider > width]
        held = False
        self._pause(True)
        with suppress(sqlite3.OperationalError):
            for key, stale, exists in zip(keys, self._in("stale", keys), self._in("buckets", keys), strict=True):
                if stale and (exists or not held):
                    self._build(*key, urgent=True)
                held = held or exists or (stale and self._in("buckets", [key])[0])

    def _in(self, table: str, keys: list[tuple[str, int, int]]) -> list[bool]:
        with self._history.database.reading() as reader:
            return [bool(reader.execute(f"SELECT 1 FROM {table} WHERE {_KEY}", key).fetchone()) for key in keys]

    def _build(self, stream: str, width: int, time: int, *, urgent: bool) -> None:
        key, history = (stream, width, time), self._history
        self._pause(urgent)
        with history.dating:
            redatings = history.redatings
        with snapshot(history, stream) as past:
            if not (mark := past.reader.execute(f"SELECT changes FROM stale WHERE {_KEY}", key).fetchone()):
                return
            try:
                statements = self._statements(past, width, time, urgent)
            except sqlite3.OperationalError:
                raise
            except Exception as error:
                # Damage to one step must not hold up all that come after it.
                log.error("%s: cannot sum up the history from %s: %r", stream, format_time(time), error)
                statements = []
        # If a step has changed meanwhile, the mark stays. If steps have moved, the bucket would hold their ghosts.
        statements.append((f"DELETE FROM stale WHERE {_KEY} AND changes = ?", (*key, *mark)))
        with history.dating:
            if redatings == history.redatings:
                history.database.write(statements)

    def _statements(self, past: Snapshot, width: int, time: int, urgent: bool) -> list[Statement]:
        pieces, key = past.contents(width, time), (past.stream, width, time)
        times = np.sort(times_of(pieces))
        if len(times) < _FEWEST_STEPS[width]:
            return []
        pause = partial(self._pause, urgent)
        summed = self._elsewhere(past, pieces, pause) if self._elsewhere and not urgent else None
        summed, stored = summed or aggregate_bucket(past, pieces, pause), max(piece.stored for piece in pieces)
        return [
            (f"DELETE FROM buckets WHERE {_KEY}", key),
            ("INSERT OR IGNORE INTO rosters VALUES (?, ?)", summed.roster),
            (
                "INSERT INTO buckets VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
                (*key, stored, summed.size, summed.roster[0], pack_times(times)),
            ),
            *(
                (f"INSERT INTO bucket_blocks SELECT id, ?, ?, ? FROM buckets WHERE {_KEY}", (*own, *key))
                for own in summed.blocks
            ),
        ]
