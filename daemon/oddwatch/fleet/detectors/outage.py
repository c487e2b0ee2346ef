"""This module tells an outage, which strikes many nodes at once, from failures of single nodes.

The rules `silent` and `sensor_fault` use it to raise one finding for an outage, and not one for each node.
"""

from collections.abc import Iterator

import numpy as np

from oddwatch.model.clock import Wait
from oddwatch.model.ending import Ending
from oddwatch.model.finding import Finding
from oddwatch.model.name_index import NameIndex
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S, format_time
from oddwatch_scoring.arrays import Ints, Mask, regrid

# These values are judgements, which trade a storm of alerts against an outage that names no node.
_AT_ONCE = Wait(seconds=5 * MINUTE_S, samples=3)
"""Nodes that fail within this time, or within so many steps, have failed together."""
_SMALL_FLEET_FRACTION, _SMALL_FLEET_MIN_NODES = 0.5, 4
_LARGE_FLEET_FRACTION, _LARGE_FLEET_MIN_NODES = 0.2, 24
"""Nodes that fail together are an outage if they reach both the fraction and the count of either of these pairs."""


@stored("outage", "run=affected_steps lasted=affected_seconds began", version=3)
class Outages:
    """`Outages` counts for how long each node has been affected, and records which nodes began together."""

    def __init__(self) -> None:
        self.affected_steps = np.empty(0, np.int64)
        self.affected_seconds = np.empty(0)
        self.began = np.empty(0)
        """Each node's outage was found at this time, which identifies the outage. It is NaN for a node in none."""

    @property
    def in_outage(self) -> Mask:
        """Return a mask of the nodes that are in an outage."""
        return ~np.isnan(self.began)

    def realign(self, rows: Ints) -> None:
        self.affected_steps = regrid(self.affected_steps, 0, rows)
        self.affected_seconds = regrid(self.affected_seconds, 0, rows)
        self.began = regrid(self.began, np.nan, rows)

    def update(self, time: int, seconds: float, affected: Mask, fleet_size: int) -> None:
        """Record which nodes are affected at a step, `seconds` after the last, and open or close outages."""
        self.affected_steps = np.where(affected, self.affected_steps + 1, 0)
        self.affected_seconds = np.where(affected, self.affected_seconds + seconds, 0.0)
        self.began[~affected] = np.nan
        min_nodes = min(
            max(_SMALL_FLEET_FRACTION * fleet_size, _SMALL_FLEET_MIN_NODES),
            max(_LARGE_FLEET_FRACTION * fleet_size, _LARGE_FLEET_MIN_NODES),
        )
        recent = affected & ((self.affected_steps <= _AT_ONCE.samples) | (self.affected_seconds <= _AT_ONCE.seconds))
        if recent.sum() >= min_nodes:
            # The newly affected nodes join an outage that is still spreading. Otherwise they are a new outage.
            spreading = self.began[recent & self.in_outage]
            self.began[recent & ~self.in_outage] = spreading.max() if len(spreading) else time
        for _, rows in list(self.episodes()):
            if len(rows) < min_nodes / 2:
                # Most nodes are back, so the rest have faults of their own.
                self.began[rows] = np.nan

    def episodes(self) -> Iterator[tuple[str, Ints]]:
        """Yield each outage's episode, which is the time at which it was found, and the rows of its nodes."""
        for began in np.unique(self.began[self.in_outage]).tolist():
            yield format_time(int(began)), np.flatnonzero(self.began == began)

    def is_over(self, finding: Finding) -> bool:
        """Return whether the outage that the finding reports has closed."""
        return all(episode != finding.episode for episode, _ in self.episodes())


def unrecovered_outage(finding: Finding, entities: NameIndex, affected: Mask) -> Ending | None:
    """Return how an outage ends if some of its nodes are still affected or have left the fleet, and otherwise None."""
    rows = entities.positions(list(finding.nodes))
    if left := int((rows < 0).sum() + affected[rows[rows >= 0]].sum()):
        return Ending("expired", "is no longer one outage", f"{left:,} of the nodes had not recovered")
    return None
