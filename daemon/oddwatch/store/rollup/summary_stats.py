"""What stands for the readings of many steps: their mean, least and most, and the mean of what was expected.

A digest is an array of `PARTS` by entities by sensors. That of a period is the sum of those of its steps.
"""

import numpy as np

from oddwatch.store.codec.blocks import Cells
from oddwatch_scoring.arrays import Floats

PARTS = 6
COUNT, TOTAL, EXPECTED_COUNT, EXPECTED_TOTAL, LEAST, MOST = range(PARTS)
_COUNTS, _TOTALS = slice(COUNT, LEAST, 2), slice(TOTAL, LEAST, 2)


def empty(*shape: int) -> Floats:
    digest = np.zeros((PARTS, *shape))
    digest[LEAST:] = np.nan
    return digest


def of_step(values: Cells, expected: Cells) -> Floats:
    digest = np.zeros((PARTS, *values.shape))
    for count, total, given in (COUNT, TOTAL, values), (EXPECTED_COUNT, EXPECTED_TOTAL, expected):
        digest[count] = known = np.isfinite(given)
        np.copyto(digest[total], given, where=known)
    digest[LEAST:] = values
    return digest


def add(digest: Floats, other: Floats) -> None:
    digest[:LEAST] += other[:LEAST]
    np.fmin(digest[LEAST], other[LEAST], out=digest[LEAST])
    np.fmax(digest[MOST], other[MOST], out=digest[MOST])


def lines(digest: Floats) -> dict[str, Floats]:
    """NaN where there was no reading."""
    mean, expected = digest[_TOTALS] / np.where(digest[_COUNTS] > 0, digest[_COUNTS], np.nan)
    least, most = digest[LEAST], digest[MOST]
    return {"mean": mean.clip(least, most), "min": least, "max": most, "expected": expected}


def pack(digest: Floats) -> Cells:
    """Means take the place of totals. Four digits are plenty for them, and the zeroed bits compress away."""
    means = (digest[_TOTALS] / np.maximum(digest[_COUNTS], 1)).clip(-3e38, 3e38).astype(np.float32)
    cells = np.empty(digest.shape, np.float32)
    cells[_COUNTS], cells[LEAST:] = digest[_COUNTS], digest[LEAST:]
    cells[_TOTALS] = ((means.view(np.uint32) + 0x200) & 0xFFFFFC00).view(np.float32)
    return cells


def unpack(cells: Cells) -> Floats:
    digest = cells.astype(np.float64)
    digest[_TOTALS] *= digest[_COUNTS]
    return digest
