"""A node that is given warmer air or coolant than the others: exhaust that comes round, or a blocked aisle."""

from oddwatch.detectors.departure import SHORT_WAIT, USUAL_WAIT, Departure, DepartureRule, Margin, Margins
from oddwatch.detectors.view import GroupView
from oddwatch.expectations.comparison import Comparison
from oddwatch.terms.clock import Wait
from oddwatch.terms.finding import Finding
from oddwatch.terms.sensor import Sensor
from oddwatch.terms.stored import stored


@stored("warm_inlet")
class WarmInlet(DepartureRule):
    rule, model = "warm_inlet", "inlet"
    above = Margins(from_peers=Margin(5, 13), from_recent=Margin(5, 4.5), from_long=Margin(5, 5.5))

    def because(self, view: GroupView, departure: Departure) -> str:
        return " and the room's movement" if departure.own else ""

    def is_still_off(self, seen: Comparison, row: int, index: int, sensor: Sensor, finding: Finding) -> bool:
        """No work explains warm air, so an inlet that has not cooled is as wrong as it was."""
        return True

    def wait(self, departure: Departure) -> Wait:
        return SHORT_WAIT if departure.strength >= 1.5 else USUAL_WAIT
