"""The entities and sensors that a stream knows: who is admitted, where each stands, and who has left."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.nodes.slurm_state import SlurmState
from oddwatch.fleet.nodes.topology import Topology
from oddwatch.model.name_index import NameIndex
from oddwatch.model.step import Step
from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid

_FORGET_STEPS = 100
"""Nothing is forgotten in fewer steps than this, so a long gap in the data forgets no one."""


@dataclass(frozen=True, slots=True)
class RegistryChange:
    """For each row and column, where it stood before, or -1 for a new one."""

    rows: Ints
    columns: Ints


@stored("layout", "entities columns reported units last_heard last_read")
class NodeRegistry:
    def __init__(self, stream: FleetStream, schedule: SlurmState) -> None:
        self._stream, self._topology, self._schedule = stream, Topology(stream), schedule
        self.entities, self.columns = NameIndex(), NameIndex()
        self.reported: dict[str, dict[str, str]] = {}
        self.units: dict[str, str] = {}
        self.last_heard = np.empty((0, 2), np.int64)
        """The time and number of the last step with each entity in it; `last_read` is the same for sensors."""
        self.last_read = np.empty((0, 2), np.int64)
        self._labels: list[dict[str, str]] = []
        self._given: Mapping[str, Mapping[str, str]] = {}
        """The last step's labels, which are no news in the next."""
        self._listed: dict[str, str] = {}
        """Each entity's name in the inventory."""
        self._scheduled: dict[str, dict[str, str]] = {}
        """The labels that Slurm gives each."""
        self._warnings: list[str] | None = []

    @property
    def topology(self) -> Topology:
        return self._topology

    @property
    def warnings(self) -> list[str]:
        if self._warnings is None:
            self._warnings = list(self._topology.warnings(self.entities.names, self._listed, self._labels))
            self._warnings += self._schedule.warnings(self.entities.names)
        return self._warnings

    @property
    def labels(self) -> list[dict[str, str]]:
        """With the group that the config gives, which `Groups` may refine."""
        return self._labels

    def mask(self, names: set[str]) -> Mask:
        mask = np.zeros(len(self.entities), bool)
        mask[[self.entities[name] for name in names if name in self.entities]] = True
        return mask

    def admit(self, step: Step) -> RegistryChange | None:
        """Take on the step's new names, as far as there is room, and its labels and units."""
        stream, moved = self._stream, set()
        if step.labels != self._given:
            for entity in [entity for entity, labels in step.labels.items() if labels != self._given.get(entity)]:
                known = self.reported.get(entity, {})
                merged = known | self._topology.relevant(step.labels[entity])
                if merged != known and len(self.reported) <= stream.max_entities:
                    self.reported[entity] = merged
                    moved.add(entity)
            self._given = dict(step.labels)
        entities = _admit(self.entities, step.entities, stream.max_entities)
        sensors = _admit(self.columns, step.sensors, stream.max_sensors)
        self.units = {n: unit for n in sensors if (unit := step.units.get(n, self.units.get(n))) is not None}
        changed = moved or entities is not self.entities.names or sensors is not self.columns.names
        return self.become(entities, sensors, moved) if changed else None

    def place(self, step: Step, number: int) -> tuple[Floats, int]:
        """The step's values laid out over everything known, and how many entities it has."""
        rows, columns = self.entities.positions(step.entities), self.columns.positions(step.sensors)
        raw = np.asfortranarray(step.values, np.float64)
        if step.entities != self.entities.names or step.sensors != self.columns.names:
            raw = regrid(raw, np.nan, _sources(rows, len(self.entities)), _sources(columns, len(self.columns)))
            rows, columns = rows[rows >= 0], columns[columns >= 0]
        self.last_heard[rows] = self.last_read[columns] = step.time, number
        return raw, len(rows)

    def departed(self, time: int, number: int) -> tuple[Mask, Mask]:
        """Those that have not been heard for `forget_after`. Sensors go sooner once there is no room for more."""
        oldest = time - round(self._stream.forget_after * 1000)
        entities, sensors = (last[:, 1] < number - _FORGET_STEPS for last in (self.last_heard, self.last_read))
        full = len(self.columns) >= self._stream.max_sensors
        return entities & (self.last_heard[:, 0] < oldest), sensors & ((self.last_read[:, 0] < oldest) | full)

    def turn_back(self, time: int) -> None:
        for last in (self.last_heard, self.last_read):
            last[:, 0] = np.minimum(last[:, 0], time)

    def remove(self, entities: Mask, sensors: Mask) -> RegistryChange:
        self._given = {}
        for row in np.flatnonzero(entities):
            self.reported.pop(self.entities.names[row], None)
        kept = [self.entities.names[row] for row in np.flatnonzero(~entities)]
        return self.become(kept, [self.columns.names[column] for column in np.flatnonzero(~sensors)], set())

    def become(self, entities: list[str], sensors: list[str], moved: set[str]) -> RegistryChange:
        """`moved` names the entities whose labels have changed."""
        rows, columns = self.entities.become(entities), self.columns.become(sensors)
        before, self._listed = self._listed, self._topology.directory.entries(entities)
        moved = moved | {name for name, _ in before.items() ^ self._listed.items()}
        known, self._scheduled = self._scheduled, self._schedule.labels(entities)
        moved |= {name for name in known | self._scheduled if known.get(name) != self._scheduled.get(name)}
        self._warnings = None if entities else []
        self._labels = [
            self._labels[row]
            if 0 <= row < len(self._labels) and name not in moved
            else self._topology.labels(
                name, self.reported.get(name, {}), self._listed.get(name), self._scheduled.get(name, {})
            )
            for name, row in zip(entities, rows.tolist(), strict=True)
        ]
        self.last_heard, self.last_read = regrid(self.last_heard, 0, rows), regrid(self.last_read, 0, columns)
        return RegistryChange(rows, columns)


def _sources(places: Ints, count: int) -> Ints:
    """For each of so many places, who has it, or -1."""
    sources = np.full(count + 1, -1)
    sources[places] = np.arange(len(places))
    return sources[:-1]


def _admit(roster: NameIndex, names: list[str], most: int) -> list[str]:
    if names == roster.names:
        return roster.names
    new = [names[index] for index in np.flatnonzero(roster.positions(names) < 0)[: max(most - len(roster), 0)]]
    return sorted(roster.names + new) if new else roster.names
