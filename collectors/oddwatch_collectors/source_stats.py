"""What a collector has lately delivered: which nodes and sensors, in what units, and how fast."""

import time
from typing import Any

from oddwatch_collectors.batch import Batch

_GENERATION_SECONDS = 1800
_MAX_NODES, _MAX_SENSORS, _EXAMPLES = 200_000, 1000, 5


class SourceStats:
    """Looks back between half an hour and an hour."""

    def __init__(self) -> None:
        self._began = [time.monotonic()] * 2
        self._counts = [0, 0]
        self._nodes: list[set[str]] = [set(), set()]
        self._examples: list[str] = []
        self._sensors: list[dict[str, str]] = [{}, {}]

    def note(self, batch: Any) -> None:
        if time.monotonic() - self._began[1] > _GENERATION_SECONDS:
            self._began, self._counts = [self._began[1], time.monotonic()], [self._counts[1], 0]
            self._nodes, self._sensors = [self._nodes[1], set()], [self._sensors[1], {}]
        self._counts[1] += batch.size()
        if isinstance(batch, Batch):
            if len(self._nodes[1]) < _EXAMPLES:
                earlier = self._examples if self._nodes[1] else []
                self._examples = list(dict.fromkeys(earlier + batch.entities[: 2 * _EXAMPLES]))[:_EXAMPLES]
            if len(self._nodes[1]) < _MAX_NODES:
                self._nodes[1].update(batch.entities)
            if len(self._sensors[1]) < _MAX_SENSORS:
                self._sensors[1].update({name: batch.units.get(name, "") for name in batch.sensors[:_MAX_SENSORS]})

    def snapshot(self) -> dict[str, Any]:
        return {
            "nodes": max(map(len, self._nodes)),
            "examples": self._examples,
            "sensors": dict(sorted((self._sensors[0] | self._sensors[1]).items())),
            "rate": sum(self._counts) / max(time.monotonic() - self._began[0], 1),
        }
