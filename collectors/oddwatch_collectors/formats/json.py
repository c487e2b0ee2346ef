"""This module decodes and encodes the `json` format: flat objects with a node, an optional time and a key per sensor.

The other formats that are based on JSON read their times and numbers with `read_time` and `as_number`.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import msgspec

from oddwatch_collectors import column_names
from oddwatch_collectors.batch import Batch, BatchBuilder, is_name
from oddwatch_collectors.collector import Message, Refuse
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.json_stream import json_objects
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.times import format_time, from_epoch, parse_time

# These limits are judgements, which keep junk from filling the caches.
_MAX_REMEMBERED = 4096
_MAX_TIME_CHARS = 63
_cached_time = lru_cache(maxsize=1024)(parse_time)


def read_time(stated: object, arrived: int) -> int:
    """Return a JSON value as milliseconds since the epoch, or `arrived` for null. Raise ValueError if it is no time."""
    if stated is None:
        return arrived
    if isinstance(stated, str) and len(stated) <= _MAX_TIME_CHARS:
        return _cached_time(stated)
    if isinstance(stated, int | float) and not isinstance(stated, bool):
        return from_epoch(stated)
    raise ValueError("not a time")


@lru_cache(maxsize=256)
def _special_keys(keys: tuple[str, ...], entities: tuple[str, ...]) -> tuple[str | None, str | None]:
    """Return the keys that hold the time and the node, each None if the object has no such key."""
    spelled = {name.lower().strip("@_ "): name for name in reversed(keys)}
    time = next((spelled[name] for name in column_names.TIME[:6] if name in spelled), None)
    return time, next((spelled[name] for name in entities if name in spelled), None)


class JsonDecoder:
    """This decoder reads flat JSON objects with a node, sensors and an optional time: alone, in arrays, or by line.

    An example is `{"time": "2019-03-21T14:00:00Z", "node": "n1", "cpu1_temp": 58}`. Without a time, the arrival counts.
    Numbers are readings, null is a missing reading, and other text is a label of the node.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._entities = (
            tuple(map(str.lower, rules.entity)) if "entity" in rules.model_fields_set else column_names.ENTITY
        )
        self._sensors: set[str] = set()
        self._kept = 0

    def decode(self, messages: list[Message], refuse: Refuse) -> Batch:
        batch = BatchBuilder()
        budget = WorkBudget(refuse, lambda: self._kept)
        for message in messages:
            tags = self._rules.topic_tags(message.topic) if self._rules.topic else None
            for row in json_objects(message.payload, budget):
                self._read_row(tags | row if tags else row, message.arrived, batch, budget)
        return batch.build()

    def _read_row(self, row: dict[str, Any], arrived: int, batch: BatchBuilder, refuse: WorkBudget) -> None:
        # The cache would keep the keys of junk alive.
        special = _special_keys if len(row) < _MAX_REMEMBERED else _special_keys.__wrapped__
        time_key, entity_key = special(tuple(row), self._entities)
        if entity_key is None:
            return refuse("no_entity", f'an object has no "node" among its keys {quote(", ".join(row))}')
        node = row.pop(entity_key)
        entity = str(node).strip() if type(node) in (str, int) else ""
        if not is_name(entity):
            return refuse("bad_name", "a node's name must be 1 to 200 printable characters")
        stamp = row.pop(time_key) if time_key else None
        try:
            time = read_time(stamp, arrived)
        except ValueError:
            shown = quote(stamp) if isinstance(stamp, str | float) else "given"
            return refuse("bad_time", f"{quote(entity)}: the time {shown} is not RFC 3339 or an epoch number")
        count = 0
        for name, value in row.items():
            if name in column_names.NUMERIC_LABELS:
                if type(value) in (str, int):
                    batch.label(entity, name, str(value))
            elif (number := as_number(value)) is not None:
                if name in self._sensors or self._admit(name, refuse):
                    batch.add(time, entity, name, number)
                    count += 1
            elif name in self._sensors or isinstance(value, dict | list):
                refuse("not_a_number", f"{quote(entity)}: the value of {quote(name)} is not a number")
            else:
                batch.label(entity, name, str(value))
                refuse.work += 3
        self._kept += count
        if not count:
            refuse("no_readings", f"{quote(entity)}: the object holds no reading")
        return None

    def _admit(self, sensor: str, refuse: Refuse) -> bool:
        """Return whether a new sensor's name is valid, and remember the name if so."""
        if not is_name(sensor):
            refuse("bad_name", f"a sensor's name must be 1 to 200 printable characters: {quote(sensor)}")
            return False
        if len(self._sensors) < _MAX_REMEMBERED:
            self._sensors.add(sensor)
        return True


def as_number(value: object) -> float | None:
    """Return a JSON value as a float: NaN for a missing reading, and None for what is no reading at all."""
    if value is None:
        return math.nan
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        # Python would read the label "1_2" as twelve.
        return None if isinstance(value, str) and "_" in value else float(value)
    except OverflowError:
        return math.inf
    except ValueError:
        return math.nan if str(value).strip().lower() in column_names.MISSING else None


def encode_rows(step: Batch) -> Iterator[tuple[str, bytes]]:
    """Yield each node of one step, with the JSON object that `JsonDecoder` reads back as the node's readings."""
    entities, sensors, values = step.table()
    time = format_time(step.middle_time())
    for entity, row in zip(entities, values.tolist(), strict=True):
        # JSON has no infinity, and null would turn a broken sensor into a missing one.
        readings = {name: str(value) if math.isinf(value) else value for name, value in zip(sensors, row, strict=True)}
        head = {"time": time, "node": entity}
        yield entity, msgspec.json.encode(head | step.labels.get(entity, {}) | readings | head)
