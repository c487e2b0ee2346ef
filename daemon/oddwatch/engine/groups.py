"""Which entities are judged together."""

from collections import Counter
from typing import Any

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.engine.group import PeerGroup
from oddwatch.engine.layout import Change, Layout
from oddwatch.hardware.sorter import Sorter
from oddwatch.terms.sensor import Sensor
from oddwatch.terms.step import Beat
from oddwatch.terms.stored import stored
from oddwatch_scoring.arrays import Ints

_MAX_GROUPS = 256


@stored("groups", "members sorter")
class Groups:
    """By the config if it names any group, and otherwise by the kinds of hardware that are found."""

    def __init__(self, stream: FleetStream, *, frames: bool) -> None:
        self._stream, self._frames = stream, frames
        self._found = stream.find_groups and not (stream.group or stream.group_by)
        self.members: dict[str, PeerGroup] = {}
        self.sorter = Sorter()
        self._rows: dict[str, Ints] = {}
        self._labels: list[dict[str, str]] = []

    @property
    def labels(self) -> list[dict[str, str]]:
        """Each entity's, with its group."""
        return self._labels

    def each(self) -> list[tuple[PeerGroup, Ints]]:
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

    def realign(self, layout: Layout, change: Change) -> None:
        self.sorter.realign(change.rows, change.columns)
        self._regroup(layout, change.columns)

    def sort(self, layout: Layout, watched: float, seconds: float, sensors: list[Sensor], beat: Beat) -> bool:
        """Returns whether the groups have changed."""
        if changed := self._found and self.sorter.update(watched, seconds, sensors, beat):
            self._regroup(layout, np.arange(len(sensors)))
        return changed

    def _regroup(self, layout: Layout, columns: Ints) -> None:
        rows: dict[str, list[int]] = {}
        self._labels = []
        for row, labels in enumerate(layout.labels):
            name = self.sorter.names[row] if self._found else labels["group"]
            name = name if name in rows or len(rows) < _MAX_GROUPS else "other"
            rows.setdefault(name, []).append(row)
            self._labels.append(labels if labels["group"] == name else labels | {"group": name})
        gone = {name: group for name, group in self.members.items() if name not in rows}
        members = {}
        for name, own in sorted(rows.items(), key=lambda item: -len(item[1])):
            entities = [layout.entities.names[row] for row in own]
            known = self.members.get(name) or _renamed(gone, entities)
            group = members[name] = known or self.new_group(name)
            group.name = name
            group.realign(entities, [self._labels[row] for row in own], columns if known else np.full(len(columns), -1))
        self.members = dict(sorted(members.items()))
        self._rows = {name: np.array(own) for name, own in rows.items()}


def _renamed(gone: dict[str, PeerGroup], entities: list[str]) -> PeerGroup | None:
    """A group whose name has gone lives on in the one that has most of its members."""
    shared = Counter({name: int((group.entities.positions(entities) >= 0).sum()) for name, group in gone.items()})
    for name, count in shared.most_common(1):
        if count >= 0.9 * max(len(entities), len(gone[name].entities)):
            return gone.pop(name)
    return None
