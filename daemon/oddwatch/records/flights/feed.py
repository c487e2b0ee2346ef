"""`FlightUpdateFeed` applies flight updates to the board in the feed's own time.

As that time advances, it yields moments, which ask its caller to judge the board, to count the finished flights or to
update the baselines. The board is judged at every fifth minute of the feed's time, which is the alert's `time`, and
when the feed pauses for `grace`. So the daemon gives the same alerts as `oddwatch score`, unless a replay stops for
over five seconds between two such minutes.
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.finding import Finding
from oddwatch.model.stored import stored
from oddwatch.records.flights.board import Board, Minutes
from oddwatch.records.flights.stall import FeedStall, StallDetector
from oddwatch.records.flights.watermark import FeedClock
from oddwatch.records.identity import TWIN, Identity
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch, join, recast, record_dtype
from oddwatch_collectors.records.updates import SCHEDULED
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS
from oddwatch_scoring.arrays import Floats, Ints

# These values are judgements. Shorter intervals alert sooner and cost more work, and longer horizons cost memory.
TICK_MS = 5 * MINUTE_MS
"""The board is judged once in each tick of this length."""
KEPT_MS, AHEAD_MS = 30 * HOUR_MS, 10 * DAY_MS
"""The board holds the flights that are due from `KEPT_MS` ago to `AHEAD_MS` ahead."""
_LEARN_INTERVAL_MS = 3 * HOUR_MS
_SWEEP_INTERVAL_MS = 6 * HOUR_MS
_MAX_LAG_MS = 5 * DAY_MS
"""An update that was seen longer than this after its flight was due has a wrong date, or is history."""
_MAX_UNDECIDED_UPDATES = 10_000
_BACKLOG_UPDATES = 500
"""A feed is sending a backlog if this many updates agree on a time that is over an hour ago."""
_BACKLOG_GRACE_S = 5.0
_MIN_BYPASSED_FLIGHTS = 100
"""A stream stops counting as live only after more finished flights than this have come with no update between."""


class Evaluate(NamedTuple):
    """`Evaluate` asks for the board to be judged. The board has all that was seen by `time`, with `updates` new."""

    time: int
    updates: int


class Commit(NamedTuple):
    """`Commit` asks for the finished flights on the board to be counted."""

    time: int


class Learn(NamedTuple):
    """`Learn` asks for the flights that are too old to judge to be added to the baselines, which age by `hours`."""

    hours: int


class ClockReset(NamedTuple):
    """`ClockReset` reports that the feed's clock was wrong, and has turned back to `time`."""

    time: int


Moment = Evaluate | Commit | Learn | ClockReset | FeedStall | RecordBatch
"""The feed yields these moments. A batch holds finished flights that bypass the board."""


