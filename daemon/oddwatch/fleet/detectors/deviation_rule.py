"""This module holds the base class of the rules that find a reading too far from what a model expects of it.

A subclass names its model and sets its margins. `DeviationRule` tests each reading against the node's peers, its recent
past and its last day, and words the findings.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from oddwatch.fleet.detectors.base import GroupDetector, GroupView, clear_where
from oddwatch.fleet.detectors.recovery import has_not_come_back, is_like_peers
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.fleet.sensors.causes import Columns
from oddwatch.model.clock import Wait
from oddwatch.model.ending import Ending, not_recovered
from oddwatch.model.finding import WEAK_STRENGTH, Finding, RuleResult, Severity
from oddwatch.model.phrases import quoted, still_reads
from oddwatch.model.sensor import Direction, Sensor
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Mask, kernel

# The waits and the numbers below are tuned.
NORMAL_WAIT = Wait(seconds=15 * MINUTE_S, samples=3)
SHORT_WAIT = Wait(seconds=10 * MINUTE_S, samples=2)
CLEAR_STRENGTH = 1.5
"""A deviation of this many times its threshold is clear, and may have a shorter wait."""
_MAX_TOLERANCE_SIGMAS = 2
"""A model whose tolerance is wider than this many peer sigmas cannot show that a fault has passed."""


class Margin(NamedTuple):
    """A deviation counts only if it is both rare, at `sigmas`, and large enough to matter, at `size`."""

    sigmas: float
    size: float
    """The size is in the model's unit, which is degrees Celsius or a natural logarithm."""


def celsius_margin(*, sigmas: float, celsius: float) -> Margin:
    """Return the margin for a temperature that is off by so many degrees."""
    return Margin(sigmas, celsius)


def ratio_margin(*, sigmas: float, factor: float) -> Margin:
    """Return the margin for a reading that is `factor` times what a `RatioRule` expects."""
    return Margin(sigmas, abs(math.log(factor)))


_NEVER = Margin(sigmas=1, size=math.inf)


class Margins(NamedTuple):
    """`Margins` holds a rule's margin for each of the three tests, in one direction. A test without one never fires."""

    vs_peers: Margin = _NEVER
    vs_recent: Margin = _NEVER
    vs_day: Margin = _NEVER


@dataclass(frozen=True, slots=True)
class Deviation:
    """A `Deviation` describes one reading that is off, so that a rule can choose its severity, wait and words."""

    row: int
    target: int
    """The target is the reading's column in the `Comparison`."""
    reading: float
    expected: float
    """`reading` and `expected` are in the sensor's unit."""
    is_change: bool
    """This is true if the reading differs from the node's own past, and not only from its peers."""
    strength: float
    is_slow_drift: bool
    """This is true if only the test against the last day shows the deviation, and not clearly."""
    is_stale: bool
    """This is true if the reading only repeats the last one, although the load has moved."""


