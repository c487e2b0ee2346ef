"""This module finds disrupted airports and carriers on the board of a live feed, before their flights have finished.

The rule `disruption` applies the statistic of `records.statistic` to the flights that were due in the last hours. It
has blind spots of its own. Where a feed sends only changes, an airport whose departures stop being reported looks like
one where nothing leaves. Unknown flights count as not bad, so they may hide a disruption among the others.
"""

from collections.abc import Callable, Iterator

import numpy as np

from oddwatch.alerts.conditions import Conditions
from oddwatch.config.records import RecordStream
from oddwatch.model.clock import JITTER_FRACTION
from oddwatch.model.ending import RECOVERED, Ending
from oddwatch.model.finding import WEAK_STRENGTH, Finding, RuleResult
from oddwatch.records import statistic
from oddwatch.records.disruption import DisruptionDetector
from oddwatch.records.findings import DISRUPTION, FORESEEN
from oddwatch.records.flights.early_warning import FORESEEN_SPAN_MS, early_warnings
from oddwatch.records.flights.feed import KEPT_MS, FlightUpdateFeed
from oddwatch.records.flights.grading import SPAN_HOURS, graded, representative
from oddwatch.records.flights.hindsight import Hindsight
from oddwatch.records.flights.watched import WatchedColumn
from oddwatch.records.grades import FAILED, GRADE_COUNT, LATE, Grader, Grades
from oddwatch_collectors.records.batch import Rows
from oddwatch_collectors.times import HOUR_MS, SECOND_MS
from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel

_SPANS_MS = SPAN_HOURS * HOUR_MS
JUDGED_SPAN_MS = int(_SPANS_MS[-1])
"""A flight is judged for this many milliseconds after it was due, and is then added to the baselines."""
_EndingBy = Callable[[RecordStream, Floats], Ending | None]


@kernel
def _spans(flights: Rows, rows: Ints, grades: Grades, now: int, ends: Ints) -> tuple[Grades, Ints, int]:
    """Return each flight's shortest span, the rows of the bad flights, and the count of future cancellations.

    A flight that has left early is in the shortest span. A flight that is cancelled ahead or misdated is in no span.
    """
    spans, bad = np.zeros(len(rows), np.int8), np.empty(len(rows), np.int64)
    count = ahead = 0
    for index in range(len(rows)):
        bad[count] = rows[index]
        count += grades[index] >= LATE
        age = now - flights[rows[index]]["time"]
        for end in ends:
            spans[index] += age >= end
        if age < 0 and (grades[index] == FAILED or age < -ends[0]):
            spans[index] = len(ends)
            ahead += grades[index] == FAILED
    return spans, bad[:count], ahead


