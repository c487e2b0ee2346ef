"""This module estimates each column's quantiles, location and scale robustly, and gives the z-scores of Z-glyphs."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from oddwatch_scoring.arrays import Floats, kernel

MAD_TO_SIGMA = 1.4826
"""A normal distribution's standard deviation is this many median absolute deviations."""
_SELECT_FROM = 2000
"""From this many rows, selecting in each column is quicker than sorting them all."""
_SAMPLE_ROWS = 1800
"""The quartiles of this many readings err by about a thirtieth of their standard deviation."""
_MAX_RESOLUTION_FRACTION = 0.02
"""A step above this fraction of a sensor's level is more likely a gap between nodes than its resolution."""


@dataclass(frozen=True, slots=True)
class ZScores:
    """`ZScores` holds standardised readings, with the location and the scale of each column."""

    z: Floats
    """This array has the shape (n, d), with NaN where the reading is missing."""
    location: Floats
    scale: Floats


def column_quantile(values: Floats, share: float = 0.5) -> Floats:
    """Return each column's quantile, or NaN if it has no readings. This is far quicker than `np.nanquantile`."""
    if len(values) >= _SELECT_FROM:
        return np.array([_select(column[~np.isnan(column)], share) for column in values.T], np.float64)
    quantile: Floats = column_quantiles(values, [share])[0]
    return quantile


def _select(readings: Floats, share: float) -> float:
    if len(readings) == 0:
        return np.nan
    below, part = divmod(share * (len(readings) - 1), 1)
    readings.partition(int(below))
    low = float(readings[int(below)])
    return low + (float(readings[int(below) + 1 :].min()) - low) * part if part else low


def thinned(values: Floats) -> Floats:
    """Return an even sample of each column's readings that is large enough for its quartiles."""
    return values if len(values) <= 2 * _SAMPLE_ROWS else _thin(np.asfortranarray(values, np.float64).T).T


@kernel
def _thin(columns: Floats) -> Floats:
    few, readings = np.full((len(columns), _SAMPLE_ROWS), np.nan), np.empty(columns.shape[1])
    for column in range(len(columns)):
        count = 0
        for value in columns[column]:
            readings[count] = value
            count += not np.isnan(value)
        for place in range(min(count, _SAMPLE_ROWS)):
            # Multiples of the golden ratio do not repeat with the size of any chassis or rack.
            source = int(place * 0.6180339887498949 % 1 * count) if count > _SAMPLE_ROWS else place
            few[column, place] = readings[source]
    return few


def column_middle(values: Floats) -> Floats:
    """Return the mean of each column's middle quantiles: a median that moves smoothly on whole-number readings."""
    middle: Floats = column_quantiles(values, [0.3, 0.4, 0.5, 0.6, 0.7]).mean(axis=0)
    return middle


def column_quantiles(values: Floats, shares: list[float]) -> Floats:
    """Return the quantiles of each column, with a row for each of `shares`."""
    if len(values) == 0:
        return np.full((len(shares), values.shape[1]), np.nan)
    ranked = values.T.copy()
    ranked.sort(axis=1)
    return _interpolate(ranked.astype(np.float64, copy=False), np.array(shares, np.float64))


@kernel
def _interpolate(ranked: Floats, shares: Floats) -> Floats:
    """Return the quantiles of each row of `ranked`, which must be sorted with NaN last."""
    quantiles = np.empty((len(shares), len(ranked)))
    for column in range(len(ranked)):
        last = ranked.shape[1] - 1
        while last > 0 and np.isnan(ranked[column, last]):
            last -= 1
        for row in range(len(shares)):
            position = shares[row] * last
            low, high = ranked[column, int(position)], ranked[column, int(np.ceil(position))]
            quantiles[row, column] = low + (high - low) * (position % 1)
    return quantiles


def resolution(values: Floats) -> Floats:
    """Estimate each column's smallest step: 1 for whole degrees, 70 for a fan that moves by 70 RPM.

    A column with few distinct readings says little about its steps (one ill node among equal ones
    would set them), so the estimate is capped by the last decimal place in use or 2% of the level.
    """
    steps = np.empty(values.shape[1])
    for index, column in enumerate(values.T):
        distinct = np.unique(column[~np.isnan(column)])
        if len(distinct) == 0:
            steps[index] = np.nan
            continue
        place = 1.0
        while place > 1e-12 and np.abs(distinct / place - np.rint(distinct / place)).max() > 1e-6:
            place /= 10
        cap = max(place, _MAX_RESOLUTION_FRACTION * float(np.abs(distinct).min()))
        steps[index] = min(cap, max(place, np.diff(distinct).min())) if len(distinct) > 1 else place
    return steps


def zscores(
    values: ArrayLike,
    location: Literal["median", "mean", "mode"] | ArrayLike = "median",
    *,
    floor: ArrayLike | None = None,
) -> ZScores:
    """Standardise each column of an (n, d) array against its own rows.

    The scale is the standard deviation about a mean, and otherwise the median absolute deviation about
    the location. It is never under `floor`, which defaults to the column's resolution, so a flat or
    whole-degree sensor gives no large z. A missing reading stays NaN.

    Cost: one sort of each column. Blind spot: a column with two modes, such as idle and busy nodes.

    >>> zscores([[20], [20], [20], [23], [float("nan")]]).z.ravel().tolist()
    [0.0, 0.0, 0.0, 3.0, nan]
    """
    table = np.asarray(values, dtype=np.float64)
    if table.ndim != 2:
        raise ValueError(f"values must have the shape (n, d), not {table.shape}")
    known = np.isfinite(table)
    table = np.where(known, table, np.nan)
    count = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    name = location if isinstance(location, str) else None
    if name is None:
        centre = np.broadcast_to(np.asarray(location, dtype=np.float64), table.shape[1:]).copy()
    elif name == "median":
        centre = column_quantile(table)
    elif name == "mean":
        centre = np.nansum(table, axis=0) / count
    elif name == "mode":
        centre = np.array([_mode(column) for column in table.T])
    else:
        raise ValueError(f"location must be median, mean, mode or a value for each column, not {name!r}")
    if name == "mean":
        spread = np.sqrt(np.nansum((table - centre) ** 2, axis=0) / count)
    else:
        spread = MAD_TO_SIGMA * column_quantile(np.abs(table - centre))
    least = resolution(table) if floor is None else np.asarray(floor, dtype=np.float64)
    scale = np.maximum(np.maximum(spread, least), np.finfo(np.float64).tiny)
    return ZScores((table - centre) / scale, centre, scale)


def _mode(column: Floats) -> float:
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    return float(distinct[counts.argmax()]) if len(distinct) else np.nan
