"""This module filters and renames the sensors of a decoded batch, and turns counters into rates.

Live input and files both pass through `Relabeler`. The module `relabel` defines the other keys of a `rules` table.
"""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
from pydantic import field_validator

from oddwatch_collectors.batch import Batch, Names, Readings, is_name
from oddwatch_collectors.settings import Settings
from oddwatch_collectors.times import SECOND_MS

# These bound the memory of a `Relabeler`. A table that reaches its bound is emptied.
_MAX_COUNTERS = 2_000_000
_MAX_DECISIONS = 100_000


def matches(name: str, patterns: Iterable[str]) -> bool:
    """Return whether the name equals one of the shell patterns or fits one, in any letter case."""
    return any(name.lower() == pattern.lower() or fnmatchcase(name.lower(), pattern.lower()) for pattern in patterns)


class SensorRules(Settings):
    """`SensorRules` holds the keys of a `rules` table that go by a sensor's name alone."""

    include: list[str] = ["*"]
    """Only the sensors that match one of these patterns are read."""
    exclude: list[str] = []
    """The sensors that match one of these patterns are left out, even if `include` matches them."""
    rename: dict[str, str] = {}
    """This table maps a pattern of sensors to a new name. Renaming is applied last."""
    counters: list[str] = ["*_total"]
    """The sensors that match one of these patterns are counters, and become rates per second."""

    @field_validator("rename")
    @classmethod
    def _check_names(cls, rename: dict[str, str]) -> dict[str, str]:
        if not all(map(is_name, rename.values())):
            raise ValueError("a new name must be 1 to 200 printable characters")
        return rename


class _Decision(NamedTuple):
    name: str | None
    """This is the sensor's new name, or None if the sensor is left out."""
    is_counter: bool


class Relabeler:
    """`Relabeler` applies `SensorRules` to batches: include, exclude, counters, and then rename.

    It keeps each counter's last reading, so one instance serves one source.
    """

    def __init__(self, rules: SensorRules) -> None:
        self._rules = rules
        self._last: dict[tuple[str, str], tuple[int, float]] = {}
        self._decisions: dict[str, _Decision] = {}

    def new_name(self, sensor: str) -> str | None:
        """Return the name that the rules give a sensor, or None if they leave the sensor out."""
        return self._decide(sensor).name

    def apply(self, batch: Batch) -> Batch:
        """Return the batch without the excluded sensors, with counters as rates, and with the sensors renamed."""
        decisions = [self._decide(sensor) for sensor in batch.sensors]
        if all(decision == (sensor, False) for decision, sensor in zip(decisions, batch.sensors, strict=True)):
            return batch
        sensors = Names()
        readings = batch.readings.copy()
        self._convert_counters(readings, batch, decisions)
        new_codes = np.array([sensors[name] if name else -1 for name, _ in decisions], np.int32)
        readings["sensor"] = new_codes[readings["sensor"]]
        units = {}
        for sensor, (name, is_counter) in zip(batch.sensors, decisions, strict=True):
            if name and sensor in batch.units:
                units[name] = _rate_unit(batch.units[sensor]) if is_counter else batch.units[sensor]
        stems = {sensor: stem for sensor, stem in batch.stems.items() if self.new_name(sensor) == sensor}
        return Batch(readings[readings["sensor"] >= 0], batch.entities, list(sensors), batch.labels, units, stems)

    def _decide(self, sensor: str) -> _Decision:
        if sensor not in self._decisions:
            rules = self._rules
            wanted = matches(sensor, rules.include) and not matches(sensor, rules.exclude)
            is_counter = wanted and matches(sensor, rules.counters)
            default = sensor.removesuffix("_total") + "_rate" if is_counter else sensor
            name = next((new for old, new in rules.rename.items() if matches(sensor, [old])), default)
            if len(self._decisions) >= _MAX_DECISIONS:
                self._decisions = {}
            self._decisions[sensor] = _Decision(name if wanted else None, is_counter)
        return self._decisions[sensor]

    def _convert_counters(self, readings: Readings, batch: Batch, decisions: list[_Decision]) -> None:
        """Replace the values of the counters among `readings` by their rates, in the order of time."""
        rows = np.flatnonzero(np.array([is_counter for _, is_counter in decisions], bool)[readings["sensor"]])
        rows = rows[np.argsort(readings["time"][rows], kind="stable")]
        readings["value"][rows] = [
            self._rate((batch.entities[entity], batch.sensors[sensor]), time, value)
            for time, entity, sensor, value in readings[rows].tolist()
        ]

    def _rate(self, series: tuple[str, str], time: int, value: float) -> float:
        """Return a counter's increase per second since its last reading.

        The rate is NaN at the first reading, after a reset, and for a reading that is NaN or no newer than the last.
        """
        last = self._last.get(series)
        if value != value or (last and time <= last[0]):
            return np.nan
        if len(self._last) >= _MAX_COUNTERS:
            self._last.clear()
        self._last[series] = time, value
        return (value - last[1]) / (time - last[0]) * SECOND_MS if last and value >= last[1] else np.nan


def _rate_unit(unit: str) -> str:
    return "W" if unit == "J" else f"{unit}/s"
