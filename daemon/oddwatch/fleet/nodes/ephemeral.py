"""This module tells the permanent nodes of a fleet from names that come and go, such as those of jobs and pods."""

import numpy as np

from oddwatch.model.clock import Wait
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S
from oddwatch_scoring.arrays import Ints, Mask, regrid

# The constants below are judgements. They trade pages about jobs and pods against missing a new node that dies.
_ABSENCE = Wait(5 * MINUTE_S, 2)
"""A name that has not reported for this long has left."""
_EPHEMERAL_EXPIRY = Wait(3 * HOUR_S, 12)
"""An ephemeral name is forgotten after this absence."""
_CHURN_WAVES = 3
"""Names are churning once newcomers have left at this many times, and others have since joined at as many."""
_NEWCOMER_S = DAY_S
_OTHER_EXPIRY = Wait(DAY_S, _EPHEMERAL_EXPIRY.samples)
"""A name that is neither ephemeral nor permanent is forgotten after this absence."""


@stored("tenure", "joined last=last_seen visiting=ephemeral")
class EphemeralNodes:
    """`EphemeralNodes` decides which entities raise a `silent` alert when they stop reporting.

    While newcomers keep leaving and others keep taking their place, every name is ephemeral for its first day. No alert
    is raised for an ephemeral name, a newcomer that stayed only for minutes, or a name that reported only once. Times
    are in observed seconds, and `interval` is the seconds between steps.
    """

    def __init__(self) -> None:
        self.joined, self.last_seen = np.empty(0), np.empty(0)
        """`joined` is 0 for the entities of the first step, and for those that have come back from an absence."""
        self.ephemeral = np.empty(0, bool)

    def permanent(self, interval: float) -> Mask:
        """Return a mask of the entities whose silence is worth an alert."""
        stay = self.last_seen - self.joined
        permanent: Mask = ~self.ephemeral & (stay != 0) & ~((self.joined > 0) & (stay < _ABSENCE.at(interval)))
        return permanent

    def realign(self, rows: Ints) -> None:
        self.joined, self.last_seen = regrid(self.joined, np.nan, rows), regrid(self.last_seen, np.nan, rows)
        self.ephemeral = regrid(self.ephemeral, False, rows)

    def make_permanent(self, rows: Mask, observed_seconds: float) -> None:
        """Treat these entities as nodes that have been in the fleet from the start."""
        self.joined[rows], self.last_seen[rows] = 0, observed_seconds

    def note(self, observed_seconds: float, interval: float, reported: Mask) -> None:
        """Record which entities reported in a step, and decide again which are ephemeral."""
        self.joined[reported & np.isnan(self.joined)] = observed_seconds
        self.joined[reported & (observed_seconds - self.last_seen > _ABSENCE.at(interval))] = 0
        self.last_seen[reported] = observed_seconds
        new = (self.joined > 0) & (self.last_seen - self.joined < _NEWCOMER_S)
        if not new.any():
            self.ephemeral = new
            return
        left = np.unique(self.last_seen[new & (observed_seconds - self.last_seen >= _ABSENCE.at(interval))])
        churning = len(left) >= _CHURN_WAVES and len(np.unique(self.joined[self.joined > left[0]])) >= _CHURN_WAVES
        self.ephemeral = new & (self.ephemeral | churning)

    def expired(self, observed_seconds: float, interval: float) -> Mask:
        """Return a mask of the entities that are not permanent, and have been absent for long enough to forget."""
        absent = observed_seconds - self.last_seen
        expired: Mask = absent > _EPHEMERAL_EXPIRY.at(interval)
        if expired.any():
            expired &= self.ephemeral | (~self.permanent(interval) & (absent > _OTHER_EXPIRY.at(interval)))
        return expired
