"""This module computes scagnostics, nine measures of a scatterplot's shape, as R's scagnostics 0.2-6 does."""

import numpy as np
from numpy.typing import ArrayLike

from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel
from oddwatch_scoring.delaunay import alpha_shape
from oddwatch_scoring.tree import MAX_BINS, TICKS, spanning_tree

MEASURES = ("outlying", "skewed", "clumpy", "sparse", "striated", "convex", "skinny", "stringy", "monotonic")

# These are the constants of Wilkinson's scagnostics, as in the R package.
_FIRST_GRID = 40
"""Binning starts with this many hexagons across."""
_FENCE_IQRS = 1.5
"""An edge that is this many interquartile ranges above the upper quartile is peeled off as outlying."""
_STRAIGHT_COSINE = 0.7
"""Two edges at a vertex form a straight line if their cosine is below the negative of this."""
_MAX_ALPHA_FRACTION = 0.1
"""The alpha shape's radius is at most this fraction of the plot's side."""

_SIDE = 8000
"""Bins stand on whole coordinates from 0 to this, plus their jitter."""
_JITTER = np.random.default_rng(0).integers(-8, 9, (MAX_BINS, 2)).astype(np.float64)
"""Whole-number sensors put bins on a lattice, where ties would choose the tree. Every plot gets this jitter."""


def scagnostics(x: ArrayLike, y: ArrayLike) -> dict[str, float]:
    """Measure the scatterplot of two equally long arrays. Each measure is from 0 to 1.

    `outlying` here is the length of the peeled edges, which is not the score of `outliagnostics`.
    Incomplete pairs are left out. With a constant axis or under three bins, every measure is 0.

    Cost: O(n) for the hexagon bins, of which there are at most 250, and O(bins²) for each round of peeling.
    Blind spots: detail finer than a bin, and any shape that one far point squeezes into a corner.

    >>> x = np.linspace(0, 1, 200)
    >>> measures = scagnostics(x, x**2)
    >>> measures["monotonic"] > 0.99, measures["stringy"] > 0.9, measures["convex"] < 0.1
    (True, True, True)
    """
    across, up = np.ascontiguousarray(x, dtype=np.float64), np.ascontiguousarray(y, dtype=np.float64)
    if across.ndim != 1 or across.shape != up.shape:
        raise ValueError(f"x and y must be equally long and flat, not {across.shape} and {up.shape}")
    return dict(zip(MEASURES, _measure(*hexagon_bins(across, up), _JITTER).tolist(), strict=True))


@kernel
def hexagon_bins(x: Floats, y: Floats) -> tuple[Floats, Ints]:
    """Return the mean point of each hexagon bin, in the plot scaled to 0..1, and the bin's count."""
    low_x, high_x, low_y, high_y = np.inf, -np.inf, np.inf, -np.inf
    for i in range(len(x)):
        if np.isfinite(x[i]) and np.isfinite(y[i]):
            low_x, high_x, low_y, high_y = min(low_x, x[i]), max(high_x, x[i]), min(low_y, y[i]), max(high_y, y[i])
    means, counts = np.zeros((MAX_BINS + 1, 2)), np.zeros(MAX_BINS + 1, np.int64)
    used, grid = 0, _FIRST_GRID
    span_x, span_y = high_x / 2 - low_x / 2, high_y / 2 - low_y / 2
    while span_x > 0 and span_y > 0:
        bin_of = np.full(2 * grid * (grid + 1), -1, np.int64)
        used = 0
        for i in range(len(x)):
            if not (np.isfinite(x[i]) and np.isfinite(y[i])):
                continue
            u, v = (x[i] / 2 - low_x / 2) / span_x, (y[i] / 2 - low_y / 2) / span_y
            # Hexagons' centres form two rectangular lattices, one offset by half a cell.
            across, up = u * (grid - 1), v * (grid - 1) / np.sqrt(3.0)
            column, row = int(across + 0.5), int(up + 0.5)
            on = (across - column) ** 2 + 3 * (up - row) ** 2
            off = (across - int(across) - 0.5) ** 2 + 3 * (up - int(up) - 0.5) ** 2
            cell = 2 * grid * row + column if on <= off else 2 * grid * int(up) + grid + int(across)
            if bin_of[cell] < 0:
                if used == MAX_BINS:
                    used += 1
                    break
                bin_of[cell] = used
                means[used, 0] = means[used, 1] = counts[used] = 0
                used += 1
            index = bin_of[cell]
            means[index, 0] += u
            means[index, 1] += v
            counts[index] += 1
        if used <= MAX_BINS:
            break
        grid = 2 * grid // 3
    for index in range(used):
        means[index, 0] /= counts[index]
        means[index, 1] /= counts[index]
    return means[:used], counts[:used]


