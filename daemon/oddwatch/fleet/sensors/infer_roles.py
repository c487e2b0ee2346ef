"""Find the causes of heat among sensors whose names do not give them, by how the nodes differ from each other.

Parts are hot on the nodes that draw much power, the air that enters is not, and fans turn together. No range of values
decides a role alone, since a latency can be 40 and a throughput 9,000.
"""

import numpy as np

from oddwatch.model.sensor import HEATED, Role, Sensor
from oddwatch_scoring.arrays import Floats, row_mean
from oddwatch_scoring.robust import column_quantiles

CAUSES: frozenset[Role] = frozenset({"power", "inlet"})

_RANGES: dict[Role, tuple[float, float]] = {
    "inlet": (5, 45),
    "temperature": (15, 95),
    "fan": (1000, 30_000),
    "power": (30, 20_000),
}
"""What all but a tenth of the nodes read, at either end."""
_CONTRAST = 8.0
"""Degrees between the cool nodes and the hot. With less there is nothing to follow."""
_APART, _FOLLOWS, _TOGETHER = 0.4, 0.6, 0.9
"""Correlations across the nodes."""
_NEIGHBOURS = 4
"""Of a fan's, by speed, on either side."""
_SURE = 6.0
"""Standard errors of a correlation. The question is asked again and again, and chance must never answer it."""


def infer_roles(readings: Floats, sensors: list[Sensor], untold: list[bool]) -> dict[str, Role]:
    """`readings` has a row for each of some nodes, and `untold` marks the names that leave the role open."""
    roles = {sensor.role for sensor in sensors}
    if not any(untold) or roles >= CAUSES or not len(readings):
        return {}
    fleet = _Fleet(readings, sensors, untold)
    named = [column for column, sensor in enumerate(sensors) if sensor.role in HEATED and sensor.bad == "high"]
    parts = [column for column in named or fleet.like("temperature") if fleet.spread[column] >= _CONTRAST]
    inlet = fleet.inlet(parts) if parts and "inlet" not in roles else None
    found: dict[int, Role] = {} if inlet is None else {inlet: "inlet"}
    if parts and "power" not in roles:
        heating = fleet.heating([column for column in parts if column != inlet])
        found = {c: role for c, role in heating.items() if role not in roles or role == "load"} | found
    # With no thermometer to start from, it takes the whole pattern to show that these are machines.
    if not named and not roles | set(found.values()) >= CAUSES | {"temperature"}:
        return {}
    return {sensors[column].name: role for column, role in found.items()}


class _Fleet:
    def __init__(self, readings: Floats, sensors: list[Sensor], untold: list[bool]) -> None:
        self.untold = np.flatnonzero(untold).tolist()
        self.unknown = [column for column in self.untold if sensors[column].role == "other"]
        readings = np.where(np.abs(readings) < 1e30, readings, np.nan)
        self.low, self.middle, self.high = column_quantiles(readings, [0.1, 0.5, 0.9])
        self.spread, self.readings = self.high - self.low, np.clip(readings, self.low, self.high)

    def like(self, role: Role) -> list[int]:
        least, most = _RANGES[role]
        columns = self.untold if role == "inlet" else self.unknown
        return [column for column in columns if least <= self.low[column] < self.high[column] < most]

    def inlet(self, parts: list[int]) -> int | None:
        """The coldest place, if it is much the same on hot nodes and on cool."""
        hottest = max(parts, key=lambda column: self.middle[column])
        coldest = min(self.like("inlet"), key=lambda column: self.middle[column], default=None)
        if coldest is None or self.high[coldest] >= self.low[hottest] or self.spread[coldest] >= self.spread[hottest]:
            return None
        return coldest if abs(_correlation(self.readings[:, coldest], self.readings[:, hottest])[0]) < _APART else None

    def heating(self, parts: list[int]) -> dict[int, Role]:
        """The node's power is the greatest of what follows the heat, fans apart. Nothing is told without it."""
        heat = row_mean(self.readings[:, parts] - self.middle[parts])
        following = {column for column in self.unknown if _follows(self.readings[:, column], heat, _FOLLOWS)}
        warm, fans = following.intersection(self.like("temperature")), self._fans()
        if not (meters := following.intersection(self.like("power")) - fans - warm):
            return {}
        found: dict[int, Role] = {column: "temperature" if column in warm else "load" for column in sorted(following)}
        found.update(dict.fromkeys(fans, "fan"))
        found[max(meters, key=lambda column: self.middle[column])] = "power"
        return found

    def _fans(self) -> set[int]:
        """A fan has a neighbour at about its own speed."""
        fast = sorted(self.like("fan"), key=lambda column: self.middle[column])
        return {
            column
            for place, column in enumerate(fast)
            if any(
                _follows(self.readings[:, column], self.readings[:, other], _TOGETHER)
                for other in fast[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS + 1]
                if other != column and 0.7 < self.middle[other] / self.middle[column] < 1.4
            )
        }


def _correlation(one: Floats, other: Floats) -> tuple[float, int]:
    """With the number of nodes that it rests on. It is NaN where they are too few, or all read the same."""
    both = ~np.isnan(one + other)
    if (count := int(both.sum())) <= 3:
        return np.nan, count
    one, other = one[both] - one[both].mean(), other[both] - other[both].mean()
    return float(one @ other) / (float(np.sqrt((one @ one) * (other @ other))) or np.nan), count


def _follows(one: Floats, other: Floats, least: float) -> bool:
    correlation, count = _correlation(one, other)
    return correlation > least and bool(correlation > np.tanh(_SURE / np.sqrt(count - 3)))
