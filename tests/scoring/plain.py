"""This module computes outliagnostics the slow and obvious way, for tests and benchmarks to compare against."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist


def scale(points):
    """Return the points with each column scaled to the range from 0 to 1."""
    span = np.ptp(points, axis=0)
    return (points - points.min(axis=0)) / np.where(span > 0, span, 1)


def distances(a, b, norm=2.0):
    return cdist(a, b, "minkowski", p=norm).round(10)


def elect(points, radius, norm):
    """Return the leaders: the rows that are at least `radius` from every earlier leader."""
    between = distances(points, points, norm)
    leaders = []
    for row in range(len(points)):
        if not (between[row, leaders] < max(round(radius, 10), 1e-10)).any():
            leaders.append(row)
    return leaders


def bins(points, norm=2.0):
    """Return leaders and each row's bin, or None where the published rule does not settle."""
    leaders, grid = elect(points, 0, norm), 20
    if len(leaders) >= 50:
        for _ in range(4):
            leaders = elect(points, 0.5 / grid, norm)
            if 50 <= len(leaders) <= 250:
                break
            grid = grid / 2 if len(leaders) > 250 else grid + 5
        else:
            return None
    return leaders, distances(points, points[leaders], norm).argmin(axis=1)


def edges(matrix):
    """Return the lengths of the edges in the minimum spanning tree of a distance matrix."""
    return minimum_spanning_tree(matrix).data


def rebuild(vertices, members, fence, norm=2.0):
    """Return the score and each bin's influence, building a new tree for every removal."""
    matrix = distances(vertices, vertices, norm)
    lengths = edges(matrix)
    if len(lengths) == 0:
        return 0.0, np.zeros(len(vertices))
    low, high = np.quantile(lengths, [0.25, 0.75], method="averaged_inverted_cdf")
    bound = high + fence * (high - low) + 0.51e-10

    def score(lengths):
        return lengths[lengths > bound].sum() / lengths.sum() if len(lengths) else 0.0

    whole = score(lengths)
    influence = np.zeros(len(vertices))
    for vertex in np.flatnonzero(members == 1):
        rest = np.delete(np.arange(len(vertices)), vertex)
        influence[vertex] = score(edges(matrix[np.ix_(rest, rest)])) - whole
    return whole, influence
