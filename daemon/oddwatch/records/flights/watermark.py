"""`FeedClock` keeps the time of a flight feed: the latest `seen` of its updates that can be believed.

The feed has its own time so that a recording can be sent at any speed.
"""

import math

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS
from oddwatch_scoring.arrays import Floats

# These limits are judgements. Larger counts resist more wrong dates, and hold back more updates after a real gap.
_JUMP_MS = 15 * MINUTE_MS
_JUMP_VOTES = 5
_FAR_JUMP_MS = 12 * HOUR_MS
_FAR_JUMP_VOTES = 200


@stored("feed_clock", "time support behind")
class FeedClock:
    """`FeedClock` follows a small advance at once, and a jump only when enough updates confirm it.

    A jump of over 15 minutes needs five updates in a row, or agreement with the daemon's clock, or a pause after it. A
    jump of over 12 hours needs 200 updates, or five and a pause, or the daemon's clock. No update can make the clock
    jump to over 15 minutes past its own arrival. The clock turns back when a run of live updates over 12 hours behind
    it outnumbers the updates that confirmed it. How the updates are cut into batches changes nothing.
    """

    def __init__(self) -> None:
        self.time = math.nan
        """This is the feed's time in milliseconds since the epoch, or NaN before the first update."""
        self.support = 0
        """This many updates have agreed with the clock since its last far jump."""
        self.behind = 0
        """This many updates in a row were far behind the clock. If they outnumber `support`, the clock is wrong."""

    def follow(self, seen: Floats, arrival: float, *, final: bool) -> Floats:
        """Advance the clock, and return its time after each update, in milliseconds since the epoch.

        An update whose `seen` is NaN does not move the clock. `arrival` is the daemon's time, or NaN for a recording.
        Unless `final` is set, the result leaves out the last updates if more are needed to confirm their jump.
        """
        starts = np.flatnonzero(np.append(True, seen[1:] != seen[:-1])[: len(seen)])
        values, counts = seen[starts].tolist(), np.diff(starts, append=len(seen)).tolist()
        times: list[float] = []
        for index, (value, count) in enumerate(zip(values, counts, strict=True)):
            if value > arrival + _JUMP_MS and not value <= self.time + _JUMP_MS:
                # No update is seen after it arrives. A few hours ahead is a mistaken zone, and more is a wrong date.
                value = arrival if value < arrival + DAY_MS else math.nan
            if value < self.time - _FAR_JUMP_MS:
                if not math.isnan(arrival):
                    self.behind += count
                if self.behind > max(self.support, _JUMP_VOTES):
                    self.time, self.support, self.behind = value, self.behind, 0
            elif value > self.time + _JUMP_MS and not abs(value - arrival) <= _JUMP_MS:
                if (believed := self._is_confirmed(values, counts, index, final=final)) is None:
                    break
                if believed:
                    self._accept(value, count)
            elif not math.isnan(value):
                self._accept(value, count)
            times.append(self.time)
        return np.repeat(np.array(times), counts[: len(times)]) if times else np.empty(0)

    def _accept(self, value: float, count: int) -> None:
        # The clock is NaN at first, and then both comparisons are false.
        self.support = self.support + count if value <= self.time + _FAR_JUMP_MS else count
        self.behind = 0
        self.time = self.time if value < self.time else value

    def _is_confirmed(self, values: list[float], counts: list[int], first: int, *, final: bool) -> bool | None:
        """Return whether the updates from `first` on confirm a jump to its time, or None if it is too soon to know."""
        jump = values[first] - self.time
        votes = 0
        for index in range(first, len(values)):
            if values[index] < values[first] - _JUMP_MS:
                return False
            if not math.isnan(values[index]):
                votes += counts[index]
            if votes >= (_FAR_JUMP_VOTES if jump > _FAR_JUMP_MS else _JUMP_VOTES):
                return True
        return (jump <= _FAR_JUMP_MS or votes >= _JUMP_VOTES) if final else None
