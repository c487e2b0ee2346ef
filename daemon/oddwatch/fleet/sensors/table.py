"""The one table that says what a sensor is. All else asks it, and knows no names."""

from dataclasses import replace
from typing import Any

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.sensors.gpus import GpuField, gpu_field
from oddwatch.fleet.sensors.infer_roles import CAUSES, infer_roles
from oddwatch.fleet.sensors.names import Name
from oddwatch.fleet.sensors.value_stats import ValueStats
from oddwatch.model.clock import Periodic
from oddwatch.model.sensor import KIND_OF_ROLE, Part, Role, Sensor, SensorKind
from oddwatch.model.stored import stored
from oddwatch_collectors.relabel import matches
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints

# Controllers report -128, -127 and 255 for a temperature that they cannot read.
_DEGREES = {"valid_min": -110.0, "valid_max": 150.0}
_VALID: dict[Role, dict[str, float]] = {
    "temperature": _DEGREES,
    "outlet": _DEGREES,
    "margin": _DEGREES,
    "inlet": {"valid_min": -60, "valid_max": 100},
    "fan": {"valid_min": 0, "valid_max": 60_000},
}
_LIMITS: dict[Role, dict[str, float]] = {
    "temperature": {"warning_above": 95, "critical_above": 100},
    "outlet": {"warning_above": 95, "critical_above": 100},
    "inlet": {"warning_above": 35, "critical_above": 42},
}
_ROLE_OF_KIND: dict[SensorKind, Role] = {"ambient": "inlet", "temperature": "temperature", "fan": "fan", "load": "load"}


@stored("sensor_table", "habits cadence guessed")
class SensorTable:
    """Config overrules a sensor's values, and they settle what its name and unit leave open."""

    def __init__(self, stream: FleetStream) -> None:
        self._stream = stream
        self._described: dict[tuple[str, str | None, frozenset[str], Role | None], tuple[Sensor, bool]] = {}
        self.habits, self.cadence = ValueStats(), Periodic(MINUTE_S)
        self.guessed: dict[str, Role] = {}
        """A guess is kept, since a fleet that is all idle or all ill no longer shows what led to it."""

    def realign(self, columns: Ints) -> None:
        if not np.array_equal(columns, np.arange(len(self.habits.low))):
            self.habits.realign(columns)
            self.cadence.last = None

    def learn(self, values: Floats, names: list[str], units: dict[str, str]) -> list[Sensor]:
        """Returns the sensors as they are known after a step with these values."""
        self.habits.note(values)
        if self.guessed:
            # A name that arrives late, as a slowly polled one may, is better than a guess.
            named = CAUSES & {self.describe(name, units.get(name)).role for name in names}
            self.guessed = {name: role for name in names if (role := self.guessed.get(name)) and role not in named}
        entries = self._entries(names, units)
        sensors = [sensor for sensor, _ in entries]
        if found := infer_roles(self.habits.previous, sensors, [untold for _, untold in entries]):
            self.guessed |= found
        return self.sensors(names, units) if found else sensors

    def sensors(self, names: list[str], units: dict[str, str]) -> list[Sensor]:
        """`names` are the columns whose habits have been noted."""
        return [sensor for sensor, _ in self._entries(names, units)]

    def describe(self, name: str, unit: str | None = None, habits: frozenset[str] = frozenset()) -> Sensor:
        return self._entry(name, unit, habits, None)[0]

    def _entries(self, names: list[str], units: dict[str, str]) -> list[tuple[Sensor, bool]]:
        habits = zip(names, self.habits.each(), strict=True)
        return [self._entry(name, units.get(name), own, self.guessed.get(name)) for name, own in habits]

    def _entry(self, name: str, unit: str | None, habits: frozenset[str], guessed: Role | None) -> tuple[Sensor, bool]:
        """With whether its role is still open to a guess."""
        key = name, unit, habits, guessed
        if key not in self._described:
            if len(self._described) > 8 * self._stream.max_sensors:
                self._described.clear()
            sensor, parsed = self._decide(name, unit, habits), Name.parse(name, unit)
            untold = sensor.source == "name" and parsed.is_untold and sensor.role == parsed.role()
            if untold and guessed:
                sensor = self._guessed(sensor, parsed, guessed)
            self._described[key] = sensor, untold and not guessed
        return self._described[key]

    def _guessed(self, sensor: Sensor, name: Name, role: Role) -> Sensor:
        """It brings no limits and no valid range with it, so that a wrong guess pages for none and drops nothing."""
        decided = {"part": Part(board=name.part.board), "unit": name.unit_for(role), "bad": name.bad_for(role)}
        kept: dict[str, Any] = {key: decided[key] for key in decided.keys() - self._given(sensor.name).keys()}
        return replace(sensor, role=role, kind=KIND_OF_ROLE[role], source="values", **kept)

    def _given(self, text: str) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for pattern, settings in self._stream.sensor.items():
            if matches(text, [pattern]):
                given |= settings.model_dump(exclude_none=True)
        return given

    def _decide(self, text: str, unit: str | None, habits: frozenset[str]) -> Sensor:
        given = self._given(text)
        name = Name.parse(text, given.get("unit", unit))
        known = gpu_field(text) if name.part.family == "gpu" else None
        if known and known.unit is not None and name.unit is None:
            name = replace(name, unit=known.unit)
        named = _by_field(name, known) if known else name.role()
        kind, role = given.pop("kind", None), named if known and not name.is_bound else _by_values(name, named, habits)
        decided: dict[str, Any] = {"source": "config" if kind or "role" in given else "name"}
        if kind and (kind == "other" or KIND_OF_ROLE.get(role) != kind):
            role = _ROLE_OF_KIND.get(kind, "other")
        role = given.pop("role", role)
        if role != named and decided["source"] == "name":
            decided["source"] = "values"
        if known and role == named:
            decided["field"] = known.key
        part = _part(given.pop("part")) if "part" in given else name.part
        name = replace(name, part=part)
        # Intel counts a margin up from below zero, and NVIDIA counts it down.
        decided["bad"] = "high" if role == "margin" and "negative" in habits else name.bad_for(role)
        decided |= {"unit": name.unit_for(role), **_VALID.get(role, {})}
        # Warm-water cooling runs at what would be an emergency in air.
        own_limits = given.keys() & {"warning_above", "critical_above"} or part.family == "coolant"
        if self._stream.default_limits and not own_limits:
            decided |= _LIMITS.get(role, {})
        return Sensor(name=text, kind=KIND_OF_ROLE.get(role, "other"), role=role, part=part, **decided | given)


def _part(text: str) -> Part:
    part = Name.parse(text).part
    return part if part.family else Part(text)


def _by_field(name: Name, known: GpuField) -> Role:
    """An exporter has hundreds of fields. One that says nothing known of health must not page."""
    role = known.role or name.role()
    return "state" if role == "other" else role


def _by_values(name: Name, role: Role, habits: frozenset[str]) -> Role:
    if name.is_bound and "moves" not in habits:
        return "limit"
    if role in ("other", "load") and "counts" in habits and name.bad_for(role) != "high":
        return "counter"
    return "temperature" if name.is_bare_part and "warm" in habits and name.bad_for(role) != "high" else role
