"""This module summarises the readings of many steps by their mean, minimum, maximum and mean expected value.

The statistics are an array of shape (`PARTS`, entities, sensors). The parts are the count and total of the readings,
the count and total of the expected values, the minimum and the maximum. `add` merges the statistics of steps into those
of a period. Rollup buckets store them, and the dashboard's trend charts show them.
"""

import numpy as np

from oddwatch.store.codec.blocks import ROUNDING_MASK, Cells
from oddwatch_scoring.arrays import Floats

PARTS = 6
COUNT, TOTAL, EXPECTED_COUNT, EXPECTED_TOTAL, MIN, MAX = range(PARTS)
_COUNTS, _TOTALS = slice(COUNT, MIN, 2), slice(TOTAL, MIN, 2)
_MAX_FLOAT32 = 3e38
_HALF_LAST_PLACE = 0x200
"""Adding this to a float's bits before `ROUNDING_MASK` rounds to the nearest value instead of toward zero."""


def empty(*shape: int) -> Floats:
    """Return the statistics of no steps. `shape` gives the numbers of entities and of sensors."""
    stats = np.zeros((PARTS, *shape))
    stats[MIN:] = np.nan
    return stats


def of_step(values: Cells, expected: Cells) -> Floats:
    """Return the statistics of one step."""
    stats = np.zeros((PARTS, *values.shape))
    for count, total, cells in (COUNT, TOTAL, values), (EXPECTED_COUNT, EXPECTED_TOTAL, expected):
        stats[count] = known = np.isfinite(cells)
        np.copyto(stats[total], cells, where=known)
    stats[MIN:] = values
    return stats


def add(stats: Floats, other: Floats) -> None:
    """Merge `other` into `stats`, in place."""
    stats[:MIN] += other[:MIN]
    np.fmin(stats[MIN], other[MIN], out=stats[MIN])
    np.fmax(stats[MAX], other[MAX], out=stats[MAX])


def lines(stats: Floats) -> dict[str, Floats]:
    """Return a chart's `mean`, `min`, `max` and `expected`, each of which is NaN where there was no value."""
    mean, expected = stats[_TOTALS] / np.where(stats[_COUNTS] > 0, stats[_COUNTS], np.nan)
    lowest, highest = stats[MIN], stats[MAX]
    return {"mean": mean.clip(lowest, highest), "min": lowest, "max": highest, "expected": expected}


def pack(stats: Floats) -> Cells:
    """Return the statistics as float32 for storage, with each total replaced by a mean of four significant digits."""
    means = (stats[_TOTALS] / np.maximum(stats[_COUNTS], 1)).clip(-_MAX_FLOAT32, _MAX_FLOAT32).astype(np.float32)
    cells = np.empty(stats.shape, np.float32)
    cells[_COUNTS], cells[MIN:] = stats[_COUNTS], stats[MIN:]
    cells[_TOTALS] = ((means.view(np.uint32) + _HALF_LAST_PLACE) & ROUNDING_MASK).view(np.float32)
    return cells


def unpack(cells: Cells) -> Floats:
    """Return the statistics that `pack` stored."""
    stats = cells.astype(np.float64)
    stats[_TOTALS] *= stats[_COUNTS]
    return stats
