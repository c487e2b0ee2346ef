"""Name tagged series once, and turn their samples into batches. Every tagged format goes through this."""

import re
import sys
from array import array
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import compress, filterfalse
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from oddwatch_collectors.batch import Batch, Names, from_columns, is_name
from oddwatch_collectors.collector import Message, Refuse
from oddwatch_collectors.column_names import without_port
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.gpus import MODEL, Gpus, Pairs
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.units import Unit, known_unit

if TYPE_CHECKING:
    from oddwatch_collectors.formats.series.index import SeriesIndex

IGNORED, REFUSED = -1, -2
MAX_SERIES = 2_000_000
MAX_TAGS = 256

_PART_TAGS = ("chip", "feature", "cpu", "core", "socket", "gpu", "index", "device", "interface", "type-id", "stype-id")
"""Tags that say which part of a node a series is about, and so belong in the sensor's name."""
_ID_TAGS = ("entity_id", "id", "member_id", "sensor_id", "sensor_number")
"""Tags that firmware numbers as it likes."""
_STATUS_TAGS = frozenset({"status", "status_code", "status_desc", "state", "health"})
_TOGETHER_MS = 500
_REMEMBERED_TAGS = 64
_PLAIN = Unit("")


@dataclass(slots=True)
class _Kind:
    """What the series of one sensor share across the nodes."""

    base: str
    unit: Unit
    tags: dict[str, str]
    """Those that might tell it from another of the same name."""


class Model(NamedTuple):
    """How a series was named, for naming the same one of another node."""

    number: int
    tag: str
    """The one that named the node."""
    entity: str
    kind: int
    labels: dict[str, str]


class _Owner(NamedTuple):
    """What a series' tags say. The series of one node or part mostly share them."""

    tag: str
    entity: str
    part: str
    unit: Unit
    labels: dict[str, str]
    tags: Pairs


def entity_of(tag: str, text: str) -> str:
    return without_port(text) if tag == "instance" else text


def _owner(rules: Rules, pairs: Pairs) -> _Owner | None:
    tags = dict(pairs)
    if (tag := next(filter(tags.get, rules.entity), None)) is None:
        return None
    stated, spent = tags.get(rules.unit, ""), {*rules.entity, *rules.labels, MODEL, rules.unit, *_STATUS_TAGS}
    if tag != "source":
        # It may name devices that the node polls, which must not overwrite each other.
        spent.discard("source")
    return _Owner(
        tag=tag,
        entity=entity_of(tag, tags[tag]),
        part="".join([f"_{tags[key]}" for key in filter(tags.get, _PART_TAGS)]),
        unit=known_unit(stated) or (Unit(stated) if is_name(stated) and len(stated) < 16 else _PLAIN),
        labels={key: tags[key] for key in (*rules.labels, MODEL) if key in tags and is_name(tags[key])},
        tags=tuple([pair for pair in pairs if pair[0] not in spent]),
    )


