"""How far readings were from their expectations, in a form that adds up over steps and over stored periods.

A departure is a reading's distance from its expectation in the bad direction, in spreads of the peer group. A strain
is an array of `PARTS` by entities by sensors. It has the departures' mean, and the peak of their moving average.
"""

import numpy as np

from oddwatch.model.clock import Wait
from oddwatch.model.sensor import INERT, Sensor
from oddwatch.store.codec.blocks import Cells
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints

PARTS = 8
COUNT, TOTAL, RECENT, FADED, PEAK, TIME, READ, DUE = range(PARTS)
"""RECENT is where the moving average ends if it starts at 0, and FADED is the share that it loses of any other start.
The last three are of the step at the peak."""
NOTABLE = 1.0
"""A smaller score is noise."""

_SUSTAINED = Wait(30 * MINUTE_S, 4)
"""Longer than a temperature lags its load."""
_LEAST_DEGREES, _LEAST_SHARE = 1.5, 0.03
"""The least spread worth believing: of a temperature, and of anything else as a share of its level."""
_MOST_SPREADS = 30
_ENOUGH_PEERS = 1024
_GRAIN = 256


def empty(*shape: int) -> Floats:
    strain = np.zeros((PARTS, *shape))
    strain[READ:] = np.nan
    return strain


def samples(groups: Ints) -> list[Ints]:
    """For each group's number, the rows that its spread is taken from."""
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    return [rows[np.linspace(0, len(rows) - 1, min(len(rows), _ENOUGH_PEERS)).round().astype(int)] for rows in members]


def spread(values: Cells, expected: Cells, sensors: list[Sensor]) -> Floats:
    """Of one group about its expectations, for each sensor."""
    degrees = np.array([sensor.unit == "°C" for sensor in sensors], bool)
    least = np.where(degrees, _LEAST_DEGREES, _LEAST_SHARE * _median(np.abs(expected)))
    found = np.fmax(1.48 * _median(np.abs(np.subtract(values, expected, dtype=float))), least)
    return np.where(found > 0, found, np.nan)


def of_step(
    time: int, seconds: float, values: Cells, expected: Cells, spreads: Floats, sensors: list[Sensor]
) -> Floats:
    """`seconds` is how long the step stands for."""
    bad = [_bad(sensor) for sensor in sensors]
    high, low = (np.array([own in (side, "both") for own in bad], float) for side in ("high", "low"))
    excess = np.subtract(values, expected, dtype=float) / spreads
    strain, weight = np.empty((PARTS, *values.shape)), seconds / _SUSTAINED.at(seconds)
    strain[COUNT] = judged = ~np.isnan(excess)
    excess = excess.clip(-_MOST_SPREADS, _MOST_SPREADS)
    strain[TOTAL] = np.fmax(np.maximum(high * excess, -low * excess), 0)
    strain[RECENT] = strain[PEAK] = weight * strain[TOTAL]
    strain[FADED] = weight * strain[COUNT]
    strain[TIME], strain[READ], strain[DUE] = time, np.where(judged, values, np.nan), expected
    return strain


def add(strain: Floats, later: Floats) -> None:
    """Exact for one step. Within a longer period, what came before it counts toward a peak only at its end."""
    strain[:RECENT] += later[:RECENT]
    kept = 1 - later[FADED]
    strain[RECENT] = strain[RECENT] * kept + later[RECENT]
    strain[FADED] = strain[FADED] * kept + later[FADED]
    peak = np.maximum(strain[RECENT], later[PEAK])
    telling = ((peak > strain[PEAK]) | np.isnan(strain[READ])) & ~np.isnan(later[READ])
    np.copyto(strain[TIME:], later[TIME:], where=telling)
    np.maximum(strain[PEAK], peak, out=strain[PEAK])


def scores(strain: Floats) -> Floats:
    """Both a long fault and a sharp one count."""
    score: Floats = (strain[TOTAL] / np.maximum(strain[COUNT], 1) + strain[PEAK]) / 2
    return score


def pack(strain: Floats, times: Ints) -> Cells:
    """Rounded, and with a step only where it may be asked for, so that it compresses. `times` are of the steps."""
    cells = strain.copy()
    cells[TOTAL] /= np.maximum(cells[COUNT], 1)
    for part in TOTAL, RECENT, PEAK:
        cells[part] = np.rint(cells[part] * _GRAIN) / _GRAIN
    quiet = np.maximum(cells[TOTAL], cells[PEAK]) < NOTABLE
    cells[TIME] = np.where(quiet, 0, np.searchsorted(times, cells[TIME]))
    np.copyto(cells[READ:], np.nan, where=quiet)
    return cells.astype(np.float32)


def unpack(cells: Cells, times: Ints) -> Floats:
    strain = cells.astype(np.float64)
    strain[TOTAL] *= strain[COUNT]
    strain[TIME] = times[cells[TIME].astype(np.intp)]
    return strain


def _median(table: Cells | Floats) -> Floats:
    """Of each column's numbers. With no kernel, which would have to be compiled while a stream is being scored."""
    ranked = np.sort(table.T, axis=1)
    last, each = np.maximum((~np.isnan(ranked)).sum(axis=1) - 1, 0), np.arange(len(ranked))
    median: Floats = np.add(ranked[each, last // 2], ranked[each, (last + 1) // 2], dtype=float) / 2
    return median


def _bad(sensor: Sensor) -> str:
    """The sensors that the first release stored have a kind, and no role."""
    if sensor.role == "other":
        return {"temperature": "high", "ambient": "high", "load": "none"}.get(sensor.kind, sensor.bad)
    return "none" if sensor.role in INERT else sensor.bad
