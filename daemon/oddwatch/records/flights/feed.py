"""Play updates onto the board in the feed's own time, and say when there is something to judge or to count."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.stored import stored
from oddwatch.records.flights.board import Board
from oddwatch.records.flights.stall import FeedStall, StallDetector
from oddwatch.records.flights.watermark import FeedClock
from oddwatch.records.identity import TWIN, Identity
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch, join, recast, record_dtype
from oddwatch_collectors.records.updates import SCHEDULED
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS
from oddwatch_scoring.arrays import Floats, Ints, Mask

TICK = 5 * MINUTE_MS
KEPT, AHEAD = 30 * HOUR_MS, 10 * DAY_MS
"""The board has the flights that are due from so long ago to so far ahead."""
_LESSON, _SWEEP = 3 * HOUR_MS, 6 * HOUR_MS
_LONGEST_LAG = 5 * DAY_MS
"""An update that was seen longer than this after its flight was due has a wrong date, or is history."""
_MOST_UNDECIDED = 10_000
_BACKLOG_UPDATES, _BACKLOG_SECONDS = 500, 5.0


class Evaluate(NamedTuple):
    """The board has all that was seen by this time."""

    time: int
    updates: int


class Commit(NamedTuple):
    """The finished flights on the board are to be counted."""

    time: int


class Learn(NamedTuple):
    """The flights that have left the view are to be learned."""

    hours: int


class ClockReset(NamedTuple):
    time: int


Moment = Evaluate | Commit | Learn | ClockReset | FeedStall | RecordBatch
"""A batch holds finished flights that are not of the present."""


@stored("feed", "clock board freshness undecided time mark looked unjudged unclosed backlog bypassed")
class FlightUpdateFeed:
    def __init__(self, stream: RecordStream, identity: Identity, *, prompt: bool) -> None:
        """Unless `prompt`, no one waits for the finished flights, which are then counted in fewer and larger steps."""
        self._stream, self._identity = stream, identity
        self._step = min(round(1000 * stream.step), HOUR_MS) if prompt else _SWEEP
        schema = stream.record_schema()
        dtype = record_dtype(schema.categories, [*schema.numbers, SEEN, STATUS, TWIN])
        self._empty = RecordBatch(np.empty(0, dtype), schema.empty().names)
        self._dropped: Counter[str] = Counter()
        self.clock, self.board, self.freshness = FeedClock(), Board(stream), StallDetector(stream)
        self.undecided = self._empty
        """Updates that would make the clock jump, until those that follow show whether they are right."""
        self.time: int | None = None
        """Of the latest update on the board."""
        self.mark = self.looked = 0
        """The end of the tick that `time` is in, and the time of the last look."""
        self.unjudged = 0
        self.unclosed = False
        self.backlog = False
        """Whether much of the past is being sent, so that a pause may fall in the middle of a tick."""
        self.bypassed = 0
        """The finished flights that have gone past the board since the last update."""

    @property
    def empty(self) -> RecordBatch:
        return self._empty

    @property
    def leads(self) -> bool:
        """Whether the stream is one of updates, and not one of finished flights that once had a few."""
        return self.time is not None and self.bypassed <= max(self.clock.support, 100)

    def waiting(self) -> int:
        return self.undecided.size() + int(np.count_nonzero(self.board.flights["unsaved"]))

    def take_dropped(self) -> Counter[str]:
        dropped, self._dropped = +self._dropped, Counter()
        return dropped

    def held(self, within: int = 2 * KEPT) -> Mask:
        """The flights that were due in so long a time, and are known not to have left."""
        now = self.time or 0
        return self.board.held(now - within, now, self.freshness.unbroken_since)

    def take(self, given: RecordBatch, now: int, *, recorded: bool) -> Iterator[Moment]:
        """`now` tells nothing of `recorded` updates."""
        batch = recast(given, self._empty.rows.dtype)
        if batch.size() == 0:
            return
        batch.rows[TWIN] = self._identity.twins(batch)
        if self.time is None and not given.has_updates():
            yield batch.take()
        else:
            if not (np.diff(batch.rows[SEEN]) >= 0).all():
                batch = RecordBatch(batch.rows.take(np.argsort(batch.rows[SEEN], kind="stable")), batch.names)
            yield from self._play(batch, math.nan if recorded else now, final=False)
            self.backlog = self.clock.support >= _BACKLOG_UPDATES and self.clock.time < now - HOUR_MS

    def patience(self) -> float | None:
        if self._has_uncounted():
            return self._stream.grace_seconds
        return max(self._stream.grace_seconds, _BACKLOG_SECONDS * self.backlog) if self.unjudged else None

    def pause(self, now: int, *, final: bool) -> Iterator[Moment]:
        """Nothing has come for a while, or if `final`, nothing more will.

        Flights are counted at the first pause, but a backlog's last tick is judged only after a longer one.
        """
        judged = final or not (self.backlog and self._has_uncounted())
        if self.undecided.size():
            yield from self._play(self._empty, math.nan, final=True)
        if self.time is not None:
            time = max(min(self.mark, now), self.time, self.looked)
            if judged:
                yield from self._look(time)
            yield from self._close(Commit(time))

    def _has_uncounted(self) -> bool:
        return self.unclosed or self.undecided.size() > 0

    def _play(self, batch: RecordBatch, arrival: float, *, final: bool) -> Iterator[Moment]:
        if self.undecided.size():
            batch = join([self.undecided, batch], self._empty)
        seen, due = batch.rows[SEEN], batch.rows["time"]
        seen = np.where(np.isnan(seen), arrival, seen)
        votes = np.where((seen >= due - AHEAD) & (seen <= due + _LONGEST_LAG), seen, np.nan)
        times = self.clock.follow(votes, arrival, final=final or self.undecided.size() > _MOST_UNDECIDED)
        self.undecided = batch.take(np.arange(len(times), batch.size())) if len(times) < len(due) else self._empty
        # Before the first update that has a say, there is no time at all.
        first = int(np.isnan(times).sum())
        yield from self._bypass(RecordBatch(batch.rows[:first], batch.names), np.full(first, np.nan))
        marks = -(-times[first:].astype(np.int64) // TICK) * TICK
        most = self._stream.max_flights // 4
        cuts = np.flatnonzero(np.diff((marks - 1) // self._step) | np.diff((marks - 1) // _SWEEP)) + 1
        for start, stop in pairwise(sorted({*cuts.tolist(), *range(0, len(marks), most), len(marks)})):
            rows = slice(first + start, first + stop)
            part = RecordBatch(batch.rows[rows], batch.names)
            yield from self._play_step(part, times[rows], votes[rows], marks[start:stop])

    def _play_step(self, batch: RecordBatch, times: Floats, votes: Floats, marks: Ints) -> Iterator[Moment]:
        """The updates of one step, within which the board loses no rows."""
        yield from self._move(int(times[0]), int(marks[0]))
        if len(self.board) + batch.size() > self._stream.max_flights:
            yield from self._sweep(int(times[0]), self._stream.max_flights * 3 // 4)
        rows, keys = batch.rows, self._identity.keys(batch)
        history = np.isnan(votes) & np.isnan(rows[SEEN]) & np.isnan(rows[STATUS])
        present = (rows["time"] >= times - KEPT) & (rows["time"] <= times + AHEAD) & ~history
        if not present.all():
            present[~present] = self.board.has(keys[~present]) | np.isin(keys[~present], keys[present])
            self.bypassed += int((history & ~present).sum())
            yield from self._bypass(batch.take(np.flatnonzero(~present)), times[~present])
        self.bypassed *= bool(np.isnan(votes).all())
        prepared = self.board.prepare(batch, keys, times)
        unsaved, whole = self.waiting(), present.all()
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(marks)) + 1).tolist(), len(marks)]):
            yield from self._move(int(times[start]), int(marks[start]))
            own = slice(start, stop) if whole else start + np.flatnonzero(present[start:stop])
            self.board.update((prepared[0][own], prepared[1][own], prepared[2][own]))
            self.unjudged += len(prepared[0][own])
            self.time = int(times[stop - 1])
        self.unclosed |= bool((prepared[0]["status"][present] != SCHEDULED).any())
        self._dropped["superseded"] += unsaved + int(present.sum()) - self.waiting()

    def _move(self, time: int, mark: int) -> Iterator[Moment]:
        """On to the tick of the next update."""
        if self.time is not None and mark != self.mark:
            yield from self._look(self.mark)
            if (mark - 1) // self._step != (self.mark - 1) // self._step:
                yield from self._close(Commit(self.mark))
            if (mark - 1) // _LESSON != (self.mark - 1) // _LESSON:
                yield Learn(_LESSON // HOUR_MS)
            if mark < self.mark:
                self.looked, self.freshness.unbroken_since = 0, time
                yield ClockReset(time)
            elif silence := self.freshness.resume(self.board, self.time, time):
                yield silence
            if (mark - 1) // _SWEEP != (self.mark - 1) // _SWEEP:
                yield from self._sweep(time, self._stream.max_flights)
        self.time, self.mark = time, mark

    def _look(self, time: int) -> Iterator[Moment]:
        if updates := self.unjudged:
            self.looked, self.unjudged = time, 0
            yield Evaluate(time, updates)

    def _close(self, close: Commit) -> Iterator[Moment]:
        self.unclosed = False
        yield close

    def _sweep(self, now: int, most: int) -> Iterator[Moment]:
        """On a full board, the finished flights go first, and then those furthest from the present."""
        yield from self._close(Commit(max(self.looked, min(self.mark, now))))
        flights = self.board.flights
        present = np.flatnonzero((flights["time"] >= now - KEPT) & (flights["time"] <= now + AHEAD))
        kept, unsaved = present, flights["unsaved"]
        if len(present) > most:
            kept = np.sort(present[np.lexsort((np.abs(flights["time"][present] - now), ~unsaved[present]))[:most]])
        self._dropped["unfinished"] += int(unsaved.sum() - unsaved[present].sum())
        self._dropped["board_full"] += int(unsaved[present].sum() - unsaved[kept].sum())
        self.board.keep(kept)

    def _bypass(self, batch: RecordBatch, times: Floats) -> Iterator[Moment]:
        finished = batch.rows[STATUS] != SCHEDULED
        self._dropped["not_present"] += batch.size() - int(finished.sum())
        if finished.any():
            kept = batch.take(np.flatnonzero(finished))
            kept.rows[SEEN] = np.where(kept.rows[SEEN] > times[finished], times[finished], kept.rows[SEEN])
            yield kept
