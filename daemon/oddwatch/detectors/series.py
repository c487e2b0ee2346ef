"""One statistic of each sensor over the last hours, and the shifts now open in it."""

from typing import NamedTuple

import msgspec
import numpy as np

from oddwatch.detectors.view import GroupView
from oddwatch.terms.clock import HOUR, ROUND, Cadence, Wait
from oddwatch.terms.sensor import INERT, with_role
from oddwatch.terms.stored import stored
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid
from oddwatch_scoring.drift import has_drifted
from oddwatch_scoring.response import MIN_PEERS
from oddwatch_scoring.robust import column_quantile

NEW_NORMAL = Wait(HOUR, 12)
"""For a shift that pages no one."""
_WINDOW, _WARM = 48, 4
"""In rounds."""


def covered(view: GroupView, members: Ints | slice) -> Mask:
    """The sensors that enough of the usual nodes report. A median over others would move although no node had."""
    read, usual = (len(a) - np.isnan(a).sum(axis=0) for a in (view.beat.values[members], view.beat.period[members]))
    enough: Mask = (read >= np.maximum(MIN_PEERS, 0.7 * usual)) & ~with_role(view.sensors, *INERT)
    return enough


@stored("shift", "reference least since began steps", version=2)
class Shift(msgspec.Struct):
    reference: float
    least: float
    since: int
    began: float
    """The same moment, in watched seconds."""
    steps: int = 0


class Move(NamedTuple):
    column: int
    level: float
    shift: Shift

    @property
    def excess(self) -> float:
        return self.level - self.shift.reference


@stored("series", "sensors history levels shifts cadence", version=2, make=lambda fields, owner: Series())
class Series:
    def __init__(self) -> None:
        self.sensors: list[str] = []
        self.history = np.empty((0, 0))
        """A row for each sensor."""
        self.levels = np.empty(0)
        self.shifts: dict[str, Shift] = {}
        self.cadence = Cadence(ROUND)
        self._reference: Floats | None = None

    def update(self, time: int, watched: float, sensors: list[str], levels: Floats, least: Floats) -> list[Move]:
        if sensors != self.sensors:
            before = np.array([self.sensors.index(s) if s in self.sensors else -1 for s in sensors], np.int64)
            self.history, self.sensors, self._reference = regrid(self.history, np.nan, before), sensors, None
            self.shifts = {name: shift for name, shift in self.shifts.items() if name in sensors}
        self.levels, reference = levels, self.reference()
        for column in np.flatnonzero(np.abs(levels - reference) >= least).tolist():
            if sensors[column] not in self.shifts and (found := self._test(column, reference[column], least[column])):
                self.shifts[sensors[column]] = Shift(float(reference[column]), found, time, watched)
        if self.cadence.due(watched) is not None:
            self.history, self._reference = np.column_stack((self.history[:, -_WINDOW:], levels)), None
        moves = []
        for name, shift in list(self.shifts.items()):
            column = sensors.index(name)
            if abs(levels[column] - shift.reference) < shift.least / 2:
                self.settle(name, shift.reference)
            elif not np.isnan(levels[column]):
                shift.steps += 1
                moves.append(Move(column, float(levels[column]), shift))
        return moves

    def reference(self) -> Floats:
        if self._reference is None:
            self._reference = column_quantile(self.history.T)
        return self._reference

    def unsteady(self, share: float) -> Mask:
        """The sensors that have shifted, or are off their usual level by this share."""
        moved: Mask = np.abs(self.levels - self.reference()) > share * np.abs(self.reference())
        return moved | np.isin(self.sensors, list(self.shifts))

    def accept(self) -> None:
        for name in list(self.shifts):
            self.settle(name, np.nan)

    def settle(self, name: str, level: float) -> None:
        """Close a shift. Its steps are overwritten, or the way back would look like another."""
        self.shifts.pop(name, None)
        self.history[self.sensors.index(name)], self._reference = level, None

    def _test(self, column: int, reference: float, least: float) -> float | None:
        """The least shift that stands out from the series' own unrest, if the present level is such a one."""
        past = self.history[column][~np.isnan(self.history[column])]
        if len(past) < _WARM:
            return None
        least = max(least, 4 * float(np.median(np.abs(np.diff(past)))))
        series = (np.append(past, self.levels[column]) - reference) / least
        return float(least) if abs(series[-1]) >= 1 and has_drifted(series) else None
