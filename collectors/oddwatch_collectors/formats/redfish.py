"""This module finds the readings in a management controller's Redfish resources, and decodes the `redfish` format."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

from oddwatch_collectors.collector import Message
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.json import as_number
from oddwatch_collectors.formats.json_stream import json_objects
from oddwatch_collectors.formats.series.table import MAX_SERIES
from oddwatch_collectors.formats.tagged import TaggedDecoder
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.units import Unit, known_unit

_CELSIUS = Unit("°C")
_RPM = Unit("RPM")
_PERCENT = Unit("%")
_WATTS = Unit("W")
_SCORED_UNITS = {"°C", "RPM", "%", "W", "V", "A"}
_NAMES = ("Name", "FanName", "DeviceName", "MemberId", "Id")
_IDENTIFIERS = ("DataSourceUri", "MemberId", "SensorNumber", "Id")

Resource = dict[str, Any]


class RedfishReading(NamedTuple):
    """A `RedfishReading` is one sensor's value in a Redfish resource."""

    name: str
    value: float
    """The value is NaN for an absent part, although the controller may report 0."""
    unit: Unit
    member: str
    """This id distinguishes the sensor from others of its name in its resource, if the controller gives one."""


def _members(resource: Resource, key: str) -> list[Resource]:
    members = resource.get(key)
    return [member for member in members if isinstance(member, dict)] if isinstance(members, list) else []


def _text(item: Resource, key: str) -> str:
    return str(text).strip() if isinstance(text := item.get(key), str | int) else ""


def _name(item: Resource) -> str:
    """Return a sensor's name.

    An excerpt may have none, and then goes by its source's URI or by its physical context.
    """
    return (
        next(filter(None, (_text(item, key) for key in _NAMES)), "")
        or unquote(_text(item, "DataSourceUri").rstrip("/").rpartition("/")[2])
        or f"{_text(item, 'PhysicalContext')} {_text(item, 'PhysicalSubContext')}".strip()
    )


def _reading(item: Resource, value: object, unit: Unit | None, kind: str, name: str = "") -> Iterator[RedfishReading]:
    """Yield the item's reading, if its unit is one that is scored. `kind` names a sensor that has no other name."""
    status = item.get("Status")
    absent = isinstance(status, dict) and status.get("State") in ("Absent", "Disabled", "UnavailableOffline")
    if item and unit and unit.symbol in _SCORED_UNITS:
        number = None if absent else as_number(value)
        member = next(filter(None, (_text(item, key) for key in _IDENTIFIERS)), "")
        yield RedfishReading(name or _name(item) or kind, math.nan if number is None else number, unit, member)


def redfish_readings(resource: Resource) -> Iterator[RedfishReading]:
    """Yield the readings of a Thermal or Power resource, or of a Sensor, Fan, ThermalMetrics or EnvironmentMetrics."""
    for item in _members(resource, "Temperatures"):
        yield from _reading(item, item.get("ReadingCelsius"), _CELSIUS, "Temp")
    for item in _members(resource, "Fans"):
        # iLO 4 predates the standard's names.
        unit = known_unit(_text(item, "ReadingUnits") or _text(item, "Units") or "RPM")
        yield from _reading(item, item.get("Reading", item.get("CurrentReading")), unit, "Fan")
    for item in _members(resource, "PowerControl"):
        yield from _reading(item, item.get("PowerConsumedWatts"), _WATTS, "power", "power")
    for item in _members(resource, "TemperatureReadingsCelsius"):
        yield from _reading(item, item.get("Reading"), _CELSIUS, "Temp")
    if isinstance(speed := resource.get("SpeedPercent"), dict):
        in_rpm = speed.get("SpeedRPM") is not None
        value, unit = (speed["SpeedRPM"], _RPM) if in_rpm else (speed.get("Reading"), _PERCENT)
        yield from _reading(resource, value, unit, "Fan")
    elif isinstance(power := resource.get("PowerWatts"), dict):
        yield from _reading(resource, power.get("Reading"), _WATTS, "power", "power")
    elif "ReadingUnits" in resource:
        value = resource.get("Reading")
        unit = known_unit(_text(resource, "ReadingUnits"))
        if value is None and resource.get("SpeedRPM") is not None:
            value = resource["SpeedRPM"]
            unit = _RPM
        yield from _reading(resource, value, unit, "Sensor")


class RedfishDecoder(TaggedDecoder):
    """This decoder reads one node's Redfish Thermal, Power or Sensor resources; the topic names the node.

    The resources come as an object or an array. Names repeat, within a chassis and between chassis. The second `Temp`
    that a node shows becomes `Temp 2`, and keeps that name whichever others are missing later.
    """

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self._numbers: dict[int, int] = {}
        """Each sensor's number is kept by the hash of all that identifies the sensor, which takes a tenth of the
        memory.
        """
        self._highest: Counter[int] = Counter()

    def read(self, message: Message, refuse: WorkBudget) -> None:
        if len(self._numbers) > MAX_SERIES:
            self._numbers = {}
            self._highest = Counter()
        tags = self.topic_tags(message.topic)
        seen = Counter[int]()
        node = tuple(tags.values())
        resources = 0
        for resource in json_objects(message.payload, refuse):
            path = _text(resource, "@odata.id").rstrip("/")
            resources += 1
            *_, chassis, model = [*path.split("/", 6), *[""] * 6][:6]  # /redfish/v1/Chassis/CHASSIS/MODEL
            refuse.work += 5
            for name, value, unit, member in redfish_readings(resource):
                if not refuse.allows(10):
                    refuse.give_up(1, "resources")
                    break
                name_hash = hash((node, name, unit.symbol))
                # Even a MemberId can repeat, and then only the order is left.
                member_hash = hash((name_hash, path, member))
                seen[member_hash] += 1
                # Two data models of one chassis, such as Thermal and Sensors, show the same sensors,
                # so the count starts anew in each model.
                rank = self._number(hash((name_hash, chassis, model)), hash((member_hash, seen[member_hash])))
                number = self._number(name_hash, hash((name_hash, chassis, rank)))
                if not math.isnan(value):
                    numbered_name = f"{name} {number}" if number > 1 else name
                    self.put_tagged(numbered_name, tags, message.arrived, value, refuse, unit)
        if resources and not seen:
            detail = f"the Redfish resources of {quote(message.topic)} hold no temperature, fan or power"
            refuse("no_readings", detail, resources)

    def _number(self, group: int, sensor: int) -> int:
        """Return a sensor's number within its group, counting from 1 in the order in which sensors first appear."""
        if sensor not in self._numbers:
            self._highest[group] += 1
            self._numbers[sensor] = self._highest[group]
        return self._numbers[sensor]
