"""`EntityBaselines` learns how many records of each entity, such as each airport, are usually late or failed."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.stored import stored
from oddwatch.records.grades import FAILED, GRADE_COUNT, LATE, UNGRADED, Grades
from oddwatch_collectors.batch import Names
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_scoring.arrays import Floats, Ints

# These values are judgements. The durations assume steps of an hour.
_HALF_LIFE_STEPS = 30 * 24
_WARM_UP_RECORDS = 100
"""An entity's baseline is trusted once it holds this many records."""
_PRIOR_FRACTIONS = np.array([0.08, 0.02])
_PRIOR_RECORDS = 50
"""Every baseline starts as if this many records had been seen, late and failed in `_PRIOR_FRACTIONS`."""
_WARM_UP_EVIDENCE_FACTOR = 2.0
"""In the warm-up, flights need this many times the evidence. Other records may be unlike the prior, so they wait."""
_TOLERABLE_BAD_FRACTION = 0.15
"""A baseline exceeds this fraction only as far as the best quarter of the last 14 days does.

Otherwise a run of storms would raise the baseline, and hide the next storm.
"""
_DAY_STEPS = 24
_KEPT_DAYS = 14
_MIN_DAY_RECORDS = 10
_MIN_GOOD_DAYS = 3
"""An entity's good days are known once this many of the kept days have `_MIN_DAY_RECORDS` records."""


class Usual(NamedTuple):
    """`Usual` holds the baselines of some entities, with a row for each."""

    expected: Floats
    """The entity is judged against these fractions of late and of failed records."""
    evidence: Floats
    """The entity's thresholds are multiplied by this factor."""
    observed: Floats
    """The entity has had these fractions of late and of failed records. They are NaN during the warm-up."""


