"""Which entities are judged together."""

from collections import Counter, defaultdict
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.nodes.registry import NodeRegistry, RegistryChange
from oddwatch.fleet.peers.executor import GroupExecutor, GroupHandle, LocalExecutor
from oddwatch.fleet.peers.group import PeerGroup
from oddwatch.fleet.peers.hardware.classifier import HardwareClassifier
from oddwatch.fleet.peers.splitter import GroupSplitter, whole_of
from oddwatch.model.sensor import Sensor
from oddwatch.model.step import ModelInput
from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Ints

_MAX_GROUPS = 256


@stored("groups", "members sorter parts")
class PeerGrouping:
    """By the config if it names any group, and otherwise by the kinds of hardware that are found."""

    def __init__(self, stream: FleetStream, *, frames: bool) -> None:
        self._stream, self._frames = stream, frames
        self._found = stream.find_groups and not (stream.group or stream.group_by)
        self.members: dict[str, GroupHandle] = {}
        self.sorter, self.parts = HardwareClassifier(), GroupSplitter(stream.max_group)
        self._host: GroupExecutor[Any] = LocalExecutor(stream)
        self._rows: dict[str, Ints] = {}
        self._labels: list[dict[str, str]] = []

    @property
    def labels(self) -> list[dict[str, str]]:
        """Each entity's, with its group."""
        return self._labels

    @property
    def host(self) -> GroupExecutor[Any]:
        return self._host

    def each(self) -> list[tuple[GroupHandle, Ints]]:
        """With where its members stand in the stream's roster."""
        return [(group, self._rows[name]) for name, group in self.members.items()]

    def records(self) -> list[dict[str, Any]]:
        """For people to check, the largest first."""
        source = "found" if self._found else "config"
        return [
            {"name": name, "nodes": len(group.entities), "examples": group.entities.names[:5], "source": source}
            for name, group in sorted(self.members.items(), key=lambda item: -len(item[1].entities))
        ]

    def new_group(self, name: str) -> PeerGroup:
        return PeerGroup(name, self._stream, frames=self._frames)

    def move_to(self, host: GroupExecutor[Any]) -> None:
        """Out of this process, before anything is scored or resumed."""
        own = {name: group for name, group in self.members.items() if isinstance(group, PeerGroup)}
        self._host, self.members = host, {name: host.adopt(group) for name, group in own.items()}
        host.keep(list(self.members.values()))

    def realign(self, layout: NodeRegistry, change: RegistryChange) -> None:
        self.sorter.realign(change.rows, change.columns)
        self._regroup(layout, change.columns, layout.labels)

    def sort(
        self, layout: NodeRegistry, watched: float, seconds: float, sensors: list[Sensor], beat: ModelInput
    ) -> bool:
        """Returns whether the groups have changed."""
        if changed := self._found and self.sorter.update(watched, seconds, sensors, beat, layout.labels):
            self._regroup(layout, np.arange(len(sensors)), self._labels)
        return changed

    def _regroup(self, layout: NodeRegistry, columns: Ints, labels: list[dict[str, str]]) -> None:
        """`labels` are right but for the group, and are kept where that is right too."""
        rows: dict[str, list[int]] = defaultdict(list)
        given = list(map(itemgetter("group"), layout.labels))
        names = self.sorter.names if self._found else given
        if len(kept := dict.fromkeys(names)) > _MAX_GROUPS:
            kept = dict.fromkeys(list(kept)[:_MAX_GROUPS])
            names = [name if name in kept else "other" for name in names]
        racks = list(map(methodcaller("get", "rack"), layout.labels))
        names = self.parts.split(names, layout.entities.names, racks, len(columns))
        for row, name in enumerate(names):
            rows[name].append(row)
        self._labels = layout.labels
        if names != given:
            named = zip(labels, names, strict=True)
            self._labels = [own if own["group"] == name else own | {"group": name} for own, name in named]
        gone = {name: group for name, group in self.members.items() if name not in rows}
        entities = {name: list(map(layout.entities.names.__getitem__, own)) for name, own in rows.items()}
        known = {
            name: self.members.get(name) or _renamed(gone, entities[name]) or self._inherited(name, entities[name])
            for name in sorted(rows, key=lambda name: -len(rows[name]))
        }
        self.members = {name: known[name] or self._host.adopt(self.new_group(name)) for name in sorted(known)}
        for name, group in self.members.items():
            before = columns if known[name] else np.full(len(columns), -1)
            group.realign(name, entities[name], list(map(racks.__getitem__, rows[name])), before)
        self._host.keep(list(self.members.values()))
        self._rows = {name: np.array(own) for name, own in rows.items()}

    def _inherited(self, name: str, entities: list[str]) -> GroupHandle | None:
        """When a group is split or its parts are joined, each goes on from the one that had most of its members."""
        kin = {other: group for other, group in self.members.items() if whole_of(other) == whole_of(name)}
        for other, count in _shared(kin, entities).most_common(1):
            if count:
                copy: GroupHandle = self._host.copy(kin[other])
                return copy
        return None


def _shared(groups: dict[str, GroupHandle], entities: list[str]) -> Counter[str]:
    return Counter({name: int((group.entities.positions(entities) >= 0).sum()) for name, group in groups.items()})


def _renamed(gone: dict[str, GroupHandle], entities: list[str]) -> GroupHandle | None:
    """A group whose name has gone lives on in the one that has most of its members."""
    for name, count in _shared(gone, entities).most_common(1):
        if count >= 0.9 * max(len(entities), len(gone[name].entities)):
            return gone.pop(name)
    return None
