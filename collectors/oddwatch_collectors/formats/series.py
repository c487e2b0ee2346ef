"""Name tagged series once, and turn their samples into batches. Every tagged format goes through this."""

import re
import sys
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.batch import Batch, Names, from_columns, is_name
from oddwatch_collectors.collector import Message, Refuse
from oddwatch_collectors.columns import without_port
from oddwatch_collectors.errors import quote
from oddwatch_collectors.refusals import Patience
from oddwatch_collectors.rules import Rules
from oddwatch_collectors.units import Unit, known_unit

IGNORED, REFUSED = -1, -2
MAX_SERIES = 2_000_000
MAX_TAGS = 256

_PART_TAGS = ("chip", "feature", "cpu", "core", "socket", "gpu", "index", "device", "interface", "type-id", "stype-id")
"""Tags that say which part of a node a series is about, and so belong in the sensor's name."""
_ID_TAGS = ("entity_id", "id", "member_id", "sensor_id", "sensor_number")
"""Tags that firmware numbers as it likes."""
_STATUS_TAGS = frozenset({"status", "status_code", "status_desc", "state", "health"})
_TOGETHER_MS = 500
_PLAIN = Unit("")


@dataclass(slots=True)
class _Series:
    base: str
    unit: Unit
    tags: dict[str, str]
    """Those that might tell it from another of the same name."""


class SeriesTable:
    """Two series of one node can share a name, as do two IPMI sensors called Temp. Once a node has shown
    two at one time, the tags in which they differ become part of that name for the whole fleet.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.reset()

    def reset(self) -> None:
        self._entities, self._sensors = Names(), Names()
        self._entity_names: list[str] = []
        self._labels: dict[str, dict[str, str]] = {}
        self._units: dict[str, str] = {}
        self._stems: dict[str, str] = {}
        self._series: list[_Series] = []
        self._shared: dict[Hashable, _Series] = {}
        self._columns: NDArray[np.int64] = np.zeros((1024, 3), np.int64)
        """Entity, sensor and latest time, by series."""
        self._scales: NDArray[np.float64] = np.zeros((1024, 2))
        self._first: dict[tuple[int, str], int] = {}
        self._qualifiers: dict[str, list[str]] = {}

    @property
    def full(self) -> bool:
        return len(self._series) >= MAX_SERIES

    def add(self, name: str, tags: Mapping[str, str], time: int, refuse: Refuse, unit: Unit | None = None) -> int:
        """Return the series' number, or REFUSED. `name` is what the format would call the sensor."""
        rules = self.rules
        tag = next((tag for tag in rules.entity if tags.get(tag)), None)
        if tag is None:
            refuse("no_entity", f"{quote(name)} has none of the tags {', '.join(rules.entity)}; see rules.entity")
            return REFUSED
        entity = without_port(tags[tag]) if tag == "instance" else tags[tag]
        if rules.sensor:
            parts = {"name": name, **tags}
            base = re.sub(r"\{([\w-]+)\}", lambda match: parts.get(match[1], ""), rules.sensor).strip("_ ") or name
        else:
            base = "_".join([name, *(tags[key] for key in _PART_TAGS if tags.get(key))])
        stated = tags.get(rules.unit, "")
        unit = unit or known_unit(stated) or (Unit(stated) if is_name(stated) and len(stated) < 16 else _PLAIN)
        if unit.symbol == "%" and re.search("fan", base, re.IGNORECASE) and "percent" not in base.lower():
            base += "_percent"
        if not is_name(entity) or not is_name(base):
            refuse("bad_name", f"{quote(entity)} or {quote(base)} is not 1 to 200 printable characters")
            return REFUSED

        if entity not in self._entities:
            self._entity_names.append(entity)
        if labels := {key: tags[key] for key in rules.labels if is_name(tags.get(key, ""))}:
            self._labels[entity] = self._labels.get(entity, {}) | labels
        spent = {*rules.entity, *rules.labels, rules.unit, *_STATUS_TAGS}
        if tag != "source":
            # It may name devices that the node polls, which must not overwrite each other.
            spent.discard("source")
        own = {key: text for key, text in tags.items() if key not in spent}
        series = self._shared.setdefault((base, unit, *own.items()), _Series(base, unit, own))
        number, row = len(self._series), self._entities[entity]
        if number == len(self._columns):
            self._columns, self._scales = np.tile(self._columns, (2, 1)), np.tile(self._scales, (2, 1))
        self._series.append(series)
        self._columns[number], self._scales[number] = (row, 0, time), (unit.factor, unit.offset)
        other = self._first.setdefault((row, base), number)
        if other != number:
            self._tell_apart(other, number, time)
        self._columns[number, 1] = self._sensor(series)
        return number

    def batch(self, numbers: Any, times: Any, values: Any) -> Batch:
        numbers = np.asarray(numbers, np.int64)
        self._columns[numbers, 2] = times
        scales, values = self._scales[numbers], np.array(values, np.float64)
        converted = np.flatnonzero(scales[:, 0] != 1) if not scales[:, 1].any() else np.arange(len(values))
        with np.errstate(over="ignore", invalid="ignore"):
            values[converted] = (values[converted] * scales[converted, 0] + scales[converted, 1]).round(9)
        names, codes = [], []
        for column, known in ((0, self._entity_names), (1, list(self._sensors))):
            own = self._columns[numbers, column]
            used = np.bincount(own, minlength=1) > 0
            names.append([known[code] for code in np.flatnonzero(used).tolist()])
            codes.append((np.cumsum(used) - 1)[own])
        labels = {entity: self._labels[entity] for entity in names[0] if entity in self._labels}
        units = {sensor: self._units[sensor] for sensor in names[1] if self._units[sensor]}
        stems = {sensor: self._stems[sensor] for sensor in names[1] if sensor in self._stems}
        readings = from_columns(np.asarray(times, np.int64), codes[0], codes[1], values)
        return Batch(readings, names[0], names[1], labels, units, stems)

    def _tell_apart(self, other: int, number: int, time: int) -> None:
        one, two = self._series[other], self._series[number]
        known = self._qualifiers.get(one.base, [])
        differing = sorted(key for key in one.tags.keys() | two.tags.keys() if one.tags.get(key) != two.tags.get(key))
        # Tags that differ at different times, such as a job's id, tell of a change and not of another sensor.
        together = abs(int(self._columns[other, 2]) - time) < _TOGETHER_MS or "entity_id" in differing
        if together and differing and not set(known) & set(differing):
            self._qualifiers[one.base] = [*known, "entity_id" if "entity_id" in differing else differing[0]]
            for earlier, series in enumerate(self._series[:number]):
                if series.base == one.base:
                    self._columns[earlier, 1] = self._sensor(series)

    def _sensor(self, series: _Series) -> int:
        qualifiers = self._qualifiers.get(series.base, ())
        name = "_".join([series.base, *(series.tags.get(key, "") for key in qualifiers)])
        name = name if is_name(name) else series.base
        if self._units.setdefault(name, series.unit.symbol) != series.unit.symbol:
            # Readings in different units are never pooled.
            name = f"{name[:180]}_{series.unit.symbol or 'unitless'}"
            self._units[name] = series.unit.symbol
        if any(key in _ID_TAGS and key in series.tags for key in qualifiers):
            rest = (series.tags.get(key, "") for key in qualifiers if key not in _ID_TAGS)
            self._stems[name] = "_".join([series.base, *rest, series.unit.symbol])
        return self._sensors[name]


