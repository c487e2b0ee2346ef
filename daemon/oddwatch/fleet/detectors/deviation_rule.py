"""The form of a rule that finds a reading too far from what is expected of it."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from oddwatch.fleet.detectors.base import GroupDetector, GroupView, clear_where
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.fleet.sensors.causes import Columns
from oddwatch.model.clock import Wait
from oddwatch.model.ending import Ending, not_recovered
from oddwatch.model.finding import WEAK, Finding, RuleResult, Severity
from oddwatch.model.phrases import quoted, still_reads
from oddwatch.model.sensor import Sensor
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Mask, kernel

USUAL_WAIT, SHORT_WAIT = Wait(15 * MINUTE_S, 3), Wait(10 * MINUTE_S, 2)
UNMOVED = 1 / 3
"""A reading that has come back by less than this share of its departure has not recovered."""


class Margin(NamedTuple):
    """A departure must pass both: so many spreads, and a size that matters to an operator."""

    z: float
    size: float


NEVER = Margin(1, math.inf)


class Margins(NamedTuple):
    """For one direction."""

    from_peers: Margin = NEVER
    from_recent: Margin = NEVER
    from_long: Margin = NEVER


@dataclass(frozen=True, slots=True)
class Deviation:
    row: int
    index: int
    sensors: list[Sensor]
    reading: float
    expected: float
    own: bool
    """Whether it is a change from the node's own past, and not only a difference from its peers."""
    strength: float
    slow: bool
    """Whether only the long memory shows it, and not by much."""
    stale: bool
    """Whether the reading only repeats the last, while the load has moved."""


