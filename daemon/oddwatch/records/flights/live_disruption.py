"""Disruptions on the board: among the flights lately due, as far as they are known, and among those to come."""

from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from oddwatch.alerts.conditions import Condition
from oddwatch.config.records import RecordStream
from oddwatch.model.ending import Ending
from oddwatch.model.finding import WEAK_STRENGTH, Finding, Key, RuleResult
from oddwatch.records.disruption import WARM_RECORDS, DisruptionDetector, Grader, ending_by_share, main_cause
from oddwatch.records.flights.board import Board, Codes
from oddwatch_collectors.records.batch import Rows
from oddwatch_collectors.records.updates import CANCELLED, SCHEDULED
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS, format_duration
from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel

FORESEEN = "foreseen"
FINE, LATE, OVERDUE, FAILED = range(4)
"""How a flight stands, and the columns of a tally."""
Grades = NDArray[np.int8]

_BEHIND = np.array([2 * HOUR_MS, 3 * HOUR_MS, 6 * HOUR_MS])
_SPANS = 3
VIEW = int(_BEHIND[-1])
_AHEAD = np.array([6 * HOUR_MS, DAY_MS, 2 * DAY_MS])
_LEAST_BITS, _LEAST_BITS_AHEAD, _LEAST_Z = 0.7, 0.6, 4.0
_MOST_LATE_BITS, _MOST_FAILED_BITS = 2.5, 3.0
"""So that a few flights at an airport that is never late do not make a disruption."""
_TOLERABLE = 0.15
"""More bad flights than this share are usual only where the good days have them too: storms do not excuse storms."""
_LEAST_FRESH = 2
"""With fewer bad flights in the shortest span, the trouble is over, and starts no alert."""
_PRIOR_FLIGHTS, _PRIOR = 50, np.array([0.08, 0.02])
"""The shares late and cancelled that are taken as usual before an airport has shown its own."""
_COLD = 2.0
"""Until then, the flights lately due need so many times the evidence."""


@kernel
def _grade(
    flights: Rows,
    held: Mask,
    span: tuple[int, int, int],
    bad: tuple[float, float, float],
) -> tuple[Ints, Grades]:
    """The flights due in a span whose grade is known.

    `span` has its ends and the first row to look at; `bad` a sign, a limit, and the last time that is overdue.
    """
    rows, grades, count = np.empty(len(flights), np.int64), np.empty(len(flights), np.int8), 0
    for row in range(span[2], len(flights)):
        time, measure = flights[row]["time"], flights[row]["measure"]
        if not span[0] < time <= span[1]:
            continue
        if flights[row]["status"] == SCHEDULED:
            grade = OVERDUE if held[row] and time <= bad[2] else -1
        elif measure == np.inf:
            grade = FAILED
        else:
            grade = -1 if measure != measure else LATE if bad[0] * measure >= bad[1] else FINE
        if grade >= 0:
            rows[count], grades[count] = row, grade
            count += 1
    return rows[:count], grades[:count]


@kernel
def _spans(flights: Rows, rows: Ints, grades: Grades, now: int, ends: Ints) -> tuple[Grades, Ints, int]:
    """The shortest span that each flight is in, the places of the bad ones, and how many are cancelled ahead.

    One that has left early is as recent as any. One cancelled ahead, or misdated, is in no span.
    """
    spans, bad, count, ahead = np.zeros(len(rows), np.int8), np.empty(len(rows), np.int64), 0, 0
    for index in range(len(rows)):
        bad[count] = index
        count += grades[index] != FINE
        age = now - flights[rows[index]]["time"]
        for end in ends:
            spans[index] += age >= end
        if age < 0 and (grades[index] == FAILED or age < -ends[0]):
            spans[index], ahead = len(ends), ahead + (grades[index] == FAILED)
    return spans, bad[:count], ahead


@kernel
def _tally(entities: Codes, rows: Ints, grades: Grades, spans: Grades, size: int) -> Floats:
    """By entity, span and grade. Each span includes the shorter ones."""
    tally = np.zeros((size, _SPANS, 4))
    for index in range(len(rows)):
        if 0 < entities[rows[index]] < size and spans[index] < _SPANS:
            tally[entities[rows[index]], spans[index], grades[index]] += 1
    for entity in range(size):
        for span in range(1, _SPANS):
            for grade in range(4):
                tally[entity, span, grade] += tally[entity, span - 1, grade]
    return tally


@kernel
def _strengths(tally: Floats, usual: Floats, least_bits: float, least_bad: float) -> tuple[Floats, Ints]:
    """How far each entity's adverse surprisal is above its usual, in thresholds, and the span in which it is most."""
    strengths, best = np.zeros(len(tally)), np.zeros(len(tally), np.int64)
    for entity in range(len(tally)):
        if tally[entity, -1, LATE] + tally[entity, -1, OVERDUE] + tally[entity, -1, FAILED] < WEAK_STRENGTH * least_bad:
            continue
        late, failed, caution = usual[entity, :3]
        late_bits, failed_bits = min(-np.log2(late + failed), _MOST_LATE_BITS), min(-np.log2(failed), _MOST_FAILED_BITS)
        mean = late * late_bits + failed * failed_bits
        deviation = np.sqrt(max(late * late_bits**2 + failed * failed_bits**2 - mean**2, 1))
        for span in range(tally.shape[1]):
            own = tally[entity, span]
            count, delayed = max(own.sum(), 1), own[LATE] + own[OVERDUE]
            excess = (delayed * late_bits + own[FAILED] * failed_bits) / count - mean
            z = excess * np.sqrt(count) / deviation
            strength = min(excess / least_bits, z / _LEAST_Z, (delayed + own[FAILED]) / least_bad) / caution
            if strength > strengths[entity]:
                strengths[entity], best[entity] = strength, span
    return strengths, best


