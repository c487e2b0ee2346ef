"""A node that is given warmer air or coolant than the others: exhaust that comes round, or a blocked aisle."""

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.fleet.detectors.deviation_rule import SHORT_WAIT, USUAL_WAIT, Deviation, DeviationRule, Margin, Margins
from oddwatch.fleet.expectations.comparison import Comparison
from oddwatch.model.clock import Wait
from oddwatch.model.finding import Finding
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored


@stored("warm_inlet")
class WarmInlet(DeviationRule):
    rule, model = "warm_inlet", "inlet"
    above = Margins(from_peers=Margin(5, 13), from_recent=Margin(5, 4.5), from_long=Margin(5, 5.5))

    def because(self, view: GroupView, departure: Deviation) -> str:
        return " and the room's movement" if departure.own else ""

    def is_still_off(self, seen: Comparison, row: int, index: int, sensor: Sensor, finding: Finding) -> bool:
        """No work explains warm air, so an inlet that has not cooled is as wrong as it was."""
        return True

    def wait(self, departure: Deviation) -> Wait:
        return SHORT_WAIT if departure.strength >= 1.5 else USUAL_WAIT
