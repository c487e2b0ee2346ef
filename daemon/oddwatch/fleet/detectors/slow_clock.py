"""This module holds the rule `slow_clock`, which finds a busy GPU whose clock is lower than its power explains."""

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import Deviation, Margins, RatioRule, ratio_margin
from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S


@stored("slow_clock")
class SlowClock(RatioRule):
    """`SlowClock` compares each busy GPU's clock with that of its peers at the same power."""

    rule = "slow_clock"
    description = "A busy GPU's clock is well under that of its peers at the same power."
    advice = "Check the GPU's throttle reasons with `nvidia-smi -q`, and whether its job has set the clocks."
    model = "clock"

    # The margin and the wait are judgements, checked on simulated GPUs.
    below = Margins(vs_peers=ratio_margin(sigmas=5, factor=0.78))
    WAIT = Wait(seconds=20 * MINUTE_S, samples=3)

    def causes_clause(self, view: GroupView, deviation: Deviation) -> str:
        power = view.causes.clocked_gpus[deviation.target].power
        watts = view.model_input.values[deviation.row, power]
        return f", given that it is busy and draws {view.sensors[power].show(watts)}"

    def wait(self, deviation: Deviation) -> Wait:
        return self.WAIT
