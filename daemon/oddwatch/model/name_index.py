"""The entities and sensors that a stream knows, in an order that does not depend on arrival."""

from itertools import repeat

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Ints

DEFAULT_GROUP = "all"
"""The name of a fleet's only peer group."""


@stored("roster", "names", make=lambda fields, owner: NameIndex())
class NameIndex:
    """Names in code point order."""

    def __init__(self, names: list[str] | None = None) -> None:
        self.names = names or []

    @property
    def names(self) -> list[str]:
        return self._names

    @names.setter
    def names(self, names: list[str]) -> None:
        self._names, self._index = names, {name: index for index, name in enumerate(names)}
        self._asked: tuple[list[str], Ints] = names, np.arange(len(names))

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
        # A step's names are asked for several times, and the next step's are often the same.
        asked = self._asked
        if names != asked[0]:
            asked = self._asked = [*names], np.fromiter(map(self._index.get, names, repeat(-1)), np.int64, len(names))
        return asked[1].copy()

    def become(self, names: list[str]) -> Ints:
        """Take on new names, and return where each stood before."""
        before = self.positions(names)
        self.names = names
        return before
