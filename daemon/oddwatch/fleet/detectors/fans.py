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
    Margins,
    RatioRule,
    ratio_margin,
)
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats

_SURGE_WAIT = Wait(seconds=20 * MINUTE_S, samples=2)
"""Healthy fans race for some minutes now and then, as when a node in their chassis boots. The wait is tuned."""


@stored("odd_fan")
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
        vs_peers=ratio_margin(sigmas=6, factor=1.7),
        vs_recent=ratio_margin(sigmas=5, factor=1.5),
        vs_day=ratio_margin(sigmas=5, factor=1.5),
    )
    below = Margins(
        vs_peers=ratio_margin(sigmas=6, factor=0.83),
        vs_recent=ratio_margin(sigmas=5, factor=0.86),
        vs_day=ratio_margin(sigmas=5, factor=0.86),
    )

    def causes_clause(self, view: GroupView, deviation: Deviation) -> str:
        return ", given its other fans"

    def wait(self, deviation: Deviation) -> Wait:
        if deviation.reading > deviation.expected:
            return _SURGE_WAIT
        return SHORT_WAIT if deviation.strength >= CLEAR_STRENGTH else NORMAL_WAIT


@stored("odd_cooling")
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
        vs_peers=ratio_margin(sigmas=5, factor=1.6),
        vs_recent=ratio_margin(sigmas=6, factor=1.33),
        vs_day=ratio_margin(sigmas=6, factor=1.33),
    )
    below = Margins(
        vs_peers=ratio_margin(sigmas=9, factor=0.75),
        vs_recent=ratio_margin(sigmas=6, factor=0.8),
        vs_day=ratio_margin(sigmas=6, factor=0.8),
    )
    MAX_OVER_PEERS_FACTOR = 1.15
    """The strength of a change is capped at this many times the strength against the peers."""
    NO_PEERS_FACTOR = 1.5
    """With too few peers, a change must be this many times as large."""

    def adjust_strengths(self, comparison: Comparison, strengths: Floats) -> None:
        """Count a change only as far as it leaves the peers, since shared fans also answer jobs on other nodes."""
        peers, past = strengths[0], strengths[1:]
        no_peers = np.isnan(comparison.vs_peers.T)
        past[:] = np.where(no_peers, past / self.NO_PEERS_FACTOR, np.minimum(past, self.MAX_OVER_PEERS_FACTOR * peers))

    def causes_clause(self, view: GroupView, deviation: Deviation) -> str:
        return ", given its heat" if view.causes.banks[deviation.target].cools else ""

    def wait(self, deviation: Deviation) -> Wait:
        return _SURGE_WAIT
