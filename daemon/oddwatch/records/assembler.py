"""Sort records into steps by their own time. None is dropped for being late."""

from collections import Counter

import numpy as np

from oddwatch.terms.stored import stored
from oddwatch_collectors.records.batch import RecordBatch, join

_VOTERS = 101
_FAR_STEPS = 48
_MAX_WAITING = 500_000
_MAX_STEP = 200_000


@stored("record_assembler", "waiting arrivals closed")
class RecordAssembler:
    """A window closes when most recent arrivals lie beyond it, or when it is over and the stream is quiet.

    A flight's outcome is known hours after its scheduled time, so late records are usual. They go into
    the next step to close.
    """

    def __init__(self, step: float, grace: float, empty: RecordBatch) -> None:
        self._width, self._grace, self._empty = round(step * 1000), grace, empty
        self.waiting: list[RecordBatch] = []
        self.arrivals = np.empty(0, np.int64)
        """The times of the latest records to arrive."""
        self.closed = -(2**62)
        """The end of the last window closed."""
        self._dropped: Counter[str] = Counter()

    def take_dropped(self) -> Counter[str]:
        dropped, self._dropped = self._dropped, Counter()
        return dropped

    def add(self, batch: RecordBatch) -> list[RecordBatch]:
        if batch.size() == 0:
            return []
        self.waiting.append(batch)
        self.arrivals = np.concatenate((self.arrivals, batch.rows["time"]))[-_VOTERS:]
        front = int(np.sort(self.arrivals)[(len(self.arrivals) - 1) // 2]) // self._width * self._width
        crowded = sum(part.size() for part in self.waiting) > _MAX_STEP or len(self.waiting) > 256
        return self._close(max(front, self.closed), flush=False) if front > self.closed or crowded else []

    def patience(self, now: int) -> float | None:
        earliest = min((int(part.rows["time"].min()) for part in self.waiting), default=None)
        if earliest is None or earliest >= self._horizon():
            return None
        end = (earliest // self._width + 1) * self._width
        return max(self._grace, (end - now) / 1000)

    def close_quiet(self, now: int) -> list[RecordBatch]:
        return self._close(max(min(now // self._width * self._width, self._horizon()), self.closed), flush=True)

    def abandon(self) -> list[RecordBatch]:
        waiting, self.waiting = self.waiting, []
        return waiting

    def _horizon(self) -> int:
        """A lone record far beyond the others has a wrong date, and closes nothing."""
        latest = np.sort(self.arrivals[-9:])
        return (int(latest[(len(latest) - 1) // 2]) // self._width + _FAR_STEPS) * self._width

    def _close(self, limit: int, *, flush: bool) -> list[RecordBatch]:
        waiting = join(self.waiting, self._empty)
        times = waiting.rows["time"]
        window = np.maximum(times, self.closed) // self._width
        due = (times < limit) & (window * self._width < limit)
        late = times < self.closed
        if not due.any() and (flush or late.sum() > _MAX_STEP / 2):
            due = late
        elif due.any():
            # Late records join the first step that has any of its own.
            own = window[due & ~late]
            window[late] = own.min() if len(own) else window[late]
            self.closed = max(self.closed, (int(times[due].max()) // self._width + 1) * self._width)
        order = np.flatnonzero(due)[np.argsort(window[due], kind="stable")]
        steps = [
            waiting.take(rows) for rows in np.split(order, np.flatnonzero(np.diff(window[order])) + 1) if len(rows)
        ]
        rest = np.flatnonzero(~due)
        if len(rest) > _MAX_WAITING:
            self._dropped["ahead"] += len(rest) - _MAX_WAITING // 2
            rest = np.sort(rest[np.argsort(times[rest], kind="stable")[: _MAX_WAITING // 2]])
        self.waiting = [waiting.take(rest)] if len(rest) else []
        return steps
