"""This module finds the nodes that share fans or power supplies, from readings that move together and stay equal.

It needs no names or labels. The fan model uses the result to see the heat of a whole chassis, and the alerts use it to
put the nodes of one chassis in one incident.
"""

import numpy as np

from oddwatch.fleet.expectations.comparison import logarithm
from oddwatch.model.clock import SLOW_INTERVAL_S, Periodic
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, filled, regrid, row_mean

# These values are judgements, checked on the Quanah, Nocona and Melbourne recordings, whose chassis hold four nodes.
_WINDOW_SAMPLES, _MIN_SAMPLES = 24, 6
"""Nodes are compared over so many samples, which are five minutes or one step apart."""
_SEARCH_INTERVAL_S = 30 * MINUTE_S
_MIN_MOTION = 0.02
"""Equal readings mean nothing unless they have moved, on average by this fraction. Idle nodes all read alike."""
_EQUAL_FRACTION, _EQUAL_MOTION_FRACTION = 0.015, 0.25
"""Two nodes read alike if they differ by less than the first fraction of the reading and the second of its motion."""
_APART_FRACTION = 0.04
_APART_POINTS = 4
"""A pair gains a point from each search that finds it equal, and loses so many if it differs by that fraction."""
_MIN_POINTS, _MAX_POINTS = 2, 48
"""A pair counts from the first number of points. The second makes a fault take hours to part a chassis."""
_MAX_SET_NODES = 12
"""More nodes than this that read alike are running one job, and share no part."""
_SEARCH_REACH = 32
"""A node is compared with so many of the nodes whose mean readings come next, which keeps the search linear."""


def node_fan_columns(sensors: list[Sensor]) -> list[int]:
    """Return the columns of the fans that cool a whole node."""
    return [c for c, sensor in enumerate(sensors) if sensor.role == "fan" and sensor.part.family not in ("gpu", "psu")]


def supply_columns(sensors: list[Sensor]) -> list[int]:
    """Return the columns of the power supplies' fans and meters."""
    return [c for c, sensor in enumerate(sensors) if sensor.role in ("fan", "power") and sensor.part.family == "psu"]


@stored("shared_parts", "window pairs points sets samples searches")
class SharedParts:
    """`SharedParts` sorts nodes into sets that report the very same part, for one kind of part."""

    def __init__(self) -> None:
        self.window = np.empty((0, _WINDOW_SAMPLES), np.float32)
        """This holds each node's latest samples, as the mean logarithm of the part's readings."""
        self.sets = np.empty(0, np.int64)
        """Nodes with the same number share the part. A node that shares it with no other has -1."""
        self.pairs, self.points = np.empty((2, 0), np.int64), np.empty(0, np.int64)
        """These are the rows of the pairs that have read alike, and how well each pair is confirmed."""
        self.samples, self.searches = Periodic(SLOW_INTERVAL_S), Periodic(_SEARCH_INTERVAL_S)

    def realign(self, rows: Ints) -> None:
        new_rows = np.full(len(self.sets), -1)
        if len(self.sets):
            new_rows[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        pairs = np.sort(new_rows[self.pairs], axis=0)
        self.pairs, self.points = pairs[:, pairs[0] >= 0], self.points[pairs[0] >= 0]
        self.window, self.sets = regrid(self.window, np.nan, rows), regrid(self.sets, -1, rows)

    def update(self, observed_seconds: float, values: Floats, columns: list[int]) -> None:
        """Take a sample and search for sets, if either is due. `columns` are the part's columns in `values`."""
        if not columns or self.samples.due(observed_seconds) is None:
            return
        self.window[:, :-1] = self.window[:, 1:]
        self.window[:, -1] = row_mean(logarithm(values[:, columns]))
        if self.searches.due(observed_seconds) is not None:
            self._search(self.window.astype(np.float64))

    def _search(self, window: Floats) -> None:
        count, equal = len(window), _equal_pairs(window)
        apart = _distance(*window[self.pairs]) > _APART_FRACTION
        first, second = np.concatenate((self.pairs, equal), axis=1)
        codes, which = np.unique(first * count + second, return_inverse=True)
        points = np.bincount(which, np.append(self.points - _APART_POINTS * apart, np.ones(equal.shape[1])))
        self.pairs = np.array(np.divmod(codes[points > 0], count))
        self.points = np.minimum(points[points > 0], _MAX_POINTS).astype(np.int64)
        sets = _components(count, *self.pairs[:, self.points >= _MIN_POINTS])
        sizes = np.bincount(sets)[sets]
        self.sets = np.where((sizes > 1) & (sizes <= _MAX_SET_NODES), sets, -1)


def _components(count: int, first: Ints, second: Ints) -> Ints:
    """Return, for each of `count` rows, the lowest row that these pairs of rows connect it to."""
    lowest = np.arange(count)
    while (lowest[first] != lowest[second]).any():
        np.minimum.at(lowest, first, lowest[second])
        np.minimum.at(lowest, second, lowest[first])
        lowest = lowest[lowest]
    return lowest


def _distance(first: Floats, second: Floats) -> Floats:
    """Return the mean difference between each pair of rows."""
    return row_mean(np.abs(first - second))


def _equal_pairs(window: Floats) -> Ints:
    """Return the pairs of nodes whose samples have moved and are equal, as columns with the lower row first."""
    level = row_mean(window)
    motion = filled(_distance(window, level[:, None]))
    rows = np.flatnonzero((motion >= _MIN_MOTION) & ((~np.isnan(window)).sum(axis=1) >= _MIN_SAMPLES))
    rows = rows[np.argsort(level[rows], kind="stable")]
    samples, bound = window[rows], np.minimum(_EQUAL_FRACTION, _EQUAL_MOTION_FRACTION * motion[rows])
    pairs = [np.empty((2, 0), np.int64)]
    for reach in range(1, min(_SEARCH_REACH + 1, len(rows))):
        equal = _distance(samples[:-reach], samples[reach:]) <= np.minimum(bound[:-reach], bound[reach:])
        pairs.append(np.array([rows[:-reach][equal], rows[reach:][equal]]))
    found = np.sort(np.concatenate(pairs, axis=1), axis=0)
    is_in_crowd = np.bincount(found.ravel(), minlength=len(window)) >= _MAX_SET_NODES
    return found[:, ~is_in_crowd[found].any(axis=0)]
