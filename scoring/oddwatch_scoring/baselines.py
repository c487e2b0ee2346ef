"""What is usual for each entity: in the work that it is doing now, and over the last day."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel, regrid

_WARM_SECONDS, _WARM_STEPS = 780.0, 4
_RECENT_SECONDS, _RECENT_STEPS = 2 * 3600.0, 24
_LONG_SECONDS, _LONG_STEPS = 24 * 3600.0, 72
_LONG_WARM_SECONDS, _LONG_WARM_STEPS = 2 * 3600.0, 12
_SUSPECT_Z = 2.5
_HEALED_Z = 3.2
"""An excursion that passed by itself counts as this many deviations, so the next must be larger to stand out."""
_NEW_WORK, _OLD_WORK = 0.3, 0.5
"""The doubt, as a share of what a change of load is thought to do: at once, and for a load outside the day's."""
_SETTLED = 4
"""In floors: a load that has moved by less teaches the long memory."""
_INDEPENDENT_SECONDS = 300.0

_AGE, _STEPS, _X, _Y, _DOUBT, _NOISE, _SUSPECT, _PEAK, _HEALED = range(9)
_LONG_STEPS_SEEN, _LONG_X, _LONG_Y, _XX, _XY, _LONG_SUSPECT, _FIELDS = range(9, 16)


class Work(NamedTuple):
    load: Floats
    unrest: Floats
    """How far the load has lately moved. Heat follows it late, and in ways that no model has exactly."""
    slopes: Floats
    """For each column, what a unit of load does to the readings."""


class Usual(NamedTuple):
    """Each is NaN while its cell warms up."""

    recent: Floats
    wobble: Floats
    """The doubt about `recent`, as a standard deviation."""
    long: Floats
    sway: Floats
    """The same for `long`."""


class Baselines:
    """Two memories of y for each cell of a table, given its load x.

    The recent one is a Kalman filter that lets go when the load changes, since another job heats a node in another
    way. It is sharp while the work is steady. The long one is a fading line in x, which no job resets, and so shows a
    drift. An entity learns nothing while one of its cells is suspect. `floor` is the least noise worth believing.

    Cost: O(cells) a step, and 60 bytes a cell.
    Blind spots: what was so from the start, and a drift that is slow beside a day.

    >>> usual, zero, y = Baselines(floor=0.5), np.zeros((1, 1)), np.full((1, 1), 3.0)
    >>> usual.realign(np.array([-1]), np.array([-1]))
    >>> for _ in range(4):
    ...     usual.learn(zero[0] + 300, Work(zero, zero, zero[0]), y, zero, zero, np.zeros(1, bool))
    >>> float(usual.predict(Work(zero, zero, zero[0])).recent[0, 0])
    3.0
    """

    def __init__(self, floor: float) -> None:
        self._floor = floor
        self.cells: NDArray[Any] = np.empty((0, 0, _FIELDS), np.float32)

    def realign(self, rows: Ints, columns: Ints) -> None:
        """Follow entities and columns that come and go; see `regrid`."""
        self.cells = regrid(self.cells, 0, rows, columns, order="C")

    def forget(self, rows: Mask) -> None:
        self.cells[rows] = 0

    def revise(self, by: Floats) -> None:
        """The y of the present work is measured anew, and is larger by so much."""
        self.cells[..., _Y] += np.nan_to_num(by)

    def predict(self, work: Work) -> Usual:
        tables = (np.asfortranarray(table).T for table in (work.load, work.unrest))
        return Usual(*(part.T for part in _predict(self.cells, work.slopes, self._floor, *tables)))

    def learn(self, seconds: Floats, work: Work, y: Floats, change: Floats, drift: Floats, held: Mask) -> None:
        """`seconds` is the time between readings, by column. `change` and `drift` are how far y is taken to be from
        each memory. NaN in y is no reading.
        """
        tables = (np.asfortranarray(table).T for table in (work.load, work.unrest, y, change, drift))
        _learn(self.cells, np.fmax(seconds, 1.0), work.slopes, self._floor, held, *tables)


@kernel
def _variances(cell: Floats, x: float, unrest: float, slope: float, floor: float) -> tuple[float, float, float, float]:
    """The variances of a reading, of the recent memory and of the long one, and the long one's slope."""
    noise = max(cell[_NOISE], floor**2, (cell[_HEALED] / _HEALED_Z) ** 2)
    doubt = cell[_DOUBT] + (_NEW_WORK * max(slope * abs(x - cell[_X]) - floor, 0)) ** 2
    prior = 2 * noise / (_OLD_WORK * slope + 1e-12) ** 2
    untried = (_OLD_WORK * slope * max(abs(x - cell[_LONG_X]) - 1.5 * np.sqrt(cell[_XX]), 0)) ** 2
    return noise + (_NEW_WORK * max(slope * unrest - floor, 0)) ** 2, doubt, untried, cell[_XY] / (cell[_XX] + prior)


