"""An airport or carrier whose recent records are far more surprising than usual, for the worse."""

from itertools import repeat

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.ending import NOT_SHOWN_RECOVERED, Ending, not_recovered
from oddwatch.model.finding import WEAK_STRENGTH, Finding, RuleResult
from oddwatch.model.stored import stored
from oddwatch_collectors.batch import Names
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_collectors.times import format_duration
from oddwatch_scoring import Qcat
from oddwatch_scoring.arrays import Floats, Ints

RECENT_STEPS = 6
WARM_RECORDS = 100
_USUAL_STEPS = 30 * 24
"""The half-life of what counts as usual."""
_DAY_STEPS, _DAYS, _DAY_RECORDS = 24, 14, 10
_LEAST_BITS = 0.75
_LEAST_Z = 6
_MOST_BITS = 6
"""So that a few records at an airport that is never late do not make a disruption."""
_FAILED = 4
_WEIGHTS = np.array([0, 0.5, 0.5, 0.5, 1])
"""By grade. Being late is half as bad as failing."""
_MOSTLY_BAD = 0.5
"""An entity has not recovered while this share of its recent records is bad."""
_MAX_REASONS = 8
_CAUSE_NAMES = {"nas": "the air traffic system", "carrier": "the carrier", "late aircraft": "late aircraft"}

# The columns of a tally. Causes and then reasons follow.
_COUNT, _BITS, _SQUARES, _BAD, _FAILURES, _MEASURED, _MEASURE, _FIXED = range(8)


