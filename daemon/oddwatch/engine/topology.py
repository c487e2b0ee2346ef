"""Where each entity stands, and which peer group it belongs to."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase

from oddwatch.config.fleet import FleetStream
from oddwatch.terms.roster import DEFAULT_GROUP
from oddwatch_collectors.files.inventory import read_inventory

_CHASSIS_REACH = 3
"""Without a chassis label, slots this close may share a four-node chassis."""

Labels = Mapping[str, str]


class Topology:
    """Labels come from the name, then the readings, then the inventory; a later source wins."""

    def __init__(self, stream: FleetStream) -> None:
        self._stream = stream
        self._pattern = re.compile(stream.name_pattern)
        self.inventory = read_inventory(stream.inventory) if stream.inventory else {}
        self._wanted = {name.lower() for name in stream.placing_labels()}

    def relevant(self, reported: Labels) -> dict[str, str]:
        """The reported labels that place an entity. Others, such as a job's id, may change at every step."""
        return {key.lower(): text for key, text in reported.items() if key.lower() in self._wanted}

    def labels(self, entity: str, reported: Labels) -> dict[str, str]:
        match = self._pattern.fullmatch(entity)
        labels = {key.lower(): text for key, text in match.groupdict().items() if text} if match else {}
        labels |= {**reported, **self.inventory.get(entity, {})}
        return labels | {"group": self._group(entity, labels)}

    def _group(self, entity: str, labels: Labels) -> str:
        for group in self._stream.group:
            if fnmatchcase(entity, group.match) and all(labels.get(k.lower()) == v for k, v in group.labels.items()):
                return group.name
        if self._stream.group_by and (value := labels.get(self._stream.group_by.lower())):
            return value
        return "other" if self._stream.group or self._stream.group_by else DEFAULT_GROUP


def are_neighbours(one: Labels, other: Labels) -> bool:
    if one.get("rack") != other.get("rack"):
        return False
    if "chassis" in one and "chassis" in other:
        return one["chassis"] == other["chassis"]
    slots = one.get("slot", ""), other.get("slot", "")
    return all(map(str.isdecimal, slots)) and abs(int(slots[0]) - int(slots[1])) <= _CHASSIS_REACH
