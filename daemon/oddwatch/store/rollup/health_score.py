"""This module scores how far readings were from their expectations over a period, for the health ranking of nodes.

A deviation is a reading's distance from its expectation in the bad direction, in spreads of the peer group. The
statistics are an array of `PARTS` by entities by sensors. They hold the mean deviation and the peak of its moving
average, in a form that `add` can merge over steps and over rollup buckets.
"""

import numpy as np

from oddwatch.model.clock import Wait
from oddwatch.model.sensor import INERT, Sensor
from oddwatch.store.codec.blocks import Cells
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints

PARTS = 8
COUNT, TOTAL, RECENT, FADED, PEAK, TIME, READING, EXPECTED = range(PARTS)
"""COUNT and TOTAL are the number and the sum of the deviations, and PEAK is the highest moving average. RECENT is where
the moving average ends if it starts at 0, and FADED is the fraction that it loses of any other start. TIME, READING
and EXPECTED are the time, the reading and the expectation of the step at the peak."""

# The thresholds below are judgements. Lower ones rank more nodes, and more of those for noise.
NOTABLE_SCORE = 1.0
"""A smaller score, in spreads, is treated as noise."""
_AVERAGING_TIME = Wait(30 * MINUTE_S, 4)
"""The moving average spans this long, which is longer than a temperature lags behind its load."""
_MIN_SPREAD_CELSIUS = 1.5
_MIN_SPREAD_FRACTION = 0.03
"""A spread is at least 1.5 °C for a temperature, and this fraction of the typical expectation for any other sensor."""
_MAX_DEVIATION_SPREADS = 30
"""A deviation is clipped to this many spreads, so that one wild reading does not outweigh a long fault."""
_MAX_SAMPLED_PEERS = 1024
"""The spread of a larger group is estimated from an even sample of this many nodes."""
_LEVELS_PER_SPREAD = 256
"""Stored deviations are rounded to this many levels for each spread, so that they compress."""
_MAD_TO_SIGMA = 1.48
"""This converts a median absolute deviation to the standard deviation of a normal distribution."""


def empty(*shape: int) -> Floats:
    """Return the statistics of no steps, for `shape` entities by sensors."""
    stats = np.zeros((PARTS, *shape))
    stats[READING:] = np.nan
    return stats


def samples(groups: Ints) -> list[Ints]:
    """Return, for each group's number, the rows that the group's spread is estimated from."""
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    return [
        rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_SAMPLED_PEERS)).round().astype(int)] for rows in members
    ]


def spread(values: Cells, expected: Cells, sensors: list[Sensor]) -> Floats:
    """Return, for each sensor, a robust standard deviation of one group's readings about their expectations."""
    degrees = np.array([sensor.unit == "°C" for sensor in sensors], bool)
    minimum = np.where(degrees, _MIN_SPREAD_CELSIUS, _MIN_SPREAD_FRACTION * _median(np.abs(expected)))
    found = np.fmax(_MAD_TO_SIGMA * _median(np.abs(np.subtract(values, expected, dtype=float))), minimum)
    return np.where(found > 0, found, np.nan)


def of_step(
    time: int, seconds: float, values: Cells, expected: Cells, spreads: Floats, sensors: list[Sensor]
) -> Floats:
    """Return the statistics of one step, which stands for an interval of `seconds`."""
    bad = [_bad_direction(sensor) for sensor in sensors]
    high, low = (np.array([direction in (side, "both") for direction in bad], float) for side in ("high", "low"))
    excess = np.subtract(values, expected, dtype=float) / spreads
    stats = np.empty((PARTS, *values.shape))
    weight = seconds / _AVERAGING_TIME.at(seconds)
    stats[COUNT] = judged = ~np.isnan(excess)
    excess = excess.clip(-_MAX_DEVIATION_SPREADS, _MAX_DEVIATION_SPREADS)
    stats[TOTAL] = np.fmax(np.maximum(high * excess, -low * excess), 0)
    stats[RECENT] = stats[PEAK] = weight * stats[TOTAL]
    stats[FADED] = weight * stats[COUNT]
    stats[TIME], stats[READING], stats[EXPECTED] = time, np.where(judged, values, np.nan), expected
    return stats


def add(stats: Floats, later: Floats) -> None:
    """Merge the statistics of a later period into `stats`, in place.

    The result is exact if `later` is one step. Within a longer period, what came before counts toward a peak only at
    the period's end.
    """
    stats[:RECENT] += later[:RECENT]
    kept = 1 - later[FADED]
    stats[RECENT] = stats[RECENT] * kept + later[RECENT]
    stats[FADED] = stats[FADED] * kept + later[FADED]
    peak = np.maximum(stats[RECENT], later[PEAK])
    new_peak = ((peak > stats[PEAK]) | np.isnan(stats[READING])) & ~np.isnan(later[READING])
    np.copyto(stats[TIME:], later[TIME:], where=new_peak)
    np.maximum(stats[PEAK], peak, out=stats[PEAK])


def scores(stats: Floats) -> Floats:
    """Return the average of the mean deviation and the peak, in spreads, so that long and sharp faults both count."""
    score: Floats = (stats[TOTAL] / np.maximum(stats[COUNT], 1) + stats[PEAK]) / 2
    return score


def pack(stats: Floats, times: Ints) -> Cells:
    """Return the statistics as cells to store.

    `times` are the sorted times of the period's steps. Values are rounded, and the step at the peak is kept only where
    the score may be notable, so that the cells compress.
    """
    cells = stats.copy()
    cells[TOTAL] /= np.maximum(cells[COUNT], 1)
    for part in TOTAL, RECENT, PEAK:
        cells[part] = np.rint(cells[part] * _LEVELS_PER_SPREAD) / _LEVELS_PER_SPREAD
    quiet = np.maximum(cells[TOTAL], cells[PEAK]) < NOTABLE_SCORE
    cells[TIME] = np.where(quiet, 0, np.searchsorted(times, cells[TIME]))
    np.copyto(cells[READING:], np.nan, where=quiet)
    return cells.astype(np.float32)


def unpack(cells: Cells, times: Ints) -> Floats:
    """Return the statistics that `pack` stored with these `times`."""
    stats = cells.astype(np.float64)
    stats[TOTAL] *= stats[COUNT]
    stats[TIME] = times[cells[TIME].astype(np.intp)]
    return stats


def _median(table: Cells | Floats) -> Floats:
    """Return the median of each column, ignoring NaN.

    This uses no Numba kernel, since one would have to be compiled while a stream is being scored.
    """
    ranked = np.sort(table.T, axis=1)
    last = np.maximum((~np.isnan(ranked)).sum(axis=1) - 1, 0)
    columns = np.arange(len(ranked))
    median: Floats = np.add(ranked[columns, last // 2], ranked[columns, (last + 1) // 2], dtype=float) / 2
    return median


def _bad_direction(sensor: Sensor) -> str:
    """Return the direction in which a sensor's deviation is bad: high, low, both or none."""
    if sensor.role == "other":
        # The sensors that the first release stored have a kind, and no role.
        return {"temperature": "high", "ambient": "high", "load": "none"}.get(sensor.kind, sensor.bad)
    return "none" if sensor.role in INERT else sensor.bad
