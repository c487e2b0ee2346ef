"""A GPU that draws too little for its work: it is capped, braked, or stuck at a low clock."""

import math

from oddwatch.detectors.departure import Departure, DepartureRule, Margin, Margins
from oddwatch.detectors.view import GroupView
from oddwatch.expectations.comparison import Comparison
from oddwatch.terms.clock import MINUTE, Wait
from oddwatch.terms.sensor import Sensor
from oddwatch.terms.stored import stored


@stored("weak_gpu")
class WeakGpu(DepartureRule):
    rule = "weak_gpu"
    below = Margins(from_peers=Margin(6, -math.log(0.78)))
    """What it drew for the last job says nothing of this one."""

    def comparison(self, view: GroupView) -> Comparison | None:
        return view.expected.draw

    def in_units(self, sensor: Sensor, value: float) -> float:
        return math.exp(value)

    def because(self, view: GroupView, departure: Departure) -> str:
        work = view.wiring.working[departure.index][1]
        return f", given {view.sensors[work].name} at {view.sensors[work].show(view.beat.values[departure.row, work])}"

    def wait(self, departure: Departure) -> Wait:
        return Wait(20 * MINUTE, 3)
