"""The entities and sensors that a stream knows, in an order that does not depend on arrival."""

from dataclasses import dataclass

import numpy as np

from oddwatch_scoring.arrays import Floats, Ints


class Roster:
    """Names in code point order."""

    def __init__(self, names: list[str] | None = None) -> None:
        self.names: list[str] = []
        self._index: dict[str, int] = {}
        self.become(names or [])

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def __getitem__(self, name: str) -> int:
        return self._index[name]

    def positions(self, names: list[str]) -> Ints:
        """-1 for a name that is not here."""
        if names == self.names:
            return np.arange(len(names))
        return np.array([self._index.get(name, -1) for name in names], np.int64)

    def become(self, names: list[str]) -> Ints:
        """Take on new names, and return where each stood before."""
        before = self.positions(names)
        self.names = names
        self._index = {name: index for index, name in enumerate(names)}
        return before


@dataclass(frozen=True, slots=True)
class Step:
    """What was heard in one step. Entities and sensors are in code point order."""

    time: int
    entities: list[str]
    sensors: list[str]
    values: Floats
    labels: dict[str, dict[str, str]]
    units: dict[str, str]
    skew: dict[str, float]
    """Seconds by which an entity's clock is ahead of the fleet's, where that is noticeable."""
