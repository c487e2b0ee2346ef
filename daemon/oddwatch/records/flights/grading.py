"""This module grades the flights on a live board by what is known of them."""

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.records.flights.board import Board, Minutes
from oddwatch.records.grades import FAILED, FINE, LATE, OVERDUE, UNGRADED, UNKNOWN, Grades
from oddwatch.records.statistic import SPANS
from oddwatch_collectors.records.batch import Rows
from oddwatch_collectors.records.updates import SCHEDULED
from oddwatch_collectors.times import MINUTE_MS
from oddwatch_scoring.arrays import Ints, Mask, kernel

SPAN_HOURS = np.array(SPANS[1:])
"""A board is judged over these spans. An hour is not judged alone, since few of its flights can be late yet."""
_FRESH_MINUTES = 15
"""News that a flight is waiting is current for this long. The value is a judgement."""


@kernel
def _grade(
    flights: Rows, waits: Minutes, span: tuple[int, int, int, int], bad: tuple[float, float, bool]
) -> tuple[Ints, Grades]:
    start, end, first_row, now = span
    sign, late_from, by_delay = bad
    rows, grades = np.empty(len(flights), np.int64), np.empty(len(flights), np.int8)
    count = 0
    for row in range(first_row, len(flights)):
        time, measure = flights[row]["time"], flights[row]["measure"]
        if not start < time <= end:
            continue
        grade = UNGRADED
        if flights[row]["status"] == SCHEDULED:
            wait = waits[row] if waits[row] > 0 else 0.0
            if by_delay and waits[row] >= late_from:
                grade = OVERDUE
            elif by_delay and now - time > (wait + _FRESH_MINUTES) * MINUTE_MS:
                grade = UNKNOWN
        elif measure == np.inf:
            grade = FAILED
        elif not np.isnan(measure):
            grade = LATE if sign * measure >= sign * late_from else FINE
        elif by_delay:
            grade = UNKNOWN
        if grade != UNGRADED:
            rows[count], grades[count] = row, grade
            count += 1
    return rows[:count], grades[:count]


def graded(stream: RecordStream, board: Board, waits: Minutes, now: int, start: int, end: int) -> tuple[Ints, Grades]:
    """Return the rows and grades of the flights that are due after `start` and up to `end`.

    An open flight is overdue if `waits` shows it to be late, and unknown if it is past its time and there is no current
    news of it. Any other open flight is left out. Unknown flights are counted, since otherwise the few cancellations
    that a board announces would seem to be all of its flights.
    """
    bad = 1.0 if stream.worse == "higher" else -1.0, float(stream.bad_from or 0), stream.measure == "delay"
    return _grade(board.flights, waits, (start, end, board.first_after(start), now), bad)


def representative(board: Board, rows: Ints, grades: Grades) -> Mask:
    """Return which of the graded flights may be learned from, as a fair sample of their carrier at their airport.

    They are those that are known, unless most of that carrier's flights from that airport are unknown.
    """
    known: Mask = grades != UNKNOWN
    origins = board.column("origin")[rows]
    doubtful = np.flatnonzero(np.isin(origins, origins[~known]))
    pairs = origins[doubtful].astype(np.int64) << 32 | board.column("carrier")[rows[doubtful]]
    _, pair, sizes = np.unique(pairs, return_inverse=True, return_counts=True)
    known[doubtful] &= (2 * np.bincount(pair, known[doubtful]) >= sizes)[pair]
    return known
