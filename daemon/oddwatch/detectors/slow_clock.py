"""A busy GPU whose clock is lower than its power explains."""

from oddwatch.detectors.departure import Departure, Margins, RatioRule, by_factor
from oddwatch.detectors.view import GroupView
from oddwatch.terms.clock import MINUTE, Wait
from oddwatch.terms.stored import stored


@stored("slow_clock")
class SlowClock(RatioRule):
    rule, model = "slow_clock", "clock"
    below = Margins(from_peers=by_factor(5, 0.78))

    def because(self, view: GroupView, departure: Departure) -> str:
        power = view.wiring.clocked[departure.index].power
        return f", given that it is busy and draws {view.sensors[power].show(view.beat.values[departure.row, power])}"

    def wait(self, departure: Departure) -> Wait:
        return Wait(20 * MINUTE, 3)
