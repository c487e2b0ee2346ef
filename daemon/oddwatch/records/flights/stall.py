"""Whether a feed's silence is that of a quiet night, or a stall."""

from typing import NamedTuple

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.finding import STREAM_SUBJECT, Finding
from oddwatch.model.stored import stored
from oddwatch.records.flights.board import Board
from oddwatch_collectors.records.updates import SCHEDULED
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS, format_duration
from oddwatch_scoring.arrays import Mask

_LEAST_SILENCE = 15 * MINUTE_MS
_MISSED = 5
"""So many flights do not all fall due with nothing to be said of any."""
_GAPS = 12
_NO_DEPARTURES, _STUCK_FLIGHTS, _STUCK_AIRPORTS = 30 * MINUTE_MS, 20, 5


class FeedStall(NamedTuple):
    time: int
    """When it was a stall."""
    finding: Finding


@stored("freshness", "gaps unbroken_since")
class StallDetector:
    def __init__(self, stream: RecordStream) -> None:
        self._stream = stream
        self.gaps: list[int] = []
        """The latest between updates of different ticks, by which a slow poller is known."""
        self.unbroken_since = -(2**62)
        """A flight that was last spoken of before this may have left unseen."""

    def stall_time(self, board: Board, last: int) -> int:
        """When the feed is stalled, if nothing follows its last update."""
        return min(max(last + self._usual_silence(), self._missed_by(board, last) + _LEAST_SILENCE), last + DAY_MS)

    def silence(self, board: Board, last: int, time: int) -> FeedStall:
        flights = board.flights
        due = int(((flights["status"] == SCHEDULED) & (flights["time"] > last) & (flights["time"] <= time)).sum())
        missed = f", in which {due:,} flight{'s' * (due > 1)} fell due" * bool(due)
        return FeedStall(time, self._stall(f"has sent no update for {format_duration((time - last) / 1000)}{missed}"))

    def resume(self, board: Board, last: int, time: int) -> FeedStall | None:
        """Note an update after the last, and return the stall that lay between them."""
        found = None
        if time - last > self._usual_silence() and self._missed_by(board, last) < time:
            self.unbroken_since = time
            stall = max(self.stall_time(board, last), last + round(1000 * (self._stream.stall_after or 0)))
            found = self.silence(board, last, stall) if stall < time else None
        self.gaps = [*self.gaps[1 - _GAPS :], time - last]
        return found

    def frozen(self, board: Board, held: Mask, now: int) -> Finding | None:
        """Flights that stop leaving at many airports at once, and leave at none, tell of the feed, not of weather."""
        flights, last = board.flights, board.last_departure
        if now - last < _NO_DEPARTURES:
            return None
        missed = (flights["status"] == SCHEDULED) & (flights["time"] > last) & (flights["time"] <= now - _LEAST_SILENCE)
        origins = board.column("origin")[missed & held]
        if len(origins) < _STUCK_FLIGHTS or len(np.unique(origins)) < _STUCK_AIRPORTS:
            return None
        length = format_duration((now - last) / 1000)
        return self._stall(f"has reported no departure at any airport for {length}, though {len(origins):,} were due")

    def _stall(self, what: str) -> Finding:
        summary = f"The feed of the stream {self._stream.name} {what}. Until it is back, no flight counts as overdue."
        return Finding(rule="silent", kind="silent", subject=STREAM_SUBJECT, summary=summary, severity="critical")

    def _usual_silence(self) -> int:
        """The longest gap is left out, as it may be a night or a stall."""
        return max(3 * sorted(self.gaps)[-2], _LEAST_SILENCE) if len(self.gaps) > 1 else HOUR_MS

    @staticmethod
    def _missed_by(board: Board, last: int) -> int:
        """When a working feed would have had something to say. A poller has as soon as one flight is due."""
        flights = board.flights
        coming = (flights["status"] == SCHEDULED) & (flights["time"] > last)
        due = np.sort(flights["time"][coming])
        needed = 1 if (coming & board.is_polled()).any() else _MISSED
        return int(due[needed - 1]) if len(due) >= needed else 2**62
