"""This module holds the rule `warm_inlet`, which finds a node that is given warm air or coolant, as by exhaust that
recirculates or a blocked aisle.
"""

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import (
    CLEAR_STRENGTH,
    NORMAL_WAIT,
    SHORT_WAIT,
    Deviation,
    DeviationRule,
)
from oddwatch.fleet.detectors.margins import Margins, celsius_margin
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.model.clock import Wait
from oddwatch.model.finding import Finding
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored


@stored("warm_inlet", "calibration")
class WarmInlet(DeviationRule):
    """`WarmInlet` compares each inlet temperature with the peers' and with the node's own past."""

    rule = "warm_inlet"
    description = "A node's inlet air or coolant is warmer than it was, or far warmer than its peers'."
    advice = "Check what reaches it: blanking panels, floor tiles and doors, or the supply of coolant."
    model = "inlet"

    # The margins are tuned.
    above = Margins(
        vs_peers=celsius_margin(sigmas=5, celsius=(13, 20), wanders=1),
        vs_recent=celsius_margin(sigmas=5, celsius=(4.5, 6.5), wanders=1.5),
        vs_day=celsius_margin(sigmas=5, celsius=(5.5, 10), wanders=1.5),
    )

    def causes_clause(self, view: GroupView, comparison: Comparison, deviation: Deviation) -> str:
        return " and the room's movement" if deviation.is_change else ""

    def is_still_wrong(self, comparison: Comparison, row: int, target: int, sensor: Sensor, finding: Finding) -> bool:
        """Return True: no work explains warm air, so an inlet that has not cooled is as wrong as it was."""
        return True

    def wait(self, deviation: Deviation) -> Wait:
        return SHORT_WAIT if deviation.strength >= CLEAR_STRENGTH else NORMAL_WAIT
