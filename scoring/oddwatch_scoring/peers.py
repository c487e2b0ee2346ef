"""This module compares each entity with its peers at one step, by robust z-scores and by regression between sensors."""

from dataclasses import dataclass

import numpy as np

from oddwatch_scoring.arrays import Floats, Ints, filled, take_rows
from oddwatch_scoring.conditional import find_siblings, noise_floor, robust_covariance, unexplained
from oddwatch_scoring.robust import MAD_TO_SIGMA, column_quantile

_REFIT_SIGMAS = 5
"""An entity with a larger residual is left out of the second fit. This was tuned on real recordings."""


@dataclass(frozen=True, slots=True)
class Peers:
    """`Peers` is the result of one comparison. Its arrays have a value for each sensor, or the shape (n, d)."""

    median: Floats
    floor: Floats
    """This is each sensor's noise floor: the least standard deviation that is assumed."""
    covariance: Floats
    """The covariance is across entities, in units of `floor`."""
    siblings: Ints
    z: Floats
    """Each reading is this many robust standard deviations from the median."""
    expected: Floats
    """Peers whose other sensors are like this entity's read this."""
    expected_z: Floats
    blame: Floats
    """The sensor with an entity's largest value here best explains how the entity differs."""


def compare_peers(values: Floats, steps: Floats, families: Ints) -> Peers:
    """Compare each row of an (n, d) table of readings with the other rows.

    `steps` is each sensor's resolution, and `families` is as in `find_siblings`.

    Cost: a few sorts of each column, and O(n * d²).
    Blind spots: a fault that most of the fleet shares, and relations that are far from linear.

    >>> fans = np.linspace(8000, 11000, 30)[:, None] + [0, 0, 0]
    >>> fans[20, 1] -= 1500  # Within the fleet's range, but not beside its siblings.
    >>> peers = compare_peers(fans, np.ones(3), np.full(3, -1))
    >>> divmod(int(peers.expected_z.argmin()), 3)
    (20, 1)
    """
    median = column_quantile(values)
    floor = noise_floor(median, steps)
    deviations = (values - median) / floor
    covariance = robust_covariance(deviations)
    siblings = find_siblings(covariance, median, families)
    left = unexplained(deviations, covariance, siblings)
    # The rows that the first fit could not explain have biased it, so it is repeated without them.
    usual = filled(np.abs(_standardise(left.alone))).max(axis=1) < _REFIT_SIGMAS
    if 2 * usual.sum() > len(usual) > usual.sum():
        covariance = robust_covariance(take_rows(deviations, np.flatnonzero(usual)))
        siblings = find_siblings(covariance, median, families)
        left = unexplained(deviations, covariance, siblings)
    offset = left.alone - column_quantile(left.alone)
    return Peers(
        median=median,
        floor=floor,
        covariance=covariance,
        siblings=siblings,
        z=_standardise(deviations),
        expected=values - offset * floor,
        expected_z=_standardise(offset),
        blame=np.abs(offset) / left.spread,
    )


def _standardise(deviations: Floats) -> Floats:
    return deviations / np.maximum(MAD_TO_SIGMA * column_quantile(np.abs(deviations)), 1)
