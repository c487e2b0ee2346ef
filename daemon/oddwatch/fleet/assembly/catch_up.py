"""This module decides whether to keep a window open for senders that are still catching up on a backlog.

A window collects the readings of one step's interval of time, and becomes that step when the assembler closes it.
"""

from collections.abc import Callable
from typing import NamedTuple

from oddwatch.model.stored import stored
from oddwatch_collectors.times import HOUR_MS

# The constants below are judgements. They trade waiting for a whole backlog against holding up a recording.
BACKLOG_REACH_MS = 12 * HOUR_MS
"""Data that is older than this, and does not follow on from live data, is taken for a recording."""
_MIN_MISSING_FRACTION = 0.15
"""A stream that was not live waits only if more than this fraction of its series is missing."""
_PRESENT_WINDOWS_AHEAD, _PRESENT_WINDOWS_BEHIND = 1, 3


def is_present(window: int, present: int) -> bool:
    """Return whether a window's number is close to `present`, the window number of the daemon's clock."""
    return -_PRESENT_WINDOWS_AHEAD <= present - window <= _PRESENT_WINDOWS_BEHIND


class WindowState(NamedTuple):
    """A `WindowState` describes an open window that most entities have moved past. Times are in milliseconds."""

    opened: int
    touched: int
    """`opened` and `touched` are when the window's first and latest readings arrived."""
    age: int
    """This is the time from the start of the window to now."""
    was_present: bool
    """This says whether the window was close to the daemon's clock when it opened."""
    next_came_early: bool
    """This says whether the next window opened in less than half the time that it would take in real time."""
    burst: bool
    """This says whether a sender has just sent several windows at once."""
    share_missing: Callable[[], float]
    """This returns the fraction of the due series that the window lacks."""


@stored("catch_up", "on=waiting live heard=last_input resumed progress")
class CatchUpPolicy:
    """`CatchUpPolicy` starts to wait for a window's missing series only when data arrives faster than in real time.

    In real time, every sender has a whole step in which to deliver its readings. During a backlog, the fastest senders
    move past a window before the others have reached it.
    """

    def __init__(self, idle_timeout_ms: int, max_wait_ms: int) -> None:
        """A wait ends after `idle_timeout_ms` without a reading for the window, or after `max_wait_ms` in all."""
        self._idle_timeout_ms, self._max_wait_ms = idle_timeout_ms, max_wait_ms
        self.waiting = False
        self.live = False
        """This says whether the data was close to the daemon's clock when it last came in real time."""
        self.last_input = self.resumed = self.progress = 0

    def note_input(self, now: int) -> None:
        """Record that an input has arrived, and restart both timeouts if it follows a long gap.

        A gap is long if it exceeds the idle timeout. Had the senders been quiet, that timeout would already have ended
        any wait, so the gap is taken for a pause of the daemon itself.
        """
        if abs(now - self.last_input) > self._idle_timeout_ms:
            self.resumed = self.progress = now
        self.last_input = now

    def holds(self, window: WindowState, now: int) -> bool:
        """Return whether the window must stay open."""
        self.progress = min(max(self.progress, window.touched), now)
        fast = window.next_came_early or window.burst
        if fast and not self.waiting:
            plausible = window.burst or 0 <= window.age <= BACKLOG_REACH_MS
            tolerated = 0 if self.live else _MIN_MISSING_FRACTION
            self.waiting = (self.live or plausible) and window.share_missing() > tolerated
        is_idle = now - self.progress > self._idle_timeout_ms
        is_overdue = now - max(window.opened, self.resumed) > self._max_wait_ms
        if self.waiting and not is_idle and not is_overdue and window.share_missing():
            return True
        if not fast:
            self.live &= window.was_present
        return False
