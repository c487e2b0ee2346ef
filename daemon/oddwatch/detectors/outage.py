"""Tell a failure of the collector, which strikes many nodes at once, from failures of nodes."""

import numpy as np

from oddwatch.terms.clock import MINUTE, Wait
from oddwatch.terms.stored import stored
from oddwatch_scoring.arrays import Ints, Mask, regrid

_AT_ONCE = Wait(5 * MINUTE, 3)


@stored("outage", "run lasted crowd", version=2)
class Outage:
    """Counts for how long each entity has been affected, and which began as a crowd."""

    def __init__(self) -> None:
        self.run = np.empty(0, np.int64)
        self.lasted = np.empty(0)
        """In seconds, as `run` is in steps."""
        self.crowd = np.empty(0, bool)

    def realign(self, rows: Ints) -> None:
        self.run, self.lasted = regrid(self.run, 0, rows), regrid(self.lasted, 0, rows)
        self.crowd = regrid(self.crowd, False, rows)

    def update(self, seconds: float, affected: Mask, fleet: int) -> None:
        self.run, self.lasted = (self.run + 1) * affected, (self.lasted + seconds) * affected
        many = min(max(0.5 * fleet, 4), max(0.2 * fleet, 24))
        recent = affected & ((self.run <= _AT_ONCE.samples) | (self.lasted <= _AT_ONCE.seconds))
        self.crowd = (self.crowd & affected) | (recent & (recent.sum() >= many))
        if self.crowd.sum() < many / 2:
            # Most are back, so those that are not have troubles of their own.
            self.crowd[:] = False
