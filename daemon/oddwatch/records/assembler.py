"""Sort records into steps by their own time. None is dropped for being late or early."""

from typing import NamedTuple

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_collectors.batch import lower_median
from oddwatch_collectors.records.batch import RecordBatch, join

_VOTERS = 101
_GAP_STEPS, _FAR_STEPS = 6, 48
_MAX_WAITING = 500_000
_MAX_STEP = 200_000


class RecordStep(NamedTuple):
    batch: RecordBatch
    stray: bool = False
    """Its dates are not believed, so it moves no clock."""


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

    def add(self, batch: RecordBatch, now: int) -> list[RecordStep]:
        if batch.size() == 0:
            return []
        self.waiting.append(batch)
        self.arrivals = np.concatenate((self.arrivals, batch.rows["time"]))[-_VOTERS:]
        size = sum(part.size() for part in self.waiting)
        if size > _MAX_WAITING:
            return self.close_quiet(now, everything=True)
        front = lower_median(self.arrivals) // self._width * self._width
        front = self.closed if now and front > self._latest(now) else max(front, self.closed)
        crowded = size > _MAX_STEP or len(self.waiting) > 256
        return self._close(front, flush=False) if front > self.closed or crowded else []

    def patience(self, now: int) -> float | None:
        if not self.waiting:
            return None
        times = np.concatenate([part.rows["time"] for part in self.waiting])
        end = (int(times.min()) // self._width + 1) * self._width
        return self._grace if times.max() >= self._latest(now) else max(self._grace, (end - now) / 1000)

    def close_quiet(self, now: int, *, everything: bool = False) -> list[RecordStep]:
        if not self.waiting:
            return []
        horizon, present = self._horizon(now), now // self._width * self._width
        steps = self._close(max(horizon if everything else min(present, horizon), self.closed), flush=True)
        for rest in self.abandon():
            times = rest.rows["time"]
            stray = (times >= horizon) & ((times < present) | (times >= self._latest(now)) | everything)
            steps += [RecordStep(rest.take(np.flatnonzero(stray)), stray=True)] if stray.any() else []
            self.waiting += [] if stray.all() else [rest.take(np.flatnonzero(~stray))]
        return steps

    def abandon(self) -> list[RecordBatch]:
        waiting, self.waiting = self.waiting, []
        return waiting

    def _latest(self, now: int) -> int:
        """A record that is dated later is not waited for."""
        return (now // self._width + _FAR_STEPS) * self._width

    def _horizon(self, now: int) -> int:
        """The end of the records whose dates are believed. A few far beyond all others have wrong ones."""
        times = np.sort(np.concatenate([part.rows["time"] for part in self.waiting]))
        believed = self.arrivals[self.arrivals < self._latest(now)]
        if len(believed) == 0:
            return self.closed
        reached = max(lower_median(believed[-9:]), self.closed - 1)
        times = np.append(reached, times[(times > reached) & (times < self._latest(now))])
        usual_gap = max(_GAP_STEPS * self._width, 3 * np.ptp(np.quantile(believed, [0.25, 0.75], method="lower")))
        gaps = np.flatnonzero(np.diff(times) > usual_gap)
        gaps = gaps[len(times) - 1 - gaps < len(believed) / 2]
        return (int(times[gaps[0] if len(gaps) else -1]) // self._width + 1) * self._width

    def _close(self, limit: int, *, flush: bool) -> list[RecordStep]:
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
        parts = np.split(order, np.flatnonzero(np.diff(window[order])) + 1)
        self.waiting = [] if due.all() else [waiting.take(np.flatnonzero(~due))]
        return [RecordStep(waiting.take(rows)) for rows in parts if len(rows)]
