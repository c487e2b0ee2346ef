"""This module has the kernels of Outliagnostics: leader bins, their spanning tree, and its length without each bin.

Points are stored an axis a row, so that the inner loops run over adjacent memory and compile to
vector instructions. Distances stay raised to the norm's power until a length is needed. They are never
negative, so their bits order like integers, and an integer minimum vectorises where a float's does not.

The kernels share one file because numba's disk cache does not notice a change in a callee's file.
A constant that one kernel passes to another is a NumPy integer, since for a Python one the callee is compiled again.
"""

from typing import cast

import numpy as np

from oddwatch_scoring.arrays import Floats, Ints, kernel

MIN_BINS = 50
MAX_BINS = 250
"""The Outliagnostics paper asks for a number of leader bins in this range."""
TICKS = 1e10
"""Lengths are whole ticks (ten decimals), so that equal lengths compare equal and sums are exact."""

_FIRST_GRID = 20.0
"""The search for a radius starts with this many bin diameters across the plot."""
_RULE_ROUNDS = 200
_BISECTION_ROUNDS = 60
"""These bound the rounds of the published search, and of the bisection that follows if it fails."""
_BLOCK = 64
"""A point is compared with this many leaders at a time, so that the search can stop at a near one."""
_FAR = np.iinfo(np.int64).max
_START, _MOST = cast(int, np.int64(0)), cast(int, np.int64(MAX_BINS))


@kernel
def _measure(points: Floats, row: int, axes: Floats, start: int, count: int, norm: float, out: Floats) -> None:
    """Write the powered distances from one point to `count` columns of `axes` into `out`."""
    # Unsigned indices spare numba's check for negative ones, which would stop vectorisation.
    first, size = np.uint64(start), np.uint64(count)
    for j in range(size):
        out[j] = 0.0
    for axis in range(points.shape[1]):
        x = points[row, axis]
        if norm == 2.0:
            for j in range(size):
                gap = axes[axis, first + np.uint64(j)] - x
                out[j] += gap * gap
        elif norm == 1.0:
            for j in range(size):
                out[j] += abs(axes[axis, first + np.uint64(j)] - x)
        else:
            for j in range(size):
                out[j] += abs(axes[axis, first + np.uint64(j)] - x) ** norm


@kernel
def _least(bits: Ints, start: int, stop: int) -> int:
    least = _FAR
    for j in range(np.uint64(start), np.uint64(stop)):
        least = min(least, bits[j])
    return least


@kernel
def _ticks(powered: float, norm: float) -> int:
    length = np.sqrt(powered) if norm == 2.0 else powered ** (1.0 / norm)
    return int(np.rint(length * TICKS))


@kernel
def _elect(points: Floats, radius: float, norm: float, most: int, leaders: Ints, axes: Floats) -> int:
    """Choose leaders in row order and return their count, stopping as soon as it passes `most`."""
    reach = (max(np.rint(radius * TICKS) - 0.5, 0.5) / TICKS) ** norm
    distances = np.empty(_BLOCK)
    count = 0
    for row in range(len(points)):
        near = 0
        for start in range(0, count, _BLOCK):
            size = min(_BLOCK, count - start)
            _measure(points, row, axes, start, size, norm, distances)
            for j in range(np.uint64(size)):
                near += distances[j] < reach
            if near:
                break
        if not near:
            leaders[count] = row
            for axis in range(points.shape[1]):
                axes[axis, count] = points[row, axis]
            count += 1
            if count > most:
                break
    return count


@kernel
def _search(points: Floats, norm: float, leaders: Ints, axes: Floats) -> int:
    """Find a radius that gives 50 to 250 leaders, or a leader for each distinct point if there are fewer."""
    count = _elect(points, 0.0, norm, MIN_BINS - 1, leaders, axes)
    if count < MIN_BINS:
        return count
    grid = _FIRST_GRID
    coarse, fine = 0.0, 0.0
    turns = 0
    for _ in range(_RULE_ROUNDS):
        count = _elect(points, 0.5 / grid, norm, _MOST, leaders, axes)
        if count > MAX_BINS:
            turns += coarse > 0.0
            fine = grid if fine == 0.0 else min(fine, grid)
            grid /= 2
        elif count < MIN_BINS:
            coarse = max(coarse, grid)
            grid += 5
        else:
            return count
        if turns > 2:
            break
    # The published rule is cycling or crawling. Bisect between the grids known to be too coarse and fine.
    if fine == 0.0:
        fine = TICKS
    for _ in range(_BISECTION_ROUNDS):
        grid = np.sqrt(coarse * fine) if coarse else fine / 16
        count = _elect(points, 0.5 / grid, norm, _MOST, leaders, axes)
        if count > MAX_BINS:
            fine = grid
        elif count < MIN_BINS:
            coarse = grid
        else:
            return count
    # The count jumps over the whole range, as on a lattice: too few bins is the bounded choice.
    return _elect(points, 0.5 / coarse, norm, _MOST, leaders, axes)


