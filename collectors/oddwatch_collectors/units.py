"""This module recognises units as sources spell them, and converts values to the units that are scored."""

from typing import NamedTuple


class Unit(NamedTuple):
    """`Unit` converts a source's values to the scored unit `symbol`, by multiplying by `factor` and adding `offset`."""

    symbol: str
    factor: float = 1.0
    offset: float = 0.0

    def convert(self, value: float) -> float:
        return value if self.factor == 1 and not self.offset else round(value * self.factor + self.offset, 6)


_SPELLINGS = {
    Unit("°C"): "°c|ºc|℃|c|cel|degc|deg c|degrees c|celsius|degrees celsius",
    Unit("°C", 5 / 9, -160 / 9): "°f|ºf|℉|f|degf|deg f|degrees f|fahrenheit|degrees fahrenheit",
    Unit("°C", 1, -273.15): "kelvin|degrees k|°k|degk|deg k|degrees kelvin",
    Unit("°C", 0.001): "m°c|mc|mdegc|millic|millicelsius|millidegree|millidegrees|millidegrees c|millidegrees celsius",
    Unit("RPM"): "rpm|{rev}/min|1/min",
    Unit("%"): "%|percent|pct",
    Unit("W"): "w|watt|watts",
    Unit("W", 1000): "kw",
    Unit("V"): "v|volt|volts",
    Unit("V", 0.001): "mv",
    Unit("A"): "a|amp|amps|amperes",
    Unit("J"): "j|joules",
    Unit("Hz"): "hz|hertz",
    Unit("Hz", 1e6): "mhz",
    Unit("Hz", 1e9): "ghz",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split("|")}


def known_unit(text: str) -> Unit | None:
    """Return the unit that text such as `degF` or `kW` spells, or None if the spelling is unknown."""
    return _UNITS.get(text.strip().lower().replace("_", " "))
