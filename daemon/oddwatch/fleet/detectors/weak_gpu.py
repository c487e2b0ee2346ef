"""This module holds the rule `weak_gpu`, which finds a GPU that is capped, braked or stuck at a low clock by its low
power.
"""

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import Deviation, RatioRule
from oddwatch.fleet.detectors.margins import Margins, ratio_margin
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S


@stored("weak_gpu", "calibration")
class WeakGpu(RatioRule):
    """`WeakGpu` compares each GPU's power with that of its peers at the same utilisation.

    The GPU's own past is not used, since what it drew for the last job says nothing of the present job.
    """

    rule = "weak_gpu"
    description = "A GPU draws far less power than its peers do for the same work."
    advice = "Check the GPU's power limit and its throttle reasons with `nvidia-smi -q`, and its power cables."
    model = "draw"

    # The margin and the wait are tuned, on simulated GPUs.
    below = Margins(vs_peers=ratio_margin(sigmas=3, factors=(0.78, 0.3), wanders=1.1, caution=0.3))
    WAIT = Wait(seconds=15 * MINUTE_S, samples=3)

    def causes_clause(self, view: GroupView, comparison: Comparison, deviation: Deviation) -> str:
        _, work = view.causes.gpu_power_and_work[deviation.target]
        sensor = view.sensors[work]
        return f", given {sensor.name} at {sensor.show(view.model_input.values[deviation.row, work])}"

    def wait(self, deviation: Deviation) -> Wait:
        return self.WAIT
