"""This module infers the roles of sensors whose names tell nothing, from how the nodes differ from each other.

Parts are hot on the nodes that draw much power, the air that enters is not, and fans turn together. No range of values
decides a role alone, since a latency can be 40 and a throughput 9,000.
"""

import numpy as np

from oddwatch.fleet.sensors.validation import MAX_MAGNITUDE
from oddwatch.model.sensor import HEATED, Role, Sensor
from oddwatch_scoring.arrays import Floats, row_mean
from oddwatch_scoring.robust import column_quantiles

CAUSE_ROLES: frozenset[Role] = frozenset({"power", "inlet"})
"""The heat model needs sensors with these roles, so they are the ones worth inferring."""

# The values below are judgements, checked on simulated rooms and on real recordings with their names hidden. They trade
# a role that stays unknown against a wrong one.
_PLAUSIBLE_RANGES: dict[Role, tuple[float, float]] = {
    "inlet": (5, 45),
    "temperature": (15, 95),
    "fan": (1000, 30_000),
    "power": (30, 20_000),
}
"""The first and the ninth decile of the nodes must both lie in this range, in °C, RPM or W."""
_MIN_CONTRAST_CELSIUS = 8.0
"""The hot nodes must be this much warmer than the cool nodes, or there is no pattern to follow."""
_MAX_INLET_CORRELATION = 0.4
"""An inlet correlates less than this with the hottest part, across the nodes."""
_MIN_HEAT_CORRELATION = 0.6
"""A power or a load correlates more than this with the heat."""
_MIN_FAN_CORRELATION = 0.9
"""A fan correlates more than this with another fan."""
_FAN_NEIGHBOURS = 4
"""That other fan is sought among so many sensors on either side, in order of speed."""
_MIN_FAN_RATIO, _MAX_FAN_RATIO = 0.7, 1.4
"""The ratio of the two fans' speeds lies between these bounds."""
_MIN_STANDARD_ERRORS = 6.0
"""A correlation must be this far from zero. The question is asked again and again, and chance must never answer it."""


def infer_roles(readings: Floats, sensors: list[Sensor], open_roles: list[bool]) -> dict[str, Role]:
    """Return the roles that the readings show, by sensor name.

    `readings` has a row for each of some nodes, and `open_roles` marks the sensors whose names leave their role open.
    """
    roles = {sensor.role for sensor in sensors}
    if not any(open_roles) or roles >= CAUSE_ROLES or not len(readings):
        return {}
    nodes = _CrossSection(readings, sensors, open_roles)
    named = [column for column, sensor in enumerate(sensors) if sensor.role in HEATED and sensor.bad == "high"]
    parts = [
        column for column in named or nodes.plausible("temperature") if nodes.spread[column] >= _MIN_CONTRAST_CELSIUS
    ]
    inlet = nodes.inlet(parts) if parts and "inlet" not in roles else None
    found: dict[int, Role] = {} if inlet is None else {inlet: "inlet"}
    if parts and "power" not in roles:
        followers = nodes.heat_followers([column for column in parts if column != inlet])
        found = {c: role for c, role in followers.items() if role not in roles or role == "load"} | found
    # With no thermometer to start from, it takes the whole pattern to show that these are machines.
    has_whole_pattern = (roles | set(found.values())) >= (CAUSE_ROLES | {"temperature"})
    if not named and not has_whole_pattern:
        return {}
    return {sensors[column].name: role for column, role in found.items()}


class _CrossSection:
    """A `_CrossSection` holds one reading of each sensor in each of some nodes, clipped to the sensor's outer
    deciles.
    """

    def __init__(self, readings: Floats, sensors: list[Sensor], open_roles: list[bool]) -> None:
        self.open_columns = np.flatnonzero(open_roles).tolist()
        self.unknown = [column for column in self.open_columns if sensors[column].role == "other"]
        readings = np.where(np.abs(readings) < MAX_MAGNITUDE, readings, np.nan)
        self.low, self.middle, self.high = column_quantiles(readings, [0.1, 0.5, 0.9])
        self.spread = self.high - self.low
        self.readings = np.clip(readings, self.low, self.high)

    def plausible(self, role: Role) -> list[int]:
        """Return the sensors whose role is open and whose values vary within the range of this role."""
        least, most = _PLAUSIBLE_RANGES[role]
        columns = self.open_columns if role == "inlet" else self.unknown
        return [column for column in columns if least <= self.low[column] < self.high[column] < most]

    def inlet(self, parts: list[int]) -> int | None:
        """Return the coldest sensor, if it reads much the same on hot nodes as on cool nodes, or else None."""
        hottest = max(parts, key=lambda column: self.middle[column])
        coldest = min(self.plausible("inlet"), key=lambda column: self.middle[column], default=None)
        if coldest is None or self.high[coldest] >= self.low[hottest] or self.spread[coldest] >= self.spread[hottest]:
            return None
        return (
            coldest
            if abs(_correlation(self.readings[:, coldest], self.readings[:, hottest])[0]) < _MAX_INLET_CORRELATION
            else None
        )

    def heat_followers(self, parts: list[int]) -> dict[int, Role]:
        """Return the roles of the fans and of the sensors that follow the heat of `parts`, or nothing if no power does.

        The node's power is the largest of the sensors that follow the heat, fans apart.
        """
        heat = row_mean(self.readings[:, parts] - self.middle[parts])
        following = {
            column for column in self.unknown if _correlates(self.readings[:, column], heat, _MIN_HEAT_CORRELATION)
        }
        warm, fans = following.intersection(self.plausible("temperature")), self._fans()
        if not (meters := following.intersection(self.plausible("power")) - fans - warm):
            return {}
        found: dict[int, Role] = {column: "temperature" if column in warm else "load" for column in sorted(following)}
        found.update(dict.fromkeys(fans, "fan"))
        found[max(meters, key=lambda column: self.middle[column])] = "power"
        return found

    def _fans(self) -> set[int]:
        """Return the sensors that move together with another sensor at about their own speed."""
        by_speed = sorted(self.plausible("fan"), key=lambda column: self.middle[column])
        fans = set()
        for place, column in enumerate(by_speed):
            neighbours = by_speed[max(place - _FAN_NEIGHBOURS, 0) : place + _FAN_NEIGHBOURS + 1]
            if any(self._turn_together(column, other) for other in neighbours if other != column):
                fans.add(column)
        return fans

    def _turn_together(self, column: int, other: int) -> bool:
        if not _MIN_FAN_RATIO < self.middle[other] / self.middle[column] < _MAX_FAN_RATIO:
            return False
        return _correlates(self.readings[:, column], self.readings[:, other], _MIN_FAN_CORRELATION)


def _correlation(one: Floats, other: Floats) -> tuple[float, int]:
    """Return the correlation and the number of nodes that it rests on. It is NaN for too few nodes or equal
    readings.
    """
    both = ~np.isnan(one + other)
    if (count := int(both.sum())) <= 3:
        return np.nan, count
    one, other = one[both] - one[both].mean(), other[both] - other[both].mean()
    return float(one @ other) / (float(np.sqrt((one @ one) * (other @ other))) or np.nan), count


def _correlates(one: Floats, other: Floats, least: float) -> bool:
    """Return whether the correlation exceeds `least`, and is far beyond chance by Fisher's transformation."""
    correlation, count = _correlation(one, other)
    return correlation > least and bool(correlation > np.tanh(_MIN_STANDARD_ERRORS / np.sqrt(count - 3)))
