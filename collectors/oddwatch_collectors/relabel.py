"""Rules that say which tag is the node, what each sensor is called, and which are wanted."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from string import Formatter

import numpy as np
from pydantic import field_validator

from oddwatch_collectors.batch import Batch, Names, is_name
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.settings import ReadableFile, Settings

_MAX_COUNTERS = 2_000_000


def matches(name: str, patterns: Iterable[str]) -> bool:
    return any(name.lower() == pattern.lower() or fnmatchcase(name.lower(), pattern.lower()) for pattern in patterns)


class Rules(Settings):
    entity: list[str] = ["server", "hostname", "node", "host", "instance", "source"]
    sensor: str | None = None
    unit: str = "unit"
    labels: list[str] = ["rack", "chassis", "slot", "cluster", "partition"]
    topic: str | None = None
    metrics: list[str] | None = None
    include: list[str] = ["*"]
    exclude: list[str] = []
    rename: dict[str, str] = {}
    counters: list[str] = ["*_total"]
    xnames: ReadableFile | None = None

    @field_validator("entity", mode="before")
    @classmethod
    def _one_or_many(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator("sensor", "topic")
    @classmethod
    def _check_template(cls, template: str | None) -> str | None:
        names = [name for _, name, _, _ in Formatter().parse(template or "") if name is not None]
        if not names or not all(re.fullmatch(r"[\w-]+", name) for name in names):
            raise ValueError("expected a template with names in braces, such as sites/{node}/{sensor}")
        return template

    @field_validator("rename")
    @classmethod
    def _check_names(cls, rename: dict[str, str]) -> dict[str, str]:
        if not all(map(is_name, rename.values())):
            raise ValueError("a new name must be 1 to 200 printable characters")
        return rename

    @field_validator("xnames")
    @classmethod
    def _check_xnames(cls, path: Path | None) -> Path | None:
        # The readers of files import these rules.
        from oddwatch_collectors.xnames import Xnames

        try:
            Xnames(path)
        except InputError as error:
            raise ValueError(str(error)) from None
        return path

    def topic_tags(self, topic: str) -> dict[str, str] | None:
        """The topic's parts by their names in the template, or None where it does not fit."""
        names: list[str] = []
        pattern = ""
        for literal, name, _, _ in Formatter().parse(self.topic or ""):
            pattern += re.escape(literal).replace(r"\+", "[^/]*").replace(r"\#", ".*") + ("([^/]+)" if name else "")
            names += [name] if name else []
        match = re.fullmatch(pattern, topic)
        return dict(zip(names, match.groups(), strict=True)) if match else None


class Relabeler:
    """Applies the rules that go by a sensor's name: include, exclude, counters, and then rename."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._last: dict[tuple[str, str], tuple[int, float]] = {}
        self._fates: dict[str, tuple[str | None, bool]] = {}

    def new_name(self, sensor: str) -> str | None:
        """None for a sensor that is not wanted."""
        return self._fate(sensor)[0]

    def refine(self, batch: Batch) -> Batch:
        fates = [self._fate(sensor) for sensor in batch.sensors]
        if all(fate == (sensor, False) for fate, sensor in zip(fates, batch.sensors, strict=True)):
            return batch
        sensors, readings = Names(), batch.readings.copy()
        counted = np.flatnonzero(np.array([counter for _, counter in fates], bool)[readings["sensor"]])
        counted = counted[np.argsort(readings["time"][counted], kind="stable")]
        readings["value"][counted] = [
            self._rate((batch.entities[entity], batch.sensors[sensor]), time, value)
            for time, entity, sensor, value in readings[counted].tolist()
        ]
        readings["sensor"] = np.array([sensors[name] if name else -1 for name, _ in fates], np.int32)[
            readings["sensor"]
        ]
        units = {
            name: ("W" if batch.units[sensor] == "J" else f"{batch.units[sensor]}/s")
            if counter
            else batch.units[sensor]
            for sensor, (name, counter) in zip(batch.sensors, fates, strict=True)
            if name and sensor in batch.units
        }
        stems = {sensor: stem for sensor, stem in batch.stems.items() if self.new_name(sensor) == sensor}
        return Batch(readings[readings["sensor"] >= 0], batch.entities, list(sensors), batch.labels, units, stems)

    def _fate(self, sensor: str) -> tuple[str | None, bool]:
        if sensor not in self._fates:
            rules = self._rules
            wanted = matches(sensor, rules.include) and not matches(sensor, rules.exclude)
            counter = wanted and matches(sensor, rules.counters)
            usual = sensor.removesuffix("_total") + "_rate" if counter else sensor
            name = next((new for old, new in rules.rename.items() if matches(sensor, [old])), usual)
            self._fates = self._fates if len(self._fates) < 100_000 else {}
            self._fates[sensor] = name if wanted else None, counter
        return self._fates[sensor]

    def _rate(self, series: tuple[str, str], time: int, value: float) -> float:
        """Per second. There is none at a counter's first reading, or where it has been reset."""
        last = self._last.get(series)
        if value != value or (last and time <= last[0]):
            return np.nan
        if len(self._last) >= _MAX_COUNTERS:
            self._last.clear()
        self._last[series] = time, value
        return (value - last[1]) / (time - last[0]) * 1000 if last and value >= last[1] else np.nan