@kernel
def _ranking(keys: Ints) -> Ints:
    """Return a stable argsort, made by counting, which at this size is as quick as any and far quicker to compile."""
    order = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        place = 0
        for j in range(np.uint64(len(keys))):
            place += (keys[j] < keys[i]) | ((keys[j] == keys[i]) & (np.int64(j) < i))
        order[place] = i
    return order


@kernel
def _measure(means: Floats, all_counts: Ints, jitter: Floats) -> Floats:
    """Return the nine measures of the bins, in the order of `MEASURES`."""
    result = np.zeros(len(MEASURES))
    total = len(means)
    if total < 3:
        return result
    # The bins are ordered by place before and after the jitter, so that the order of the rows changes nothing.
    keys = np.empty(total, np.int64)
    for i in range(total):
        keys[i] = int(means[i, 0] * _SIDE + 0.5) * 4 * _SIDE + int(means[i, 1] * _SIDE + 0.5)
    cells, plain = keys.copy(), _ranking(keys)
    for place in range(total):
        keys[plain[place]] += int(jitter[place, 0] + 64) * 4 * _SIDE + int(jitter[place, 1] + 64)
    points, counts, source = np.empty((total, 2)), np.zeros(total, np.int64), np.empty(total, np.int64)
    size = 0
    for i in _ranking(keys):
        if size == 0 or keys[i] != keys[source[size - 1]]:
            points[size, 0], points[size, 1], source[size] = keys[i] // (4 * _SIDE), keys[i] % (4 * _SIDE), i
            size += 1
        counts[size - 1] += all_counts[i]

    everyone = counts.sum()
    # This is the published correction for the bias of binning, which depends on the number of points.
    correction = 0.7 + 0.3 / (1 + (everyone / 500) ** 2)
    first_length, alpha = 0, 0.0
    while True:
        _, parent, length = spanning_tree(points[:size], 2.0)
        by_length = _ranking(length)[1:]  # The root has no edge.
        edges = size - 1
        if first_length == 0:
            first_length = max(length.sum(), 1)
            q10, q50, q90 = (
                length[by_length[edges // 10]],
                length[by_length[edges // 2]],
                length[by_length[9 * edges // 10]],
            )
            result[1] = 1 - correction * (1 - ((q90 - q50) / (q90 - q10) if q90 > q10 else 0.0))
            result[3] = correction * min(q90 / TICKS / _SIDE, 1.0)
            alpha = min(q90 / TICKS, _MAX_ALPHA_FRACTION * _SIDE)
        q25, q75 = length[by_length[edges // 2 // 2]], length[by_length[edges // 2 + edges // 2 // 2]]
        stays = np.zeros(size, np.bool_)
        for vertex in by_length:
            if length[vertex] < q75 + _FENCE_IQRS * (q75 - q25):
                stays[vertex] = stays[parent[vertex]] = True
        left = 0
        for vertex in range(size):
            left += stays[vertex]
        if left == size or left < 3:
            break
        for vertex in by_length:
            if not (stays[vertex] and stays[parent[vertex]]):
                result[0] += length[vertex] / first_length
        left = 0
        for vertex in range(size):
            if stays[vertex]:
                points[left, 0], points[left, 1] = points[vertex, 0], points[vertex, 1]
                counts[left], source[left] = counts[vertex], source[vertex]
                left += 1
        size = left

    result[2] = 2 * _largest_runt(parent, length, by_length, counts) / counts[:size].sum()
    result[4], result[7] = _striated_and_stringy(points, parent)
    area, perimeter, hull = alpha_shape(points[:size], alpha)
    result[5] = correction * area / hull if hull else 0.0
    result[6] = 1 - np.sqrt(4 * np.pi * area) / perimeter if perimeter else 1.0
    unpeeled = np.zeros(total, np.bool_)
    for vertex in range(size):
        unpeeled[source[vertex]] = True
    result[8] = _squared_spearman(cells, all_counts, unpeeled)
    for index in range(len(result)):
        result[index] = min(max(result[index], 0.0), 1.0)
    return result


@kernel
def _largest_runt(parent: Ints, length: Ints, by_length: Ints, counts: Ints) -> float:
    """Return the largest weighted runt, from which `clumpy` follows.

    The edges are joined from the shortest up, so that each meets the two clusters that shorter ones have made.
    """
    piece, weight, longest = np.arange(len(parent)), counts.copy(), np.zeros(len(parent), np.int64)
    largest = 0.0
    for vertex in by_length:
        a, b = vertex, parent[vertex]
        while piece[a] != a:
            a = piece[a]
        while piece[b] != b:
            b = piece[b]
        runt, other = (a, b) if weight[a] < weight[b] else (b, a)
        if longest[runt] > 0:
            largest = max(largest, weight[runt] * (1 - longest[runt] / length[vertex]))
        piece[runt], longest[other] = other, length[vertex]
        weight[other] += weight[runt]
    return largest


@kernel
def _striated_and_stringy(points: Floats, parent: Ints) -> tuple[float, float]:
    size = len(parent)
    degree, heading = np.zeros(size, np.int64), np.zeros((size, 2))
    for vertex in range(size):
        other = parent[vertex]
        if other >= 0:
            distance = np.hypot(points[other, 0] - points[vertex, 0], points[other, 1] - points[vertex, 1])
            degree[vertex] += 1
            degree[other] += 1
            for axis in range(2):
                heading[vertex, axis] += (points[other, axis] - points[vertex, axis]) / distance
                heading[other, axis] -= (points[other, axis] - points[vertex, axis]) / distance
    straight = np.zeros(size, np.bool_)
    links = leaves = smooth = 0
    for vertex in range(size):
        # Two unit vectors at a cosine c sum to a squared length of 2 + 2c.
        straight[vertex] = (degree[vertex] == 2) & (
            heading[vertex, 0] ** 2 + heading[vertex, 1] ** 2 < 2 - 2 * _STRAIGHT_COSINE
        )
        links += degree[vertex] == 2
        leaves += degree[vertex] == 1
    for vertex in range(size):
        smooth += (parent[vertex] >= 0) & straight[vertex] & straight[parent[vertex]]
    return smooth / (size - 1), (links / max(size - leaves, 1)) ** 3


@kernel
def _squared_spearman(cells: Ints, counts: Ints, unpeeled: Mask) -> float:
    """Return the squared rank correlation of the unpeeled bins, weighted by count. Ranks are among all bins."""
    xs, ys = cells // (4 * _SIDE), cells % (4 * _SIDE)
    weight = sum_x = sum_y = sum_xx = sum_yy = sum_xy = 0
    for i in range(len(cells)):
        if unpeeled[i]:
            x = y = 0
            for j in range(np.uint64(len(cells))):
                x += (xs[j] < xs[i]) + (xs[j] <= xs[i])
                y += (ys[j] < ys[i]) + (ys[j] <= ys[i])
            weight, sum_x, sum_y = weight + counts[i], sum_x + counts[i] * x, sum_y + counts[i] * y
            sum_xx, sum_yy, sum_xy = sum_xx + counts[i] * x * x, sum_yy + counts[i] * y * y, sum_xy + counts[i] * x * y
    spread = (sum_xx - sum_x / weight * sum_x) * (sum_yy - sum_y / weight * sum_y)
    return (sum_xy - sum_x / weight * sum_y) ** 2 / spread if spread > 1e-6 else 0.0
