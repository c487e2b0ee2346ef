"""Tell an outage, which strikes many nodes at once, from failures of single nodes."""

from collections.abc import Iterator

import numpy as np

from oddwatch.model.clock import Wait
from oddwatch.model.ending import Ending
from oddwatch.model.finding import Finding
from oddwatch.model.name_index import NameIndex
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S, format_time
from oddwatch_scoring.arrays import Ints, Mask, regrid

_AT_ONCE = Wait(5 * MINUTE_S, 3)


@stored("outage", "run lasted began", version=3)
class Outages:
    """Counts for how long each entity has been affected, and which of them began together in an outage."""

    def __init__(self) -> None:
        self.run = np.empty(0, np.int64)
        self.lasted = np.empty(0)
        """In seconds, as `run` is in steps."""
        self.began = np.empty(0)
        """The time at which each entity's outage was found, which identifies that outage. NaN if it is in none."""

    @property
    def crowd(self) -> Mask:
        """The entities that are in an outage."""
        return ~np.isnan(self.began)

    def realign(self, rows: Ints) -> None:
        self.run, self.lasted = regrid(self.run, 0, rows), regrid(self.lasted, 0, rows)
        self.began = regrid(self.began, np.nan, rows)

    def update(self, time: int, seconds: float, affected: Mask, fleet: int) -> None:
        self.run, self.lasted = (self.run + 1) * affected, (self.lasted + seconds) * affected
        self.began[~affected] = np.nan
        many = min(max(0.5 * fleet, 4), max(0.2 * fleet, 24))
        recent = affected & ((self.run <= _AT_ONCE.samples) | (self.lasted <= _AT_ONCE.seconds))
        if recent.sum() >= many:
            # An outage that is still spreading takes in the newcomers. Otherwise they are a new one.
            spreading = self.began[recent & self.crowd]
            self.began[recent & ~self.crowd] = spreading.max() if len(spreading) else time
        for _, rows in list(self.each()):
            if len(rows) < many / 2:
                # Most are back, so those that are not have troubles of their own.
                self.began[rows] = np.nan

    def each(self) -> Iterator[tuple[str, Ints]]:
        """Yield each outage's episode, which is the time at which it was found, and the rows of its entities."""
        for began in np.unique(self.began[self.crowd]).tolist():
            yield format_time(int(began)), np.flatnonzero(self.began == began)

    def is_over(self, finding: Finding) -> bool:
        return all(episode != finding.episode for episode, _ in self.each())


def left_behind(finding: Finding, entities: NameIndex, affected: Mask) -> Ending | None:
    """Return how an outage ends if some of its nodes are still affected or have left the fleet, and otherwise None."""
    rows = entities.positions(list(finding.nodes))
    if left := int((rows < 0).sum() + affected[rows[rows >= 0]].sum()):
        return Ending("expired", "is no longer one outage", f"{left:,} of the nodes had not recovered")
    return None
