"""`DisruptionFindings` makes the findings of one watched column, in the same words for finished and live records."""

import math
from typing import NamedTuple

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.finding import WEAK_STRENGTH, Finding
from oddwatch.model.phrases import minute_of
from oddwatch.records.grades import FAILED, LATE, OVERDUE, UNKNOWN
from oddwatch.records.statistic import is_critical
from oddwatch.records.tuning import RecordTuning
from oddwatch_collectors.batch import Names
from oddwatch_collectors.times import SECOND_MS, format_duration
from oddwatch_scoring.arrays import Floats

DISRUPTION, FORESEEN = "disruption", "foreseen"
"""These are the names of the rule that judges past records, and of the early warning about coming flights."""
_CAUSE_NAMES = {"nas": "the air traffic system", "carrier": "the carrier", "late aircraft": "late aircraft"}


class Causes(NamedTuple):
    """`Causes` holds what some records say of why they went badly."""

    sums: Floats
    """Each of the stream's `causes` has this sum."""
    failures: Floats
    """This many records failed for each of the `reasons`."""
    reasons: Names


class Tally(NamedTuple):
    """A `Tally` describes one entity's records from `start` to `end`, which are in milliseconds since the epoch."""

    start: int
    end: int
    counts: Floats
    """These are the counts of the records by grade."""
    usual: Floats
    """The entity usually has these fractions of late and of failed records. They are NaN if that is not yet known."""
    causes: Causes


class DisruptionFindings:
    """`DisruptionFindings` has no state. A summary names its span, so that it is still true when it is read later."""

    def __init__(self, stream: RecordStream, column: str) -> None:
        self._stream, self._column = stream, column
        self._tuning = RecordTuning(stream)

    def subject(self, name: str) -> str:
        """Return an entity's name in alerts. Except in the first watched column, the column's name comes first."""
        return name if self._column == self._stream.watch[0] else f"{self._column} {name}"

    def margins(self, rule: str, names: list[str]) -> Floats:
        """Return, for each name, the factor by which the config scales a rule's thresholds."""
        return self._tuning.margins(rule, self._column, names)

    def disruption(self, name: str, strength: float, tally: Tally, late_phrase: str) -> Finding:
        """Return the finding for a disrupted entity. `late_phrase` says what is true of its late records."""
        stream, counts = self._stream, tally.counts.tolist()
        count, (usually_late, usually_failed) = sum(counts), map(_usually, tally.usual.tolist())
        shares = []
        if stream.failed:
            shares.append(f"{counts[FAILED] / count:.0%} were {stream.failed}{usually_failed}")
        if late_phrase:
            shares.append(f"{(counts[LATE] + counts[OVERDUE]) / count:.0%} {late_phrase}{usually_late}")
        summary = (
            f"of {count:,.0f} {stream.noun}{' due' if stream.preset else ''} in the "
            f"{_length(tally)} to {minute_of(tally.end)}, {' and '.join(shares)}"
        )
        if counts[OVERDUE]:
            summary += f", {counts[OVERDUE]:,.0f} of them yet to leave"
        if counts[UNKNOWN]:
            summary += f"; there was no news of {counts[UNKNOWN]:,.0f}"
        critical = is_critical(stream, tally.counts, float(self.margins(DISRUPTION, [name])[0]))
        return self._finding(DISRUPTION, name, strength, summary + self._cause(tally), critical=critical)

    def weak(self, name: str) -> Finding:
        """Return a finding that keeps a disruption's alert firing but starts none. Its summary is never shown."""
        return self._finding(DISRUPTION, name, WEAK_STRENGTH, "")

    def early_warning(self, name: str, strength: float, tally: Tally, *, is_estimate: bool) -> Finding:
        """Return the finding for an entity's coming flights, whose number `is_estimate` unless the feed lists all."""
        summary = (
            f"early warning: {tally.counts[FAILED]:,.0f} of {'about ' if is_estimate else ''}{tally.counts.sum():,.0f} "
            f"{self._stream.noun} due in the {_length(tally)} from {minute_of(tally.start)} were already cancelled"
            f"{_usually(tally.usual[1])}"
        )
        return self._finding(FORESEEN, name, strength, summary + self._cause(tally))

    def _finding(self, rule: str, name: str, strength: float, summary: str, *, critical: bool = False) -> Finding:
        """Return a finding, whose label `column` tells which column the entity is from, such as the origin."""
        return Finding(
            rule=rule,
            kind="disruption",
            subject=self.subject(name),
            entities=(name,),
            sensors=tuple(filter(None, (self._stream.measure, self._stream.failed))),
            summary=f"{self.subject(name)}: {summary}.",
            severity="critical" if critical else "warning",
            labels={"column": self._column},
            strength=strength,
        )

    def _cause(self, tally: Tally) -> str:
        """Return the clause that names the main cause, or "" if the records give none.

        That is the commonest reason for failure if most bad records failed, and else the cause with the largest sum.
        Either stands in when the other is missing.
        """
        stream, (sums, failures, reasons) = self._stream, tally.causes
        mostly_failed = tally.counts[FAILED] >= tally.counts[LATE] + tally.counts[OVERDUE]
        if np.count_nonzero(failures) and (mostly_failed or not np.count_nonzero(sums)):
            name = list(reasons)[int(failures.argmax())]
        elif np.count_nonzero(sums):
            name = stream.causes[int(sums.argmax())].removesuffix("_delay").replace("_", " ")
        else:
            return ""
        return f"; the main cause is {_CAUSE_NAMES.get(name, name) if stream.preset else name}"


def _usually(fraction: float) -> str:
    return "" if math.isnan(fraction) else f" (usually {fraction:.0%})"


def _length(tally: Tally) -> str:
    return format_duration((tally.end - tally.start) / SECOND_MS).replace("60 min", "hour")
