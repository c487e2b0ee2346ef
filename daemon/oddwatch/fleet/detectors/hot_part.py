"""A part that is hotter than its power, its air and its fans explain."""

import math

import numpy as np

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import SHORT_WAIT, USUAL_WAIT, Deviation, DeviationRule, Margin, Margins
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.fleet.expectations.heat import UNSEEN_WORK, heat_sign
from oddwatch.model.clock import Wait
from oddwatch.model.finding import Finding, Severity
from oddwatch.model.phrases import listed
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats

CRITICAL_DEGREES = 25
_LIKE_DEGREES = 4.0
_SLOW = Wait(50 * MINUTE_S, 6)
"""A few degrees gained over hours are in no hurry."""
_TOGETHER, _WITNESS = 0.8, 0.5
"""Shares of the margins: what the peers and the node's own day must show between them, and each alone."""
_CACHED = Wait(25 * MINUTE_S, 4)


@stored("hot_part")
class HotPart(DeviationRule):
    rule, model = "hot_part", "heat"
    above = Margins(from_peers=Margin(5, 7), from_recent=Margin(4, 7.5), from_long=Margin(4.5, 5))

    def in_units(self, sensor: Sensor, value: float) -> float:
        return heat_sign(sensor) * value

    def slack(self, view: GroupView, seen: Comparison) -> Floats:
        return seen.slack + [UNSEEN_WORK * (not part.main) for part in view.wiring.heated]

    def effort(self, seen: Comparison, row: int, index: int) -> float:
        return float(seen.readings[row, index] - np.nan_to_num(seen.excess[row, index]))

    def hides(self, seen: Comparison, row: int, index: int, finding: Finding) -> bool:
        """The part is worked less than it was; or it is as far off as ever, and only the tolerance has widened.

        A part that reads what was expected of it before is not as far off as ever, whatever its baseline says now.
        """
        off = (seen.excess if finding.kind == "outlier" else np.fmax(seen.change, seen.drift))[row, index]
        if finding.expected is not None:
            # The readings of a margin have been turned so that they rise with heat, and its excess has not.
            off = np.minimum(off, seen.readings[row, index] - math.copysign(1, finding.excess) * finding.expected)
        return bool(self.effort(seen, row, index) < finding.load - _LIKE_DEGREES or off >= abs(finding.excess) / 3)

    def is_still_off(self, seen: Comparison, row: int, index: int, sensor: Sensor, finding: Finding) -> bool:
        """No change of work explains a critical excess, though fans that have all stopped can make it look expected."""
        return finding.severity == "critical" or super().is_still_off(seen, row, index, sensor, finding)

    def weigh(self, seen: Comparison, strengths: Floats) -> None:
        """A part that has only come back to what it and its peers usually read was too cool before."""
        ordinary = seen.excess + 1.5 * seen.spread
        strengths[1] *= ~((seen.drift < seen.change / 2) | (ordinary < seen.change / 2)).T
        strengths[2] *= ~(ordinary < seen.drift / 2).T
        # Where the peers and the node's own day agree, each need say less. The wait is then the slow one.
        peers, _, long = strengths
        together = np.minimum(np.hypot(peers, long) / _TOGETHER, 1.2) * (np.minimum(peers, long) >= _WITNESS)
        np.maximum(long, together, out=long)

    def because(self, view: GroupView, departure: Deviation) -> str:
        part, values = view.wiring.heated[departure.index], view.beat.values[departure.row]
        causes = [view.sensors[part.drivers[0]].show(float(values[list(part.drivers)].sum()))]
        for what, columns in (("an inlet of", part.inlets), ("cooling at", part.cooling)):
            if len(known := [value for value in values[list(columns)] if not np.isnan(value)]):
                what = "fans at" if view.sensors[columns[0]].role == "fan" else what
                causes.append(f"{what} {view.sensors[columns[0]].show(float(np.mean(known)))}")
        return f", given {listed(causes)}"

    def severity(self, departure: Deviation) -> Severity:
        degrees = abs(departure.reading - departure.expected)
        return "critical" if degrees >= CRITICAL_DEGREES * (1 if departure.own else 1.6) else "warning"

    def wait(self, departure: Deviation) -> Wait:
        if departure.slow:
            return _SLOW
        if departure.stale:
            return _CACHED
        return SHORT_WAIT if departure.own and departure.strength >= 2 else USUAL_WAIT
