"""This module computes Outliagnostics (Pham and Dang): how outlying a scatterplot is, and which points make it so."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from oddwatch_scoring import tree
from oddwatch_scoring.arrays import Floats, Ints, kernel

MIN_NORM = 0.25
"""Below this exponent, lengths in many dimensions overflow the tree's integer arithmetic."""
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""This is the multiplier of Fibonacci hashing: 2**64 over the golden ratio."""


@dataclass(frozen=True, slots=True)
class Outliagnostics:
    """`Outliagnostics` is one scored plot. Arrays of length n follow the rows, and each axis is scaled to 0..1."""

    score: float
    """The score is the length of the tree's edges above `bound`, over the tree's whole length."""
    influence: Floats
    """A point's influence is the score without it, less the score: negative for an outlier, positive for an inlier."""
    bound: float
    """An edge that is longer than this is outlying."""
    bins: Ints
    """Each row is in this bin, or has -1 if it is incomplete."""
    leaders: Ints
    """Each bin stands at the point in this row."""
    edges: Ints
    """The tree's edges are pairs of bins, in an array of shape (n_bins - 1, 2)."""
    lengths: Floats
    gap: Floats
    """A point's gap is the longest edge between it and the middle of the tree."""
    company: Ints
    """This many points lie beyond that edge, the point itself included."""

    @property
    def n_bins(self) -> int:
        return len(self.leaders)


def outliagnostics(points: ArrayLike, fence: float = 1.5, *, norm: float = 2.0) -> Outliagnostics:
    """Score an (n, d) array by the long edges in the minimum spanning tree of its leader bins.

    `norm` is the exponent of the distance: 2 is Euclidean, 1 Manhattan, and a fraction keeps more
    contrast in many dimensions. Rows with a NaN or an infinity are left out and get no influence.
    Binning depends on the order of the rows. A plot with under three distinct points scores 0.

    Cost: O(n * d) for the bins, of which there are at most 250, and O(bins² * d) for the tree and all
    of its leave-one-out scores together.

    Blind spots: some point is always the most outlying, and two outliers side by side have little
    influence each, since either keeps the long edge. `gap` and `company` show such a pair.

    >>> result = outliagnostics([[0, 0], [1, 0], [0, 1], [1, 1], [2, 1], [2, 0], [12, 12]])
    >>> round(result.score, 2), int(result.influence.argmin()), result.n_bins
    (0.75, 6, 7)
    """
    given = np.asarray(points, dtype=np.float64)
    if given.ndim == 1:
        given = given[:, None]
    if given.ndim != 2 or given.shape[1] == 0:
        raise ValueError(f"points must have the shape (n, d), not {given.shape}")
    if not 0 <= fence < np.inf:
        raise ValueError(f"fence must be a number of 0 or more, not {fence}")
    if not MIN_NORM <= norm <= 8:
        raise ValueError(f"norm must be from {MIN_NORM} to 8, not {norm}")

    rows, point_of = _distinct(np.require(given, requirements=["C", "W"]))
    if len(rows) == 0:
        (influence, gap), company = np.zeros((2, len(given))), np.zeros(len(given), np.int64)
        no_edges = np.empty((0, 2), np.int64)
        return Outliagnostics(0.0, influence, 0.0, company - 1, rows, no_edges, np.empty(0), gap, company)

    norm = float(norm)
    scaled = tree.scale_to_unit(given.take(rows, axis=0))
    leaders, bin_of = tree.leader_bins(scaled, norm)
    vertices, (bins, members) = scaled.take(leaders, axis=0), _binned(point_of, bin_of, len(leaders))
    order, parent, length = tree.spanning_tree(vertices, norm)
    bound = tree.fence_bound(length, float(fence))
    score, change = tree.leave_one_out(vertices, order, parent, length, members, norm, bound)
    longest, beyond = tree.bottlenecks(order, parent, length, members)

    influence, gap, company = _by_row(bins, change, longest / tree.TICKS, beyond)
    joined = order[1:]
    return Outliagnostics(
        score=score,
        influence=influence,
        bound=bound / tree.TICKS,
        bins=bins,
        leaders=rows[leaders],
        edges=np.column_stack((parent[joined], joined)),
        lengths=length[joined] / tree.TICKS,
        gap=gap,
        company=company,
    )


@kernel
def _distinct(points: Floats) -> tuple[Ints, Ints]:
    """Return the first row of each distinct finite point, and each row's position among those or -1.

    Sensors read in steps, so ten thousand nodes may be only a few hundred points to bin.
    """
    rows, point_of = np.empty(len(points), np.int64), np.full(len(points), -1)
    count = 0
    size = 2
    while size < 2 * len(points):
        size *= 2
    table, bits = np.full(size, -1), points.view(np.uint64)
    for row in range(len(points)):
        key, finite = np.uint64(0), True
        for axis in range(points.shape[1]):
            key = (key ^ bits[row, axis] ^ (bits[row, axis] >> np.uint64(32))) * _GOLDEN
            finite &= np.isfinite(points[row, axis])
        slot = np.int64(key >> np.uint64(32)) & (size - 1)
        while finite and point_of[row] < 0:
            if table[slot] < 0:
                table[slot], rows[count] = count, row
                count += 1
            same = True
            for axis in range(points.shape[1]):
                same &= bits[rows[table[slot]], axis] == bits[row, axis]
            if same:
                point_of[row] = table[slot]
            slot = (slot + 1) & (size - 1)
    return rows[:count], point_of


@kernel
def _binned(point_of: Ints, bin_of: Ints, count: int) -> tuple[Ints, Ints]:
    """Return each row's bin, and how many rows each bin has."""
    bins, members = np.full(len(point_of), -1), np.zeros(count, np.int64)
    for row in range(len(point_of)):
        if point_of[row] >= 0:
            bins[row] = bin_of[point_of[row]]
            members[bins[row]] += 1
    return bins, members


@kernel
def _by_row(bins: Ints, change: Floats, longest: Floats, beyond: Ints) -> tuple[Floats, Floats, Ints]:
    """Return each row's influence, gap and company, which are those of its bin."""
    influence, gap, company = np.zeros(len(bins)), np.zeros(len(bins)), np.zeros(len(bins), np.int64)
    for row in range(len(bins)):
        if bins[row] >= 0:
            influence[row], gap[row], company[row] = change[bins[row]], longest[bins[row]], beyond[bins[row]]
    return influence, gap, company


def tree_without(points: ArrayLike, result: Outliagnostics, row: int, *, norm: float = 2.0) -> tuple[Ints, Floats]:
    """Return the edges and lengths of the tree that scored a row's influence. A bin with other members stays."""
    given = np.asarray(points, dtype=np.float64).reshape(len(result.bins), -1)
    complete = np.flatnonzero(result.bins >= 0)
    if result.bins[row] < 0 or (result.bins == result.bins[row]).sum() > 1 or result.n_bins < 2:
        return result.edges, result.lengths
    kept = np.delete(np.arange(result.n_bins), result.bins[row])
    vertices = tree.scale_to_unit(given[complete])[np.searchsorted(complete, result.leaders[kept])]
    order, parent, length = tree.spanning_tree(vertices, float(norm))
    return kept[np.column_stack((parent[order[1:]], order[1:]))], length[order[1:]] / tree.TICKS