class DeviationRule(GroupDetector):
    """A change from the node's own past is `degraded`. A difference from its peers alone is an `outlier`."""

    kinds = ("degraded", "outlier")
    above: ClassVar[Margins] = Margins()
    below: ClassVar[Margins] = Margins()

    def comparison(self, view: GroupView) -> Comparison | None:
        comparison: Comparison | None = getattr(view.expected, self.model)
        return comparison

    def because(self, view: GroupView, departure: Deviation) -> str:
        """The causes that the expectation allowed for, such as ` at 310 W`."""
        return ""

    def in_units(self, sensor: Sensor, value: float) -> float:
        return value

    def slack(self, view: GroupView, seen: Comparison) -> Floats:
        return seen.slack

    def effort(self, seen: Comparison, row: int, index: int) -> float:
        """For a fault that shows only under load: how hard the part is worked, in degrees."""
        return 0.0

    def hides(self, seen: Comparison, row: int, index: int, finding: Finding) -> bool:
        """Whether a fault that is not found now may be there all the same."""
        return False

    def is_still_off(self, seen: Comparison, row: int, index: int, sensor: Sensor, finding: Finding) -> bool:
        """Whether a reading that has not come back is still wrong. Otherwise its work has grown to explain it."""
        reading, excess = float(seen.readings[row, index]), float(seen.excess[row, index])
        over_peers = self.in_units(sensor, reading) - self.in_units(sensor, reading - excess)
        # The excess is NaN where there are too few peers to explain anything.
        return not over_peers * finding.excess < finding.excess**2 / 2

    def weigh(self, seen: Comparison, strengths: Floats) -> None:
        """Change, in place, the strengths against the peers, the recent past and the long past."""

    def severity(self, departure: Deviation) -> Severity:
        return "warning"

    def wait(self, departure: Deviation) -> Wait:
        return USUAL_WAIT

    def judge(self, view: GroupView) -> RuleResult:
        heard = view.beat.fresh & ~np.isnan(view.beat.values)
        if (seen := self.comparison(view)) is None:
            return RuleResult(self.rule, [], clear_where(view, heard))
        strengths = self._strengths(view, seen)
        rows = np.flatnonzero(strengths.max(axis=(0, 1)) >= WEAK).tolist()
        findings = [
            self._finding(view, seen, row, strengths[..., row], targets)
            for row in rows
            for targets in _targets_by_part(view, seen, strengths[..., row])
        ]
        target_of = {view.sensors[c].name: index for index, columns in enumerate(seen.targets) for c in columns}
        is_heard = clear_where(view, heard)

        def is_hidden(finding: Finding) -> bool:
            """An idle node hides bad cooling, which the next job would bring back as a new page."""
            if (index := target_of.get(finding.sensors[0])) is None or not is_heard(finding):
                return False
            cell = view.entities[finding.subject], index
            sure = seen.fresh[cell] and seen.slack[cell] <= 2 * seen.spread[cell]
            # A bank is judged by the fans that turn, which says nothing of one that has stopped.
            stopped = finding.sensor_kind == "fan" and (view.beat.values[cell[0], seen.targets[index]] == 0).any()
            return bool(stopped) or not sure or self.hides(seen, *cell, finding)

        def unrecovered(finding: Finding) -> Ending | None:
            """A baseline that is learned anew, or peers that follow, make a fault look normal."""
            if (index := target_of.get(finding.sensors[0])) is None or finding.reading is None:
                return None
            row, sensor = view.entities[finding.subject], view.sensors[seen.targets[index][0]]
            reading = self.in_units(sensor, float(seen.readings[row, index]))
            unmoved = (finding.reading - reading) * finding.excess < UNMOVED * finding.excess**2
            still_off = unmoved and self.is_still_off(seen, row, index, sensor, finding)
            return not_recovered(still_reads(sensor, reading)) if still_off else None

        return RuleResult(self.rule, findings, lambda f: is_heard(f) and not is_hidden(f), is_hidden, unrecovered)

    def _strengths(self, view: GroupView, seen: Comparison) -> Floats:
        """In multiples of the threshold, by test, target and entity."""
        sensors = [view.sensors[columns[0]] for columns in seen.targets]
        # A margin has been turned so that it rises with heat.
        bad = ["high" if s.role == "margin" and s.bad == "low" else s.bad for s in sensors]
        sides = np.array([(way in ("high", "both"), way in ("low", "both")) for way in bad])
        strengths, slack = np.zeros((3, *seen.readings.T.shape)), np.where(seen.fresh, self.slack(view, seen), np.inf)
        tests = (
            ("outlier", seen.excess, seen.spread),
            ("degraded", seen.change, seen.wobble),
            ("degraded", seen.drift, seen.sway),
        )
        for found, (kind, deviation, spread), above, below in zip(
            strengths, tests, self.above, self.below, strict=True
        ):
            if kind in view.kinds:
                tables = np.asfortranarray(deviation).T, np.asfortranarray(spread).T, np.asfortranarray(slack).T
                _measure(found, *tables, sides, np.array([above, below], np.float64))
        self.weigh(seen, strengths)
        return strengths

    def _finding(self, view: GroupView, seen: Comparison, row: int, strengths: Floats, targets: list[int]) -> Finding:
        """Return the finding for one part of a node, whose targets are these. The strongest of them is quoted."""
        found = strengths.max(axis=0)
        index, entity = max(targets, key=found.__getitem__), view.entities.names[row]
        peers, recent, long = strengths[:, index]
        change = (seen.change if recent >= long else seen.drift)[row, index]
        # A baseline that has learned a fault can point the other way than the peers do, and the peers are then right.
        own = bool(max(recent, long) >= WEAK and not (peers >= WEAK and change * seen.excess[row, index] < 0))
        sensors = [view.sensors[c] for c in seen.targets[index] if not np.isnan(view.beat.values[row, c])]
        deviation = change if own else seen.excess[row, index]
        reading, due = (self.in_units(sensors[0], float(seen.readings[row, index] - gap)) for gap in (0, deviation))
        slow = bool(max(peers, recent) < 1 and long < 1.5)
        departure = Deviation(
            row, index, sensors, reading, due, own, float(found[index]), slow, bool(seen.stale[row, index])
        )
        because, shown = self.because(view, departure), sensors[0].show(due)
        contrast = f"where {shown} is expected from its own baseline" if own else f"while like nodes read {shown}"
        others = [c for other in targets if other != index and found[other] >= 1 for c in seen.targets[other]]
        words, figure = quoted(sensors, reading, float(view.beat.latest[row, seen.targets[index][0]]), due)
        return Finding(
            rule=self.rule,
            kind="degraded" if own else "outlier",
            subject=entity,
            part=_part(view, seen.targets[index]),
            entities=(entity,),
            sensors=(*(sensor.name for sensor in sensors), *(view.sensors[column].name for column in others)),
            summary=f"{entity}: {words}, {contrast}{because}.",
            severity=self.severity(departure),
            strength=departure.strength,
            wait=self.wait(departure),
            wait_to_join=None if slow else SHORT_WAIT,
            period=float(np.nan_to_num(view.beat.period[row, seen.targets[index][0]])),
            sensor_kind="temperature" if sensors[0].role == "margin" else sensors[0].kind,
            excess=reading - due,
            reading=figure,
            expected=due,
            unlike_peers=bool(peers >= WEAK),
            load=self.effort(seen, row, index),
        )


def _part(view: GroupView, columns: Columns) -> str:
    """Return the part that a target is on. A bank of fans is a part of its own, named after its first fan."""
    first = view.sensors[columns[0]]
    return first.component if len(columns) == 1 else f"bank of {first.name}"


def _targets_by_part(view: GroupView, seen: Comparison, strengths: Floats) -> list[list[int]]:
    """Return the targets on which one node is off, gathered by their part."""
    parts: dict[str, list[int]] = defaultdict(list)
    for index in np.flatnonzero(strengths.max(axis=0) >= WEAK).tolist():
        parts[_part(view, seen.targets[index])].append(index)
    return list(parts.values())


class RatioRule(DeviationRule):
    """For an expectation that is kept in logarithms."""

    def in_units(self, sensor: Sensor, value: float) -> float:
        return math.exp(value)


def by_factor(z: float, factor: float) -> Margin:
    return Margin(z, abs(math.log(factor)))


@kernel
def _measure(
    found: Floats,
    deviation: Floats,
    spread: Floats,
    slack: Floats,
    sides: Mask,
    margins: Floats,
) -> None:
    """`sides` and `margins` are for above and below."""
    for column in range(found.shape[0]):
        for row in range(found.shape[1]):
            off, side = abs(deviation[column, row]) - slack[column, row], 0 if deviation[column, row] > 0 else 1
            if off > 0 and sides[column, side]:
                found[column, row] = off / max(margins[side, 1], margins[side, 0] * spread[column, row])
