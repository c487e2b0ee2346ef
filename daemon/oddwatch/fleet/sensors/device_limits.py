"""This module pairs each thermometer with the limits that its own device reports, which go before the default limits.

Linux's hwmon gives `temp1_crit` beside `temp1_input`, and DCGM gives each GPU's slowdown and shutdown temperatures.
"""

from typing import NamedTuple

from oddwatch.fleet.sensors.names import SensorName, tokens_of
from oddwatch.model.sensor import Sensor

_CRITICAL = frozenset({"crit", "critical", "shutdown", "tjmax"})
_WARNING = frozenset({"slowdown", "warn", "warning", "noncritical", "non"})
"""Hwmon's `max` is left out, since on Intel's CPUs it is the target of the fans, which a busy CPU often passes."""
_NOT_UPPER_LIMITS = frozenset({"lower", "low", "min", "hyst", "alarm"})
_FILLER = frozenset({"upper", "limit", "threshold", "thresh", "input", "reading", "celsius", "c"})


class DeviceLimit(NamedTuple):
    """A `DeviceLimit` gives the column of a thermometer, and the column that holds one of its upper limits."""

    column: int
    limit: int
    is_critical: bool


def device_limits(sensors: list[Sensor]) -> list[DeviceLimit]:
    """Return the limits that devices report for the thermometers that would otherwise have the default limits.

    A limit belongs to the thermometer of the same name, less the words for a limit. Failing that, a CPU's or GPU's
    limit belongs to that part's thermometers, but for its memory's.
    """
    thermometers = [(column, s, _stem(s.name)) for column, s in enumerate(sensors) if s.has_default_limits]
    found = []
    for limit, sensor in enumerate(sensors):
        words = SensorName.parse(sensor.name).words if sensor.role == "limit" and sensor.unit == "°C" else frozenset()
        if not words & (_CRITICAL | _WARNING) or words & _NOT_UPPER_LIMITS:
            continue
        columns = [column for column, _, stem in thermometers if stem == _stem(sensor.name)]
        if not columns and sensor.part.family in ("cpu", "gpu") and not words & {"mem", "memory", "hbm"}:
            columns = [column for column, s, _ in thermometers if s.part == sensor.part and s.field != "memory_temp"]
        found += [DeviceLimit(column, limit, is_critical=not words & _WARNING) for column in columns]
    return found


def _stem(name: str) -> list[str]:
    return [token for token in tokens_of(name) if token not in _CRITICAL | _WARNING | _FILLER]