class SeriesTable:
    """Two series of one node can share a name, as do two IPMI sensors called Temp. Once a node has shown
    two at one time, the tags in which they differ become part of that name for the whole fleet.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self._gpus = None if rules.sensor else Gpus(rules)
        self._owner = lru_cache(_REMEMBERED_TAGS)(partial(_owner, rules))
        self._gathered = gathered
        self.reset()

    def reset(self) -> None:
        self._entities, self._sensors = Names(), Names()
        self._entity_names: list[str] = []
        self._labels: list[dict[str, str]] = []
        """By entity. Those that are equal are mostly one object, which makes comparing them quick."""
        self._units: dict[str, str] = {}
        self._stems: dict[str, str] = {}
        self._kinds: list[_Kind] = []
        self._kind_numbers: dict[Hashable, int] = {}
        self._sensor_of, self._scale_of = array("i"), array("d")
        """By kind: its sensor, and a factor and an offset."""
        self._converts = self._labelled = False
        self._entity_of, self._kind_of, self._time_of = array("i"), array("i"), array("q")
        """By series. The time is the latest."""
        self.model: Model | None = None
        """Of the series that was added last, unless its node's name had a part in more than naming the node."""
        self.models: dict[Hashable, Model] = {}
        """By what a format sees of their series, leaving out the node."""
        self._first: dict[str, dict[int, int]] = defaultdict(dict)
        """By name and entity."""
        self._qualifiers: dict[str, list[str]] = {}
        self._repeats = False
        """Whether several of the source's series have been given one number."""
        self._index: SeriesIndex | None = None

    @property
    def index(self) -> "SeriesIndex":
        """For a format that is scanned. Numba takes a moment to import, and the agent has no use for it."""
        if self._index is None:
            from oddwatch_collectors.formats.series import gather
            from oddwatch_collectors.formats.series.index import SeriesIndex

            self._index, self._gathered = SeriesIndex(), gather.gathered
        return self._index

    @property
    def full(self) -> bool:
        return len(self._kind_of) >= MAX_SERIES or (self._index is not None and self._index.size > 2 * MAX_SERIES)

    def add(self, name: str, tags: Mapping[str, str], time: int, refuse: Refuse, unit: Unit | None = None) -> int:
        """Return the series' number, REFUSED or IGNORED. `name` is what the format would call the sensor."""
        rules = self.rules
        if gpu := self._gpus and self._gpus.place(name, tags):
            name, tags = gpu
            if not name:
                return IGNORED
        if (owner := self._owner(tuple(tags.items()))) is None:
            refuse("no_entity", f"{quote(name)} has none of the tags {', '.join(rules.entity)}; see rules.entity")
            return REFUSED
        if rules.sensor:
            parts = {"name": name, **tags}
            base = re.sub(r"\{([\w-]+)\}", lambda match: parts.get(match[1], ""), rules.sensor).strip("_ ") or name
        else:
            base = name + owner.part
        unit = unit or owner.unit
        if unit.symbol == "%" and re.search("fan", base, re.IGNORECASE) and "percent" not in base.lower():
            base += "_percent"
        if not is_name(owner.entity) or not is_name(base):
            refuse("bad_name", f"{quote(owner.entity)} or {quote(base)} is not 1 to 200 printable characters")
            return REFUSED

        if (kind := self._kind_numbers.get(key := (base, unit, owner.tags))) is None:
            kind = self._kind_numbers[key] = len(self._kinds)
            self._kinds.append(_Kind(base, unit, dict(owner.tags)))
            self._sensor_of.append(self._sensor(self._kinds[kind]))
            self._scale_of.extend(unit[1:])
            self._converts |= unit[1:] != _PLAIN[1:]
        self._labelled |= bool(owner.labels)
        number = self._add(owner.entity, owner.labels, kind, time, once=bool(gpu))
        alone = not gpu and owner.entity not in base and tags[owner.tag] not in owner.labels.values()
        self.model = Model(number, owner.tag, owner.entity, kind, owner.labels) if alone else None
        return number

    def add_like(self, model: Model, entity: str, time: int) -> int:
        """Return the number of a series that differs from the model's only in its node, or REFUSED for a bad name."""
        if entity in self._entities or is_name(entity):
            return self._add(entity, model.labels, model.kind, time)
        return REFUSED

    def add_all_like(self, models: list[Model], model_of: Any, entities: list[str], entity_of: Any, times: Any) -> Any:
        """As `add_like` for many, each given by its model's and its entity's place. A bad name adds none of them."""
        if not all(map(is_name, filterfalse(self._entities.__contains__, entities))):
            return None
        sets = Names()
        labelled = np.array([sets[repr(model.labels)] for model in models])[model_of]
        news = np.flatnonzero(np.diff(entity_of * len(sets) + labelled, prepend=-1))
        for entity, model in zip(entity_of[news].tolist(), model_of[news].tolist(), strict=True):
            self._row(entities[entity], models[model].labels)
        rows = list(map([*map(self._entities.__getitem__, entities)].__getitem__, entity_of.tolist()))
        firsts = map([self._first[self._kinds[model.kind].base] for model in models].__getitem__, model_of.tolist())
        numbers = len(self._kind_of) + np.arange(len(rows), dtype=np.int32)
        others = np.fromiter(map(dict.setdefault, firsts, rows, numbers.tolist()), np.int32)
        self._entity_of.fromlist(rows)
        self._kind_of.frombytes(np.array([model.kind for model in models], np.int32)[model_of].tobytes())
        self._time_of.frombytes(times.tobytes())
        for other, number in zip(others[others != numbers].tolist(), numbers[others != numbers].tolist(), strict=True):
            self._tell_apart(other, self._kinds[self._kind_of[number]], self._time_of[number])
        return numbers

    def _row(self, entity: str, labels: dict[str, str]) -> int:
        if (row := self._entities[entity]) == len(self._entity_names):
            self._entity_names.append(entity)
            self._labels.append(labels)
        elif labels is not (known := self._labels[row]) and not labels.items() <= known.items():
            self._labels[row] = known | labels
        return row

    def _add(self, entity: str, labels: dict[str, str], kind: int, time: int, *, once: bool = False) -> int:
        row, number = self._row(entity, labels), len(self._kind_of)
        if (other := self._first[self._kinds[kind].base].setdefault(row, number)) != number:
            if once:
                self._repeats = True
                return other
            self._tell_apart(other, self._kinds[kind], time)
        self._entity_of.append(row)
        self._kind_of.append(kind)
        self._time_of.append(time)
        return number

    def batch(self, numbers: Any, times: Any, values: Any) -> Batch:
        numbers, times, values = np.asarray(numbers, np.int64), np.asarray(times, np.int64), np.asarray(values, float)
        if self._repeats:
            numbers, times, values = _largest_of_each(numbers, times, values)
        series = tuple(map(np.asarray, (self._entity_of, self._kind_of, self._time_of, self._sensor_of)))
        if self._converts:
            factor, offset = np.asarray(self._scale_of).reshape(-1, 2).take(series[1].take(numbers), axis=0).T
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.where((factor != 1) | (offset != 0), (values * factor + offset).round(9), values)
        names = list(self._sensors)
        readings, own, read = self._gathered((numbers, times, values), series, (len(self._entity_names), len(names)))
        entities, sensors = list(map(self._entity_names.__getitem__, own)), list(map(names.__getitem__, read))
        given = list(map(self._labels.__getitem__, own)) if self._labelled else []
        labels = dict(compress(zip(entities, given, strict=False), given))
        units = {sensor: self._units[sensor] for sensor in sensors if self._units[sensor]}
        stems = {sensor: self._stems[sensor] for sensor in sensors if sensor in self._stems}
        return Batch(readings, entities, sensors, labels, units, stems)

    def _tell_apart(self, other: int, two: _Kind, time: int) -> None:
        one = self._kinds[self._kind_of[other]]
        known = self._qualifiers.get(one.base, [])
        differing = sorted(key for key in one.tags.keys() | two.tags.keys() if one.tags.get(key) != two.tags.get(key))
        # Tags that differ at different times, such as a job's id, tell of a change and not of another sensor.
        together = abs(self._time_of[other] - time) < _TOGETHER_MS or "entity_id" in differing
        if together and differing and not set(known) & set(differing):
            self._qualifiers[one.base] = [*known, "entity_id" if "entity_id" in differing else differing[0]]
            for number, kind in enumerate(self._kinds):
                if kind.base == one.base:
                    self._sensor_of[number] = self._sensor(kind)

    def _sensor(self, kind: _Kind) -> int:
        qualifiers = self._qualifiers.get(kind.base, ())
        name = "_".join([kind.base, *(kind.tags.get(key, "") for key in qualifiers)])
        name = name if is_name(name) else kind.base
        if self._units.setdefault(name, kind.unit.symbol) != kind.unit.symbol:
            # Readings in different units are never pooled.
            name = f"{name[:180]}_{kind.unit.symbol or 'unitless'}"
            self._units[name] = kind.unit.symbol
        if any(key in _ID_TAGS and key in kind.tags for key in qualifiers):
            rest = (kind.tags.get(key, "") for key in qualifiers if key not in _ID_TAGS)
            self._stems[name] = "_".join([kind.base, *rest, kind.unit.symbol])
        return self._sensors[name]


