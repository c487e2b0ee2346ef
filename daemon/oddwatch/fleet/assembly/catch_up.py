"""When to hold a window open that most entities have passed, and when to give up."""

from collections.abc import Callable
from typing import NamedTuple

from oddwatch.model.stored import stored

BACKLOG_REACH = 12 * 3_600_000
"""Older data that does not follow on from live data is taken for a recording."""
_RAGGED = 0.15
"""The share of the series that must be missing before a stream that was not live waits for them."""


def is_present(window: int, present: int) -> bool:
    return -1 <= present - window <= 3


class WindowState(NamedTuple):
    """A window that most entities have moved past. Times are of arrival."""

    opened: int
    touched: int
    age: int
    """Of its data."""
    was_present: bool
    """Whether it was of the present when it opened."""
    hasty: bool
    """Whether the next came sooner than it would in real time."""
    burst: bool
    """Whether a sender has just sent several windows at once."""
    share_missing: Callable[[], float]


@stored("catch_up", "on live heard resumed progress")
class CatchUpPolicy:
    """Data that comes in real time has had a whole step to arrive. Data that comes faster has not."""

    def __init__(self, patience: int, longest: int) -> None:
        """Wait `patience` for the next laggard, and `longest` in all."""
        self._patience, self._longest = patience, longest
        self.on = False
        self.live = False
        """Whether the data was of the present when it last came in real time."""
        self.heard = self.resumed = self.progress = 0

    def hear(self, now: int) -> None:
        """Quiet would have ended any wait, so a long gap here was the daemon's own, and counts against no one."""
        if abs(now - self.heard) > self._patience:
            self.resumed = self.progress = now
        self.heard = now

    def holds(self, window: WindowState, now: int) -> bool:
        self.progress = min(max(self.progress, window.touched), now)
        fast = window.hasty or window.burst
        if fast and not self.on:
            plausible = window.burst or 0 <= window.age <= BACKLOG_REACH
            self.on = (self.live or plausible) and window.share_missing() > (0 if self.live else _RAGGED)
        patient = now - self.progress <= self._patience and now - max(window.opened, self.resumed) <= self._longest
        if self.on and patient and window.share_missing():
            return True
        if not fast:
            self.live &= window.was_present
        return False
