"""`RecordAssembler` sorts finished records into steps by their own times, and drops none for being late or early."""

from typing import NamedTuple

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_collectors.batch import lower_median
from oddwatch_collectors.records.batch import RecordBatch, join

# These values are judgements. Larger samples and gaps resist more wrong dates, and close steps later.
_WATERMARK_RECORDS = 101
"""The watermark is the median time of this many of the latest records."""
_HORIZON_RECORDS = 9
"""Dates are trusted at least as far as the median time of this many of the latest records."""
_GAP_STEPS = 6
_GAP_QUARTILE_RANGES = 3
"""A few records are misdated if they lie beyond a gap of both this many interquartile ranges and `_GAP_STEPS`."""
_FAR_STEPS = 48
"""A record that is dated this far after the daemon's clock is not waited for."""
_MAX_WAITING_RECORDS = 500_000
"""Every window is closed when more records than this are waiting, which bounds memory."""
_CROWDED_RECORDS, _CROWDED_BATCHES = 200_000, 256
"""Beyond either count, waiting batches are joined, and a large number of late records make a step of their own."""


class RecordStep(NamedTuple):
    """A `RecordStep` holds the records that are scored together."""

    batch: RecordBatch
    stray: bool = False
    """This is true if the records' dates are not trusted, so that they must not move the stream's time."""


@stored("record_assembler", "waiting arrivals closed")
class RecordAssembler:
    """`RecordAssembler` closes a window when most recent arrivals lie beyond it, or it is over and the stream is quiet.

    A flight's outcome is known hours after its scheduled time, so late records are normal. They go into the next step
    to close. `step` and `grace` are in seconds, and times are in milliseconds since the epoch.
    """

    def __init__(self, step: float, grace: float, empty: RecordBatch) -> None:
        self._width, self._grace, self._empty = round(step * 1000), grace, empty
        self.waiting: list[RecordBatch] = []
        self.arrivals = np.empty(0, np.int64)
        """These are the times of the latest records to arrive."""
        self.closed = -(2**62)
        """The last window to be closed ended at this time."""

    def add(self, batch: RecordBatch, now: int) -> list[RecordStep]:
        """Add a batch that arrived at `now`, and return the steps that it closes."""
        if batch.size() == 0:
            return []
        self.waiting.append(batch)
        self.arrivals = np.concatenate((self.arrivals, batch.rows["time"]))[-_WATERMARK_RECORDS:]
        size = sum(part.size() for part in self.waiting)
        if size > _MAX_WAITING_RECORDS:
            return self.close_quiet(now, everything=True)
        watermark = lower_median(self.arrivals) // self._width * self._width
        watermark = self.closed if now and watermark > self._too_far_ahead(now) else max(watermark, self.closed)
        crowded = size > _CROWDED_RECORDS or len(self.waiting) > _CROWDED_BATCHES
        return self._close(watermark, flush=False) if watermark > self.closed or crowded else []

    def grace_timeout(self, now: int) -> float | None:
        """Return the seconds without input after which `close_quiet` is due, or None if no record is waiting."""
        if not self.waiting:
            return None
        times = np.concatenate([part.rows["time"] for part in self.waiting])
        end = (int(times.min()) // self._width + 1) * self._width
        return self._grace if times.max() >= self._too_far_ahead(now) else max(self._grace, (end - now) / 1000)

    def close_quiet(self, now: int, *, everything: bool = False) -> list[RecordStep]:
        """Close the windows that are over, or all if `everything` is set, and return their steps.

        Records whose dates are not trusted come last, in stray steps.
        """
        if not self.waiting:
            return []
        horizon = self._horizon(now)
        present = now // self._width * self._width
        steps = self._close(max(horizon if everything else min(present, horizon), self.closed), flush=True)
        for rest in self.abandon():
            times = rest.rows["time"]
            stray = (times >= horizon) & ((times < present) | (times >= self._too_far_ahead(now)) | everything)
            if stray.any():
                steps.append(RecordStep(rest.take(np.flatnonzero(stray)), stray=True))
            if not stray.all():
                self.waiting.append(rest.take(np.flatnonzero(~stray)))
        return steps

    def abandon(self) -> list[RecordBatch]:
        """Remove and return all waiting records."""
        waiting, self.waiting = self.waiting, []
        return waiting

    def _too_far_ahead(self, now: int) -> int:
        """Return the time from which a record is too far ahead to be waited for."""
        return (now // self._width + _FAR_STEPS) * self._width

    def _horizon(self, now: int) -> int:
        """Return the end of the last window whose dates are trusted. A few records far beyond the rest are misdated."""
        times = np.sort(np.concatenate([part.rows["time"] for part in self.waiting]))
        trusted = self.arrivals[self.arrivals < self._too_far_ahead(now)]
        if len(trusted) == 0:
            return self.closed
        reached = max(lower_median(trusted[-_HORIZON_RECORDS:]), self.closed - 1)
        times = np.append(reached, times[(times > reached) & (times < self._too_far_ahead(now))])
        quartile_range = np.ptp(np.quantile(trusted, [0.25, 0.75], method="lower"))
        max_gap = max(_GAP_STEPS * self._width, _GAP_QUARTILE_RANGES * quartile_range)
        gaps = np.flatnonzero(np.diff(times) > max_gap)
        gaps = gaps[len(times) - 1 - gaps < len(trusted) / 2]
        return (int(times[gaps[0] if len(gaps) else -1]) // self._width + 1) * self._width

    def _close(self, limit: int, *, flush: bool) -> list[RecordStep]:
        """Close the windows before `limit`, and return their steps. With `flush`, late records alone make a step."""
        waiting = join(self.waiting, self._empty)
        times = waiting.rows["time"]
        window = np.maximum(times, self.closed) // self._width
        due = (times < limit) & (window * self._width < limit)
        late = times < self.closed
        if not due.any() and (flush or late.sum() > _CROWDED_RECORDS / 2):
            due = late
        elif due.any():
            # Late records join the first step that has any of its own.
            on_time = window[due & ~late]
            window[late] = on_time.min() if len(on_time) else window[late]
            self.closed = max(self.closed, (int(times[due].max()) // self._width + 1) * self._width)
        order = np.flatnonzero(due)[np.argsort(window[due], kind="stable")]
        parts = np.split(order, np.flatnonzero(np.diff(window[order])) + 1)
        self.waiting = [] if due.all() else [waiting.take(np.flatnonzero(~due))]
        return [RecordStep(waiting.take(rows)) for rows in parts if len(rows)]
