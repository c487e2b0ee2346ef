"""`DisruptionDetector` finds an entity, such as an airport, whose finished records are far worse than its baseline.

Flights that have not finished are judged in `flights.live_disruption`, by the same statistic and baselines.
"""

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.ending import Ending
from oddwatch.model.finding import WEAK_STRENGTH, Finding, RuleResult
from oddwatch.model.stored import stored
from oddwatch.records import statistic
from oddwatch.records.baselines import EntityBaselines, numbered
from oddwatch.records.findings import DISRUPTION, Causes, DisruptionFindings, Tally
from oddwatch.records.grades import FAILED, GRADE_COUNT, Grades
from oddwatch_collectors.batch import Names
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_collectors.times import SECOND_MS
from oddwatch_scoring.arrays import Floats, Ints

_RECENT_STEPS = statistic.SPANS[-1]
_MAX_RECENT_BATCHES = 50 * _RECENT_STEPS
"""Late records can make many batches within one step's time, so their number is bounded too."""
_MAX_REASONS = 8


@stored(
    "watch",
    "column baselines reasons recent",
    version=2,
    make=lambda fields, owner: owner.new_detector(fields["column"]),
)
class DisruptionDetector:
    """`DisruptionDetector` judges each value of one column, such as each origin, over the last few steps.

    A step joins the baselines once it is too old to be judged.
    """

    def __init__(self, stream: RecordStream, column: str) -> None:
        self._stream, self.column = stream, column
        self._step_ms = round(stream.step * SECOND_MS)
        self._findings = DisruptionFindings(stream, column)
        self.baselines = EntityBaselines(stream, column)
        self.reasons = Names()
        self.recent: list[tuple[int, Ints, Floats]] = []
        """Each recent step has its number, the numbers of its entities, and a row of totals for each of those.

        The totals are the records of each grade, the sum of each cause, and the failures for each reason.
        """

    @property
    def findings(self) -> DisruptionFindings:
        return self._findings

    @property
    def entities(self) -> Names:
        return self.baselines.entities

    def subject(self, name: str) -> str:
        return self._findings.subject(name)

    def judge(self, time: int, step: RecordBatch, grades: Grades, late_phrase: str) -> RuleResult:
        """Return the rule's result for a step of graded records. Only an entity in this step can recover."""
        number = time // self._step_ms
        entities, totals = self._totals(step, grades)
        while self.recent and (self.recent[0][0] <= number - _RECENT_STEPS or len(self.recent) > _MAX_RECENT_BATCHES):
            _, old_entities, old = self.recent.pop(0)
            self.baselines.add(old_entities, old[:, :GRADE_COUNT], 1)
        self.recent.append((number, entities, totals))

        spans = self._by_span(number, entities)
        counts = np.ascontiguousarray(spans[..., :GRADE_COUNT])
        names = list(map(list(self.entities).__getitem__, entities.tolist()))
        usual = self.baselines.usual(names)
        evidence = usual.evidence * self._findings.margins(DISRUPTION, names)
        strengths, best = statistic.strengths(counts, usual.expected, evidence, self._stream.min_bad)
        findings, end = [], (number + 1) * self._step_ms
        for row in np.flatnonzero(strengths >= WEAK_STRENGTH).tolist():
            if strengths[row] >= 1 and statistic.is_going_on(counts[row]):
                own = spans[row, best[row]]
                causes = Causes(own[GRADE_COUNT:-_MAX_REASONS], own[-_MAX_REASONS:], self.reasons)
                start = end - statistic.SPANS[best[row]] * self._step_ms
                tally = Tally(start, end, own[:GRADE_COUNT], usual.observed[row], causes)
                findings.append(self._findings.disruption(names[row], float(strengths[row]), tally, late_phrase))
            else:
                findings.append(self._findings.weak(names[row]))
        row_of = {name: row for row, name in enumerate(names)}

        def is_clear(finding: Finding) -> bool:
            return finding.entities[0] in row_of and finding.subject == self.subject(finding.entities[0])

        def unrecovered(finding: Finding) -> Ending | None:
            return statistic.unrecovered_ending(self._stream, counts[row_of[finding.entities[0]]])

        return RuleResult(DISRUPTION, findings, is_clear, unrecovered=unrecovered)

    def _totals(self, step: RecordBatch, grades: Grades) -> tuple[Ints, Floats]:
        """Return the numbers of a step's entities, and a row of totals for each, as in `recent`."""
        stream = self._stream
        entities, counts, rows = self.baselines.count(step, grades)
        sums, failures = np.zeros((len(entities), len(stream.causes))), np.zeros((len(entities), _MAX_REASONS))
        for index, cause in enumerate(stream.causes):
            given = np.flatnonzero((rows >= 0) & np.isfinite(step.rows[cause]))
            sums[:, index] = np.bincount(rows[given], step.rows[cause][given], len(entities))
        if stream.reason and (failed := (rows >= 0) & (grades == FAILED)).any():
            reasons = numbered(self.reasons, step, stream.reason, _MAX_REASONS)
            failed &= reasons >= 0
            np.add.at(failures, (rows[failed], reasons[failed]), 1)
        return entities, np.hstack((counts, sums, failures))

    def _by_span(self, number: int, entities: Ints) -> Floats:
        """Return the totals of these entities by entity and span, where the spans end with the step `number`."""
        # Other entities go to a spare row.
        spans = np.zeros((len(entities) + 1, len(statistic.SPANS), self.recent[-1][2].shape[1]))
        rows = np.full(len(self.entities), -1)
        rows[entities] = np.arange(len(entities))
        for their_number, their_entities, totals in self.recent:
            shortest = sum(number - their_number >= steps for steps in statistic.SPANS[:-1])
            spans[rows[their_entities], shortest] += totals
        return np.cumsum(spans[:-1], axis=1)