class DeviationRule(GroupDetector):
    """A `DeviationRule` reports a change from the node's own past as `degraded`, and a difference from its peers alone
    as an `outlier`.

    The public methods other than `judge` are hooks with defaults, which a subclass may override.
    """

    kinds = ("degraded", "outlier")
    above: ClassVar[Margins] = Margins()
    """These margins apply to a reading that is too high."""
    below: ClassVar[Margins] = Margins()
    """These margins apply to a reading that is too low."""

    def causes_clause(self, view: GroupView, deviation: Deviation) -> str:
        """Return the end of the summary, which names the causes that the model allowed for, such as `, given 310 W`."""
        return ""

    def in_units(self, sensor: Sensor, value: float) -> float:
        """Convert a value from the model's unit to the sensor's."""
        return value

    def tolerance(self, view: GroupView, comparison: Comparison) -> Floats:
        """Return how much of each deviation to ignore before the margins apply, in the model's unit."""
        return comparison.tolerance

    def load(self, comparison: Comparison, row: int, target: int) -> float:
        """Return how hard the part is worked, in degrees, if the rule's faults show only under load."""
        return 0.0

    def may_be_hidden(self, comparison: Comparison, row: int, target: int, finding: Finding) -> bool:
        """Return whether an earlier finding's fault may still be there, although it is not found now."""
        return False

    def is_still_wrong(self, comparison: Comparison, row: int, target: int, sensor: Sensor, finding: Finding) -> bool:
        """Return whether a reading that has not come back is still wrong, and is not explained by more work."""
        reading = float(comparison.readings[row, target])
        like_nodes = reading - float(comparison.vs_peers[row, target])
        return not is_like_peers(finding, self.in_units(sensor, reading) - self.in_units(sensor, like_nodes))

    def adjust_strengths(self, comparison: Comparison, strengths: Floats) -> None:
        """Change the strengths in place. They are indexed by test (peers, recent past, last day), target and node."""

    def severity(self, deviation: Deviation) -> Severity:
        return "warning"

    def wait(self, deviation: Deviation) -> Wait:
        """Return how long the deviation must last to fire."""
        return NORMAL_WAIT

    def judge(self, view: GroupView) -> RuleResult:
        has_reported = clear_where(view, view.model_input.fresh & ~np.isnan(view.model_input.values))
        comparison: Comparison | None = getattr(view.expected, self.model)
        if comparison is None:
            return RuleResult(self.rule, [], has_reported)
        strengths = self._strengths(view, comparison)
        findings = [
            self._finding(view, comparison, row, strengths[..., row], targets)
            for row in np.flatnonzero(strengths.max(axis=(0, 1)) >= WEAK_STRENGTH).tolist()
            for targets in _targets_by_part(view, comparison, strengths[..., row])
        ]
        target_of = {view.sensors[c].name: target for target, columns in enumerate(comparison.targets) for c in columns}

        def is_hidden(finding: Finding) -> bool:
            # An idle node hides bad cooling, which the next job would bring back as a new page.
            target = target_of.get(finding.sensors[0])
            if target is None or not has_reported(finding):
                return False
            return self._is_hidden(view, comparison, target, finding)

        def is_clear(finding: Finding) -> bool:
            return has_reported(finding) and not is_hidden(finding)

        def unrecovered(finding: Finding) -> Ending | None:
            # A baseline that is learned anew, or peers that follow, make a fault look normal.
            target = target_of.get(finding.sensors[0])
            if target is None or finding.reading is None:
                return None
            row, sensor = view.entities[finding.subject], view.sensors[comparison.targets[target][0]]
            reading = self.in_units(sensor, float(comparison.readings[row, target]))
            if has_not_come_back(finding, reading) and self.is_still_wrong(comparison, row, target, sensor, finding):
                return not_recovered(still_reads(sensor, reading))
            return None

        return RuleResult(self.rule, findings, is_clear, is_hidden, unrecovered)

    def _is_hidden(self, view: GroupView, comparison: Comparison, target: int, finding: Finding) -> bool:
        row = view.entities[finding.subject]
        # A bank is judged by the fans that turn, which says nothing of a fan that has stopped.
        if finding.sensor_kind == "fan" and (view.model_input.values[row, comparison.targets[target]] == 0).any():
            return True
        is_precise = comparison.tolerance[row, target] <= _MAX_TOLERANCE_SIGMAS * comparison.peer_sigma[row, target]
        if not (comparison.fresh[row, target] and is_precise):
            return True
        return self.may_be_hidden(comparison, row, target, finding)

    def _strengths(self, view: GroupView, comparison: Comparison) -> Floats:
        """Return each deviation in multiples of its threshold, by test, target and node."""
        directions = [_bad_direction(view.sensors[columns[0]]) for columns in comparison.targets]
        bad_sides = np.array([(bad in ("high", "both"), bad in ("low", "both")) for bad in directions])
        strengths = np.zeros((3, *comparison.readings.T.shape))
        tolerance = np.where(comparison.fresh, self.tolerance(view, comparison), np.inf)
        tests = (
            ("outlier", comparison.vs_peers, comparison.peer_sigma),
            ("degraded", comparison.vs_recent, comparison.recent_sigma),
            ("degraded", comparison.vs_day, comparison.day_sigma),
        )
        for test, (kind, deviations, sigmas) in enumerate(tests):
            if kind in view.kinds:
                tables = np.asfortranarray(deviations).T, np.asfortranarray(sigmas).T, np.asfortranarray(tolerance).T
                margins = np.array([self.above[test], self.below[test]], np.float64)
                _measure(strengths[test], *tables, bad_sides, margins)
        self.adjust_strengths(comparison, strengths)
        return strengths

    def _finding(
        self, view: GroupView, comparison: Comparison, row: int, strengths: Floats, targets: list[int]
    ) -> Finding:
        """Return the finding for the part of a node that has these targets. The summary quotes the strongest target."""
        strongest = strengths.max(axis=0)
        target = max(targets, key=strongest.__getitem__)
        columns, entity = comparison.targets[target], view.entities.names[row]
        sensors = [view.sensors[c] for c in columns if not np.isnan(view.model_input.values[row, c])]
        deviation = self._deviation(comparison, row, target, sensors[0], strengths[:, target])
        shown = sensors[0].show(deviation.expected)
        if deviation.is_change:
            contrast = f"where {shown} is expected from its own baseline"
        else:
            contrast = f"while like nodes read {shown}"
        also_off = [other for other in targets if other != target and strongest[other] >= 1]
        others = [view.sensors[column] for other in also_off for column in comparison.targets[other]]
        words, figure = quoted(
            sensors, deviation.reading, float(view.model_input.latest[row, columns[0]]), deviation.expected
        )
        return Finding(
            rule=self.rule,
            kind="degraded" if deviation.is_change else "outlier",
            subject=entity,
            part=_part(view, columns),
            entities=(entity,),
            sensors=tuple(sensor.name for sensor in (*sensors, *others)),
            summary=f"{entity}: {words}, {contrast}{self.causes_clause(view, deviation)}.",
            severity=self.severity(deviation),
            strength=deviation.strength,
            wait=self.wait(deviation),
            wait_to_join=None if deviation.is_slow_drift else SHORT_WAIT,
            period=float(np.nan_to_num(view.model_input.period[row, columns[0]])),
            sensor_kind="temperature" if sensors[0].role == "margin" else sensors[0].kind,
            excess=deviation.reading - deviation.expected,
            reading=figure,
            expected=deviation.expected,
            unlike_peers=bool(strengths[0, target] >= WEAK_STRENGTH),
            load=self.load(comparison, row, target),
        )

    def _deviation(self, comparison: Comparison, row: int, target: int, sensor: Sensor, strengths: Floats) -> Deviation:
        """Describe one reading's deviation, given its strength in each of the three tests."""
        peers, recent, day = strengths
        vs_peers = comparison.vs_peers[row, target]
        vs_past = (comparison.vs_recent if recent >= day else comparison.vs_day)[row, target]
        # A baseline that has learned a fault can point the other way than the peers do, and the peers are then right.
        peers_disagree = peers >= WEAK_STRENGTH and vs_past * vs_peers < 0
        is_change = bool(max(recent, day) >= WEAK_STRENGTH and not peers_disagree)
        reading = comparison.readings[row, target]
        return Deviation(
            row=row,
            target=target,
            reading=self.in_units(sensor, float(reading)),
            expected=self.in_units(sensor, float(reading - (vs_past if is_change else vs_peers))),
            is_change=is_change,
            strength=float(strengths.max()),
            is_slow_drift=bool(max(peers, recent) < 1 and day < CLEAR_STRENGTH),
            is_stale=bool(comparison.stale[row, target]),
        )


