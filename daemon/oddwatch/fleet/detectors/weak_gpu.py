"""A GPU that draws too little for its work: it is capped, braked, or stuck at a low clock."""

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import Deviation, Margins, RatioRule, by_factor
from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S


@stored("weak_gpu")
class WeakGpu(RatioRule):
    rule, model = "weak_gpu", "draw"
    below = Margins(from_peers=by_factor(6, 0.78))
    """What it drew for the last job says nothing of this one."""

    def because(self, view: GroupView, departure: Deviation) -> str:
        work = view.wiring.working[departure.index][1]
        return f", given {view.sensors[work].name} at {view.sensors[work].show(view.beat.values[departure.row, work])}"

    def wait(self, departure: Deviation) -> Wait:
        return Wait(20 * MINUTE_S, 3)