@kernel
def _predict(cells: Floats, slopes: Floats, floor: float, x: Floats, unrest: Floats) -> Floats:
    usual = np.full((4, cells.shape[1], cells.shape[0]), np.nan)
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            cell = cells[row, column]
            noise, doubt, untried, tilt = _variances(cell, x[column, row], unrest[column, row], slopes[column], floor)
            if cell[_AGE] >= _WARM_SECONDS and cell[_STEPS] >= _WARM_STEPS:
                usual[0, column, row], usual[1, column, row] = cell[_Y], np.sqrt(noise + doubt)
            if cell[_AGE] >= _LONG_WARM_SECONDS and cell[_STEPS] >= _LONG_WARM_STEPS:
                usual[2, column, row] = cell[_LONG_Y] + tilt * (x[column, row] - cell[_LONG_X])
                usual[3, column, row] = np.sqrt(noise + untried)
    return usual


@kernel
def _learn(
    cells: Floats,
    periods: Floats,
    slopes: Floats,
    floor: float,
    held: Mask,
    x: Floats,
    unrest: Floats,
    y: Floats,
    change: Floats,
    drift: Floats,
) -> None:
    recents, longs = (
        np.maximum(_RECENT_SECONDS, _RECENT_STEPS * periods),
        np.maximum(_LONG_SECONDS, _LONG_STEPS * periods),
    )
    for row in range(cells.shape[0]):
        pause, long_pause = held[row], held[row]
        for column in range(cells.shape[1]):
            cell, off = cells[row, column], abs(change[column, row])
            seconds, recent, long = periods[column], recents[column], longs[column]
            if np.isfinite(x[column, row] + y[column, row]):
                noise, doubt, untried, _ = _variances(cell, x[column, row], unrest[column, row], slopes[column], floor)
                excused = held[row] or slopes[column] * unrest[column, row] >= _SETTLED * floor
                _watch(cell, off, off > _SUSPECT_Z * np.sqrt(noise + doubt), excused, seconds, recent)
                drifted = abs(drift[column, row]) > _SUSPECT_Z * np.sqrt(noise + untried)
                cell[_LONG_SUSPECT] = max(cell[_LONG_SUSPECT] + (seconds if drifted else -seconds), 0)
                pause |= 0 < cell[_SUSPECT] < recent
                long_pause |= drifted and cell[_LONG_SUSPECT] < long / 2
        for column in range(cells.shape[1]):
            cell, at, now = cells[row, column], x[column, row], y[column, row]
            seconds, recent, long = periods[column], recents[column], longs[column]
            if np.isfinite(at + now) and not pause:
                noise, doubt, _, _ = _variances(cell, at, unrest[column, row], slopes[column], floor)
                cell[_AGE], cell[_STEPS] = cell[_AGE] + seconds, cell[_STEPS] + 1
                _learn_recent(cell, at, now, change[column, row], noise, doubt, floor, seconds, recent)
            if np.isfinite(at + now) and not long_pause and slopes[column] * unrest[column, row] < _SETTLED * floor:
                _learn_long(cell, at, now, seconds / long)


@kernel
def _watch(cell: Floats, off: float, suspect: bool, excused: bool, seconds: float, memory: float) -> None:
    """Follow an excursion, and remember its size if it passes with no alert and no change of load."""
    cell[_PEAK] = -np.inf if excused else cell[_PEAK]
    if suspect:
        cell[_SUSPECT], cell[_PEAK] = cell[_SUSPECT] + seconds, max(cell[_PEAK], off) if cell[_PEAK] >= 0 else -np.inf
    else:
        # One odd reading raises no alert, and so needs no allowance.
        peak = cell[_PEAK] if cell[_SUSPECT] > 1.5 * seconds else 0
        cell[_HEALED] = max(cell[_HEALED] * (1 - seconds / (6 * memory)), peak)
        cell[_SUSPECT] = cell[_PEAK] = 0


@kernel
def _learn_recent(
    cell: Floats,
    x: float,
    y: float,
    change: float,
    noise: float,
    doubt: float,
    floor: float,
    seconds: float,
    memory: float,
) -> None:
    # Readings a minute apart share their errors, so each says less.
    gain = doubt / (doubt + noise * max(_INDEPENDENT_SECONDS / seconds, 1))
    least = max(1 / cell[_STEPS], seconds / memory)
    cell[_X] += max(gain, least) * (x - cell[_X])
    cell[_Y] += max(gain, least) * (y - cell[_Y])
    cell[_DOUBT] = (1 - gain) ** 2 * doubt + gain**2 * noise if cell[_STEPS] > 1 else 0
    if np.isfinite(change):
        cell[_NOISE] += least * (min(change**2 / (noise + doubt), 9) * max(cell[_NOISE], floor**2) - cell[_NOISE])


@kernel
def _learn_long(cell: Floats, x: float, y: float, least: float) -> None:
    cell[_LONG_STEPS_SEEN] += 1
    rate = max(1 / cell[_LONG_STEPS_SEEN], least)
    dx, dy = x - cell[_LONG_X], y - cell[_LONG_Y]
    cell[_LONG_X] += rate * dx
    cell[_LONG_Y] += rate * dy
    cell[_XX] += rate * ((1 - rate) * dx * dx - cell[_XX])
    cell[_XY] += rate * ((1 - rate) * dx * dy - cell[_XY])