def gathered(samples: tuple[Any, Any, Any], series: tuple[Any, ...], counts: tuple[int, int]) -> tuple[Any, ...]:
    """The readings, and the codes of the entities and the sensors that they have. Each series' time is noted."""
    (numbers, times, values), (entity_of, kind_of, time_of, sensor_of) = samples, series
    time_of[numbers] = times
    entities, rows = _used(counts[0], entity_of.take(numbers))
    sensors, columns = _used(counts[1], sensor_of.take(kind_of.take(numbers)))
    return from_columns(times, rows, columns, values), entities, sensors


def _used(count: int, codes: Any) -> tuple[list[int], Any]:
    """Which of so many codes are here, and each code's place among those."""
    used, rank = np.zeros(count, bool), np.empty(count, np.int32)
    used[codes] = True
    kept = np.flatnonzero(used)
    rank[kept] = np.arange(len(kept))
    return kept.tolist(), rank.take(codes)


def joined(parts: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Each part has numbers, times and values."""
    if len(parts) == 1:
        return parts[0]
    return tuple(map(np.concatenate, zip(*parts, strict=True))) if parts else ((), (), ())


def _largest_of_each(numbers: Any, times: Any, values: Any) -> tuple[Any, Any, Any]:
    """A GPU's series comes once for each of its jobs and instances, and counts once."""
    order = np.lexsort((-values, times, numbers))
    kept = np.ones(len(order), bool)
    kept[order[1:]] = (np.diff(numbers[order]) != 0) | (np.diff(times[order]) != 0)
    return numbers[kept], times[kept], values[kept]


class TaggedDecoder:
    """For formats that are read a sample at a time. A subclass implements `read`, and calls `put`."""

    longest: ClassVar[int] = sys.maxsize
    """Of a payload, for a format that has one reading a message."""

    def __init__(self, rules: Rules) -> None:
        self.table = SeriesTable(rules)
        self.known: dict[Hashable, int] = {}
        """The number of each series, by whatever identifies it in the format."""
        self._samples: list[tuple[int, int, float]] = []
        self._parts: list[tuple[Any, ...]] = []
        self._in_parts = 0

    def read(self, message: Message, refuse: WorkBudget) -> None:
        raise NotImplementedError

    def kept(self) -> int:
        return len(self._samples) + self._in_parts

    def put(self, number: int, time: int, value: float) -> None:
        if number >= 0:
            self._samples.append((number, time, value))

    def put_many(self, numbers: Any, times: Any, values: Any) -> None:
        self._set_down()
        self._parts.append((numbers, times, values))
        self._in_parts += len(numbers)

    def _set_down(self) -> None:
        if self._samples:
            self._parts.append(tuple(zip(*self._samples, strict=True)))
        self._samples, self._in_parts = [], self._in_parts + len(self._samples)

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
        self._samples, self._parts, self._in_parts = [], [], 0
        patience, longest = WorkBudget(refuse, self.kept), self.longest
        for message in messages:
            if len(message.payload) > longest:
                refuse("too_large", f"the message on {quote(message.topic)} is over {longest:,} bytes")
            else:
                self.read(message, patience)
        self._set_down()
        parts, self._parts = self._parts, []
        return self.table.batch(*joined(parts))