class RatioRule(DeviationRule):
    """A `RatioRule` is a `DeviationRule` whose model works in natural logarithms, so that its margins are ratios."""

    def in_units(self, sensor: Sensor, value: float) -> float:
        return math.exp(value)


def _bad_direction(sensor: Sensor) -> Direction:
    """Return the bad direction in the model's unit. The model negates a falling thermal margin, to rise with heat."""
    return "high" if sensor.role == "margin" and sensor.bad == "low" else sensor.bad


def _part(view: GroupView, columns: Columns) -> str:
    """Return the part that a target is on. A bank of fans is a part of its own, named after its first fan."""
    first = view.sensors[columns[0]]
    return first.component if len(columns) == 1 else f"bank of {first.name}"


def _targets_by_part(view: GroupView, comparison: Comparison, strengths: Floats) -> list[list[int]]:
    """Return the targets on which one node is off, gathered by their part."""
    parts: dict[str, list[int]] = defaultdict(list)
    for target in np.flatnonzero(strengths.max(axis=0) >= WEAK_STRENGTH).tolist():
        parts[_part(view, comparison.targets[target])].append(target)
    return list(parts.values())


@kernel
def _measure(
    strengths: Floats, deviations: Floats, sigmas: Floats, tolerance: Floats, bad_sides: Mask, margins: Floats
) -> None:
    """Fill `strengths`, which is targets by nodes, with each deviation in multiples of its threshold.

    In `bad_sides` and `margins`, side 0 is above what is expected and side 1 is below.
    """
    for target in range(strengths.shape[0]):
        for row in range(strengths.shape[1]):
            off = abs(deviations[target, row]) - tolerance[target, row]
            side = 0 if deviations[target, row] > 0 else 1
            if off > 0 and bad_sides[target, side]:
                strengths[target, row] = off / max(margins[side, 1], margins[side, 0] * sigmas[target, row])
