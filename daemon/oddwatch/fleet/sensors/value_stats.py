"""What a sensor's values say about it, where its name leaves a doubt."""

from itertools import compress

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Floats, Ints, regrid
from oddwatch_scoring.robust import column_quantiles

_WITNESSES = 128
"""So many entities, spread over the fleet, stand for all of it."""
_COUNTED_RISES = 12


@stored("habits", "previous rises falls witnesses low high")
class ValueStats:
    def __init__(self) -> None:
        self.previous: Floats = np.empty((0, 0))
        self.rises, self.falls, self.witnesses = np.empty(0), np.empty(0), np.empty(0)
        self.low, self.high = np.empty(0), np.empty(0)
        """The range that all but a few readings have kept to."""

    def realign(self, columns: Ints) -> None:
        self.previous = np.empty((0, 0))
        self.rises, self.falls, self.witnesses = (
            regrid(count, 0, columns) for count in (self.rises, self.falls, self.witnesses)
        )
        self.low, self.high = regrid(self.low, np.nan, columns), regrid(self.high, np.nan, columns)

    def note(self, values: Floats) -> None:
        seen = values[:: 1 + len(values) // _WITNESSES]
        if seen.shape != self.previous.shape:
            self.previous = np.full(seen.shape, np.nan)
        self.rises += (seen > self.previous).sum(axis=0)
        self.falls += (seen < self.previous).sum(axis=0)
        self.previous = np.where(np.isnan(seen), self.previous, seen)
        self.witnesses = np.maximum(self.witnesses, (~np.isnan(self.previous)).sum(axis=0))
        low, high = column_quantiles(np.where(np.abs(seen) < 1e30, seen, np.nan), [0.1, 0.9])
        self.low, self.high = np.fmin(self.low, low), np.fmax(self.high, high)

    def each(self) -> list[frozenset[str]]:
        witnesses = np.maximum(self.witnesses, 1)
        habits = {
            "moves": self.rises + self.falls >= witnesses / 4,
            # A counter falls only when it is reset.
            "counts": (self.rises >= _COUNTED_RISES * witnesses) & (self.falls <= 0.02 * self.rises),
            "negative": self.low + self.high < 0,
            "warm": (self.low >= 15) & (self.high < 95),
        }
        return [frozenset(compress(habits, holds)) for holds in np.transpose(list(habits.values())).tolist()]
