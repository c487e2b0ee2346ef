"""This module defines the grades of a record's outcome, and `Grader`, which gives them to finished records."""

import numpy as np
from numpy.typing import NDArray

from oddwatch.config.records import RecordStream
from oddwatch.model.stored import stored
from oddwatch_collectors.records.batch import RecordBatch

FINE, UNKNOWN, LATE, OVERDUE, FAILED = range(5)
"""These are the grades, and those from `LATE` on are bad.

A late record has a bad measure, and a failed flight is cancelled. Only a live feed has overdue flights, which are late
and have not left, and unknown flights, which are past their time and of which there is no current news.
"""
GRADE_COUNT = 5
UNGRADED = -1
"""A record with this grade counts nowhere."""
Grades = NDArray[np.int8]

# These values are judgements.
_BAD_QUANTILE = 0.9
_MAX_SAMPLE_RECORDS, _FULL_SAMPLE_RECORDS, _SAMPLED_STEP_RECORDS = 5000, 2000, 8
"""Once the grader's sample is full, it takes only a few records of each step, so that a disruption is not the norm."""


@stored("grader", "sample")
class Grader:
    """`Grader` grades finished records as fine, late or failed."""

    def __init__(self, stream: RecordStream) -> None:
        self._stream = stream
        self._sign = 1 if stream.worse == "higher" else -1
        self.sample = np.empty(0)
        """These are recent measures from the whole stream, signed so that higher is worse."""

    def grade(self, step: RecordBatch) -> Grades:
        """Return each record's grade. A record that neither failed nor has its measure is `UNGRADED`."""
        stream = self._stream
        grades = np.full(step.size(), FINE, np.int8)
        if stream.measure:
            values = self._sign * step.rows[stream.measure]
            if stream.bad_from is None:
                known = values[~np.isnan(values)]
                stride = 1 + len(known) // _SAMPLED_STEP_RECORDS if len(self.sample) > _FULL_SAMPLE_RECORDS else 1
                self.sample = np.concatenate((self.sample, known[::stride]))[-_MAX_SAMPLE_RECORDS:]
            limit, is_included = self._limit()
            grades[values >= limit if is_included else values > limit] = LATE
            grades[np.isnan(values)] = UNGRADED
        if stream.failed:
            grades[step.rows[stream.failed] > 0] = FAILED
        return grades

    def late_phrase(self) -> str:
        """Return what is now true of late records, such as `were 45 min late or more`, or "" without a measure."""
        stream = self._stream
        if not stream.measure:
            return ""
        limit, is_included = self._limit()
        amount = f"{self._sign * limit + 0.0:,g} {stream.unit}".strip()
        more = "more" if self._sign > 0 else "less"
        if stream.preset and stream.measure == "delay" and is_included:
            return f"were {amount} late or {more}"
        return f"had {stream.measure} of " + (f"{amount} or {more}" if is_included else f"{more} than {amount}")

    def _limit(self) -> tuple[float, bool]:
        """Return the signed measure at which records become late, and whether that measure itself is late.

        Without `bad_from`, the worst tenth of the sample is late. A limit that is the typical measure is not included.
        """
        if self._stream.bad_from is not None:
            return self._sign * self._stream.bad_from, self._stream.bad_from != 0
        middle, limit = np.quantile(self.sample, [0.5, _BAD_QUANTILE]).tolist() if len(self.sample) else (0, 0)
        return limit, limit > middle
