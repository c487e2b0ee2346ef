"""Follow each sensor of each node at its own polling rate, and gather its readings into beats."""

import numpy as np

from oddwatch.sensors.screening import Screened
from oddwatch.terms.clock import MINUTE, Cadence
from oddwatch.terms.step import Beat
from oddwatch.terms.stored import stored
from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel, regrid
from oddwatch_scoring.robust import column_quantile

_LATEST, _HEARD, _CHANGED, _PERIOD, _SUM, _COUNT = range(6)
_OVERDUE = 1.5
"""In periods. The reading of a slowly polled sensor stands for the present until it is this old."""


@stored("polls", "cells cadence")
class Polls:
    def __init__(self) -> None:
        self.cells = np.empty((0, 0, 6))
        """By entity and sensor: the latest value, when it came, when it last changed, the usual seconds between
        readings, and the sum and count of those since the last beat."""
        self.cadence = Cadence(MINUTE)

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.cells = regrid(self.cells, np.nan, rows, columns)

    def ever_heard(self) -> Mask:
        return ~np.isnan(self.cells[..., _HEARD])

    def periods(self, rows: Ints) -> Floats:
        """How often each of these entities reports anything. One that is too new to tell is taken to be like most."""
        own = np.fmin.reduce(self.cells[rows, :, _PERIOD], axis=1)
        if np.isnan(own).any():
            own[np.isnan(own)] = column_quantile(np.fmin.reduce(self.cells[..., _PERIOD], axis=1)[:, None])[0]
        periods: Floats = own
        return periods

    def update(self, watched: float, screened: Screened) -> tuple[float, Beat] | None:
        """If a beat is due: the seconds since the last, and the beat."""
        _note(self.cells.T, watched, screened.values.T, screened.raw.T)
        if (seconds := self.cadence.due(watched)) is None:
            return None
        latest, heard, changed, period, total, count = np.moveaxis(self.cells, 2, 0)
        age, fresh = watched - heard, count > 0
        waiting = (age < _OVERDUE * period) & (period > _OVERDUE * seconds)
        values = np.where(fresh, total / np.fmax(count, 1), np.where(waiting, latest, np.nan))
        # The mean of a fan that stopped half a minute ago is no speed that it ever had.
        values[latest == 0] *= 0
        beat = Beat(values, fresh, period.copy(order="F"), age, heard - changed)
        self.cells[..., _SUM:] = 0
        return seconds, beat


@kernel
def _note(cells: Floats, now: float, values: Floats, raw: Floats) -> None:
    """All are transposed. A reading that was screened out was still heard."""
    for column in range(values.shape[0]):
        for row in range(values.shape[1]):
            if np.isnan(raw[column, row]):
                continue
            value, cell = values[column, row], cells[:, column, row]
            gap, period = now - cell[_HEARD], cell[_PERIOD]
            # One long gap is an outage, and many are a new polling rate.
            cell[_PERIOD] = period + 0.3 * (min(gap, 2 * period) - period) if gap > 0.5 * period > 0 else gap
            if value != cell[_LATEST]:
                cell[_CHANGED] = now
            if np.isnan(cell[_COUNT]):
                cell[_SUM] = cell[_COUNT] = 0
            if not np.isnan(value):
                cell[_SUM] += value
                cell[_COUNT] += 1
            cell[_LATEST], cell[_HEARD] = value, now
