"""Whether a stream is working through a backlog, so that only what still holds at its end should page."""

from oddwatch.fleet.assembly.catch_up import BACKLOG_REACH

_LEAST_LAG = 60.0
_BUSY = 5
"""In grace periods: a little longer than a step waits for a sender that lags."""


class Backlog:
    """It is, while its steps are old and it is gaining on the present. Times are in seconds."""

    def __init__(self, grace: float, longest: float) -> None:
        self._grace, self._longest = grace, longest
        self._live = False
        self._began: float | None = None
        self._gained = self._lag = 0.0

    @property
    def is_on(self) -> bool:
        return self._began is not None

    def note(self, lag: float, interval: float, now: float) -> None:
        """A step is about to be told. One of the present ends nothing here, since its events are yet to come."""
        current = lag <= max(3 * interval, _LEAST_LAG)
        if not self.is_on and not current and (self._live or lag <= BACKLOG_REACH / 1000):
            self._began, self._lag = now, float("inf")
        if current or lag < self._lag - interval / 2:
            self._gained, self._lag = -float("inf") if current else now, lag
        self._live = current or (self._live and self.is_on)

    def review(self, now: float, *, busy: bool) -> None:
        """`busy` is whether more of it is known to be on the way."""
        stopped = now - self._gained > self._grace * (_BUSY if busy else 1)
        if self._began is not None and (stopped or now - self._began > self._longest):
            self._began = None
