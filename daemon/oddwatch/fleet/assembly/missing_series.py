"""This module works out which series a window still lacks, while senders catch up on a backlog at their own pace."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_collectors.batch import Readings
from oddwatch_scoring.arrays import Mask, kernel

_MAX_AGE_STEPS = 254
"""Ages stop at this value, which fits in a byte. A series that has never reported has this age too."""


@stored("laggards", "age gaps")
class MissingSeries:
    """`MissingSeries` learns how often each series reports, and so which series are due in the next step.

    Its tables are entities by sensors. A series that misses the step it was due in is not awaited until it is back.
    """

    def __init__(self) -> None:
        self.age = np.empty((0, 0), np.uint8)
        """This is the number of steps that have closed since the last step that had the series."""
        self.gaps = np.empty((2, 0, 0), np.uint8)
        """These are a series' ages at its last two returns. Both are 0 for a series that is in every step."""
        self._missing: tuple[int, Mask] | None = None
        """This caches a window's number with the series that the window lacks."""

    def grow(self, entities: int, sensors: int) -> None:
        if (entities, sensors) != self.age.shape:
            more = (0, entities - self.age.shape[0]), (0, sensors - self.age.shape[1])
            self.age, self.gaps = (
                np.pad(self.age, more, constant_values=_MAX_AGE_STEPS),
                np.pad(self.gaps, ((0, 0), *more)),
            )
            self._missing = None

    def keep(self, entities: Mask, sensors: Mask) -> None:
        """Drop the rows and columns that these masks do not mark."""
        self.age, self.gaps = self.age[entities][:, sensors], self.gaps[:, entities][:, :, sensors]
        self._missing = None

    def close(self, present: Mask) -> None:
        """Count a closed step, which had the `present` series."""
        self.age, self.gaps = np.ascontiguousarray(self.age), np.ascontiguousarray(self.gaps)
        self._missing = None
        _advance_ages(present.reshape(-1), self.age.reshape(-1), *self.gaps.reshape(2, -1))

    def cells(self, parts: Iterable[Readings]) -> Mask:
        """Return a mask of the series that these readings belong to."""
        present = np.zeros(self.age.shape, bool)
        for part in parts:
            present[part["entity"], part["sensor"]] = True
        return present

    def note(self, window: int, part: Readings) -> None:
        """Record that readings have been added to a window."""
        if self._missing and self._missing[0] == window:
            self._missing[1][part["entity"], part["sensor"]] = False

    def share_missing(self, window: int, parts: Iterable[Readings]) -> float:
        """Return the fraction of the series due in the next step that this window's `parts` lack."""
        if self._missing is None or self._missing[0] != window:
            self._missing = window, self._due() & ~self.cells(parts)
        missing = int(np.count_nonzero(self._missing[1]))
        return missing / int(np.count_nonzero(self._due())) if missing else 0.0

    def _due(self) -> Mask:
        """Return a mask of the series that are due. The shorter gap counts, since one missed poll is no new rate."""
        due: Mask = self.age == np.minimum(*self.gaps)
        return due


@kernel
def _advance_ages(present: Mask, age: Any, last: Any, earlier: Any) -> None:
    """Update the ages and gaps for one step. Every cell is written, which lets the compiler vectorise the loop."""
    for cell in range(len(age)):
        old, gap, before = age[cell], last[cell], earlier[cell]
        back = present[cell] & (old < _MAX_AGE_STEPS)
        last[cell] = old if back else gap
        earlier[cell] = gap if back else before
        age[cell] = 0 if present[cell] else min(old + 1, _MAX_AGE_STEPS)
