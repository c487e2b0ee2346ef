"""This module learns each entity's baselines: one for its present load, and one over the last day."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel, regrid

# These values were tuned on the project's simulated rooms and on the recordings in docs/benchmarks.md.
# Each duration also has a least number of steps, which takes over where steps are long.
_WARM_SECONDS, _WARM_STEPS = 780.0, 4
"""The recent baseline is used only after this long."""
_RECENT_SECONDS, _RECENT_STEPS = 2 * 3600.0, 24
"""The recent baseline fades over this long."""
_LONG_SECONDS, _LONG_STEPS = 24 * 3600.0, 72
"""The long baseline fades over this long."""
_LONG_WARM_SECONDS, _LONG_WARM_STEPS = 2 * 3600.0, 12
"""The long baseline is used only after this long."""
_SUSPECT_Z = 2.5
"""A reading this many standard deviations from a baseline is suspect, and is not learned."""
_HEALED_Z = 3.2
"""An excursion that passed by itself counts as this many deviations, so the next must be larger to stand out."""
_HEALED_MEMORIES = 6
"""The size of such an excursion fades over this many times the recent baseline's memory."""
_EXCURSION_STEPS = 1.5
"""An excursion counts only if it lasted longer than this. One odd reading raises no alert, and needs no allowance."""
_LOAD_CHANGE_ERROR_FRACTION = 0.3
"""This fraction of a load change's predicted effect is added to the recent baseline's standard deviation."""
_UNSEEN_LOAD_ERROR_FRACTION = 0.5
"""The same fraction for the long baseline applies to a load outside those that the entity has run at."""
_SEEN_LOAD_SIGMAS = 1.5
"""A load within this many standard deviations of the entity's mean load counts as one that it has run at."""
_SETTLED_FLOORS = 4
"""The long baseline learns only while recent load changes move the reading by less than this many noise floors."""
_INDEPENDENT_SECONDS = 300.0
"""Readings that are closer in time than this share their errors, so each counts for less."""
_CLIP_VARIANCES = 9
"""A squared residual counts as at most this many variances (three sigmas) when the noise is learned."""

# These are the positions of the fields in a cell. They are stored, so their order must not change.
_AGE, _STEPS, _X, _Y, _DOUBT, _NOISE, _SUSPECT, _PEAK, _HEALED = range(9)
_LONG_STEPS_SEEN, _LONG_X, _LONG_Y, _XX, _XY, _LONG_SUSPECT, _FIELDS = range(9, 16)


class Work(NamedTuple):
    """`Work` describes the load on each entity and column at one step."""

    load: Floats
    unrest: Floats
    """This is how far the load has recently moved. Heat follows load late, in ways that no model has exactly."""
    slopes: Floats
    """Each column's readings move by this much for a unit of load."""


class Usual(NamedTuple):
    """`Usual` holds both baselines of each cell, with their uncertainty. Each is NaN while its cell warms up."""

    recent: Floats
    wobble: Floats
    """This is the standard deviation of a reading about `recent`."""
    long: Floats
    sway: Floats
    """This is the standard deviation of a reading about `long`."""


