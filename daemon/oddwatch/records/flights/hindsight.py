"""`Hindsight` finds the disruptions that a slowly polled feed tells of only afterwards, as in the next day's board.

It applies the statistic of disruptions to the spans that end at each whole hour of the board's past.
"""

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.finding import Finding
from oddwatch.records import statistic
from oddwatch.records.flights.board import Board
from oddwatch.records.flights.feed import KEPT_MS
from oddwatch.records.flights.grading import SPAN_HOURS
from oddwatch.records.flights.reporting import NEVER
from oddwatch.records.flights.watched import WatchedColumn
from oddwatch.records.grades import LATE, OVERDUE, Grades
from oddwatch_collectors.records.updates import SCHEDULED
from oddwatch_collectors.times import HOUR_MS, MINUTE_MS, SECOND_MS
from oddwatch_scoring.arrays import Floats, Ints, Mask

_HOURS = KEPT_MS // HOUR_MS


class Hindsight:
    """`Hindsight` holds the graded flights of one moment, at which the airports in `catching_up` have broken a silence.

    A span counts only if most of its bad flights are news, so that no disruption is told twice.
    """

    def __init__(
        self, stream: RecordStream, board: Board, flights: tuple[Ints, Grades], catching_up: Mask, now: int
    ) -> None:
        self._stream, self._end = stream, now // HOUR_MS * HOUR_MS
        past = board.flights["time"][flights[0]] <= self._end
        self._rows, self._grades = flights[0][past], flights[1][past]
        own, origins = board.flights[self._rows], board.column("origin")[self._rows]
        self._hours = np.minimum((self._end - own["time"]) // HOUR_MS, _HOURS).astype(np.int8)
        airports = board.reporting.airports[origins]
        # Where an airport gets boards, a flight that has since finished was known only up to its last open listing.
        by_listing = (board.reporting.watermarks(now) == NEVER)[origins] & (own["status"] != SCHEDULED)
        last_open = np.where(by_listing, own["ended"] - SECOND_MS * own["period"].astype(np.int64), now)
        was_not_late = own["time"] + (stream.bad_from or 0) * MINUTE_MS > np.minimum(last_open, airports["silent_from"])
        was_open = (self._grades == OVERDUE) | (own["ended"] >= airports["silent_until"])
        self._news = np.flatnonzero(catching_up[origins] & (self._grades >= LATE) & was_not_late & was_open)

    def findings(self, watched: WatchedColumn, late_phrase: str) -> list[Finding]:
        """Return a finding for each entity of a column that was disrupted, with the span in which that is clearest."""
        rows, grades, hours, news = self._rows, self._grades, self._hours, self._news
        all_news = watched.count(rows[news], grades[news], hours[news], _HOURS)
        all_counts, findings = watched.count(rows, grades, hours, _HOURS), []
        for entity in np.flatnonzero(2 * all_news[:, -1].sum(axis=1) >= self._stream.min_bad).tolist():
            counts = _by_end_and_span(all_counts[entity])
            counts[2 * _by_end_and_span(all_news[entity]).sum(axis=2) < counts[..., LATE:].sum(axis=2)] = 0
            # Each span is judged alone, since the longer spans with the same end may have been left out.
            counts, same = counts.reshape(-1, 1, counts.shape[2]), np.full(counts[..., 0].size, entity)
            strengths, _ = statistic.strengths(
                counts, watched.usual.expected[same], watched.evidence[same], self._stream.min_bad
            )
            if strengths[best := int(strengths.argmax())] >= 1:
                hours_ago, span = divmod(best, len(SPAN_HOURS))
                end = self._end - hours_ago * HOUR_MS
                start = end - int(SPAN_HOURS[span]) * HOUR_MS
                tally = watched.tally(entity, start, end, counts[best, 0], rows[grades >= LATE])
                name = watched.names[entity]
                findings.append(watched.findings.disruption(name, float(strengths[best]), tally, late_phrase))
        return findings


def _by_end_and_span(within_hours: Floats) -> Floats:
    """Return counts by the hours since a span's end, span and grade, given those within each number of hours."""
    running = np.vstack((np.zeros(within_hours.shape[1]), within_hours))
    ends = np.arange(_HOURS)[:, None]
    counts: Floats = running[np.minimum(ends + SPAN_HOURS, _HOURS)] - running[ends]
    return counts