@stored(
    "feed",
    "clock board freshness=stall_detector undecided time mark=tick_end looked=evaluated_at "
    "unjudged unclosed=uncommitted backlog bypassed",
)
class FlightUpdateFeed:
    """`FlightUpdateFeed` owns the board, the clock and the stall detector of a stream of flights.

    An update does not move the clock if it was seen over 10 days before its flight or 5 days after. A flight that was
    due over 30 hours ago or is over 10 days ahead bypasses the board: if finished it is stored and learned without an
    alert, and if scheduled it is dropped as `not_present`. A flight that never finishes leaves the board 30 to 36 hours
    after it was due, as `unfinished`. Times are in milliseconds since the epoch.
    """

    def __init__(self, stream: RecordStream, identity: Identity, *, prompt: bool) -> None:
        """Unless `prompt` is set, nothing waits for finished flights, so they are counted in fewer, larger steps."""
        self._stream, self._identity = stream, identity
        self._step = min(round(1000 * stream.step), HOUR_MS) if prompt else _SWEEP_INTERVAL_MS
        schema = stream.record_schema()
        dtype = record_dtype(schema.categories, [*schema.numbers, SEEN, STATUS, TWIN])
        self._empty = RecordBatch(np.empty(0, dtype), schema.empty().names)
        self._dropped: Counter[str] = Counter()
        self.clock, self.board, self.stall_detector = FeedClock(), Board(stream), StallDetector(stream)
        self.undecided = self._empty
        """These updates would make the clock jump, and wait for later updates to confirm or contradict them."""
        self.time: int | None = None
        """This is the feed's time at the latest update on the board."""
        self.tick_end = 0
        """The tick that contains `time` ends at this time."""
        self.evaluated_at = 0
        """The board was last judged at this time."""
        self.unjudged = 0
        """This many updates have reached the board since it was last judged."""
        self.uncommitted = False
        """This is true if the board may hold finished flights that have not been counted."""
        self.backlog = False
        """This is true while much of the past is being sent, so that a pause may fall in the middle of a tick."""
        self.bypassed = 0
        """This many finished flights have bypassed the board since the last update."""

    @property
    def empty(self) -> RecordBatch:
        """Return an empty batch with the columns of an update."""
        return self._empty

    @property
    def is_live(self) -> bool:
        """Return whether the stream is one of updates, and not one of finished flights that once had a few updates."""
        return self.time is not None and self.bypassed <= max(self.clock.support, _MIN_BYPASSED_FLIGHTS)

    def waiting(self) -> int:
        """Return the number of updates that have been neither counted nor dropped."""
        return self.undecided.size() + int(np.count_nonzero(self.board.flights["unsaved"]))

    def pop_dropped(self) -> Counter[str]:
        """Return the counts of dropped updates by reason, and reset them."""
        dropped, self._dropped = +self._dropped, Counter()
        return dropped

    def waits(self, within: int = 2 * KEPT_MS) -> Minutes:
        """Return `Board.waits` at the feed's time, for the flights that were due in the last `within` milliseconds."""
        now = self.time or 0
        return self.board.waits(now - within, now, self.stall_detector.unbroken_since)

    def frozen(self, within: int) -> Finding | None:
        """Return a finding if, of the flights due in the last `within` milliseconds, too many wait and none leaves."""
        return self.stall_detector.frozen(self.board, partial(self.waits, within), self.time or 0)

    def add(self, updates: RecordBatch, now: int, *, recorded: bool) -> Iterator[Moment]:
        """Apply a batch of updates in the order in which they were seen, and yield the moments that fall due.

        An update with no `seen` counts as seen at `now`, unless the batch is `recorded`. So if updates have no `seen`,
        and come from a file or long after their flights, only the finished flights count, at their scheduled times.
        Until the stream has had its first update, batches of finished flights are passed straight on.
        """
        batch = recast(updates, self._empty.rows.dtype)
        if batch.size() == 0:
            return
        batch.rows[TWIN] = self._identity.twins(batch)
        if self.time is None and not updates.has_updates():
            yield batch.take()
        else:
            if not (np.diff(batch.rows[SEEN]) >= 0).all():
                batch = RecordBatch(batch.rows.take(np.argsort(batch.rows[SEEN], kind="stable")), batch.names)
            yield from self._play(batch, math.nan if recorded else now, final=False)
            self.backlog = self.clock.support >= _BACKLOG_UPDATES and self.clock.time < now - HOUR_MS

    def grace_timeout(self) -> float | None:
        """Return the seconds without input after which `pause` is due, or None if nothing is pending."""
        if self._has_uncounted():
            return self._stream.grace_seconds
        if not self.unjudged:
            return None
        return max(self._stream.grace_seconds, _BACKLOG_GRACE_S if self.backlog else 0.0)

    def pause(self, now: int, *, final: bool) -> Iterator[Moment]:
        """Yield the moments that are due when nothing has come for a while or, if `final`, nothing more will.

        Flights are counted at the first pause, but a backlog's last tick is judged only after a longer pause.
        """
        judged = final or not (self.backlog and self._has_uncounted())
        if self.undecided.size():
            yield from self._play(self._empty, math.nan, final=True)
        if self.time is not None:
            time = max(min(self.tick_end, now), self.time, self.evaluated_at)
            if judged:
                yield from self._evaluate(time)
            yield from self._commit(Commit(time))

    def _has_uncounted(self) -> bool:
        return self.uncommitted or self.undecided.size() > 0

    def _play(self, batch: RecordBatch, arrival: float, *, final: bool) -> Iterator[Moment]:
        """Give each update its time on the feed's clock, and apply the updates a step at a time."""
        if self.undecided.size():
            batch = join([self.undecided, batch], self._empty)
        seen, due = batch.rows[SEEN], batch.rows["time"]
        seen = np.where(np.isnan(seen), arrival, seen)
        votes = np.where((seen >= due - AHEAD_MS) & (seen <= due + _MAX_LAG_MS), seen, np.nan)
        times = self.clock.follow(votes, arrival, final=final or self.undecided.size() > _MAX_UNDECIDED_UPDATES)
        self.undecided = batch.take(np.arange(len(times), batch.size())) if len(times) < len(due) else self._empty
        # The feed has no time until an update sets its clock.
        first = int(np.isnan(times).sum())
        yield from self._bypass(RecordBatch(batch.rows[:first], batch.names), np.full(first, np.nan))
        tick_ends = -(-times[first:].astype(np.int64) // TICK_MS) * TICK_MS
        limit = self._stream.max_flights // 4
        cuts = (
            np.flatnonzero(np.diff((tick_ends - 1) // self._step) | np.diff((tick_ends - 1) // _SWEEP_INTERVAL_MS)) + 1
        )
        for start, stop in pairwise(sorted({*cuts.tolist(), *range(0, len(tick_ends), limit), len(tick_ends)})):
            rows = slice(first + start, first + stop)
            part = RecordBatch(batch.rows[rows], batch.names)
            yield from self._play_step(part, times[rows], votes[rows], tick_ends[start:stop])

    def _play_step(self, batch: RecordBatch, times: Floats, votes: Floats, tick_ends: Ints) -> Iterator[Moment]:
        """Apply the updates of one step, tick by tick. The board loses no rows within a step."""
        yield from self._advance(int(times[0]), int(tick_ends[0]))
        if len(self.board) + batch.size() > self._stream.max_flights:
            yield from self._sweep(int(times[0]), self._stream.max_flights * 3 // 4)
        rows, keys = batch.rows, self._identity.keys(batch)
        history = np.isnan(votes) & np.isnan(rows[SEEN]) & np.isnan(rows[STATUS])
        present = (rows["time"] >= times - KEPT_MS) & (rows["time"] <= times + AHEAD_MS) & ~history
        if not present.all():
            present[~present] = self.board.has(keys[~present]) | np.isin(keys[~present], keys[present])
            self.bypassed += int((history & ~present).sum())
            yield from self._bypass(batch.take(np.flatnonzero(~present)), times[~present])
        if not np.isnan(votes).all():
            self.bypassed = 0
        prepared = self.board.prepare(batch, keys, times)
        unsaved, whole = self.waiting(), present.all()
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(tick_ends)) + 1).tolist(), len(tick_ends)]):
            yield from self._advance(int(times[start]), int(tick_ends[start]))
            tick_rows = slice(start, stop) if whole else start + np.flatnonzero(present[start:stop])
            self.board.update((prepared[0][tick_rows], prepared[1][tick_rows], prepared[2][tick_rows]))
            self.unjudged += len(prepared[0][tick_rows])
            self.time = int(times[stop - 1])
        self.uncommitted |= bool((prepared[0]["status"][present] != SCHEDULED).any())
        self._dropped["superseded"] += unsaved + int(present.sum()) - self.waiting()

    def _advance(self, time: int, tick_end: int) -> Iterator[Moment]:
        """Advance to the tick of the next update, and yield the moments that fall due on the way."""
        if self.time is not None and tick_end != self.tick_end:
            yield from self._evaluate(self.tick_end)
            if (tick_end - 1) // self._step != (self.tick_end - 1) // self._step:
                yield from self._commit(Commit(self.tick_end))
            if intervals := (tick_end - 1) // _LEARN_INTERVAL_MS - (self.tick_end - 1) // _LEARN_INTERVAL_MS:
                yield Learn(min(abs(intervals) * _LEARN_INTERVAL_MS, DAY_MS) // HOUR_MS)
            if tick_end < self.tick_end:
                self.evaluated_at = 0
                self.stall_detector.unbroken_since = time
                yield ClockReset(time)
            elif silence := self.stall_detector.resume(self.board, self.time, time):
                yield silence
            if (tick_end - 1) // _SWEEP_INTERVAL_MS != (self.tick_end - 1) // _SWEEP_INTERVAL_MS:
                yield from self._sweep(time, self._stream.max_flights)
        self.time, self.tick_end = time, tick_end

    def _evaluate(self, time: int) -> Iterator[Moment]:
        if updates := self.unjudged:
            self.evaluated_at, self.unjudged = time, 0
            yield Evaluate(time, updates)

    def _commit(self, commit: Commit) -> Iterator[Moment]:
        self.uncommitted = False
        yield commit

    def _sweep(self, now: int, limit: int) -> Iterator[Moment]:
        """Count the finished flights, and then remove those outside the horizons and any beyond `limit`.

        On a full board the finished flights go first, and then the open flights furthest from the present, as
        `board_full`. The outcome of such a flight still counts when it comes.
        """
        yield from self._commit(Commit(max(self.evaluated_at, min(self.tick_end, now))))
        flights = self.board.flights
        present = np.flatnonzero((flights["time"] >= now - KEPT_MS) & (flights["time"] <= now + AHEAD_MS))
        kept, unsaved = present, flights["unsaved"]
        if len(present) > limit:
            kept = np.sort(present[np.lexsort((np.abs(flights["time"][present] - now), ~unsaved[present]))[:limit]])
        self._dropped["unfinished"] += int(unsaved.sum() - unsaved[present].sum())
        self._dropped["board_full"] += int(unsaved[present].sum() - unsaved[kept].sum())
        self.board.keep(kept)

    def _bypass(self, batch: RecordBatch, times: Floats) -> Iterator[Moment]:
        """Yield the finished flights among updates that do not belong on the board, and drop the scheduled flights."""
        finished = batch.rows[STATUS] != SCHEDULED
        self._dropped["not_present"] += batch.size() - int(finished.sum())
        if finished.any():
            kept = batch.take(np.flatnonzero(finished))
            kept.rows[SEEN] = np.where(kept.rows[SEEN] > times[finished], times[finished], kept.rows[SEEN])
            yield kept
