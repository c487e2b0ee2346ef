"""A feed's own time: the latest moment at which its updates were seen, where that can be believed."""

import math

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS
from oddwatch_scoring.arrays import Floats

_NEAR, _FAR = 15 * MINUTE_MS, 12 * HOUR_MS
_VOTES, _FAR_VOTES = 5, 200


@stored("feed_clock", "time support behind")
class FeedClock:
    """A small step needs one update, and a jump several in a row. How they are cut into batches changes nothing."""

    def __init__(self) -> None:
        self.time = math.nan
        self.support = 0
        """The updates that have agreed with it since it last jumped far."""
        self.behind = 0
        """Those in a row that were far behind it. When they outnumber its support, it was the clock that was wrong."""

    def follow(self, seen: Floats, arrival: float, *, final: bool) -> Floats:
        """The time after each update. NaN is for one that has no say, or for an `arrival` that tells nothing.

        Unless `final`, the result leaves out the last updates if it takes more to tell whether they are right.
        """
        starts = np.flatnonzero(np.append(True, seen[1:] != seen[:-1])[: len(seen)])
        values, counts = seen[starts].tolist(), np.diff(starts, append=len(seen)).tolist()
        times: list[float] = []
        for index, (value, count) in enumerate(zip(values, counts, strict=True)):
            if value > arrival + _NEAR and not value <= self.time + _NEAR:
                # Nothing is known after it has arrived. A few hours are a mistaken zone, and more a wrong date.
                value = arrival if value < arrival + DAY_MS else math.nan
            if value < self.time - _FAR:
                self.behind += count * (arrival == arrival)
                if self.behind > max(self.support, _VOTES):
                    self.time, self.support, self.behind = value, self.behind, 0
            elif value > self.time + _NEAR and not abs(value - arrival) <= _NEAR:
                if (believed := self._is_borne_out(values, counts, index, final=final)) is None:
                    break
                if believed:
                    self._agree(value, count)
            elif value == value:
                self._agree(value, count)
            times.append(self.time)
        return np.repeat(np.array(times), counts[: len(times)]) if times else np.empty(0)

    def _agree(self, value: float, count: int) -> None:
        self.support, self.behind = count + self.support * (value <= self.time + _FAR), 0
        self.time = self.time if value < self.time else value

    def _is_borne_out(self, values: list[float], counts: list[int], first: int, *, final: bool) -> bool | None:
        jump, votes = values[first] - self.time, 0
        for index in range(first, len(values)):
            if values[index] < values[first] - _NEAR:
                return False
            votes += counts[index] * (values[index] == values[index])
            if votes >= (_FAR_VOTES if jump > _FAR else _VOTES):
                return True
        return (jump <= _FAR or votes >= _VOTES) if final else None
