"""This module tracks which nodes and sensors a collector has lately delivered, and how fast, for the Sources page."""

import time
from dataclasses import dataclass, field
from typing import Any

from oddwatch_collectors.batch import Batch
from oddwatch_collectors.times import MINUTE_S

_PERIOD_S = 30 * MINUTE_S
_MAX_NODES = 200_000
_MAX_SENSORS = 1000
_EXAMPLES = 5


@dataclass
class _Period:
    began: float
    count: int = 0
    nodes: set[str] = field(default_factory=set)
    units: dict[str, str] = field(default_factory=dict)


class SourceStats:
    """`SourceStats` sums up one collector's batches over the current half hour and the one before."""

    def __init__(self) -> None:
        self._previous = _Period(time.monotonic())
        self._current = _Period(self._previous.began)
        self._examples: list[str] = []

    def note(self, batch: Any) -> None:
        """Count a delivered batch. Only a batch of readings adds nodes and sensors."""
        if time.monotonic() - self._current.began > _PERIOD_S:
            self._previous = self._current
            self._current = _Period(time.monotonic())
        current = self._current
        current.count += batch.size()
        if isinstance(batch, Batch):
            if len(current.nodes) < _EXAMPLES:
                earlier = self._examples if current.nodes else []
                self._examples = list(dict.fromkeys(earlier + batch.entities[: 2 * _EXAMPLES]))[:_EXAMPLES]
            if len(current.nodes) < _MAX_NODES:
                current.nodes.update(batch.entities)
            if len(current.units) < _MAX_SENSORS:
                current.units.update({name: batch.units.get(name, "") for name in batch.sensors[:_MAX_SENSORS]})

    def snapshot(self) -> dict[str, Any]:
        """Return the number of nodes, a few of their names, the sensors' units, and the readings per second."""
        previous, current = self._previous, self._current
        return {
            "nodes": max(len(previous.nodes), len(current.nodes)),
            "examples": self._examples,
            "sensors": dict(sorted((previous.units | current.units).items())),
            "rate": (previous.count + current.count) / max(time.monotonic() - previous.began, 1),
        }