@kernel
def scale_to_unit(points: Floats) -> Floats:
    """Scale each column to 0..1. A constant column becomes 0."""
    scaled = np.zeros(points.shape)
    for axis in range(points.shape[1]):
        low, high = np.inf, -np.inf
        for row in range(len(points)):
            low, high = min(low, points[row, axis]), max(high, points[row, axis])
        if high > low:
            # Halving is exact, and keeps the span of very large values finite.
            for row in range(len(points)):
                scaled[row, axis] = (points[row, axis] / 2 - low / 2) / (high / 2 - low / 2)
    return scaled


@kernel
def leader_bins(points: Floats, norm: float) -> tuple[Ints, Ints]:
    """Return the row of each leader, and the bin of each row. A tie goes to the earlier leader."""
    leaders = np.empty(MAX_BINS + 1, np.int64)
    axes = np.empty((points.shape[1], MAX_BINS + 1))
    count = _search(points, norm, leaders, axes)
    bins = np.full(len(points), -1, np.int64)
    for index in range(count):
        bins[leaders[index]] = index
    distances = np.empty(count)
    bits = distances.view(np.int64)
    for row in range(len(points)):
        if bins[row] >= 0:
            continue
        _measure(points, row, axes, _START, count, norm, distances)
        nearest = np.int64(_least(bits, _START, count)).view(np.float64)
        length = (_ticks(nearest, norm) + 0.5) / TICKS
        tied = max(nearest, length * length if norm == 2.0 else length**norm)
        first = count
        for j in range(np.uint64(count)):
            first = min(first, int(np.int64(j)) if distances[j] <= tied else count)
        bins[row] = first
    return leaders[:count].copy(), bins


@kernel
def spanning_tree(points: Floats, norm: float) -> tuple[Ints, Ints, Ints]:
    """Run Prim's algorithm. Return the vertices in the order joined, and each one's parent and edge in ticks."""
    count = len(points)
    order = np.empty(count, np.int64)
    parent = np.full(count, -1, np.int64)
    length = np.zeros(count, np.int64)
    # The vertices still outside the tree are kept packed at the front of these arrays.
    outside = np.arange(count)
    axes = points.T.copy()
    best = np.full(count, np.inf)
    source = np.full(count, -1, np.int64)
    distances = np.empty(count)
    bits = best.view(np.int64)
    place = 0
    for joined in range(count):
        vertex = outside[place]
        order[joined] = vertex
        if joined:
            parent[vertex], length[vertex] = source[place], _ticks(best[place], norm)
        left = count - joined - 1
        outside[place], best[place], source[place] = outside[left], best[left], source[left]
        for axis in range(len(axes)):
            axes[axis, place] = axes[axis, left]
        _measure(points, vertex, axes, _START, left, norm, distances)
        for j in range(np.uint64(left)):
            closer = distances[j] < best[j]
            source[j] = vertex if closer else source[j]
            best[j] = distances[j] if closer else best[j]
        least = _least(bits, _START, left)
        place = left
        for j in range(np.uint64(left)):
            place = min(place, int(np.int64(j)) if bits[j] == least else left)
    return order, parent, length


@kernel
def _preorder(order: Ints, parent: Ints) -> tuple[Ints, Ints]:
    """Number the vertices depth first. Return the vertex at each position, and where its subtree ends."""
    count = len(order)
    size = np.ones(count, np.int64)
    for index in range(count - 1, 0, -1):
        size[parent[order[index]]] += size[order[index]]
    vertex_at, end = np.empty(count, np.int64), np.empty(count, np.int64)
    free = np.empty(count, np.int64)
    for vertex in order:
        position = 0
        if parent[vertex] >= 0:
            position = free[parent[vertex]]
            free[parent[vertex]] += size[vertex]
        free[vertex] = position + 1
        vertex_at[position], end[position] = vertex, position + size[vertex]
    return vertex_at, end


