"""This module computes the Delaunay triangulation and alpha shape of a few hundred points, for scagnostics.

Qhull takes about a millisecond for a plot, and a step has up to hundreds of plots. Coordinates here are
whole numbers under 2**14, so the predicates are exact and lattices need no special care.

Half-edge 3t + k of triangle t runs from `corners[3t + k]` to the next corner, anticlockwise.
"""

import numpy as np

from oddwatch_scoring.arrays import Floats, Ints, kernel


@kernel
def _following(edge: int) -> int:
    return edge - 2 if edge % 3 == 2 else edge + 1


@kernel
def _turn(points: Floats, a: int, b: int, c: int) -> float:
    """Return twice the triangle's signed area, which is positive where a, b, c run anticlockwise."""
    across = (points[b, 0] - points[a, 0]) * (points[c, 1] - points[a, 1])
    return float(across - (points[b, 1] - points[a, 1]) * (points[c, 0] - points[a, 0]))


@kernel
def _in_circle(points: Floats, a: int, b: int, c: int, d: int) -> bool:
    ax, ay = int(points[a, 0] - points[d, 0]), int(points[a, 1] - points[d, 1])
    bx, by = int(points[b, 0] - points[d, 0]), int(points[b, 1] - points[d, 1])
    cx, cy = int(points[c, 0] - points[d, 0]), int(points[c, 1] - points[d, 1])
    lifted = (ax * ax + ay * ay) * (bx * cy - by * cx) + (bx * bx + by * by) * (cx * ay - cy * ax)
    return lifted + (cx * cx + cy * cy) * (ax * by - ay * bx) > 0


@kernel
def triangulate(points: Floats) -> tuple[Ints, Ints]:
    """Return each half-edge's start, and its twin or -1. `points` must be distinct, and sorted by x and then y.

    Each point lies outside the hull so far. It is joined to the hull edges that it sees, and edges are
    then flipped until every circle is empty.
    """
    count = len(points)
    corners, twin = np.empty(6 * count, np.int64), np.full(6 * count, -1, np.int64)
    # The hull is a lower and an upper chain from left to right. `inside[side, v]` is the half-edge inside
    # that chain's edge to v from the left, or -1 while the points lie on one line.
    chains, sizes = np.zeros((2, count), np.int64), np.ones(2, np.int64)
    inside = np.full((2, count), -1, np.int64)
    stack = np.empty(6 * count, np.int64)
    used = 0
    for point in range(1, count):
        first = used
        for side in range(2):
            while sizes[side] > 1:
                left, right = chains[side, sizes[side] - 2], chains[side, sizes[side] - 1]
                if _turn(points, left, right, point) * (1 - 2 * side) >= 0:
                    break
                # The new triangle's first half-edge covers the hull edge; of the other two, `near` meets
                # `right` and `far` becomes the hull.
                corners[used], corners[used + 1] = (left, right) if side else (right, left)
                corners[used + 2] = point
                near, far = (used + 1, used + 2) if side else (used + 2, used + 1)
                for edge, end in ((used, right), (near, point)):
                    twin[edge] = inside[side, end]
                    if twin[edge] >= 0:
                        twin[twin[edge]] = edge
                    else:
                        inside[1 - side, end] = edge
                inside[side, point] = far
                sizes[side] -= 1
                used += 3
            chains[side, sizes[side]] = point
            sizes[side] += 1

        waiting = 0
        for edge in range(first, used, 3):
            stack[waiting] = edge
            waiting += 1
        while waiting:
            waiting -= 1
            edge = stack[waiting]
            other = twin[edge]
            if other < 0:
                continue
            edge_back, other_on = _following(_following(edge)), _following(other)
            other_back = _following(other_on)
            apex, opposite = corners[edge_back], corners[other_back]
            if not _in_circle(points, corners[edge], corners[other], apex, opposite):
                continue
            corners[edge], corners[other] = opposite, apex
            for moved, was in ((edge, other_back), (other, edge_back)):
                twin[moved] = twin[was]
                if twin[moved] >= 0:
                    twin[twin[moved]] = moved
                else:
                    start, end = corners[moved], corners[_following(moved)]
                    inside[int(start > end), max(start, end)] = moved
            twin[edge_back], twin[other_back] = other_back, edge_back
            stack[waiting], stack[waiting + 1] = edge, other_on
            waiting += 2
    return corners[:used], twin[:used]


@kernel
def alpha_shape(points: Floats, alpha: float) -> tuple[float, float, float]:
    """Return the alpha shape's area and perimeter, and the convex hull's area.

    Triangles are eroded: one goes if it has an edge over 2 alpha, or a boundary edge that no empty
    disc of radius alpha touches. Only the two corners that face an edge can lie in such a disc first.
    """
    corners, twin = triangulate(points)
    kept = np.ones(len(corners) // 3, np.bool_)
    eroded = True
    area = perimeter = 0.0
    while eroded:
        eroded, perimeter = False, 0.0
        for edge in range(len(corners)):
            if not kept[edge // 3]:
                continue
            a, b = corners[edge], corners[_following(edge)]
            dx, dy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
            squared = dx * dx + dy * dy
            holds = squared <= 4 * alpha * alpha
            if holds and (twin[edge] < 0 or not kept[twin[edge] // 3]):
                perimeter += np.sqrt(squared)
                holds, reach = False, np.sqrt(alpha * alpha / squared - 0.25)
                for sign in (-1.0, 1.0):
                    x, y = points[a, 0] + dx / 2 - sign * reach * dy, points[a, 1] + dy / 2 + sign * reach * dx
                    empty = True
                    for facing in (edge, twin[edge]):
                        if facing >= 0:
                            c = corners[_following(_following(facing))]
                            empty &= (points[c, 0] - x) ** 2 + (points[c, 1] - y) ** 2 >= (0.999 * alpha) ** 2
                    holds |= empty
            if not holds:
                kept[edge // 3], eroded = False, True
    hull = 0.0
    for triangle in range(len(kept)):
        size = _turn(points, corners[3 * triangle], corners[3 * triangle + 1], corners[3 * triangle + 2]) / 2
        hull += size
        if kept[triangle]:
            area += size
    return area, perimeter, hull
