"""Durations on the data's own time, so that a rule means the same at any polling rate."""

from statistics import median
from typing import TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S

SLOW_INTERVAL_S = 5 * MINUTE_S
"""What changes slowly is looked at this often, or at every step if steps are longer."""
JITTER = 0.9
"""Polls are never quite on time, so this share of a duration counts as all of it."""
OVERDUE = 1.5
"""In periods: a reading that is this old should have been followed by another."""
_GAP_STEPS = 5

_Seconds = TypeVar("_Seconds", float, NDArray[np.float64])


@stored("wait", "seconds samples")
class Wait(msgspec.Struct, frozen=True):
    """Over once the time has passed and so many samples have been seen."""

    seconds: float
    samples: int = 1

    def is_over(self, seconds: float, samples: int) -> bool:
        return seconds >= JITTER * self.seconds and samples >= self.samples

    def at(self, interval: _Seconds) -> _Seconds:
        """As a window or a memory: its seconds, where samples are `interval` apart."""
        if isinstance(interval, np.ndarray):
            return np.fmax(self.seconds, self.samples * interval)
        return max(self.seconds, self.samples * interval)


@stored("clock", "time watched count gaps")
class Clock:
    """Counts the time for which a stream has been watched.

    An outage counts as a few steps, since nothing was seen to last through it, and so does no step backwards.
    """

    def __init__(self) -> None:
        self.time: int | None = None
        self.watched = 0.0
        """In seconds."""
        self.count = 0
        self.gaps: list[float] = []

    @property
    def interval(self) -> float | None:
        """The usual seconds between steps."""
        return median(self.gaps) if self.gaps else None

    def tick(self, time: int) -> float:
        """Move on to a step, and return the seconds that count as watched since the last."""
        seconds = self.interval or 0.0
        if self.time is not None and time > self.time:
            self.gaps = [*self.gaps[-8:], (time - self.time) / 1000]
            seconds = min(self.gaps[-1], _GAP_STEPS * median(self.gaps))
        self.time, self.watched, self.count = time, self.watched + seconds, self.count + 1
        return seconds


@stored("cadence", "last")
class Periodic:
    """Picks out the steps at which to do something that need not be done more often than `seconds`."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.last: float | None = None

    def due(self, watched: float) -> float | None:
        """If it is time: the seconds since the last time, which are 0 at first."""
        seconds = 0.0 if self.last is None else watched - self.last
        if self.last is not None and seconds < JITTER * self._seconds:
            return None
        self.last = watched
        return seconds