@kernel
def _rows_of(entities: Codes, entity: int, rows: Ints, spans: Grades, span: int) -> Ints:
    own, count = np.empty(len(rows), np.int64), 0
    for index in range(len(rows)):
        own[count] = rows[index]
        count += entities[rows[index]] == entity and spans[index] <= span
    return own[:count]


@kernel
def _sums(numbers: Floats, rows: Ints) -> Floats:
    """Of what is above zero."""
    sums = np.zeros(numbers.shape[1])
    for row in rows:
        for column in range(len(sums)):
            sums[column] += numbers[row, column] if numbers[row, column] > 0 else 0
    return sums


def warm() -> None:
    """The kernels that only a disruption reaches."""
    rows = np.zeros(1, np.int64)
    _rows_of(np.zeros((2, 2), np.int32)[:, 0], 0, rows, np.zeros(1, np.int8), 0)
    _sums(np.zeros((1, 1)), rows)


class LiveDisruptionDetector:
    """A flight's adverse surprisal is that of being at least as bad as it is known to be, among its entity's flights.

    It keeps no state: what is usual is in the watches, which finished flights teach as well.
    """

    def __init__(self, stream: RecordStream, board: Board) -> None:
        self._stream, self._board = stream, board
        self._causes = board.numbered(stream.causes)
        self._usual: dict[str, tuple[object, object, Floats, list[str]]] = {}

    def graded(self, held: Mask, now: int, start: int, end: int) -> tuple[Ints, Grades]:
        stream, board = self._stream, self._board
        sign, limit = 1.0 if stream.worse == "higher" else -1.0, stream.bad_from or 0.0
        overdue = now - limit * MINUTE_MS if stream.measure == "delay" else -np.inf
        span = start, end, board.first_after(start)
        return _grade(board.flights, held, span, (sign, sign * limit, overdue))

    def in_view(self, held: Mask, now: int) -> tuple[Ints, Grades]:
        """The flights that findings rest on."""
        return self.graded(held, now, now - VIEW, now + int(_AHEAD[-1]))

    def judge(
        self, watches: list[DisruptionDetector], held: Mask, now: int, active: Mapping[Key, Condition]
    ) -> list[RuleResult]:
        rows, grades = self.in_view(held, now)
        spans, bad, ahead = _spans(self._board.flights, rows, grades, now, _BEHIND)
        lately, coming, bad_rows, bad_spans = [], [], rows[bad], spans[bad]
        tallies: dict[str, Floats] = {}
        for watch in watches:
            (usual, names), entities = self._usual_of(watch), self._board.column(watch.column)
            tally = _tally(entities, rows, grades, spans, len(usual))
            tallies[watch.column] = tally
            strengths, best = _strengths(tally, usual, _LEAST_BITS, float(self._stream.min_bad))
            for entity in (strengths >= WEAK_STRENGTH).nonzero()[0].tolist():
                name, strength, span = names[entity], float(strengths[entity]), int(best[entity])
                if strength >= 1 and sum(tally[entity, 0, LATE:].tolist()) >= _LEAST_FRESH:
                    own = _rows_of(entities, entity, bad_rows, bad_spans, span)
                    lately.append(self._lately(watch, name, strength, tally[entity, span], usual[entity], span, own))
                elif condition := active.get(("disruption", watch.subject(name), "")):
                    lately.append(replace(condition.finding, strength=WEAK_STRENGTH))
            coming += self._coming(watch, now) if ahead >= WEAK_STRENGTH * self._stream.min_bad else []

        def unrecovered(finding: Finding) -> Ending | None:
            column = finding.labels.get("column", "")
            entity = self._board.names[column].get(finding.entities[0], 0) if column in tallies else 0
            own = tallies[column][entity, -1] if column in tallies and entity < len(tallies[column]) else np.zeros(4)
            return ending_by_share(self._stream, float(own[LATE:].sum()), float(own.sum()))

        disruptions = RuleResult("disruption", lately, lambda _: True, unrecovered=unrecovered)
        return [disruptions, RuleResult(FORESEEN, coming, lambda _: True)]

    def teach(self, watches: list[DisruptionDetector], grader: Grader, held: Mask, now: int, hours: int) -> None:
        """Flights become part of what is usual as they leave the view. One that is still overdue does so as late."""
        flights = self._board.flights
        rows, grades = self.graded(held, now, -(2**62), now - VIEW)
        new = ~flights["learned"][rows]
        if new.any():
            flights["learned"][rows[new]] = True
            step, overdue = self._board.batch(rows[new]), grades[new] == OVERDUE
            step.rows["delay"][overdue] = np.nan
            fine_grades = np.where(overdue, 3, grader.grade(step))
            for watch in watches:
                watch.learn(step, fine_grades, hours)

    def _usual_of(self, watch: DisruptionDetector) -> tuple[Floats, list[str]]:
        """By the board's code: the shares late and failed, by how much to distrust them, and both as observed."""
        known = self._board.names[watch.column]
        cached, stamp = self._usual.get(watch.column), (len(known), watch.lessons)
        if cached is None or cached[0] is not known or cached[1] != stamp:
            names = list(known)[: self._stream.max_entities + 1]
            count, late, failed = watch.counts(names).T
            shares = (np.column_stack((late, failed)) + _PRIOR_FLIGHTS * _PRIOR) / (count + _PRIOR_FLIGHTS)[:, None]
            excused = np.minimum(np.maximum(watch.good_days(names), _TOLERABLE) / shares.sum(axis=1), 1)
            observed = np.column_stack((late, failed)) / np.where(count >= WARM_RECORDS, count, np.nan)[:, None]
            usual = np.column_stack((shares * excused[:, None], np.where(count >= WARM_RECORDS, 1, _COLD), observed))
            cached = self._usual[watch.column] = known, stamp, usual, names
        return cached[2:]

    def _lately(
        self, watch: DisruptionDetector, name: str, strength: float, tally: Floats, usual: Floats, span: int, rows: Ints
    ) -> Finding:
        stream, (fine, late, overdue, failed) = self._stream, tally.tolist()
        count, (usually_late, usually_failed) = fine + late + overdue + failed, _usually(usual)
        waiting = f", {overdue:,.0f} of them yet to leave" * bool(overdue)
        summary = (
            f"of {count:,.0f} {stream.noun} due in the last {format_duration(_BEHIND[span] / 1000)}, "
            f"{failed / count:.0%} were {stream.failed}{usually_failed} and {(late + overdue) / count:.0%} were "
            f"{stream.bad_from:g} {stream.unit} late or more{usually_late}{waiting}"
        )
        critical = failed >= count / 2 and count >= 5 * stream.min_bad
        cause = self._cause(rows, mostly_failed=failed >= late + overdue)
        return watch.finding(name, summary, strength, cause=cause, critical=critical)

    def _coming(self, watch: DisruptionDetector, now: int) -> list[Finding]:
        """A feed may tell of cancellations sooner than of other flights, so there are at least as many as yesterday."""
        board, (usual, names) = self._board, self._usual_of(watch)
        entities, ahead = board.column(watch.column), board.flights["time"] - now - 1
        failed = np.where(board.flights["status"] == CANCELLED, FAILED, FINE).astype(np.int8)
        rows, before = np.flatnonzero(ahead >= 0), np.flatnonzero((ahead < 0) & (ahead >= -DAY_MS))
        spans = np.searchsorted(_AHEAD, np.where(ahead < 0, ahead + DAY_MS, ahead), "right").astype(np.int8)
        tally = _tally(entities, rows, failed[rows], spans[rows], len(usual))
        listed = tally.sum(axis=2)
        yesterday = _tally(entities, before, failed[before], spans[before], len(usual)).sum(axis=2)
        tally[..., FINE] += np.maximum(yesterday * np.ceil(_AHEAD / DAY_MS) - listed, 0)
        strengths, best = _strengths(
            tally, usual * [0, 1, 0, 0, 0] + [0, 0, 1, 0, 0], _LEAST_BITS_AHEAD, float(self._stream.min_bad)
        )
        findings = []
        for entity in np.flatnonzero(strengths >= WEAK_STRENGTH).tolist():
            span = int(best[entity])
            count, cancelled = tally[entity, span].sum(), tally[entity, span, FAILED]
            summary = (
                f"early warning: {cancelled:,.0f} of {'about ' * int(count > listed[entity, span])}{count:,.0f} "
                f"{self._stream.noun} due in the next {_AHEAD[span] // HOUR_MS} h are already cancelled"
                f"{_usually(usual[entity])[1]}"
            )
            cause = self._cause(rows[(entities[rows] == entity) & (failed[rows] == FAILED)], mostly_failed=True)
            findings.append(watch.finding(names[entity], summary, float(strengths[entity]), cause=cause, rule=FORESEEN))
        return findings

    def _cause(self, rows: Ints, *, mostly_failed: bool) -> str | None:
        stream, board = self._stream, self._board
        sums = _sums(board.numbers, rows)[self._causes]
        reason = stream.reason or "reason"
        reasons = np.bincount(board.column(reason)[rows], minlength=1)
        reasons[0] = 0
        return main_cause(stream, sums, reasons.astype(np.float64), board.names[reason], mostly_failed=mostly_failed)


def _usually(usual: Floats) -> list[str]:
    """Nothing is said to be usual for an entity that has not shown it."""
    return [f" (usually {share:.0%})" * (share == share) for share in usual[3:].tolist()]
