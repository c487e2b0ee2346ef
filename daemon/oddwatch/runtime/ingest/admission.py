"""Refuse new names before they are acknowledged, where the table of nodes by sensors would outgrow memory."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oddwatch.config.root import AnyStream
from oddwatch.pipeline.inputs import Pipeline
from oddwatch.runtime.ingest.memory_budget import MemoryBudget
from oddwatch_collectors.batch import Batch
from oddwatch_collectors.collector import Columns
from oddwatch_collectors.errors import quote

NODE_BYTES, CELL_BYTES = 4000, 1200
"""At the peak of a step: for each node, and for each pair of a node and a sensor, whether it reports or not."""


class Admitted(NamedTuple):
    batch: Columns
    refused: int = 0
    why: str = ""


class Admission:
    """The readings of names that the stream already has are always taken."""

    def __init__(self, stream: AnyStream, budget: MemoryBudget) -> None:
        self._name, self._budget = stream.name, budget
        # The assembler keeps twice as many names as are scored.
        self._most = 2 * stream.max_entities, 2 * getattr(stream, "max_sensors", 0)
        self._entities, self._sensors = set[str](), set[str]()
        self._stale = True

    def follow(self, pipeline: Pipeline) -> None:
        """Give back the room of names that have been forgotten. For the stream's own thread."""
        if self._stale:
            with self._budget.lock:
                self._entities, self._sensors = pipeline.names()
                self._budget.claims[self._name] = self._cost(0, 0)
                self._stale = False

    def admit(self, batch: Columns) -> Admitted:
        if not isinstance(batch, Batch) or self._knows(batch):
            return Admitted(batch)
        with self._budget.lock:
            self._stale, room = True, self._budget.room(self._name)
            entities, sensors = {*batch.entities} - self._entities, {*batch.sensors} - self._sensors
            choices = (entities, sensors), (entities, set[str]()), (set[str](), sensors)
            rows, columns = next((new for new in choices if self._cost(*map(len, new)) <= room), (set(), set()))
            why = "" if (rows, columns) == (entities, sensors) else self._explain(entities, sensors, room)
            self._entities |= rows
            self._sensors |= columns
            self._budget.claims[self._name] = self._cost(0, 0)
            if not why:
                return Admitted(batch)
            kept = _within(batch, self._entities, self._sensors)
        return Admitted(kept, batch.size() - kept.size(), why)

    def _knows(self, batch: Batch) -> bool:
        return self._entities.issuperset(batch.entities) and self._sensors.issuperset(batch.sensors)

    def _cost(self, entities: int, sensors: int) -> int:
        """With so many new names."""
        rows, columns = len(self._entities) + entities, len(self._sensors) + sensors
        return min(rows, self._most[0]) * (NODE_BYTES + CELL_BYTES * min(columns, self._most[1]))

    def _explain(self, entities: set[str], sensors: set[str], room: int) -> str:
        example, cost = quote(min(entities or sensors, default="")), self._cost(len(entities), len(sensors))
        return (
            f"{len(entities):,} new nodes and {len(sensors):,} new sensors, such as {example}, would take the stream "
            f"to {cost >> 20:,} MB, and it has {max(room, 0) >> 20:,}; see server.max_memory"
        )


def _within(batch: Batch, entities: set[str], sensors: set[str]) -> Batch:
    readings, names = batch.readings, []
    for column, own, known in (("entity", batch.entities, entities), ("sensor", batch.sensors, sensors)):
        kept = np.array([name in known for name in own], bool)
        readings = readings[kept[readings[column]]]
        readings[column] = (np.cumsum(kept) - 1)[readings[column]]
        names.append([name for name in own if name in known])
    labels = {entity: own for entity, own in batch.labels.items() if entity in entities}
    return replace(batch, readings=readings, entities=names[0], sensors=names[1], labels=labels)
