"""This module estimates the entropy of a numeric sensor from a stream of its readings."""

import numpy as np
from numpy.typing import ArrayLike

from oddwatch_scoring.arrays import Floats

MAX_BINS = 4096
_NEGLIGIBLE_COUNT = 1e-9
"""A bin whose count has faded below this is dropped."""


class StreamingEntropy:
    """`StreamingEntropy` gives the Shannon entropy, in bits, of a histogram whose counts fade with each update.

    Bins are floor(value / width). `half_life` is in updates; None keeps all-time counts.

    Cost: a sort of the batch for each update. Memory: at most 4,096 bins, after which the smallest are dropped.
    Blind spot: readings that all move together keep their entropy once the old counts have faded.

    >>> estimate = StreamingEntropy(width=1)
    >>> estimate.update([20, 21, 22, 23, float("nan")])
    2.0
    """

    def __init__(self, width: float, half_life: float | None = None) -> None:
        if not 0 < width < np.inf:
            raise ValueError(f"width must be a positive number, not {width}")
        if half_life is not None and not half_life > 0:
            raise ValueError(f"half_life must be positive, not {half_life}")
        self.width = width
        self.half_life = half_life
        self.bits = 0.0
        self.bins: Floats = np.empty(0)
        self.counts: Floats = np.empty(0)

    def update(self, values: ArrayLike) -> float:
        """Count one step's readings, and return the entropy."""
        readings = np.asarray(values, dtype=np.float64).ravel()
        readings = readings[np.isfinite(readings)]
        if len(readings) == 0:
            return self.bits
        new_bins, new_counts = np.unique(np.floor(readings / self.width), return_counts=True)
        bins, where = np.unique(np.concatenate((self.bins, new_bins)), return_inverse=True)
        keep = 1.0 if self.half_life is None else 0.5 ** (1 / self.half_life)
        counts = np.bincount(where, np.concatenate((self.counts * keep, new_counts)))
        kept = np.argsort(-counts, kind="stable")[:MAX_BINS]
        kept = kept[counts[kept] > _NEGLIGIBLE_COUNT]
        self.bins, self.counts = bins[kept], counts[kept].astype(np.float64)
        shares = self.counts / self.counts.sum()
        self.bits = abs(float(-(shares * np.log2(shares)).sum()))
        return self.bits
