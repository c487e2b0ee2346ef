"""A GPU that draws too little for its work: it is capped, braked, or stuck at a low clock."""

from oddwatch.detectors.departure import Departure, Margins, RatioRule, by_factor
from oddwatch.detectors.view import GroupView
from oddwatch.terms.clock import MINUTE, Wait
from oddwatch.terms.stored import stored


@stored("weak_gpu")
class WeakGpu(RatioRule):
    rule, model = "weak_gpu", "draw"
    below = Margins(from_peers=by_factor(6, 0.78))
    """What it drew for the last job says nothing of this one."""

    def because(self, view: GroupView, departure: Departure) -> str:
        work = view.wiring.working[departure.index][1]
        return f", given {view.sensors[work].name} at {view.sensors[work].show(view.beat.values[departure.row, work])}"

    def wait(self, departure: Departure) -> Wait:
        return Wait(20 * MINUTE, 3)
