"""This module holds the rule `uneven_heat`, which finds a CPU or GPU that is hotter than its siblings at equal work."""

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import Deviation
from oddwatch.fleet.detectors.heat_rule import HeatRule
from oddwatch.fleet.detectors.margins import Margins, celsius_margin
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.model.stored import stored


@stored("uneven_heat", "calibration")
class UnevenHeat(HeatRule):
    """`UnevenHeat` compares each busy part with the like parts of its own node, which share its job and its fans."""

    rule = "uneven_heat"
    description = "A busy CPU or GPU is hotter than the others of its node, which work as hard."
    advice = "Check the part's heatsink, paste and mounting."
    model = "heat_balance"

    # The margins are tuned.
    above = Margins(
        vs_peers=celsius_margin(sigmas=4, celsius=(6.5, 45), wanders=1.4, caution=0.4),
        vs_day=celsius_margin(sigmas=1, celsius=(2, 45), wanders=2.4, caution=1.5),
    )

    def subject_words(self, name: str) -> str:
        return f"{name}, set against the others of its node,"

    def causes_clause(self, view: GroupView, comparison: Comparison, deviation: Deviation) -> str:
        (column,) = comparison.targets[deviation.target]
        return f", given its other {view.sensors[column].part.family.upper()}s"
