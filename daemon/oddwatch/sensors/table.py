"""What a sensor's name and unit say about it. Every detector also works on a sensor of kind `other`."""

import math
import re
from dataclasses import dataclass
from typing import Any

from oddwatch.config.fleet import FleetStream, SensorKind
from oddwatch_collectors.rules import matches

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_AMBIENT = {"inlet", "intake", "ambient", "amb", "room", "supply"}
_TEMPERATURE = {"temp", "temperature", "temperatures", "celsius", "tctl", "tdie", "tjunction", "coretemp"}
_FAN = {"fan", "fans", "rpm", "tach", "blower"}
_POWER = {"power", "pwr", "watt", "watts"}
_LOAD = {"load", "usage", "util", "utilization", "utilisation", "current", "amps", "freq", "frequency"}
_NOT_CELSIUS = {"margin", "mrgn", "dts", "delta", "headroom", "f", "fahrenheit", "kelvin", "millicelsius"}
_UNIT_OF_ENDING = {"rpm": "RPM", "watts": "W", "volts": "V", "amps": "A"}
_KIND_OF_UNIT: dict[str, SensorKind] = {"°C": "temperature", "RPM": "fan", "W": "load", "A": "load", "V": "other"}

_DEFAULTS: dict[SensorKind, dict[str, float]] = {
    # Controllers report -128, -127 and 255 for a temperature that they cannot read.
    "temperature": {"valid_min": -110, "valid_max": 150, "warning_above": 95, "critical_above": 100},
    "ambient": {"valid_min": -60, "valid_max": 100, "warning_above": 35, "critical_above": 42},
    "fan": {"valid_min": 0, "valid_max": 60_000},
}


@dataclass(frozen=True, slots=True)
class Sensor:
    name: str
    kind: SensorKind
    unit: str
    valid_min: float = -math.inf
    valid_max: float = math.inf
    warning_above: float = math.inf
    critical_above: float = math.inf
    warning_below: float = -math.inf
    critical_below: float = -math.inf

    def show(self, value: float) -> str:
        """A reading for a sentence, such as `16,940 RPM`."""
        if abs(value) >= 1e15 or not math.isfinite(value):
            digits = f"{value:.3g}"
        elif abs(value) >= 100 or self.kind in ("temperature", "ambient"):
            digits = f"{round(value):,}"
        else:
            digits = f"{value:.3g}"
        return f"{digits}{'' if self.unit in ('', '%') else ' '}{self.unit}"


def describe_sensor(name: str, unit: str | None, stream: FleetStream) -> Sensor:
    given: dict[str, Any] = {}
    for pattern, settings in stream.sensor.items():
        if matches(name, [pattern]):
            given |= settings.model_dump(exclude_none=True)
    unit = given.pop("unit", unit)
    words = {word.lower() for word in _WORDS.findall(name)}
    kind = given.pop("kind", None) or _kind(words, unit or _UNIT_OF_ENDING.get(re.split(r"[\W_]", name.lower())[-1]))
    defaults = _DEFAULTS.get(kind, {})
    if not stream.default_limits or given.keys() & {"warning_above", "critical_above"}:
        defaults = {key: value for key, value in defaults.items() if key.startswith("valid")}
    return Sensor(name, kind, _unit(kind, words) if unit is None else unit, **defaults | given)


def _kind(words: set[str], unit: str | None) -> SensorKind:
    if words & _NOT_CELSIUS and not words & _FAN:
        return "other"
    kind = _KIND_OF_UNIT.get(unit or "")
    if kind == "temperature" or (unit is None and words & _TEMPERATURE):
        # The air inside a power supply is not the room's.
        return "ambient" if words & _AMBIENT and not words & {"psu", "ps", "power"} else "temperature"
    if kind:
        return kind
    if words & {"rpm", "tach"}:
        return "fan"
    if words & _POWER or words & _LOAD:
        return "load"
    if words & _FAN:
        return "fan"
    return "ambient" if unit is None and words and words <= _AMBIENT - {"supply", "room"} else "other"


def _unit(kind: SensorKind, words: set[str]) -> str:
    if kind in ("temperature", "ambient"):
        return "°C"
    if words & {"percent", "pct"}:
        return "%"
    if kind == "fan" and not words & {"ratio", "pwm", "duty"}:
        return "RPM"
    if words & {"volts", "amps"}:
        return "V" if "volts" in words else "A"
    return "W" if kind == "load" and words & _POWER else ""
