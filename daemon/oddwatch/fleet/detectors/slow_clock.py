"""A busy GPU whose clock is lower than its power explains."""

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import Deviation, Margins, RatioRule, by_factor
from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S


@stored("slow_clock")
class SlowClock(RatioRule):
    rule, model = "slow_clock", "clock"
    below = Margins(from_peers=by_factor(5, 0.78))

    def because(self, view: GroupView, departure: Deviation) -> str:
        power = view.wiring.clocked[departure.index].power
        return f", given that it is busy and draws {view.sensors[power].show(view.beat.values[departure.row, power])}"

    def wait(self, departure: Deviation) -> Wait:
        return Wait(20 * MINUTE_S, 3)
