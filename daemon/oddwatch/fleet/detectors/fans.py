"""A fan that is out of step with its bank, and a bank that does not answer the heat."""

import numpy as np

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import SHORT_WAIT, USUAL_WAIT, Deviation, Margins, RatioRule, by_factor
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats

_SURGE = Wait(20 * MINUTE_S, 2)
"""Healthy fans race for some minutes now and then, as when a node in their chassis boots."""


@stored("odd_fan")
class OddFan(RatioRule):
    """A worn bearing slows one fan, while the controller asks the same of all."""

    rule, model = "odd_fan", "fan_balance"
    above = Margins(by_factor(6, 1.7), by_factor(5, 1.5), by_factor(5, 1.5))
    below = Margins(by_factor(6, 0.83), by_factor(5, 0.86), by_factor(5, 0.86))

    def because(self, view: GroupView, departure: Deviation) -> str:
        return ", given its other fans"

    def wait(self, departure: Deviation) -> Wait:
        if departure.reading > departure.expected:
            return _SURGE
        return SHORT_WAIT if departure.strength >= 1.5 else USUAL_WAIT


@stored("odd_cooling")
class OddCooling(RatioRule):
    """Controllers run all fans flat out when they lose a sensor or a fan, and too slowly when they hang."""

    rule, model = "odd_cooling", "fan_speed"
    above = Margins(by_factor(5, 1.6), by_factor(6, 1.33), by_factor(6, 1.33))
    below = Margins(by_factor(9, 0.75), by_factor(6, 0.8), by_factor(6, 0.8))

    def weigh(self, seen: Comparison, strengths: Floats) -> None:
        """Shared fans also answer jobs on the chassis's other nodes. So a change counts once it leaves the peers."""
        strengths[1:] = np.where(
            np.isnan(seen.excess.T), strengths[1:] / 1.5, np.minimum(strengths[1:], 1.15 * strengths[0])
        )

    def because(self, view: GroupView, departure: Deviation) -> str:
        return ", given its heat" if view.wiring.banks[departure.index].cools else ""

    def wait(self, departure: Deviation) -> Wait:
        return _SURGE