class LiveDisruptionDetector:
    """`LiveDisruptionDetector` compares each entity's flights on the board with the entity's baseline.

    The class has no stored state: the baselines are those of the `DisruptionDetector`s, which finished flights share.
    """

    def __init__(self, stream: RecordStream, feed: FlightUpdateFeed) -> None:
        self._stream, self._feed = stream, feed
        self._least_margin = min([1, *(table.margin for table in stream.rule)])
        self._late_phrase = Grader(stream).late_phrase()
        self._watched: dict[str, WatchedColumn] = {}

    def in_view(self) -> tuple[Ints, Grades]:
        """Return the rows and grades of the flights on which findings now rest.

        They are due from six hours ago to two days ahead. After an airport's long silence, earlier ones count too.
        """
        return self._in_view(self._catching_up())

    def judge(self, detectors: list[DisruptionDetector], conditions: Conditions) -> list[RuleResult]:
        """Return the results of the rules `disruption` and `foreseen` at the feed's time.

        Evidence that is too weak or too old to start a disruption still keeps one of the `conditions` firing.
        """
        stream, board, now = self._stream, self._feed.board, self._feed.time or 0
        catching_up = self._catching_up()
        rows, grades = self._in_view(catching_up)
        spans, bad_rows, ahead = _spans(board.flights, rows, grades, now, _SPANS_MS)
        hindsight = None if catching_up is None else Hindsight(stream, board, (rows, grades), catching_up, now)
        found: dict[str, Finding] = {}
        coming: list[Finding] = []
        counts: dict[str, Floats] = {}
        for detector in detectors:
            watched = self._watched_column(detector)
            counts[detector.column] = watched.count(rows, grades, spans, len(_SPANS_MS))
            earlier = hindsight.findings(watched, self._late_phrase) if hindsight else []
            for finding in (*earlier, *self._recent(watched, counts[detector.column], bad_rows, conditions)):
                if finding.strength >= 1 or finding.subject not in found:
                    found[finding.subject] = finding
            if ahead >= WEAK_STRENGTH * stream.min_bad * self._least_margin:
                coming += early_warnings(stream, board, watched, now)

        def recent_flights(finding: Finding) -> Floats:
            column = finding.labels.get("column", "")
            if column in counts and (entity := board.names[column].get(finding.entities[0], 0)) < len(counts[column]):
                own: Floats = counts[column][entity]
                return own
            return np.zeros((len(_SPANS_MS), GRADE_COUNT))

        def result(rule: str, findings: list[Finding], ending: _EndingBy) -> RuleResult:
            return RuleResult(
                rule, findings, lambda _: True, unrecovered=lambda old: ending(stream, recent_flights(old))
            )

        results = [
            result(DISRUPTION, list(found.values()), statistic.unrecovered_ending),
            result(FORESEEN, coming, statistic.unknown_ending),
        ]
        _end_lapsed(conditions, results, now)
        return results

    def update_baseline(self, detectors: list[DisruptionDetector], hours: int) -> None:
        """Add the flights that were due over six hours ago to the baselines, which age by `hours`.

        Each flight is added once. A flight that is still overdue is added as late, and an unknown one waits for news.
        """
        board, now = self._feed.board, self._feed.time or 0
        rows, grades = graded(self._stream, board, self._feed.waits(), now, -(2**62), now - JUDGED_SPAN_MS)
        new = ~board.flights["learned"][rows] & representative(board, rows, grades)
        if new.any():
            board.flights["learned"][rows[new]] = True
            step = board.batch(rows[new])
            for detector in detectors:
                detector.baselines.learn(step, grades[new], hours)

    def _catching_up(self) -> Mask | None:
        """Return which airports have just broken a long silence, or None if none has."""
        airports = self._feed.board.reporting.catching_up(self._feed.time or 0, self._stream.min_bad)
        return airports if np.count_nonzero(airports) else None

    def _in_view(self, catching_up: Mask | None) -> tuple[Ints, Grades]:
        feed, now = self._feed, self._feed.time or 0
        span = JUDGED_SPAN_MS if catching_up is None else KEPT_MS
        return graded(self._stream, feed.board, feed.waits(span), now, now - span, now + FORESEEN_SPAN_MS)

    def _watched_column(self, detector: DisruptionDetector) -> WatchedColumn:
        watched = self._watched.get(detector.column)
        if watched is None or not watched.is_current():
            watched = self._watched[detector.column] = WatchedColumn(self._stream, self._feed.board, detector)
        return watched

    def _recent(
        self, watched: WatchedColumn, counts: Floats, bad_rows: Ints, conditions: Conditions
    ) -> Iterator[Finding]:
        """Yield the findings of one column for the spans that end now."""
        now = self._feed.time or 0
        strengths, best = statistic.strengths(counts, watched.usual.expected, watched.evidence, self._stream.min_bad)
        for entity in (strengths >= WEAK_STRENGTH).nonzero()[0].tolist():
            name, strength, span = watched.names[entity], float(strengths[entity]), best[entity]
            if strength >= 1 and statistic.is_going_on(counts[entity]):
                tally = watched.tally(entity, now - int(_SPANS_MS[span]), now, counts[entity, span], bad_rows)
                yield watched.findings.disruption(name, strength, tally, self._late_phrase)
            elif (DISRUPTION, watched.findings.subject(name), "") in conditions.active:
                yield watched.findings.weak(name)


def _end_lapsed(conditions: Conditions, results: list[RuleResult], now: int) -> None:
    """End the conditions that the results do not repeat, and that were last reported a whole judged span ago.

    An alert otherwise ends after several clear judgements, which a feed that is polled once a day takes days to give.
    """
    clock = conditions.clock
    seconds = clock.observed_seconds + (now - (clock.time or now)) / SECOND_MS
    lapsed_before = seconds - JITTER_FRACTION * JUDGED_SPAN_MS / SECOND_MS
    for key in [key for key, condition in conditions.active.items() if condition.seen <= lapsed_before]:
        for result in results:
            if result.rule == key[0] and all(finding.key != key for finding in result.findings):
                conditions.end(key, result.unrecovered(conditions.active[key].finding) or RECOVERED)
