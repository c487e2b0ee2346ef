"""This module tells which sensors of unknown role measure a node's work, by how their values behave.

A voltage reads alike on nearly all nodes at all times. A count of processes or of virtual machines does not, whatever
it is called. No rule pages for a sensor that measures work.
"""

import numpy as np
from numpy.typing import NDArray

from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid
from oddwatch_scoring.robust import column_quantile

# These values are judgements. They trade a page for a job against a missed fault that many nodes share.
_STRAY_FRACTION = 0.2
"""A reading strays if it is off the group's median by this fraction of the median."""
_WORK_NODES_FRACTION, _WORK_MIN_NODES = 0.15, 3
"""A sensor measures work if this fraction of the nodes have lately strayed in it, and at least so many nodes."""
_MEMORY_S = 7 * DAY_S


@stored("workload", "strayed_for is_work")
class Workload:
    """`Workload` follows the sensors of one peer group whose names say neither their role nor which way is bad."""

    def __init__(self) -> None:
        self.strayed_for: NDArray[np.float32] = np.empty((0, 0), np.float32)
        """A node counts as having strayed in a sensor for this many more seconds."""
        self.is_work = np.empty(0, bool)

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.is_work = regrid(self.is_work, False, columns)
        if self.strayed_for.size:
            self.strayed_for = regrid(self.strayed_for, 0, rows, columns)

    def update(self, seconds: float, sensors: list[Sensor], values: Floats, resolutions: Floats) -> None:
        """Learn from the group's readings, `seconds` after the last call."""
        self.is_work = np.zeros(len(sensors), bool)
        columns = [c for c, s in enumerate(sensors) if s.role == "other" and s.bad == "both" and s.source != "config"]
        if not columns:
            return
        if self.strayed_for.shape != values.shape:
            self.strayed_for = np.zeros(values.shape, np.float32, order="F")
        readings = values[:, columns]
        median = column_quantile(readings)
        strays = np.abs(readings - median) > np.maximum(_STRAY_FRACTION * np.abs(median), filled(resolutions[columns]))
        self.strayed_for[:, columns] = np.where(strays, _MEMORY_S, self.strayed_for[:, columns] - seconds)
        enough = np.maximum(_WORK_NODES_FRACTION * (~np.isnan(readings)).sum(axis=0), _WORK_MIN_NODES)
        # A sensor that reads zero on most nodes counts something that only some jobs do.
        is_work: Mask = ((self.strayed_for[:, columns] > 0).sum(axis=0) >= enough) | (median == 0)
        self.is_work[columns] = is_work
