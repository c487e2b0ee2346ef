"""Where each entity stands, and which peer group it belongs to."""

import re
from collections.abc import Hashable, Iterator, Mapping

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.nodes.hostnames import HostnameIndex
from oddwatch.model.name_index import DEFAULT_GROUP
from oddwatch_collectors.errors import quote
from oddwatch_collectors.files.inventory import read_inventory
from oddwatch_collectors.labels import folded, label_name, label_value

_CHASSIS_REACH = 3
"""Without a chassis label, slots this close may share a four-node chassis."""
_LISTS = {"partition": "partitions", "partitions": "partitions", "features": "features"}

Labels = Mapping[str, str]


class Topology:
    """Labels come from Slurm, then the name, then the readings, then the inventory; a later source wins."""

    def __init__(self, stream: FleetStream) -> None:
        self._stream = stream
        self._pattern = re.compile(stream.name_pattern)
        self._named = {label_name(key): group for key, group in self._pattern.groupindex.items()}
        self._grouped = bool(stream.group or stream.group_by)
        self.inventory = read_inventory(stream.inventory) if stream.inventory else {}
        self.directory = HostnameIndex(self.inventory)
        self._wanted = stream.placing_labels()
        labels = {label for own in self.inventory.values() for label in own.items()}
        self._spelled = {(key, folded(text)): text for key, text in labels}

    def relevant(self, reported: Labels) -> dict[str, str]:
        """The reported labels that place an entity. Others, such as a job's id, may change at every step."""
        return {name: text for key, text in reported.items() if (name := label_name(key)) in self._wanted}

    def labels(self, entity: str, reported: Labels, row: str | None, scheduled: Labels) -> dict[str, str]:
        """`row` is the entity's name in the inventory."""
        match = self._pattern.fullmatch(entity) or self._pattern.fullmatch(entity.partition("/")[0])
        labels = {name: text for name, group in self._named.items() if (text := match[group])} if match else {}
        if reported:
            labels |= {label_name(key): text for key, text in reported.items()}
        if self.inventory:
            # A node that it does not list must still be in the same rack as one that it does.
            labels = {key: self._spelled.get((key, folded(text)), label_value(text)) for key, text in labels.items()}
            labels |= self.inventory.get(row or "", {})
        labels = {**scheduled, **labels} if scheduled else labels
        labels["group"] = self._group(entity, labels) if self._grouped else DEFAULT_GROUP
        return labels

    def warnings(self, entities: list[str], rows: Mapping[str, str], labels: list[dict[str, str]]) -> Iterator[str]:
        """Of settings that place few of these entities, or none."""
        stream = self._stream
        if self.inventory and 2 * len(rows) <= len(entities):
            unused = sorted(self.inventory.keys() - rows.values())
            yield (
                f"the inventory {stream.inventory} places {len(rows):,} of {len(entities):,} nodes: it lacks "
                + _examples([name for name in entities if name not in rows])
                + (f", and lists {_examples(unused)} instead" if unused else "")
            )
        # Every node has a group, which is `other` where nothing gives it one.
        known = {key for own in labels for key, text in own.items() if (key, text) != ("group", "other")}
        wanted = {key: f"the group {group.name}" for group in stream.group for key in group.labels}
        for key, user in (wanted | ({stream.group_by: "group_by"} if stream.group_by else {})).items():
            if label_name(key) not in known:
                offered = sorted({*known, *(name for name, _ in self._spelled)} - {"group"})
                hint = f"; the labels are {_examples(offered, 12)}" if offered else ""
                yield f"{user} goes by the label {quote(key)}, which no node has{hint}"

    def _group(self, entity: str, labels: Labels) -> str:
        for group in self._stream.group:
            if group.matches(entity) and all(_has(labels, *wanted) for wanted in group.labels.items()):
                return group.name
        if self._stream.group_by and (value := labels.get(label_name(self._stream.group_by))):
            return value
        return "other"


def _has(labels: Labels, key: str, text: str) -> bool:
    """A node may be in several partitions and have several features, and then has each of them."""
    own, listed = labels.get(label_name(key)), labels.get(_LISTS.get(label_name(key), ""))
    if own is not None and folded(own) == folded(text):
        return True
    return listed is not None and {*map(folded, text.split(","))} <= {*map(folded, listed.split(","))}


def _examples(names: list[str], most: int = 3) -> str:
    return ", ".join(map(quote, names[:most])) + (f" and {len(names) - most:,} more" if names[most:] else "")


def are_neighbours(one: Labels, other: Labels) -> bool:
    if one.get("rack") != other.get("rack"):
        return False
    if "chassis" in one and "chassis" in other:
        return one["chassis"] == other["chassis"]
    slots = one.get("slot", ""), other.get("slot", "")
    return all(map(str.isdecimal, slots)) and abs(int(slots[0]) - int(slots[1])) <= _CHASSIS_REACH


def cells_of(labels: Labels) -> list[Hashable]:
    """Return the cells of a rack that a node is filed under. Any two neighbours have one of them in common."""
    rack, slot = labels.get("rack"), labels.get("slot", "")
    cells: set[Hashable] = {(rack, labels["chassis"])} if "chassis" in labels else set()
    if slot.isdecimal():
        cells |= {(rack, (int(slot) + reach) // (_CHASSIS_REACH + 1)) for reach in (0, _CHASSIS_REACH)}
    return list(cells)
