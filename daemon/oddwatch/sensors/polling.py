"""Follow each sensor of each node at its own polling rate, and gather its readings into beats."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch.sensors.screening import Screened
from oddwatch.terms.clock import MINUTE, OVERDUE, Cadence
from oddwatch.terms.step import Beat
from oddwatch.terms.stored import stored
from oddwatch_scoring.arrays import Floats, Ints, kernel, regrid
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
        self.cadence = Cadence(MINUTE)

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.cells = regrid(self.cells, np.nan, rows, columns)
        self.gathered = None if self.gathered is None else regrid(self.gathered, 0, rows, columns)

    def periods(self, rows: Ints) -> Floats:
        """How often each of these entities reports anything. One that is too new to tell is taken to be like most."""
        own: Floats = np.fmin.reduce(self.cells[rows, :, _PERIOD], axis=1).astype(np.float64)
        if np.isnan(own).any():
            own[np.isnan(own)] = column_quantile(np.fmin.reduce(self.cells[..., _PERIOD], axis=1)[:, None])[0]
        return own

    def update(self, watched: float, screened: Screened) -> tuple[float, Beat] | None:
        """If a beat is due: the seconds since the last, and the beat."""
        gathered = np.zeros((*screened.raw.shape, 2), order="F") if self.gathered is None else self.gathered
        tables = (np.asfortranarray(table).T for table in (screened.values, screened.raw))
        _note(self.cells.T, gathered.T, watched - self.watched, *tables)
        self.watched, self.gathered = watched, gathered
        if (seconds := self.cadence.due(watched)) is None:
            return None
        self.gathered = None
        latest, age, still, period = np.moveaxis(self.cells.copy(order="F"), 2, 0)
        fresh, waiting = gathered[..., 1] > 0, (age < OVERDUE * period) & (period > OVERDUE * seconds)
        values = np.where(fresh, gathered[..., 0] / np.maximum(gathered[..., 1], 1), np.where(waiting, latest, np.nan))
        # The mean of a fan that stopped half a minute ago is no speed that it ever had.
        values[latest == 0] *= 0
        return seconds, Beat(values, fresh, period, age, still)


@kernel
def _note(cells: Floats, gathered: Floats, seconds: float, values: Floats, raw: Floats) -> None:
    """All are transposed. A reading that was screened out was still heard."""
    for column in range(values.shape[0]):
        for row in range(values.shape[1]):
            value, gap, period = values[column, row], cells[_AGE, column, row] + seconds, cells[_PERIOD, column, row]
            cells[_AGE, column, row] = gap if np.isnan(raw[column, row]) else 0
            if np.isnan(raw[column, row]):
                continue
            # One long gap is an outage, and many are a new polling rate.
            slower = period + 0.3 * (min(gap, 2 * period) - period)
            cells[_PERIOD, column, row] = slower if gap > 0.5 * period > 0 else gap
            same = np.float32(value) == cells[_LATEST, column, row]
            cells[_STILL, column, row] = cells[_STILL, column, row] + gap if same else 0
            cells[_LATEST, column, row] = value
            if not np.isnan(value):
                gathered[0, column, row] += value
                gathered[1, column, row] += 1
