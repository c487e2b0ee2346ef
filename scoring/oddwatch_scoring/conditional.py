"""This module predicts each sensor from an entity's other sensors, by regression on those that it reports."""

from dataclasses import dataclass

import numpy as np

from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, kernel, take_rows
from oddwatch_scoring.robust import column_quantile

RIDGE = 0.05
"""This is added to each variance, in squared noise floors, so that flat or identical sensors still invert."""

# These values were tuned on the recordings in docs/benchmarks.md.
_SIBLING_CORRELATION = 0.9
_SIBLING_LEVEL_FRACTION = 0.2
"""Two sensors are siblings if they correlate this well, and their levels differ by at most this fraction."""
_FLOOR_RESOLUTION_FRACTION = 0.8
_FLOOR_LEVEL_FRACTION = 0.015
"""A sensor's noise floor is the larger of these fractions of its resolution and of its level."""
_TYPICAL_QUANTILE = 0.9
_CLIP_TIMES_TYPICAL = 3
"""A row is scaled down until no deviation in it is over this many times its column's `_TYPICAL_QUANTILE`."""

_INVERSION_BUDGET = 20_000_000
_MIN_PATTERNS = 32
"""Inverting costs d³ for each pattern of missing sensors. The budget bounds their sum, but allows this many."""


@dataclass(frozen=True, slots=True)
class Unexplained:
    """`Unexplained` holds the regression's residuals, in arrays of shape (n, d) with NaN for no reading."""

    alone: Floats
    """This is what is left of each deviation after regression on all the entity's other sensors."""
    jointly: Floats
    """This is the residual without the sensor's siblings, which would explain away a fault that they share."""
    spread: Floats
    """This is the standard deviation that the covariance implies for `alone`."""


def noise_floor(median: Floats, steps: Floats) -> Floats:
    """Return the least standard deviation to assume for each sensor, from its median and its resolution.

    `steps` holds each sensor's resolution, and NaN there is taken as 1.
    """
    level = filled(np.abs(median))
    floor: Floats = np.maximum(
        _FLOOR_RESOLUTION_FRACTION * np.nan_to_num(steps, nan=1.0), _FLOOR_LEVEL_FRACTION * level
    )
    return floor


def robust_covariance(deviations: Floats) -> Floats:
    """Return the covariance of the rows about zero. A far row is scaled down, so that it cannot dominate."""
    usual = np.maximum(np.nan_to_num(column_quantile(np.abs(deviations), _TYPICAL_QUANTILE)), 1)
    rows = np.asfortranarray(filled(deviations))
    rows /= np.maximum(np.abs(rows / usual).max(axis=1, keepdims=True, initial=0) / _CLIP_TIMES_TYPICAL, 1)
    return rows.T @ rows / max(len(rows), 1)


def find_siblings(covariance: Floats, level: Floats, families: Ints) -> Ints:
    """Return a label for each sensor. Siblings, which read nearly the same as one chassis's fans do, share a label.

    Sensors that share a number of 0 or more in `families` are known to be siblings; -1 leaves it to the data.
    """
    deviation = np.sqrt(np.diag(covariance) + RIDGE)
    learned = (
        (covariance / np.outer(deviation, deviation) > _SIBLING_CORRELATION)
        & (np.abs(level[:, None] - level) <= _SIBLING_LEVEL_FRACTION * np.abs(level))
        & ((families[:, None] < 0) & (families < 0))
    )
    linked = learned | learned.T | ((families[:, None] == families) & (families >= 0))
    labels = np.arange(len(level))
    while not np.array_equal(labels, merged := np.where(linked, labels, labels[:, None]).min(axis=1)):
        labels = merged
    return labels


def unexplained(deviations: Floats, covariance: Floats, siblings: Ints) -> Unexplained:
    """Return what is left of each deviation after regression on the entity's other deviations.

    Cost: O(n * d²), and O(d³) for each pattern of missing sensors. Entities with the rarest patterns may get NaN.
    """
    known = ~np.isnan(deviations)
    patterns, which = _patterns(known)
    size = len(covariance)
    identity = np.eye(size)
    # A missing sensor is made independent of the others, so that one stacked inversion serves every pattern.
    precision = np.linalg.inv(np.where(patterns[:, :, None] & patterns[:, None], covariance, 0) + RIDGE * identity)
    diagonal = np.einsum("pii->pi", precision)
    alone = precision / diagonal[:, :, None]
    jointly = np.linalg.solve(precision * (siblings[:, None] == siblings), precision)
    columns = np.ascontiguousarray(filled(deviations).T)
    gate = np.where(known & (which >= 0)[:, None], 1, np.nan)
    spread = take_rows(diagonal**-0.5, which)
    return Unexplained(_apply(alone, which, columns).T * gate, _apply(jointly, which, columns).T * gate, spread * gate)


def _patterns(known: Mask) -> tuple[Mask, Ints]:
    """Return the commonest distinct rows of the mask, and each row's position among them or -1."""
    packed = np.ascontiguousarray(np.packbits(known, axis=1))
    keys = packed.view(f">u{packed.shape[1]}" if packed.shape[1] in (1, 2, 4) else f"V{packed.shape[1]}").ravel()
    _, first, inverse, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    kept = np.argsort(-counts, kind="stable")[: max(_MIN_PATTERNS, _INVERSION_BUDGET // known.shape[1] ** 3)]
    place = np.full(len(first), -1)
    place[kept] = np.arange(len(kept))
    return known[first[kept]], place[inverse]


@kernel
def _apply(matrices: Floats, which: Ints, columns: Floats) -> Floats:
    """Return `matrices[which[entity]] @ columns[:, entity]` as each entity's column, using matrix 0 where it is -1.

    Matrix 0 is the commonest, so it is applied to every column first. Columns with another matrix are then recomputed.
    """
    size, count = columns.shape
    out = np.zeros((size, count))
    for i in range(size if count else 0):
        for j in range(size):
            weight = matrices[0, i, j]
            for entity in range(np.uint64(count)):
                out[i, entity] += weight * columns[j, entity]
    for entity in range(count):
        if which[entity] > 0:
            for i in range(size):
                out[i, entity] = 0.0
                for j in range(size):
                    out[i, entity] += matrices[which[entity], i, j] * columns[j, entity]
    return out
