"""This module holds the rule `slow_clock`, which finds a busy CPU or GPU whose clock is too low for its work."""

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import Deviation, RatioRule
from oddwatch.fleet.detectors.margins import Margins, ratio_margin
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S


@stored("slow_clock", "calibration")
class SlowClock(RatioRule):
    """`SlowClock` compares each busy part's clock with that of its peers at the same work."""

    rule = "slow_clock"
    description = "A busy CPU's or GPU's clock is well under that of its peers at the same work."
    advice = (
        "See whether the job has set the clocks. Then check a GPU's throttle reasons with `nvidia-smi -q`, or a CPU's "
        "governor and its controller's power cap."
    )
    model = "clock"

    # The margin and the wait are judgements, checked on simulated CPUs and GPUs.
    below = Margins(vs_peers=ratio_margin(sigmas=4, factors=(0.78, 0.55), wanders=1.5))
    WAIT = Wait(seconds=20 * MINUTE_S, samples=3)

    def causes_clause(self, view: GroupView, comparison: Comparison, deviation: Deviation) -> str:
        power = list(view.causes.clocked[deviation.target].power)
        watts = float(view.model_input.values[deviation.row, power].sum())
        if not watts > 0:
            return ", given that it is busy"
        return f", given that it is busy and draws {view.sensors[power[0]].show(watts)}"

    def wait(self, deviation: Deviation) -> Wait:
        return self.WAIT
