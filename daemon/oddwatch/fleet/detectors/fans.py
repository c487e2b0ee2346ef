"""This module holds the two rules on the speed of fans that turn: `odd_fan` for one fan, and `odd_cooling` for a whole
bank.
"""

import numpy as np

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import (
    CLEAR_STRENGTH,
    NORMAL_WAIT,
    SHORT_WAIT,
    Deviation,
    RatioRule,
)
from oddwatch.fleet.detectors.margins import Margins, ratio_margin
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats

_SURGE_WAIT = Wait(seconds=20 * MINUTE_S, samples=2)
"""Healthy fans race for some minutes now and then, as when a node in their chassis boots. The wait is tuned."""


@stored("odd_fan", "calibration")
class OddFan(RatioRule):
    """`OddFan` compares each fan with its bank. A worn bearing slows one fan, while the controller asks the same of
    all.
    """

    rule = "odd_fan"
    description = "A fan turns much slower or faster than the other fans of its bank."
    advice = "Check that fan for dust and a worn bearing, and have a spare at hand."
    model = "fan_balance"

    # The margins are tuned.
    above = Margins(
        vs_peers=ratio_margin(sigmas=6, factors=(1.7, 3), wanders=1.5),
        vs_recent=ratio_margin(sigmas=5, factors=(1.5, 3), wanders=1.5),
        vs_day=ratio_margin(sigmas=5, factors=(1.5, 3), wanders=1.5),
    )
    below = Margins(
        vs_peers=ratio_margin(sigmas=6, factors=(0.83, 0.5), wanders=1.5),
        vs_recent=ratio_margin(sigmas=5, factors=(0.86, 0.5), wanders=1.5),
        vs_day=ratio_margin(sigmas=5, factors=(0.86, 0.5), wanders=1.5),
    )

    def causes_clause(self, view: GroupView, comparison: Comparison, deviation: Deviation) -> str:
        return ", given its other fans"

    def wait(self, deviation: Deviation) -> Wait:
        if deviation.reading > deviation.expected:
            return _SURGE_WAIT
        return SHORT_WAIT if deviation.strength >= CLEAR_STRENGTH else NORMAL_WAIT


@stored("odd_cooling", "calibration")
class OddCooling(RatioRule):
    """`OddCooling` compares each bank's speed with its heat.

    Controllers run all fans flat out when they lose a sensor or a fan, and too slowly when they hang.
    """

    rule = "odd_cooling"
    description = "A whole bank of fans turns much faster or slower than the heat calls for."
    advice = "Look for a hot part or a failed sensor in the chassis, and at the controller's fan policy."
    model = "fan_speed"

    # The margins and factors are tuned.
    above = Margins(
        vs_peers=ratio_margin(sigmas=5, factors=(1.6, 1.9), wanders=1.2),
        vs_recent=ratio_margin(sigmas=6, factors=(1.4, 1.7), wanders=1.2),
        vs_day=ratio_margin(sigmas=6, factors=(1.4, 1.7), wanders=1.2),
    )
    below = Margins(
        vs_peers=ratio_margin(sigmas=9, factors=(0.6, 0.3), wanders=2),
        vs_recent=ratio_margin(sigmas=6, factors=(0.65, 0.3), wanders=2),
        vs_day=ratio_margin(sigmas=6, factors=(0.65, 0.3), wanders=2),
    )
    MAX_OVER_PEERS_FACTOR = 1.15
    """The strength of a change is capped at this many times the strength against the peers."""
    NO_PEERS_FACTOR = 1.5
    """With too few peers, a change must be this many times as large."""

    def adjust_strengths(self, view: GroupView, comparison: Comparison, strengths: Floats) -> None:
        """Count a change only as far as it leaves the peers, since shared fans also answer jobs on other nodes."""
        peers, past = strengths[0], strengths[1:]
        no_peers = np.isnan(comparison.vs_peers.T)
        past[:] = np.where(no_peers, past / self.NO_PEERS_FACTOR, np.minimum(past, self.MAX_OVER_PEERS_FACTOR * peers))

    def subject_words(self, name: str) -> str:
        return f"{name}, with its whole bank,"

    def causes_clause(self, view: GroupView, comparison: Comparison, deviation: Deviation) -> str:
        return ", given its heat" if view.causes.modelled_banks[deviation.target].cools else ""

    def wait(self, deviation: Deviation) -> Wait:
        return _SURGE_WAIT
