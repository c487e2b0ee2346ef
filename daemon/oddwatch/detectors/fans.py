"""A fan that is out of step with its bank, and a bank that does not answer the heat."""

import math

import numpy as np

from oddwatch.detectors.departure import SHORT_WAIT, USUAL_WAIT, Departure, DepartureRule, Margin, Margins
from oddwatch.detectors.view import GroupView
from oddwatch.expectations.comparison import Comparison
from oddwatch.terms.clock import MINUTE, Wait
from oddwatch.terms.sensor import Sensor
from oddwatch.terms.stored import stored
from oddwatch_scoring.arrays import Floats

_SURGE = Wait(20 * MINUTE, 2)
"""Healthy fans race for some minutes now and then, as when a node in their chassis boots."""


def _by(z: float, factor: float) -> Margin:
    return Margin(z, abs(math.log(factor)))


@stored("odd_fan")
class OddFan(DepartureRule):
    """A worn bearing slows one fan, while the controller asks the same of all."""

    rule = "odd_fan"
    above = Margins(_by(6, 1.7), _by(5, 1.5), _by(5, 1.5))
    below = Margins(_by(6, 0.83), _by(5, 0.86), _by(5, 0.86))

    def comparison(self, view: GroupView) -> Comparison | None:
        return view.expected.fan_balance

    def in_units(self, sensor: Sensor, value: float) -> float:
        return math.exp(value)

    def because(self, view: GroupView, departure: Departure) -> str:
        return ", given its other fans"

    def wait(self, departure: Departure) -> Wait:
        if departure.reading > departure.expected:
            return _SURGE
        return SHORT_WAIT if departure.strength >= 1.5 else USUAL_WAIT


@stored("odd_cooling")
class OddCooling(DepartureRule):
    """Controllers run all fans flat out when they lose a sensor or a fan, and too slowly when they hang."""

    rule = "odd_cooling"
    above = Margins(_by(5, 1.6), _by(6, 1.33), _by(6, 1.33))
    below = Margins(_by(9, 0.75), _by(6, 0.8), _by(6, 0.8))

    def comparison(self, view: GroupView) -> Comparison | None:
        return view.expected.fan_speed

    def in_units(self, sensor: Sensor, value: float) -> float:
        return math.exp(value)

    def weigh(self, seen: Comparison, strengths: Floats) -> None:
        """Shared fans also answer jobs on the chassis's other nodes. So a change counts once it leaves the peers."""
        strengths[1:] = np.where(
            np.isnan(seen.excess.T), strengths[1:] / 1.5, np.minimum(strengths[1:], 1.15 * strengths[0])
        )

    def because(self, view: GroupView, departure: Departure) -> str:
        return ", given its heat" if view.wiring.banks[departure.index].cools else ""

    def wait(self, departure: Departure) -> Wait:
        return _SURGE
