"""While senders catch up, each at its own pace: which series a window still waits for."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_collectors.batch import Readings
from oddwatch_scoring.arrays import Mask, kernel

_LONG_AGO = 254


@stored("laggards", "age gaps")
class MissingSeries:
    """Tables are entities by sensors. A series that misses the step it was due in is not awaited until it is back."""

    def __init__(self) -> None:
        self.age = np.empty((0, 0), np.uint8)
        """The steps that have closed since the last that had the series."""
        self.gaps = np.empty((2, 0, 0), np.uint8)
        """Its age when it last returned, and the time before. Both are 0 for one that is in every step."""
        self._missing: tuple[int, Mask] | None = None
        """A window, and the series that it lacks."""

    def grow(self, entities: int, sensors: int) -> None:
        if (entities, sensors) != self.age.shape:
            more = (0, entities - self.age.shape[0]), (0, sensors - self.age.shape[1])
            self.age, self.gaps = np.pad(self.age, more, constant_values=_LONG_AGO), np.pad(self.gaps, ((0, 0), *more))
            self._missing = None

    def keep(self, entities: Mask, sensors: Mask) -> None:
        self.age, self.gaps = self.age[entities][:, sensors], self.gaps[:, entities][:, :, sensors]
        self._missing = None

    def close(self, present: Mask) -> None:
        self.age, self.gaps, self._missing = np.ascontiguousarray(self.age), np.ascontiguousarray(self.gaps), None
        _age(present.reshape(-1), self.age.reshape(-1), *self.gaps.reshape(2, -1))

    def cells(self, parts: Iterable[Readings]) -> Mask:
        present = np.zeros(self.age.shape, bool)
        for part in parts:
            present[part["entity"], part["sensor"]] = True
        return present

    def note(self, window: int, part: Readings) -> None:
        if self._missing and self._missing[0] == window:
            self._missing[1][part["entity"], part["sensor"]] = False

    def share_missing(self, window: int, parts: Iterable[Readings]) -> float:
        """Of the series that are due in the next step, were it this window."""
        if self._missing is None or self._missing[0] != window:
            self._missing = window, self._due() & ~self.cells(parts)
        missing = int(np.count_nonzero(self._missing[1]))
        return missing and missing / int(np.count_nonzero(self._due()))

    def _due(self) -> Mask:
        """By the shorter gap, since one missed poll is no new polling rate."""
        due: Mask = self.age == np.minimum(*self.gaps)
        return due


@kernel
def _age(present: Mask, age: Any, last: Any, earlier: Any) -> None:
    """Each cell is written whatever it holds, which lets the processor take many at once."""
    for cell in range(len(age)):
        old, gap, before = age[cell], last[cell], earlier[cell]
        back = present[cell] & (old < _LONG_AGO)
        last[cell], earlier[cell] = old if back else gap, gap if back else before
        age[cell] = 0 if present[cell] else min(old + 1, _LONG_AGO)
