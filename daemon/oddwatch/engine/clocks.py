"""Where each entity's clock stands, and so how far the fleet has got."""

import numpy as np

from oddwatch.terms.stored import stored
from oddwatch_collectors.batch import Readings, lower_median
from oddwatch_scoring.arrays import Floats, Ints, Mask

NEVER = np.iinfo(np.int64).min // 2
MAX_WAIT_STEPS = 16
_ACTIVE_STEPS = 3
"""An entity has a say in closing steps until it has missed this many."""
_LEAD_STEPS = 3
"""A minority that gets this far ahead of a silent majority carries on without it."""

CLOCK = np.dtype(
    [
        ("reached", np.int64),  # The furthest window that the entity has reported in.
        ("used", np.int64),  # The time of its latest reading in a closed step.
        ("offset", np.int64),  # The time of its latest reading, less the time of arrival.
        ("arrived", np.int64),
        ("heard", np.int64),  # How many steps had closed when it was last heard.
        ("advances", np.int64),  # Windows that it has entered since the last step closed.
    ]
)


@stored("clocks", "cells count")
class Clocks:
    def __init__(self) -> None:
        self.cells = np.empty(0, CLOCK)
        self.count = 0
        """Of the steps that have closed."""

    def grow(self, entities: int) -> None:
        if new := entities - len(self.cells):
            self.cells = np.concatenate((self.cells, np.array([(NEVER, NEVER, 0, 0, NEVER, 0)] * new, CLOCK)))

    def note(self, readings: Readings, window: Ints, width: int, now: int) -> bool:
        """Returns whether the readings take some entity through more than one window."""
        cells, latest = self.cells, np.full(len(self.cells), NEVER)
        np.maximum.at(latest, readings["entity"], readings["time"])
        heard = np.flatnonzero(latest > NEVER)
        reached = latest[heard] // width
        if window.min() == window.max():
            advances = reached > cells["reached"][heard]
        else:
            new = window > cells["reached"][readings["entity"]]
            rank = np.unique(window[new], return_inverse=True)[1]
            entered = np.unique(rank * len(cells) + readings["entity"][new]) % len(cells)
            advances = np.bincount(entered, minlength=len(cells))[heard]
        cells["advances"][heard] += advances
        # Normally the furthest, since readings come out of order; but a clock can also be put right.
        before, present = cells["reached"][heard], now // width + 1
        corrected = (before - reached > MAX_WAIT_STEPS) | ((before > present) & (reached <= present))
        cells["reached"][heard] = np.where(corrected, reached, np.maximum(before, reached))
        cells["offset"][heard], cells["arrived"][heard], cells["heard"][heard] = latest[heard] - now, now, self.count
        return bool(advances.max() > 1)

    def active(self) -> Mask:
        active: Mask = self.cells["heard"] > self.count - _ACTIVE_STEPS
        return active

    def recent(self) -> Mask:
        """Those heard since the last step closed."""
        recent: Mask = self.cells["heard"] == self.count
        return recent

    def latest(self) -> Ints:
        """The time that each gave last."""
        latest: Ints = self.cells["offset"] + self.cells["arrived"]
        return latest

    def front(self, present: int, quiet_since: int) -> int:
        """The latest window that most entities have reached. `present` is the window of the daemon's own clock."""
        active = self.active()
        reached, advances = self.cells["reached"][active], self.cells["advances"][active]
        if len(reached) == 0:
            return NEVER
        front = lower_median(reached)
        leaders = (advances >= _LEAD_STEPS) & (reached > front)
        if leaders.sum() >= min(2, max(len(reached) - 1, 1)):
            lead = lower_median(reached[leaders])
            silent = self.cells["arrived"][active][reached <= front] <= quiet_since
            credible = lead <= present + 1 or lead - front <= 2 * lower_median(advances[leaders])
            if credible and 2 * silent.sum() >= len(reached):
                return lead
        return front

    def move_on(self, steps: int, windows: list[int]) -> None:
        """Whoever has reached one of these windows is current, however many steps have closed at once."""
        current = self.active() & np.isin(self.cells["reached"], windows)
        self.count += steps
        self.cells["heard"][current], self.cells["advances"] = self.count - 1, 0

    def skew(self, parts: list[tuple[Readings, int]]) -> Floats:
        """In milliseconds. The smaller of two estimates, since a fast replay can make either a step too large."""
        within, recent = np.full(len(self.cells), np.nan), self.recent()
        for part, arrived in parts:
            within[part["entity"]] = part["time"] - arrived
        within -= np.nanmedian(within)
        latest = np.where(recent, self.cells["offset"], np.nan)
        latest -= np.nanmedian(latest) if recent.any() else 0
        skew: Floats = np.nan_to_num(np.where(np.isnan(within) | (np.abs(latest) < np.abs(within)), latest, within))
        return skew
