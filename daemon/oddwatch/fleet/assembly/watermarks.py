"""Where each entity's clock stands, and so how far the fleet has got."""

from typing import Any

import numpy as np

from oddwatch.fleet.assembly.window import windows_of
from oddwatch.model.rewind import NEVER
from oddwatch.model.stored import stored
from oddwatch_collectors.batch import Readings, lower_median
from oddwatch_collectors.formats.scan.kernels import brief
from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel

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
class Watermarks:
    def __init__(self) -> None:
        self.cells = np.empty(0, CLOCK)
        self.count = 0
        """Of the steps that have closed."""

    def grow(self, entities: int) -> None:
        if new := entities - len(self.cells):
            self.cells = np.concatenate((self.cells, np.array([(NEVER, NEVER, 0, 0, NEVER, 0)] * new, CLOCK)))

    def note(self, readings: Readings, width: int, now: int) -> bool:
        """Returns whether the readings take some entity through more than one window."""
        cells, (first, last) = self.cells, windows_of(readings, width)
        advances = np.empty(0, np.int64)
        if first != last:
            window = readings["time"] // width
            new = window > cells["reached"][readings["entity"]]
            rank = np.unique(window[new], return_inverse=True)[1]
            entered = np.unique(rank * len(cells) + readings["entity"][new]) % len(cells)
            advances = np.bincount(entered, minlength=len(cells))
        _hear(readings, np.empty(len(cells), np.int64), advances, cells, width, now, self.count)
        return bool(first != last and advances.max() > 1)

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
        front, most_advances = _middle(self.cells, self.count - _ACTIVE_STEPS)
        if most_advances < _LEAD_STEPS:
            return front
        active = self.active()
        reached, advances = self.cells["reached"][active], self.cells["advances"][active]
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
            _offsets(part, arrived, within)
        within -= np.nanmedian(within)
        latest = np.where(recent, self.cells["offset"], np.nan)
        latest -= np.nanmedian(latest) if recent.any() else 0
        skew: Floats = np.nan_to_num(np.where(np.isnan(within) | (np.abs(latest) < np.abs(within)), latest, within))
        return skew


@brief
def _hear(readings: Any, latest: Ints, advances: Ints, cells: Any, width: int, now: int, count: int) -> None:
    """`latest` is room to work in. Without `advances`, the readings are all in one window."""
    for entity in range(len(cells)):
        latest[entity] = NEVER
    for reading in readings:
        latest[reading["entity"]] = max(latest[reading["entity"]], reading["time"])
    for entity in range(len(cells)):
        if latest[entity] > NEVER:
            cell, reached, present = cells[entity], latest[entity] // width, now // width + 1
            cell["advances"] += advances[entity] if len(advances) else int(reached > cell["reached"])
            # Normally the furthest, since readings come out of order; but a clock can also be put right.
            corrected = cell["reached"] - reached > MAX_WAIT_STEPS or reached <= present < cell["reached"]
            cell["reached"] = reached if corrected else max(cell["reached"], reached)
            cell["offset"], cell["arrived"], cell["heard"] = latest[entity] - now, now, count


@kernel
def _offsets(readings: Any, arrived: int, offsets: Floats) -> None:
    for reading in readings:
        offsets[reading["entity"]] = reading["time"] - arrived


@brief
def _middle(cells: Any, since: int) -> tuple[int, int]:
    """Of those heard since then: the latest window that more than half have reached, and the most advances."""
    count, advances, low, high = 0, 0, -NEVER, NEVER
    for cell in cells:
        if cell["heard"] > since:
            count, advances = count + 1, max(advances, cell["advances"])
            low, high = min(low, cell["reached"]), max(high, cell["reached"])
    # It is asked after each request, and the fleet is mostly in one window or two, so halving beats sorting.
    while low < high:
        guess, reaching = low + (high - low + 1) // 2, 0
        for cell in cells:
            reaching += cell["heard"] > since and cell["reached"] >= guess
        low, high = (guess, high) if 2 * reaching > count else (low, guess - 1)
    return high, advances
