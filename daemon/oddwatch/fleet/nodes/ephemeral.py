"""Tell the nodes of a fleet from names that come and go, such as those of jobs and pods."""

import numpy as np

from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S
from oddwatch_scoring.arrays import Ints, Mask, regrid

_GONE = Wait(5 * MINUTE_S, 2)
_LINGER = Wait(3 * HOUR_S, 12)
_WAVES = 3


@stored("tenure", "joined last visiting")
class EphemeralNodes:
    """While newcomers keep leaving and others keep taking their place, a name is a visitor for its first day.

    No one misses a visitor, a newcomer that stayed only for minutes, or a name that was heard only once.
    Times are in watched seconds.
    """

    def __init__(self) -> None:
        self.joined, self.last = np.empty(0), np.empty(0)
        """`joined` is 0 for those of the first step, and those that have come back from an absence."""
        self.visiting = np.empty(0, bool)

    def residents(self, interval: float) -> Mask:
        stay = self.last - self.joined
        residents: Mask = ~self.visiting & (stay != 0) & ~((self.joined > 0) & (stay < _GONE.at(interval)))
        return residents

    def realign(self, rows: Ints) -> None:
        self.joined, self.last = regrid(self.joined, np.nan, rows), regrid(self.last, np.nan, rows)
        self.visiting = regrid(self.visiting, False, rows)

    def settle_in(self, rows: Mask, watched: float) -> None:
        """Take these entities for nodes of long standing, which would be missed."""
        self.joined[rows], self.last[rows] = 0, watched

    def note(self, watched: float, interval: float, heard: Mask) -> None:
        self.joined[heard & np.isnan(self.joined)] = watched
        self.joined[heard & (watched - self.last > _GONE.at(interval))] = 0
        self.last[heard] = watched
        new = (self.joined > 0) & (self.last - self.joined < DAY_S)
        if not new.any():
            self.visiting = new
            return
        left = np.unique(self.last[new & (watched - self.last >= _GONE.at(interval))])
        churning = len(left) >= _WAVES and len(np.unique(self.joined[self.joined > left[0]])) >= _WAVES
        self.visiting = new & (self.visiting | churning)

    def departed(self, watched: float, interval: float) -> Mask:
        absent = watched - self.last
        departed: Mask = absent > _LINGER.at(interval)
        if departed.any():
            departed &= self.visiting | (
                ~self.residents(interval) & (absent > Wait(DAY_S, _LINGER.samples).at(interval))
            )
        return departed