@stored("grader", "sample")
class Grader:
    """Grades outcomes: 0 is fine, 1 to 3 are once, twice and four times `bad_from` from the middle, and 4 failed."""

    def __init__(self, stream: RecordStream) -> None:
        self._stream = stream
        self.sample = np.empty(0)
        """Without `bad_from`, the worst tenth of a fleet-wide sample is bad."""

    def grade(self, step: RecordBatch) -> Floats:
        stream, grades = self._stream, np.zeros(step.size())
        if stream.measure:
            sign = 1 if stream.worse == "higher" else -1
            values = sign * step.rows[stream.measure]
            if stream.bad_from is None:
                known = values[~np.isnan(values)]
                # Once it is full, the sample takes in little of each step, so that a disruption is not the norm.
                self.sample = np.concatenate((self.sample, known[:: 1 + len(known) // 8 * (len(self.sample) > 2000)]))[
                    -5000:
                ]
                middle, bad = np.quantile(self.sample, [0.5, 0.9]) if len(self.sample) else (0, 0)
            else:
                bad = sign * stream.bad_from
                middle = 0 if bad > 0 else bad * 1.25
            beyond = (values - middle) / max(bad - middle, 1e-9)
            grades = np.where(np.isnan(values), np.nan, (beyond >= 1) * 1 + (beyond >= 2) + (beyond >= 4))
        return np.where(step.rows[stream.failed] > 0, _FAILED, grades) if stream.failed else grades


@stored(
    "watch",
    "column model entities reasons usual recent days age lessons",
    make=lambda fields, owner: owner.new_detector(fields["column"]),
)
class DisruptionDetector:
    """Watches the values of one category.

    A record's adverse surprisal is that of its grade among its entity's records, times the grade's weight.
    """

    def __init__(self, stream: RecordStream, column: str) -> None:
        self._stream, self.column = stream, column
        self._numbers: tuple[list[str], Ints] = [], np.empty(0, np.int64)
        self.model = Qcat(["entity"], ["grade"], max_contexts=2 * stream.max_entities)
        self.entities, self.reasons = Names(), Names()
        width = _FIXED + len(stream.causes) + _MAX_REASONS
        self.usual = np.zeros((0, width))
        self.recent: list[tuple[int, Ints, Floats]] = []
        """For each recent step: its number, its entities, and their tallies."""
        self.days: list[Floats] = []
        """For each of the last few days learned, and each entity: its records, and the bad ones."""
        self.age = 0.0
        """The steps that have been learned."""
        self.lessons = 0
        """How often `usual` has changed."""

    def subject(self, name: str) -> str:
        return name if self.column == self._stream.watch[0] else f"{self.column} {name}"

    def counts(self, names: list[str]) -> Floats:
        """For each name: its usual records, how many of them are bad but did not fail, and how many failed."""
        rows = list(map(self.entities.get, names, repeat(-1)))
        count, bad, failed = np.vstack((self.usual[:, [_COUNT, _BAD, _FAILURES]], np.zeros(3)))[rows].T
        return np.column_stack((count, bad - failed, failed))

    def good_days(self, names: list[str]) -> Floats:
        """For each name: the share of bad records that a quarter of its last days stay within, or 1."""
        rows = np.array(list(map(self.entities.get, names, repeat(len(self.entities)))))
        shares = np.ones((max(len(self.days) - 1, 1), len(self.entities) + 1))
        known = np.zeros(len(self.entities) + 1, np.int64)
        for own, day in zip(shares, self.days[:-1], strict=False):
            enough = np.flatnonzero(day[:, 0] >= _DAY_RECORDS)
            own[enough] = day[enough, 1] / day[enough, 0]
            known[enough] += 1
        return np.where(known[rows] >= 3, np.sort(shares, axis=0)[(known[rows] - 1) // 4, rows], 1)

    def learn(self, step: RecordBatch, grades: Floats, steps: float = 0) -> None:
        """Without judging. What was usual fades by so many steps."""
        self._settle(*self._tally(step, grades), steps)

    def finding(
        self,
        name: str,
        summary: str,
        strength: float,
        *,
        cause: str | None = None,
        critical: bool = False,
        rule: str = "disruption",
    ) -> Finding:
        return Finding(
            rule=rule,
            kind="disruption",
            subject=self.subject(name),
            entities=(name,),
            sensors=tuple(filter(None, (self._stream.measure, self._stream.failed))),
            summary=f"{self.subject(name)}: {summary}" + (f"; the main cause is {cause}." if cause else "."),
            severity="critical" if critical else "warning",
            labels={"column": self.column},
            strength=strength,
        )

    def judge(self, time: int, step: RecordBatch, grades: Floats) -> RuleResult:
        number = time // round(self._stream.step * 1000)
        rows, tally = self._tally(step, grades)
        while self.recent and (self.recent[0][0] <= number - RECENT_STEPS or len(self.recent) > 50 * RECENT_STEPS):
            _, old_rows, old = self.recent.pop(0)
            self._settle(old_rows, old, 1)
        self.recent.append((number, rows, tally))

        # A sudden storm shows in the last steps alone, and a small airport's only over many.
        usual = self.usual[rows]
        count = np.maximum(usual[:, _COUNT], 1)
        mean = usual[:, _BITS] / count
        deviation = np.sqrt(np.maximum(usual[:, _SQUARES] / count - mean**2, 1))
        spans, place = np.zeros((len(self.recent), len(rows) + 1, tally.shape[1])), np.full(len(self.usual), -1)
        place[rows] = np.arange(len(rows))
        for back, (_, their_rows, their_tally) in enumerate(reversed(self.recent)):
            # Those not heard in this step go to a spare row.
            spans[back, place[their_rows]] = their_tally
            spans[back] += spans[back - 1] if back else 0
        spans = spans[:, :-1]
        excess = spans[..., _BITS] / spans[..., _COUNT] - mean
        z = excess * np.sqrt(spans[..., _COUNT]) / deviation
        found = np.minimum(np.minimum(excess / _LEAST_BITS, z / _LEAST_Z), spans[..., _BAD] / self._stream.min_bad)
        strength, best = found.max(axis=0) * (usual[:, _COUNT] >= WARM_RECORDS), found.argmax(axis=0)

        names = list(self.entities)
        findings = [
            self._finding(
                names[rows[i]],
                spans[best[i], i],
                usual[i],
                number - self.recent[-1 - best[i]][0] + 1,
                float(strength[i]),
            )
            for i in np.flatnonzero(strength >= WEAK_STRENGTH).tolist()
        ]
        heard = set(map(names.__getitem__, rows.tolist()))

        def is_clear(finding: Finding) -> bool:
            return finding.entities[0] in heard and finding.subject == self.subject(finding.entities[0])

        def unrecovered(finding: Finding) -> Ending | None:
            own = spans[-1, place[self.entities[finding.entities[0]]]]
            return ending_by_share(self._stream, own[_BAD], own[_COUNT])

        return RuleResult("disruption", findings, is_clear, unrecovered=unrecovered)

    def _settle(self, rows: Ints, tally: Floats, steps: float) -> None:
        self.usual *= 0.5 ** (steps / _USUAL_STEPS)
        self.usual[rows] += tally
        today = self.days.pop() if self.days else np.zeros((0, 2))
        if new := len(self.usual) - len(today):
            today = np.vstack((today, np.zeros((new, 2))))
        today[rows] += tally.take((_COUNT, _BAD), 1)
        dawn = (self.age + steps) // _DAY_STEPS > self.age // _DAY_STEPS
        self.days = [*self.days[-_DAYS:], today, *[np.zeros((0, 2))] * dawn]
        self.age, self.lessons = self.age + steps, self.lessons + 1

    def _entities_of(self, step: RecordBatch) -> Ints:
        """Remembered, since the steps of a file share one list of names."""
        codes = step.rows[self.column]
        if self._numbers[0] is not step.names[self.column]:
            self._numbers = step.names[self.column], np.full(len(step.names[self.column]), -1)
        if (entity := self._numbers[1].take(codes)).min(initial=0) < 0:
            entity = self._numbers[1][codes] = _numbered(self.entities, step, self.column, self._stream.max_entities)
        return entity

    def _tally(self, step: RecordBatch, grades: Floats) -> tuple[Ints, Floats]:
        stream = self._stream
        entity = self._entities_of(step)
        if new := len(self.entities) - len(self.usual):
            self.usual = np.vstack((self.usual, np.zeros((new, self.usual.shape[1]))))
        kept = np.flatnonzero((entity >= 0) & ~np.isnan(grades))
        entity, grades, records = entity[kept], grades[kept], step.rows.take(kept)
        scores = self.model.score_many({"entity": entity, "grade": grades}, learn=True)
        bits = np.minimum(scores.surprisal, _MOST_BITS) * _WEIGHTS[grades.astype(np.int64)]
        flown = grades < _FAILED
        measure = records[stream.measure] if stream.measure else np.full(len(records), np.nan)
        measured = flown & ~np.isnan(measure)
        columns = [np.ones(len(records)), bits, bits**2, grades > 0, ~flown, measured, np.where(measured, measure, 0)]
        columns += [np.where(np.isfinite(records[cause]), records[cause], 0) for cause in stream.causes]
        present = np.bincount(entity) > 0
        rows, which = np.flatnonzero(present), (np.cumsum(present) - 1)[entity]
        tally = np.zeros((len(rows), self.usual.shape[1]))
        for index, column in enumerate(columns):
            tally[:, index] = np.bincount(which, column, len(rows))
        if stream.reason and not flown.all():
            reason = _numbered(self.reasons, step, stream.reason, _MAX_REASONS)[kept]
            np.add.at(tally, (which[~flown & (reason >= 0)], len(columns) + reason[~flown & (reason >= 0)]), 1)
        return rows, tally

    def _finding(self, name: str, recent: Floats, usual: Floats, steps: int, strength: float) -> Finding:
        if strength < 1:
            # It only keeps an alert firing, and its words are never shown.
            return self.finding(name, "", strength)
        stream, parts = self._stream, []
        share = recent[_FAILURES] / recent[_COUNT]
        if stream.failed:
            was = "were cancelled" if stream.preset else f"were {stream.failed}"
            parts.append(f"{share:.0%} {was} (usually {usual[_FAILURES] / usual[_COUNT]:.0%})")
        if recent[_MEASURED]:
            now, then = (
                f"{round(t[_MEASURE] / max(t[_MEASURED], 1), 1 - bool(stream.preset)):,g} {stream.unit}".strip()
                for t in (recent, usual)
            )
            what = "departure delay" if stream.preset else stream.measure
            parts.append(f"the mean {what} was {now} (usually {then})")
        summary = (
            f"of {recent[_COUNT]:,.0f} {stream.noun} in the last "
            f"{format_duration(steps * stream.step).replace('60 min', 'hour')}, {' and '.join(parts)}"
        )
        sums, reasons = recent[_FIXED:-_MAX_REASONS], recent[-_MAX_REASONS:]
        cause = main_cause(stream, sums, reasons, self.reasons, mostly_failed=2 * recent[_FAILURES] >= recent[_BAD])
        critical = share >= 0.5 and recent[_COUNT] >= 5 * stream.min_bad
        return self.finding(name, summary, strength, cause=cause, critical=critical)


def ending_by_share(stream: RecordStream, bad: float, count: float) -> Ending | None:
    """Return how a disruption ends whose recent records do not show a recovery, and None if they do.

    A disruption stops being surprising when it has lasted long enough to be usual, or when no record is left to judge.
    """
    if count == 0:
        return Ending("expired", f"has no recent {stream.noun} to be judged by", NOT_SHOWN_RECOVERED)
    if bad >= max(stream.min_bad, _MOSTLY_BAD * count):
        return not_recovered(f"it has not recovered, since {bad / count:.0%} of its recent {stream.noun} were bad")
    return None


def main_cause(stream: RecordStream, sums: Floats, reasons: Floats, names: Names, *, mostly_failed: bool) -> str | None:
    """The commonest reason where most bad records failed, and otherwise the cause with the largest sum."""
    if np.count_nonzero(reasons) and (mostly_failed or not np.count_nonzero(sums)):
        name = list(names)[int(reasons.argmax())]
    elif np.count_nonzero(sums):
        name = stream.causes[int(sums.argmax())].removesuffix("_delay").replace("_", " ")
    else:
        return None
    return _CAUSE_NAMES.get(name, name) if stream.preset else name


def _numbered(known: Names, step: RecordBatch, column: str, most: int) -> Ints:
    """Each record's number for its value, or -1 for none and for new ones past `most`."""
    codes = np.ascontiguousarray(step.rows[column])
    used = np.flatnonzero(np.bincount(codes))
    names = list(map(step.names[column].__getitem__, used.tolist()))
    for name in sorted(set(names) - known.keys() - {""})[: max(most - len(known), 0)]:
        known[name] = len(known)
    numbers = np.empty(len(step.names[column]), np.int64)
    numbers[used] = list(map(known.get, names, repeat(-1)))
    return numbers.take(codes)