@kernel
def _rejoin(reach: Ints, end: Ints, at: int, pieces: Ints, norm: float, bound: int) -> tuple[int, int]:
    """Join the subtrees `pieces` and the rest of the tree without `at`. Return (length, length over bound)."""
    count = len(pieces)
    best = np.full(count, _FAR, np.int64)
    if at > 0:
        for index in range(count):
            row = reach[pieces[index]]
            best[index] = min(_least(row, _START, at), _least(row, end[at], len(end)))
    total = excess = 0
    for left in range(count - 1, -1, -1):
        nearest = np.argmin(best[: left + 1])
        piece = pieces[nearest]
        if best[nearest] != _FAR:
            link = _ticks(np.int64(best[nearest]).view(np.float64), norm)
            total += link
            excess += link if link > bound else 0
        pieces[nearest], best[nearest] = pieces[left], best[left]
        for index in range(left):
            best[index] = min(best[index], _least(reach[piece], pieces[index], end[pieces[index]]))
    return total, excess


@kernel
def leave_one_out(
    points: Floats, order: Ints, parent: Ints, length: Ints, members: Ints, norm: float, bound: int
) -> tuple[float, Floats]:
    """Return the outlying score, and its change when each bin of one member is taken out.

    Taking out a vertex keeps every other edge, so only its pieces need joining. In depth-first order
    each piece is one run of positions, and `reach[p]` holds the least distance from p's subtree to
    every vertex. The cheapest link between two pieces is then the minimum of one slice, and all
    removals together cost O(bins²), as one tree does.
    """
    count = len(points)
    influence = np.zeros(count)
    over, total, excess = np.empty(count, np.int64), 0, 0
    for vertex in range(count):
        over[vertex] = length[vertex] if length[vertex] > bound else 0
        total, excess = total + length[vertex], excess + over[vertex]
    if total == 0:
        return 0.0, influence
    score = excess / total
    vertex_at, end = _preorder(order, parent)
    axes = np.empty((points.shape[1], count))
    for axis in range(len(axes)):
        for at in range(count):
            axes[axis, at] = points[vertex_at[at], axis]
    distances = np.empty((count, count))
    reach = distances.view(np.int64)
    pieces = np.empty(count, np.int64)
    for at in range(count - 1, -1, -1):
        vertex = vertex_at[at]
        _measure(points, vertex, axes, _START, count, norm, distances[at])
        new_total, new_excess = total - length[vertex], excess - over[vertex]
        children = 0
        child = at + 1
        while child < end[at]:
            for j in range(np.uint64(count)):
                reach[at, j] = min(reach[at, j], reach[child, j])
            new_total -= length[vertex_at[child]]
            new_excess -= over[vertex_at[child]]
            pieces[children] = child
            children += 1
            child = end[child]
        if members[vertex] == 1:
            links, long_links = _rejoin(reach, end, at, pieces[:children], norm, bound)
            new_total += links
            influence[vertex] = ((new_excess + long_links) / new_total if new_total else 0.0) - score
    return score, influence


@kernel
def bottlenecks(order: Ints, parent: Ints, length: Ints, members: Ints) -> tuple[Ints, Ints]:
    """Return the longest edge between each bin and the tree's middle, and the points beyond that edge."""
    count = len(order)
    beyond = members.copy()
    for index in range(count - 1, 0, -1):
        beyond[parent[order[index]]] += beyond[order[index]]
    everyone = beyond[order[0]]
    gap, company = np.zeros(count, np.int64), np.full(count, everyone)
    # Subtrees that hold most points form a path from the root, which ends at the middle.
    for index in range(count - 1, 0, -1):
        vertex = order[index]
        if 2 * beyond[vertex] > everyone:
            gap[parent[vertex]], company[parent[vertex]] = gap[vertex], company[vertex]
            if length[vertex] > gap[vertex]:
                gap[parent[vertex]], company[parent[vertex]] = length[vertex], everyone - beyond[vertex]
    for vertex in order[1:]:
        if 2 * beyond[vertex] <= everyone:
            gap[vertex], company[vertex] = gap[parent[vertex]], company[parent[vertex]]
            if length[vertex] > gap[vertex]:
                gap[vertex], company[vertex] = length[vertex], beyond[vertex]
    return gap, company


def fence_bound(length: Ints, fence: float) -> int:
    """Return q75 + fence * (q75 - q25) of the edges, with NumPy's `averaged_inverted_cdf` quantiles."""
    edges = np.sort(length)[1:]  # The root has no edge, and its zero sorts first.
    count = len(edges)
    if count == 0:
        return 0
    low = (edges.item((count - 1) // 4) + edges.item(count // 4)) / 2
    high = (edges.item((3 * count - 1) // 4) + edges.item(3 * count // 4)) / 2
    return int(min(high + fence * (high - low) + 0.5, 2.0**62))
