"""`Backlog` decides whether a stream is catching up on old steps, as it does after an outage.

The dispatcher holds notifications meanwhile, so that only the alerts that still fire at the end page anyone.
"""

from oddwatch.fleet.assembly.catch_up import BACKLOG_REACH_MS
from oddwatch_collectors.times import MINUTE_S, SECOND_MS

# These values are judgements. They trade a page that comes late against a page for a fault that is long over.
_CURRENT_STEPS = 3
_CURRENT_LAG_S = MINUTE_S
"""A step is of the present if its lag is within `_CURRENT_STEPS` intervals, or within this time."""
_BUSY_GRACE_PERIODS = 5
"""A busy backlog may stand still for this long, which is a little longer than a step waits for a lagging sender."""


class Backlog:
    """A `Backlog` is on while a stream's steps are old and it gains on the present, for `longest_s` at most.

    All times are in seconds, and `now` is by a monotonic clock.
    """

    def __init__(self, grace_s: float, longest_s: float) -> None:
        self._grace_s, self._longest_s = grace_s, longest_s
        self._was_live = False
        self._began: float | None = None
        self._last_gain = 0.0
        self._lag_at_gain = 0.0

    @property
    def is_on(self) -> bool:
        return self._began is not None

    def note(self, lag: float, interval: float, now: float) -> None:
        """Record the lag of a step whose events are about to be published. Only `review` ends a backlog, after them."""
        current = lag <= max(_CURRENT_STEPS * interval, _CURRENT_LAG_S)
        if not self.is_on and not current and (self._was_live or lag <= BACKLOG_REACH_MS / SECOND_MS):
            self._began = now
            self._lag_at_gain = float("inf")
        if current or lag < self._lag_at_gain - interval / 2:
            self._last_gain = -float("inf") if current else now
            self._lag_at_gain = lag
        self._was_live = current or (self._was_live and self.is_on)

    def review(self, now: float, *, busy: bool) -> None:
        """End the backlog if it has stopped gaining or has lasted too long. `busy` means that more is on its way."""
        stopped = now - self._last_gain > self._grace_s * (_BUSY_GRACE_PERIODS if busy else 1)
        if self._began is not None and (stopped or now - self._began > self._longest_s):
            self._began = None
