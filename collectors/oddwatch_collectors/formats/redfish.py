"""The `redfish` format: the resources of a management controller that hold readings."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

from oddwatch_collectors.collector import Message
from oddwatch_collectors.decode_limits import WorkBudget
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.json import as_number
from oddwatch_collectors.formats.json_stream import objects
from oddwatch_collectors.formats.series.table import MAX_SERIES, TaggedDecoder
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.units import Unit, known_unit

_CELSIUS, _RPM, _PERCENT, _WATTS = Unit("°C"), Unit("RPM"), Unit("%"), Unit("W")
_SCORED_UNITS = {"°C", "RPM", "%", "W", "V", "A"}
_NAMES = ("Name", "FanName", "DeviceName", "MemberId", "Id")
_IDENTIFIERS = ("DataSourceUri", "MemberId", "SensorNumber", "Id")

Resource = dict[str, Any]


class Reading(NamedTuple):
    name: str
    value: float
    """NaN for an absent part, which may read 0."""
    unit: Unit
    member: str
    """What tells it from others of its name in its resource, as far as the controller says."""


def _members(resource: Resource, key: str) -> list[Resource]:
    members = resource.get(key)
    return [member for member in members if isinstance(member, dict)] if isinstance(members, list) else []


def _text(item: Resource, key: str) -> str:
    return str(text).strip() if isinstance(text := item.get(key), str | int) else ""


def _name(item: Resource) -> str:
    """An excerpt of a sensor need have no name. It then goes by the sensor that it is of, or by its place."""
    return (
        next(filter(None, (_text(item, key) for key in _NAMES)), "")
        or unquote(_text(item, "DataSourceUri").rstrip("/").rpartition("/")[2])
        or f"{_text(item, 'PhysicalContext')} {_text(item, 'PhysicalSubContext')}".strip()
    )


def _reading(item: Resource, value: object, unit: Unit | None, kind: str, name: str = "") -> Iterator[Reading]:
    status = item.get("Status")
    absent = isinstance(status, dict) and status.get("State") in ("Absent", "Disabled", "UnavailableOffline")
    if item and unit and unit.symbol in _SCORED_UNITS:
        number = None if absent else as_number(value)
        member = next(filter(None, (_text(item, key) for key in _IDENTIFIERS)), "")
        yield Reading(name or _name(item) or kind, math.nan if number is None else number, unit, member)


def redfish_readings(resource: Resource) -> Iterator[Reading]:
    """Of Thermal and Power, or of the newer Sensor, Fan, ThermalMetrics and EnvironmentMetrics."""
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
        value, unit = resource.get("Reading"), known_unit(_text(resource, "ReadingUnits"))
        if value is None and resource.get("SpeedRPM") is not None:
            value, unit = resource["SpeedRPM"], _RPM
        yield from _reading(resource, value, unit, "Sensor")


class RedfishDecoder(TaggedDecoder):
    """One node's resources, as an object or an array. The topic names the node.

    Names repeat, within a chassis and between them. The second `Temp` that a node shows becomes `Temp 2`, and stays
    that whichever others are missing later.
    """

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self._numbers: dict[int, int] = {}
        """By the hash of all that identifies a sensor, which takes a tenth of the memory."""
        self._highest: Counter[int] = Counter()

    def read(self, message: Message, refuse: WorkBudget) -> None:
        if len(self._numbers) > MAX_SERIES:
            self._numbers, self._highest = {}, Counter()
        tags, seen = self.topic_tags(message.topic), Counter[int]()
        node, resources = tuple(tags.values()), 0
        for resource in objects(message.payload, refuse):
            path, resources = _text(resource, "@odata.id").rstrip("/"), resources + 1
            *_, chassis, model = [*path.split("/", 6), *[""] * 6][:6]  # /redfish/v1/Chassis/CHASSIS/MODEL
            refuse.work += 5
            for name, value, unit, member in redfish_readings(resource):
                if not refuse.allows(10):
                    refuse.give_up(1, "resources")
                    break
                kin = hash((node, name, unit.symbol))
                # Even a MemberId can repeat, and then only the order is left.
                seen[alike := hash((kin, path, member))] += 1
                # Two models of one chassis show the same sensors, so each is counted from one.
                rank = self._number(hash((kin, chassis, model)), hash((alike, seen[alike])))
                number = self._number(kin, hash((kin, chassis, rank)))
                if not math.isnan(value):
                    self.put_tagged(name + f" {number}" * (number > 1), tags, message.arrived, value, refuse, unit)
        if resources and not seen:
            detail = f"the Redfish resources of {quote(message.topic)} hold no temperature, fan or power"
            refuse("no_readings", detail, resources)

    def _number(self, kin: int, sensor: int) -> int:
        if sensor not in self._numbers:
            self._highest[kin] += 1
            self._numbers[sensor] = self._highest[kin]
        return self._numbers[sensor]