@stored("entity_baselines", "entities totals days age revision")
class EntityBaselines:
    """`EntityBaselines` keeps fading counts for each value of one column. Finished and live flights share them."""

    def __init__(self, stream: RecordStream, column: str) -> None:
        self._stream, self._column = stream, column
        self._numbers: tuple[list[str], Ints] = [], np.empty(0, np.int64)
        self._good_days: tuple[Floats | None, Floats] = None, np.ones(1)
        self.entities = Names()
        self.totals = np.zeros((0, 3))
        """Each entity has a row with its fading counts of all, bad and failed records. The failed are bad too."""
        self.days: list[Floats] = []
        """Each of the last days has every entity's counts of records and of bad records here."""
        self.age = 0.0
        """The baselines have aged by this many steps."""
        self.revision = 0
        """This number rises whenever the baselines change, so that a cache of them can be checked."""

    def count(self, step: RecordBatch, grades: Grades) -> tuple[Ints, Floats, Ints]:
        """Return the numbers of a step's entities, their records by grade, and each record's row in those two.

        The row is -1 for a record that has no grade or no entity.
        """
        entity = np.where(grades == UNGRADED, -1, self._entities_of(step))
        present = np.bincount(entity + 1, minlength=1)[1:] > 0
        numbers, rows = np.flatnonzero(present), np.append(np.cumsum(present) - 1, -1)[entity]
        cells = np.bincount((rows * GRADE_COUNT + grades)[rows >= 0], minlength=len(numbers) * GRADE_COUNT)
        return numbers, cells.reshape(-1, GRADE_COUNT).astype(np.float64), rows

    def learn(self, step: RecordBatch, grades: Grades, steps: float = 0) -> None:
        """Add graded records, after ageing the baselines by `steps`."""
        self.add(*self.count(step, grades)[:2], steps)

    def add(self, numbers: Ints, counts: Floats, steps: float) -> None:
        """Add the records by grade of the entities with these numbers, after ageing the baselines by `steps`."""
        added = np.column_stack((counts.sum(axis=1), counts[:, LATE:].sum(axis=1), counts[:, FAILED]))
        self.totals = self._with_all_rows(self.totals) * 0.5 ** (steps / _HALF_LIFE_STEPS)
        self.totals[numbers] += added
        today = self._with_all_rows(self.days.pop() if self.days else np.zeros((0, 2)))
        today[numbers] += added[:, :2]
        self.days = [*self.days[-_KEPT_DAYS:], today]
        if (self.age + steps) // _DAY_STEPS > self.age // _DAY_STEPS:
            self.days.append(np.zeros((0, 2)))
        self.age += steps
        self.revision += 1

    def usual(self, names: list[str]) -> Usual:
        """Return the baselines of the named entities. A name that is new gets the prior."""
        numbers = np.fromiter(map(self.entities.get, names, repeat(-1)), np.int64, len(names))
        count, bad, failed = np.vstack((self._with_all_rows(self.totals), np.zeros(3)))[numbers].T
        counts, is_warm = np.column_stack((bad - failed, failed)), count >= _WARM_UP_RECORDS
        fractions = (counts + _PRIOR_RECORDS * _PRIOR_FRACTIONS) / (count + _PRIOR_RECORDS)[:, None]
        good_days = self._good_day_fractions()
        ceiling = np.maximum(good_days[np.minimum(numbers, len(good_days) - 1)], _TOLERABLE_BAD_FRACTION)
        return Usual(
            expected=fractions * np.minimum(ceiling / fractions.sum(axis=1), 1)[:, None],
            evidence=np.where(is_warm, 1, _WARM_UP_EVIDENCE_FACTOR if self._stream.preset else np.inf),
            observed=counts / np.where(is_warm, count, np.nan)[:, None],
        )

    def _good_day_fractions(self) -> Floats:
        """Return, by entity number, the fraction of bad records that the best quarter of the last days stay within.

        The fraction is 1 for an entity with too few days, and in a last row that stands for every newer entity. The
        result is cached until another day has ended.
        """
        ended = self.days[-1 - _KEPT_DAYS : -1]
        if ended and ended[-1] is not self._good_days[0]:
            fractions = np.ones((len(ended), len(self.entities) + 1))
            known = np.zeros(len(self.entities) + 1, np.int64)
            for of_day, day in zip(fractions, ended, strict=True):
                enough = np.flatnonzero(day[:, 0] >= _MIN_DAY_RECORDS)
                of_day[enough] = day[enough, 1] / day[enough, 0]
                known[enough] += 1
            quartiles = np.sort(fractions, axis=0)[(known - 1) // 4, np.arange(len(known))]
            self._good_days = ended[-1], np.where(known >= _MIN_GOOD_DAYS, quartiles, 1)
        return self._good_days[1]

    def _with_all_rows(self, table: Floats) -> Floats:
        """Return a table with a row of zeros added for each entity that it lacks."""
        new = len(self.entities) - len(table)
        return np.vstack((table, np.zeros((new, table.shape[1])))) if new else table

    def _entities_of(self, step: RecordBatch) -> Ints:
        """Return each record's entity number. Lookups are cached, since a file's steps share one list of names."""
        codes, names = step.rows[self._column], step.names[self._column]
        if self._numbers[0] is not names:
            self._numbers = names, np.full(len(names), -1)
        if (entity := self._numbers[1].take(codes)).min(initial=0) < 0:
            entity = self._numbers[1][codes] = numbered(self.entities, step, self._column, self._stream.max_entities)
        return entity


def numbered(known: Names, step: RecordBatch, column: str, limit: int) -> Ints:
    """Return the number in `known` of each record's value, adding new values until `known` holds `limit`.

    The number is -1 for an empty value, and for a value that did not fit.
    """
    codes = np.ascontiguousarray(step.rows[column])
    used = np.flatnonzero(np.bincount(codes))
    names = list(map(step.names[column].__getitem__, used.tolist()))
    for name in sorted(set(names) - known.keys() - {""})[: max(limit - len(known), 0)]:
        known[name] = len(known)
    numbers = np.empty(len(step.names[column]), np.int64)
    numbers[used] = list(map(known.get, names, repeat(-1)))
    return numbers.take(codes)
