"""This module holds the rule `hot_part`, which finds a part that is hotter than its power, its inlet and its fans
explain.
"""

import math

import numpy as np

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import (
    NORMAL_WAIT,
    SHORT_WAIT,
    Deviation,
    DeviationRule,
    Margins,
    celsius_margin,
)
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.fleet.expectations.heat import UNMETERED_WORK_CELSIUS, heat_sign
from oddwatch.model.clock import Wait
from oddwatch.model.finding import Finding, Severity
from oddwatch.model.phrases import listed
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats


@stored("hot_part")
class HotPart(DeviationRule):
    """`HotPart` compares each part's temperature with what the heat model expects."""

    rule = "hot_part"
    description = "A part is hotter than its power, its inlet temperature and its cooling explain."
    advice = "Check the part's heatsink, paste and mounting, and look for dust or a missing air baffle."
    model = "heat"

    # The margins, the waits and all the numbers below are tuned.
    above = Margins(
        vs_peers=celsius_margin(sigmas=5, celsius=7),
        vs_recent=celsius_margin(sigmas=4, celsius=7.5),
        vs_day=celsius_margin(sigmas=4.5, celsius=5),
    )
    CRITICAL_CHANGE_CELSIUS = 25
    """An excess of this size over the node's own baseline is critical."""
    CRITICAL_OUTLIER_CELSIUS = 40
    """An excess of this size over the peers alone is critical."""
    SLOW_DRIFT_WAIT = Wait(seconds=50 * MINUTE_S, samples=6)
    """A few degrees that were gained over hours are not urgent."""
    STALE_WAIT = Wait(seconds=25 * MINUTE_S, samples=4)
    """This wait applies to a temperature that may have been served from a cache."""
    SHORT_WAIT_STRENGTH = 2
    """A change of this many times the threshold has the short wait."""
    LIGHTER_LOAD_CELSIUS = 4.0
    """A part whose expected temperature has fallen by this much is worked too lightly to show its fault."""
    ORDINARY_SIGMAS = 1.5
    """A healthy part may have read this many peer sigmas under its peers before it warmed."""
    COMBINED_FRACTION = 0.8
    """The tests against the peers and the last day fire together at this fraction of their margins, in quadrature."""
    COMBINED_EACH_FRACTION = 0.5
    """Each of the two tests must then reach this fraction of its margin by itself."""
    COMBINED_MAX_STRENGTH = 1.2
    """The combined strength is capped below `CLEAR_STRENGTH`, so that it has the wait of a slow drift."""

    def in_units(self, sensor: Sensor, value: float) -> float:
        return heat_sign(sensor) * value

    def tolerance(self, view: GroupView, comparison: Comparison) -> Floats:
        unmetered = [0.0 if part.follows_power else UNMETERED_WORK_CELSIUS for part in view.causes.heated]
        return comparison.tolerance + unmetered

    def load(self, comparison: Comparison, row: int, target: int) -> float:
        """Return the temperature that like nodes have at this part's work."""
        return float(comparison.readings[row, target] - np.nan_to_num(comparison.vs_peers[row, target]))

    def may_be_hidden(self, comparison: Comparison, row: int, target: int, finding: Finding) -> bool:
        """Return whether the part is worked less than it was, or still has a third of its excess within the tolerance.

        A part that reads what was expected of it before has no excess left, whatever its baseline says now.
        """
        if self.load(comparison, row, target) < finding.load - self.LIGHTER_LOAD_CELSIUS:
            return True
        if finding.kind == "outlier":
            off = comparison.vs_peers[row, target]
        else:
            off = np.fmax(comparison.vs_recent[row, target], comparison.vs_day[row, target])
        if finding.expected is not None:
            # The model negates a falling thermal margin, and the finding's figures are in the sensor's own sign.
            off = np.minimum(
                off, comparison.readings[row, target] - math.copysign(1, finding.excess) * finding.expected
            )
        return bool(off >= abs(finding.excess) / 3)

    def is_still_wrong(self, comparison: Comparison, row: int, target: int, sensor: Sensor, finding: Finding) -> bool:
        """Return True for a critical excess too. No work explains one, though stopped fans can make it look
        expected.
        """
        return finding.severity == "critical" or super().is_still_wrong(comparison, row, target, sensor, finding)

    def adjust_strengths(self, comparison: Comparison, strengths: Floats) -> None:
        """Drop a rise that only ends an unusually cool time, and let the peers and the last day support each other."""
        peers, recent, day = strengths
        # A rise counts only if at least half of it shows against the other references too.
        over_ordinary = comparison.vs_peers + self.ORDINARY_SIGMAS * comparison.peer_sigma
        half_recent = comparison.vs_recent / 2
        recent *= ~((comparison.vs_day < half_recent) | (over_ordinary < half_recent)).T
        day *= ~(over_ordinary < comparison.vs_day / 2).T

        combined = np.minimum(np.hypot(peers, day) / self.COMBINED_FRACTION, self.COMBINED_MAX_STRENGTH)
        both_show = np.minimum(peers, day) >= self.COMBINED_EACH_FRACTION
        np.maximum(day, combined * both_show, out=day)

    def causes_clause(self, view: GroupView, deviation: Deviation) -> str:
        part, values = view.causes.heated[deviation.target], view.model_input.values[deviation.row]
        causes = [view.sensors[part.drivers[0]].show(float(values[list(part.drivers)].sum()))]
        for words, columns in (("an inlet of", part.inlets), ("cooling at", part.cooling)):
            known = [value for value in values[list(columns)] if not np.isnan(value)]
            if known:
                sensor = view.sensors[columns[0]]
                lead = "fans at" if sensor.role == "fan" else words
                causes.append(f"{lead} {sensor.show(float(np.mean(known)))}")
        return f", given {listed(causes)}"

    def severity(self, deviation: Deviation) -> Severity:
        critical = self.CRITICAL_CHANGE_CELSIUS if deviation.is_change else self.CRITICAL_OUTLIER_CELSIUS
        return "critical" if abs(deviation.reading - deviation.expected) >= critical else "warning"

    def wait(self, deviation: Deviation) -> Wait:
        if deviation.is_slow_drift:
            return self.SLOW_DRIFT_WAIT
        if deviation.is_stale:
            return self.STALE_WAIT
        return SHORT_WAIT if deviation.is_change and deviation.strength >= self.SHORT_WAIT_STRENGTH else NORMAL_WAIT
