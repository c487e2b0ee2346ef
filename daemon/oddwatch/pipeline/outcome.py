"""What came of one input to an engine."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oddwatch.model.event import AlertEvent
from oddwatch.model.frame import Frame
from oddwatch.model.rewind import Rewind
from oddwatch_collectors.batch import Batch
from oddwatch_collectors.collector import Columns
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_scoring import Scores
from oddwatch_scoring.arrays import Ints


@dataclass(frozen=True, slots=True)
class ScoredRecords:
    number: int
    """Of the step, counted from the stream's first."""
    batch: RecordBatch
    scores: dict[str, Scores]
    combined: Scores

    def records(self, rows: Ints | None = None) -> list[dict[str, Any]]:
        """What `score --emit records` prints."""
        rows = np.arange(self.batch.size()) if rows is None else rows
        each = {name: scores.surprisal[rows].round(4).tolist() for name, scores in self.scores.items()}
        combined = zip(
            self.combined.surprisal[rows].round(4).tolist(), self.combined.warming_up[rows].tolist(), strict=True
        )
        return [
            record
            | {"surprisal": bits, "warming_up": warming, "surprisals": {name: own[row] for name, own in each.items()}}
            for row, (record, (bits, warming)) in enumerate(zip(self.batch.take(rows).records(), combined, strict=True))
        ]

    def most_surprising(self, count: int) -> list[dict[str, Any]]:
        bits = np.where(self.combined.warming_up, np.nan, self.combined.surprisal)
        rows = np.argsort(-bits, kind="stable")[:count]
        return self.records(rows[~np.isnan(bits[rows])])


@dataclass(frozen=True, slots=True)
class Corrections:
    """Later word of records that have been counted. It takes their place in history, and is not scored."""

    number: int
    """Stored as a step of their own."""
    batch: RecordBatch
    places: Ints
    """For each: the number of the step that counted it, and its row there."""


@dataclass
class Outcome:
    records: ScoredRecords | None = None
    corrections: Corrections | None = None
    notes: NoteBatch | None = None
    frame: Frame | None = None
    updates: list[AlertEvent] = field(default_factory=list)
    """Every change of an incident, in order, the quiet ones among them."""
    errors: dict[str, Exception] = field(default_factory=dict)
    """By scorer. The alerts of one that failed stay as they were."""
    scored: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    """Readings, by reason."""
    late: Batch | None = None
    """Of one step, too late to score, and not yet counted: history may have room for them."""
    abandoned: list[Columns] = field(default_factory=list)
    rewind: Rewind | None = None

    @property
    def events(self) -> list[AlertEvent]:
        """The updates that are printed and listed."""
        return [event for event in self.updates if not event.quiet]


@contextmanager
def isolate_failure(errors: dict[str, Exception], scorer: str) -> Iterator[None]:
    """Note a scorer's failure, and go on without it. A lack of memory is no scorer's own, and is for the journal."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        errors[scorer] = error