class Baselines:
    """`Baselines` keeps two baselines of a value y, given its load x, for each entity and column of a table.

    The recent baseline is a Kalman filter whose variance grows when the load changes, since another job heats a node in
    another way. It is precise while the load is steady. The long baseline is a linear fit of y on x with fading
    weights. No job resets it, so it shows a drift. An entity learns nothing while one of its cells is suspect.
    `floor` is the least standard deviation that is assumed, in the unit of y.

    Cost: O(cells) a step, and 60 bytes a cell.
    Blind spots: a fault that was there from the start, and a drift that takes much longer than a day.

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
        """Reorder the cells after entities or columns have come or gone, as `regrid` does."""
        self.cells = regrid(self.cells, 0, rows, columns, order="C")

    def forget(self, rows: Mask) -> None:
        """Drop the baselines of the entities in `rows`, so that they warm up again."""
        self.cells[rows] = 0

    def revise(self, by: Floats) -> None:
        """Shift the recent baselines by `by`, after the model that y is measured against has changed."""
        self.cells[..., _Y] += np.nan_to_num(by)

    def predict(self, work: Work) -> Usual:
        """Return the baselines of each cell at the given load."""
        tables = (np.asfortranarray(table).T for table in (work.load, work.unrest))
        return Usual(*(part.T for part in _predict(self.cells, work.slopes, self._floor, *tables)))

    def learn(self, seconds: Floats, work: Work, y: Floats, change: Floats, drift: Floats, held: Mask) -> None:
        """Learn from one step, in which NaN in `y` is no reading. The entities in `held` learn nothing.

        `seconds` is the time between readings, by column. `change` and `drift` are how far y is from the recent and the
        long baseline.
        """
        tables = (np.asfortranarray(table).T for table in (work.load, work.unrest, y, change, drift))
        _learn(self.cells, np.fmax(seconds, 1.0), work.slopes, self._floor, held, *tables)


@kernel
def _variances(cell: Floats, x: float, unrest: float, slope: float, floor: float) -> tuple[float, float, float, float]:
    """Return the variances of a reading, of the recent baseline and of the long one, and the long one's slope."""
    noise = max(cell[_NOISE], floor**2, (cell[_HEALED] / _HEALED_Z) ** 2)
    doubt = cell[_DOUBT] + (_LOAD_CHANGE_ERROR_FRACTION * max(slope * abs(x - cell[_X]) - floor, 0)) ** 2
    prior = 2 * noise / (_UNSEEN_LOAD_ERROR_FRACTION * slope + 1e-12) ** 2
    unseen_load = max(abs(x - cell[_LONG_X]) - _SEEN_LOAD_SIGMAS * np.sqrt(cell[_XX]), 0)
    untried = (_UNSEEN_LOAD_ERROR_FRACTION * slope * unseen_load) ** 2
    reading = noise + (_LOAD_CHANGE_ERROR_FRACTION * max(slope * unrest - floor, 0)) ** 2
    return reading, doubt, untried, cell[_XY] / (cell[_XX] + prior)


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
                excused = held[row] or slopes[column] * unrest[column, row] >= _SETTLED_FLOORS * floor
                _track_excursion(cell, off, off > _SUSPECT_Z * np.sqrt(noise + doubt), excused, seconds, recent)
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
            if (
                np.isfinite(at + now)
                and not long_pause
                and slopes[column] * unrest[column, row] < _SETTLED_FLOORS * floor
            ):
                _learn_long(cell, at, now, seconds / long)


@kernel
def _track_excursion(cell: Floats, off: float, suspect: bool, excused: bool, seconds: float, memory: float) -> None:
    """Track a run of suspect readings, and remember its size if it passes with no alert and no change of load."""
    cell[_PEAK] = -np.inf if excused else cell[_PEAK]
    if suspect:
        cell[_SUSPECT] += seconds
        cell[_PEAK] = max(cell[_PEAK], off) if cell[_PEAK] >= 0 else -np.inf
    else:
        peak = cell[_PEAK] if cell[_SUSPECT] > _EXCURSION_STEPS * seconds else 0
        cell[_HEALED] = max(cell[_HEALED] * (1 - seconds / (_HEALED_MEMORIES * memory)), peak)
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
    gain = doubt / (doubt + noise * max(_INDEPENDENT_SECONDS / seconds, 1))
    least = max(1 / cell[_STEPS], seconds / memory)
    cell[_X] += max(gain, least) * (x - cell[_X])
    cell[_Y] += max(gain, least) * (y - cell[_Y])
    cell[_DOUBT] = (1 - gain) ** 2 * doubt + gain**2 * noise if cell[_STEPS] > 1 else 0
    if np.isfinite(change):
        cell[_NOISE] += least * (
            min(change**2 / (noise + doubt), _CLIP_VARIANCES) * max(cell[_NOISE], floor**2) - cell[_NOISE]
        )


@kernel
def _learn_long(cell: Floats, x: float, y: float, least: float) -> None:
    cell[_LONG_STEPS_SEEN] += 1
    rate = max(1 / cell[_LONG_STEPS_SEEN], least)
    dx, dy = x - cell[_LONG_X], y - cell[_LONG_Y]
    cell[_LONG_X] += rate * dx
    cell[_LONG_Y] += rate * dy
    cell[_XX] += rate * ((1 - rate) * dx * dx - cell[_XX])
    cell[_XY] += rate * ((1 - rate) * dx * dy - cell[_XY])
