"""`StallDetector` tells a flight feed that has stalled from one that is only quiet, as at night.

A stall raises one critical `silent` alert, and no disruption. Flights that were open during a stall are unknown until
they are sent again. If a feed covers one airport and sends only changes, a full stop there looks like a stall.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.finding import STREAM_SUBJECT, Finding
from oddwatch.model.stored import stored
from oddwatch.records.flights.board import Board, Minutes
from oddwatch_collectors.records.updates import SCHEDULED
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS, format_duration

# These limits are judgements. Lower ones report a stall sooner, and take more lulls and real halts for stalls.
_MIN_SILENCE_MS = 15 * MINUTE_MS
_GAP_MULTIPLE = 3
"""A feed may be silent for this many times its normal gap between updates."""
_KEPT_GAPS = 12
_MISSED_FLIGHTS = 5
"""A working feed sends something by the time that this many flights have fallen due."""
_FROZEN_MS = 30 * MINUTE_MS
_FROZEN_FLIGHTS, _FROZEN_AIRPORTS = 20, 5
"""A feed is frozen if nothing has left for `_FROZEN_MS`, though this many flights were due at this many airports."""


class FeedStall(NamedTuple):
    """A `FeedStall` reports that the feed has stalled, with the finding to raise."""

    time: int
    """The silence became a stall at this time, in milliseconds since the epoch."""
    finding: Finding


@stored("freshness", "gaps unbroken_since")
class StallDetector:
    """`StallDetector` judges a feed's silence by its past gaps and by the flights that fell due meanwhile.

    A feed is stalled when it has been silent for three times its normal gap, and for 15 minutes after five flights fell
    due, or one flight for a feed that repeats its board. A night with nothing due is no stall, but after a day no
    flight need have fallen due. The setting `stall_after` gives a fixed time instead. Times are in milliseconds since
    the epoch, and `last` is that of the last update.
    """

    def __init__(self, stream: RecordStream) -> None:
        self._stream = stream
        self.gaps: list[int] = []
        """These are the latest gaps between updates of different ticks, in milliseconds. They reveal a slow poller."""
        self.unbroken_since = -(2**62)
        """A flight that was due and last updated before this time may have left unreported."""

    def stall_time(self, board: Board, last: int) -> int:
        """Return the time at which the feed counts as stalled if no further update comes."""
        expected = min(self._update_expected_by(board, last) + _MIN_SILENCE_MS, last + DAY_MS)
        return max(last + self._allowed_silence(), expected)

    def silence(self, board: Board, last: int, time: int) -> FeedStall:
        """Return the stall for a feed that has sent nothing from `last` until `time`."""
        flights = board.flights
        due = int(((flights["status"] == SCHEDULED) & (flights["time"] > last) & (flights["time"] <= time)).sum())
        flights_word = "flights" if due > 1 else "flight"
        missed = f", in which {due:,} {flights_word} fell due" if due else ""
        return FeedStall(time, self._stall(f"has sent no update for {format_duration((time - last) / 1000)}{missed}"))

    def resume(self, board: Board, last: int, time: int) -> FeedStall | None:
        """Record the gap before an update at `time`, and return the stall that lay in the gap, if any."""
        found = None
        if time - last > self._allowed_silence() and self._update_expected_by(board, last) < time:
            self.unbroken_since = time
            stall = max(self.stall_time(board, last), last + round(1000 * (self._stream.stall_after or 0)))
            found = self.silence(board, last, stall) if stall < time else None
        self.gaps = [*self.gaps[1 - _KEPT_GAPS :], time - last]
        return found

    def frozen(self, board: Board, waits: Callable[[], Minutes], now: int) -> Finding | None:
        """Return a finding if the feed still sends updates but has stopped reporting departures.

        Weather seldom stops many airports at once while no other has a departure. So a real halt at five or more
        airports, with no departure elsewhere, is taken for a stall too.
        """
        flights, last = board.flights, board.last_departure
        if now - last < _FROZEN_MS:
            return None
        origins = board.column("origin")[(flights["time"] > last) & (waits() * MINUTE_MS >= _MIN_SILENCE_MS)]
        if len(origins) < _FROZEN_FLIGHTS or len(np.unique(origins)) < _FROZEN_AIRPORTS:
            return None
        length = format_duration((now - last) / 1000)
        return self._stall(f"has reported no departure at any airport for {length}, though {len(origins):,} were due")

    def _stall(self, what: str) -> Finding:
        summary = f"The feed of the stream {self._stream.name} {what}. Until it is back, no flight counts as overdue."
        return Finding(rule="silent", kind="silent", subject=STREAM_SUBJECT, summary=summary, severity="critical")

    def _allowed_silence(self) -> int:
        """Return the milliseconds for which the feed may be silent. The longest gap may be a night, so is ignored."""
        return max(_GAP_MULTIPLE * sorted(self.gaps)[-2], _MIN_SILENCE_MS) if len(self.gaps) > 1 else HOUR_MS

    def _update_expected_by(self, board: Board, last: int) -> int:
        """Return the time by which a working feed would have sent an update, or a huge time if too few are due.

        No update is expected for the flights of an airport that is polled more slowly than the rest of the feed.
        """
        flights = board.flights
        is_slow = board.reporting.slower_than(self._allowed_silence(), last).take(board.column("origin"))
        coming = (flights["status"] == SCHEDULED) & (flights["time"] > last) & (~is_slow | is_slow.all())
        due = np.sort(flights["time"][coming])
        needed = 1 if (coming & board.is_polled()).any() else _MISSED_FLIGHTS
        return int(due[needed - 1]) if len(due) >= needed else 2**62
