"""One statistic of each sensor in each scope, such as a rack, over the last hours; and the shifts now open in it."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np

from oddwatch.fleet.detectors.base import GroupView
from oddwatch.model.clock import SLOW_INTERVAL_S, Periodic, Wait
from oddwatch.model.name_index import NameIndex
from oddwatch.model.sensor import INERT, with_role
from oddwatch.model.stored import stored
from oddwatch_collectors.times import HOUR_S
from oddwatch_scoring.arrays import Floats, Mask, regrid
from oddwatch_scoring.drift import has_drifted
from oddwatch_scoring.response import MIN_PEERS
from oddwatch_scoring.robust import column_quantile

NEW_NORMAL = Wait(HOUR_S, 12)
"""For a shift that pages no one."""
_WINDOW, _WARM = 48, 4
"""In rounds."""


def covered(view: GroupView, values: Floats, period: Floats) -> Mask:
    """The sensors that enough of the usual nodes report. A median over others would move although no node had.

    Entities are on the first axis, and sensors on the last.
    """
    read, usual = (len(table) - np.isnan(table).sum(axis=0) for table in (values, period))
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
    scope: str
    column: int
    level: float
    shift: Shift

    @property
    def excess(self) -> float:
        return self.level - self.shift.reference


@stored("series", "scopes sensors history shifts cadence", version=2)
class ShiftTracker:
    def __init__(self) -> None:
        self.scopes, self.sensors = NameIndex(), NameIndex()
        self.history = np.empty((0, 0, 0))
        """By scope, sensor and round."""
        self.shifts: dict[tuple[str, str], Shift] = {}
        self.cadence = Periodic(SLOW_INTERVAL_S)
        self._levels = np.empty((0, 0))
        self._reference: Floats | None = None

    def update(self, view: GroupView, scopes: list[str], levels: Floats, least: Floats, tested: Mask) -> list[Move]:
        """`tested` marks the sensors whose shifts must pass a test for drift, since they can page by themselves."""
        sensors = [sensor.name for sensor in view.sensors]
        if (scopes, sensors) != (self.scopes.names, self.sensors.names):
            self.history = regrid(self.history, np.nan, self.scopes.become(scopes), self.sensors.become(sensors))
            self.shifts = {k: s for k, s in self.shifts.items() if k[0] in self.scopes and k[1] in self.sensors}
            self._reference = None
        self._levels, reference = levels, self._usual()
        for row, column in np.argwhere(np.abs(levels - reference) >= least).tolist():
            key = scopes[row], sensors[column]
            if key not in self.shifts and (found := self._test(row, column, least[column], tested[column])):
                self.shifts[key] = Shift(float(reference[row, column]), found, view.time, view.watched)
        if self.cadence.due(view.watched) is not None:
            self.history, self._reference = np.dstack((self.history[..., -_WINDOW:], levels)), None
        moves = []
        for (scope, sensor), shift in list(self.shifts.items()):
            level = float(self.levels(scope)[self.sensors[sensor]])
            if abs(level - shift.reference) < shift.least / 2:
                self.settle(scope, sensor, shift.reference)
            elif not np.isnan(level):
                shift.steps += 1
                moves.append(Move(scope, self.sensors[sensor], level, shift))
        return moves

    def levels(self, scope: str) -> Floats:
        levels: Floats = self._levels[self.scopes[scope]]
        return levels

    def unsteady(self, scope: str, share: float) -> Mask:
        """The sensors that have shifted, or are off their usual level by this share."""
        usual = self._usual()[self.scopes[scope]]
        moved: Mask = np.abs(self.levels(scope) - usual) > share * np.abs(usual)
        moved |= [(scope, sensor) in self.shifts for sensor in self.sensors.names]
        return moved

    def accept(self, scope: str, sensors: Iterable[str]) -> None:
        """Take the present levels of these sensors as usual."""
        for sensor in sensors:
            if (scope, sensor) in self.shifts:
                self.settle(scope, sensor, np.nan)

    def restore(self, scope: str, sensor: str, level: float) -> None:
        """Take an earlier level as usual again, so that a shift from it is found anew."""
        if scope in self.scopes and sensor in self.sensors:
            self.settle(scope, sensor, level)

    def settle(self, scope: str, sensor: str, level: float) -> None:
        """Close a shift. Its rounds are overwritten, or the way back would look like another."""
        self.shifts.pop((scope, sensor), None)
        self.history[self.scopes[scope], self.sensors[sensor]] = level
        if self._reference is not None:
            self._reference[self.scopes[scope], self.sensors[sensor]] = level

    def _usual(self) -> Floats:
        if self._reference is None:
            scopes, sensors, rounds = self.history.shape
            self._reference = column_quantile(self.history.reshape(scopes * sensors, rounds).T).reshape(scopes, sensors)
        return self._reference

    def _test(self, row: int, column: int, least: float, tested: bool) -> float | None:
        """The least shift that stands out from the series' own unrest, if the present level is such a one."""
        past = self.history[row, column][~np.isnan(self.history[row, column])]
        if len(past) < _WARM:
            return None
        least = max(least, 4 * float(np.median(np.abs(np.diff(past)))))
        series = (np.append(past, self._levels[row, column]) - self._usual()[row, column]) / least
        return float(least) if abs(series[-1]) >= 1 and (not tested or has_drifted(series)) else None
