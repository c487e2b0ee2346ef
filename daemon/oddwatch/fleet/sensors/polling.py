"""Follow each sensor of each node at its own polling rate, and gather its readings into beats."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch.fleet.sensors.validation import Validated
from oddwatch.model.clock import OVERDUE, Periodic
from oddwatch.model.step import ModelInput
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel, regrid
from oddwatch_scoring.robust import column_quantile

_LATEST, _AGE, _STILL, _PERIOD = range(4)


@stored("polls", "cells gathered watched cadence")
class Polls:
    def __init__(self) -> None:
        self.cells: NDArray[Any] = np.empty((0, 0, 4), np.float32)
        """By entity and sensor: the latest value, its age, how long it had held, and the usual time between two."""
        self.gathered: Floats | None = None
        """The sum and count of the readings since the last beat, if there has been a step."""
        self.watched = 0.0
        self.cadence = Periodic(MINUTE_S)

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.cells = regrid(self.cells, np.nan, rows, columns)
        self.gathered = None if self.gathered is None else regrid(self.gathered, 0, rows, columns)

    def periods(self, rows: Ints) -> Floats:
        """How often each of these entities reports anything. One that is too new to tell is taken to be like most."""
        own: Floats = np.fmin.reduce(self.cells[rows, :, _PERIOD], axis=1).astype(np.float64)
        if np.isnan(own).any():
            own[np.isnan(own)] = column_quantile(np.fmin.reduce(self.cells[..., _PERIOD], axis=1)[:, None])[0]
        return own

    def update(self, watched: float, screened: Validated) -> tuple[float, ModelInput] | None:
        """If a beat is due: the seconds since the last, and the beat."""
        passed, seconds, self.watched = watched - self.watched, self.cadence.due(watched), watched
        values, raw = np.asfortranarray(screened.values), np.asfortranarray(screened.raw)
        if self.gathered is None:
            # A beat of one step needs no more than a column at a time.
            self.gathered = np.zeros((len(raw), raw.shape[1] if seconds is None else 1, 2), order="F")
        shape = (0, 0) if seconds is None else raw.shape
        means, fresh = np.empty(shape[::-1]), np.empty(shape[::-1], bool)
        same = _poll(self.cells.T, self.gathered.T, passed, values.T, raw.T, seconds or 0.0, means, fresh)
        if seconds is None:
            return None
        self.gathered = None
        latest, age, still, period = np.moveaxis(self.cells, 2, 0)
        return seconds, ModelInput(screened.values if same else means.T, fresh.T, period, age, still, latest)


@kernel
def _poll(
    cells: Floats,
    gathered: Floats,
    passed: float,
    values: Floats,
    raw: Floats,
    seconds: float,
    means: Floats,
    fresh: Mask,
) -> bool:
    """All are transposed. `means` is empty unless a beat is due. Returns whether they are the step's own values."""
    same = True
    for column in range(len(values)):
        totals, counts = gathered[0, column % gathered.shape[1]], gathered[1, column % gathered.shape[1]]
        latest, ages, stills, periods = (
            cells[_LATEST, column],
            cells[_AGE, column],
            cells[_STILL, column],
            cells[_PERIOD, column],
        )
        for row in range(len(totals)):
            value, gap, period = values[column, row], ages[row] + passed, periods[row]
            ages[row] = gap if np.isnan(raw[column, row]) else 0
            # A reading that was screened out was still heard.
            if np.isnan(raw[column, row]):
                continue
            # One long gap is an outage, and many are a new polling rate.
            slower = period + 0.3 * (min(gap, 2 * period) - period)
            periods[row] = slower if gap > 0.5 * period > 0 else gap
            stills[row] = stills[row] + gap if np.float32(value) == latest[row] else 0
            latest[row] = value
            if not np.isnan(value):
                totals[row] += value
                counts[row] += 1
        for row in range(means.shape[1]):
            period, count = periods[row], counts[row]
            waiting = ages[row] < np.float32(OVERDUE) * period and period > np.float32(OVERDUE * seconds)
            mean = totals[row] / count if count > 0 else latest[row] if waiting else np.nan
            # The mean of a fan that stopped half a minute ago is no speed that it ever had.
            mean = mean * 0 if latest[row] == 0 else mean
            means[column, row], fresh[column, row], totals[row], counts[row] = mean, count > 0, 0, 0
            same &= mean == values[column, row] or (np.isnan(mean) and np.isnan(values[column, row]))
    return same