class TaggedDecoder:
    """For formats that are read a sample at a time. A subclass implements `read`, and calls `put`."""

    longest: ClassVar[int] = sys.maxsize
    """Of a payload, for a format that has one reading a message."""

    def __init__(self, rules: Rules) -> None:
        self.table = SeriesTable(rules)
        self.known: dict[Hashable, int] = {}
        """The number of each series, by whatever identifies it in the format."""
        self._samples: list[tuple[int, int, float]] = []

    def read(self, message: Message, refuse: Patience) -> None:
        raise NotImplementedError

    def kept(self) -> int:
        return len(self._samples)

    def put(self, number: int, time: int, value: float) -> None:
        if number >= 0:
            self._samples.append((number, time, value))

    def learn(self, key: Hashable, number: int) -> int:
        """A refused series is not remembered, so that each of its samples is counted."""
        if number != REFUSED:
            self.known[key] = number
        return number

    def put_tagged(
        self, name: str, tags: dict[str, str], time: int, value: float, refuse: Refuse, unit: Unit | None = None
    ) -> None:
        key = name, unit, *tags.items()
        number = self.known.get(key)
        self.put(
            self.learn(key, self.table.add(name, tags, time, refuse, unit)) if number is None else number, time, value
        )

    def topic_tags(self, topic: str) -> dict[str, str]:
        """For a format that does not name its node: by rules.topic, or else the topic's last level."""
        rules = self.table.rules
        return (rules.topic_tags(topic) or {}) if rules.topic else {rules.entity[0]: topic.rpartition("/")[2]}

    def decode(self, messages: list[Message], refuse: Refuse) -> Batch:
        if self.table.full or len(self.known) > 2 * MAX_SERIES:
            self.table.reset()
            self.known.clear()
        self._samples = []
        patience, longest = Patience(refuse, self.kept), self.longest
        for message in messages:
            if len(message.payload) > longest:
                refuse("too_large", f"the message on {quote(message.topic)} is over {longest:,} bytes")
            else:
                self.read(message, patience)
        return self.table.batch(*(zip(*self._samples, strict=True) if self._samples else ((), (), ())))
