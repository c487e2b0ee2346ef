"""While senders catch up, each at its own pace: which series a window still waits for."""

from collections.abc import Iterable

import numpy as np

from oddwatch.engine.clocks import NEVER
from oddwatch.terms.stored import stored
from oddwatch_collectors.batch import Readings
from oddwatch_scoring.arrays import Ints, Mask

_LONG_AGO = 254


@stored("laggards", "age gaps")
class Laggards:
    """Tables are entities by sensors. A series that misses the step it was due in is not awaited until it is back."""

    def __init__(self) -> None:
        self.age = np.empty((0, 0), np.uint8)
        """The steps that have closed since the last that had the series."""
        self.gaps = np.empty((2, 0, 0), np.uint8)
        """Its age when it last returned, and the time before. Both are 0 for one that is in every step."""
        self._reached: Ints | None = None

    def grow(self, entities: int, sensors: int) -> None:
        if (entities, sensors) != self.age.shape:
            more = (0, entities - self.age.shape[0]), (0, sensors - self.age.shape[1])
            self.age, self.gaps = np.pad(self.age, more, constant_values=_LONG_AGO), np.pad(self.gaps, ((0, 0), *more))
            self._reached = None

    def keep(self, entities: Mask, sensors: Mask) -> None:
        self.age, self.gaps = self.age[entities][:, sensors], self.gaps[:, entities][:, :, sensors]
        self._reached = None

    def close(self, readings: Readings) -> None:
        present = self.cells([readings])
        known = present & (self.age < _LONG_AGO)
        np.copyto(self.gaps[1], self.gaps[0], where=known)
        np.copyto(self.gaps[0], self.age, where=known)
        self.age = np.minimum(self.age + 1, _LONG_AGO) * ~present

    def cells(self, parts: Iterable[Readings]) -> Mask:
        present = np.zeros(self.age.shape, bool)
        for part in parts:
            present[part["entity"], part["sensor"]] = True
        return present

    def share_missing(self, parts: Iterable[Readings]) -> float:
        due = self._due()
        return int((due & ~self.cells(parts)).sum()) / max(int(due.sum()), 1)

    def note(self, readings: Readings, window: Ints | int) -> None:
        if self._reached is not None:
            np.maximum.at(self._reached, (readings["entity"], readings["sensor"]), window)

    def awaits(self, window: int, pending: Iterable[tuple[int, Readings]]) -> bool:
        """Whether a series that is due in the next step has yet to reach its window."""
        if self._reached is None:
            self._reached = np.full(self.age.shape, NEVER)
            for number, part in pending:
                self.note(part, number)
        return bool((self._due() & (self._reached < window)).any())

    def rest(self) -> None:
        """Stop following the pending readings."""
        self._reached = None

    def _due(self) -> Mask:
        """By the shorter gap, since one missed poll is no new polling rate."""
        due: Mask = self.age == np.minimum(*self.gaps)
        return due
