"""This module learns how far the healthy nodes of one peer group wander from what a model expects of them.

`DeviationRule` sets its margins beyond that. Each node has one vote, which is the largest deviation that it has lately
kept up for a quarter of an hour, and the margin comes from quantiles of the votes. A few ill nodes therefore cannot
widen it, however large their deviations are and however slowly those have grown.
"""

import msgspec
import numpy as np

from oddwatch.model.clock import Wait
from oddwatch.model.name_index import NameIndex
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid
from oddwatch_scoring.response import MIN_PEERS

# The values in this module are tuned.
_WINDOW = Wait(15 * MINUTE_S, 3)
"""A deviation counts at the least size that it had in one such window."""
_MEMORY = Wait(2 * DAY_S, 48)
"""A node's vote fades with this time constant."""
_ADAPTATION = Wait(HOUR_S, 6)
"""The wander follows the votes with this time constant, so a fault that strikes many nodes at once alerts first."""
_MATURING = Wait(6 * HOUR_S, 12)
"""The first votes are too low, since few jobs have been seen. The allowance for that fades with this time constant."""
_QUANTILES = np.array([0.5, 0.75, 0.9])
_MAX_DECILE_FACTOR = 4
"""The upper quantile is the ninth decile, but at most so many times the third quartile, since a fault that a tenth of
the nodes share would otherwise set it.
"""
_IGNORED_VOTES = 2
"""So many of the highest votes never count, even in a small group."""
_MIN_TAIL_FACTOR, _MAX_TAIL_FACTOR = 1.3, 3.0
"""The wander is as many times the upper quantile as that is times the median, as in a log-normal tail, within these
bounds. The long tails of real sites show in that ratio.
"""


@stored("wander", "votes size age")
class Wander(msgspec.Struct):
    """A `Wander` is what has been learned of one class of like targets, such as the CPUs' temperatures."""

    votes: Floats
    """These are indexed by node, test and side. Side 0 is above what is expected, and side 1 is below."""
    size: Floats
    """By test and side, healthy nodes deviate by up to about this much, in the model's unit."""
    age: Floats
    """By test, this is the time for which enough nodes have voted, in multiples of `_MATURING`."""


@stored("calibration", "targets means least window_seconds window_runs classes")
class Calibration:
    """`Calibration` follows one rule's deviations. Its tables of deviations are indexed by test, target and node."""

    def __init__(self) -> None:
        self.targets = NameIndex()
        self.means = np.empty((0, 0, 0), np.float32)
        """These are the fading means of the deviations, by node, target and test."""
        self.least = np.empty((0, 0, 0), np.float32)
        """These are the deviations nearest to zero in the present window, by node, target and test."""
        self.window_seconds, self.window_runs = 0.0, 0.0
        self.classes: dict[str, Wander] = {}

    def realign(self, rows: Ints) -> None:
        self.means, self.least = regrid(self.means, 0, rows), regrid(self.least, np.nan, rows)
        for wander in self.classes.values():
            wander.votes = regrid(wander.votes, np.nan, rows)

    def set_targets(self, names: list[str], tests: int, nodes: int) -> None:
        """Follow a change of the model's targets."""
        if self.means.shape[::2] != (nodes, tests):
            self.targets, self.means = NameIndex(), np.empty((nodes, 0, tests), np.float32)
            self.least = self.means.copy()
        if names != self.targets.names:
            rows, columns = np.arange(nodes), self.targets.reindex(names)
            self.means, self.least = regrid(self.means, 0, rows, columns), regrid(self.least, np.nan, rows, columns)

    def forget(self, rows: Mask) -> None:
        """Start these nodes' means again, since an operator has accepted their readings."""
        if len(rows) == len(self.means):
            self.means[rows] = 0

    def mean(self, test: int, deviations: Floats, fresh: Mask, rate: float) -> Floats:
        """Move one test's means towards the fresh deviations by the fraction `rate`, and return the means.

        A fresh deviation that is NaN has lost its reference, as when a baseline is learned anew, so its mean is reset.
        """
        means = self.means.T[test]
        means[:] = np.where(fresh, np.where(np.isnan(deviations), 0, means + rate * (deviations - means)), means)
        return np.array(means, np.float64)

    def learn(self, seconds: float, period: float, deviations: Floats, classes: list[str], alerting: Mask) -> None:
        """Learn from one run, in which NaN is no deviation. `classes` names each target's class.

        The targets are read every `period` seconds. The votes of the `alerting` nodes are struck out.
        """
        least = self.least.T
        nearer = np.clip(deviations, np.minimum(least, 0), np.maximum(least, 0))
        least[:] = np.where(np.isnan(least), deviations, np.where(np.isnan(deviations), least, nearer))
        self.window_seconds += seconds
        self.window_runs += seconds / period
        if not _WINDOW.is_over(self.window_seconds, round(self.window_runs)):
            return
        self.classes = {name: self.classes.get(name) or _blank(*least.shape[::2]) for name in classes}
        for name, wander in self.classes.items():
            own = least[:, [own == name for own in classes]]
            sides = np.stack((np.fmax.reduce(own, axis=1), -np.fmin.reduce(own, axis=1)), axis=-1).swapaxes(0, 1)
            wander.votes = np.fmax(wander.votes * np.exp(-self.window_seconds / _MEMORY.at(period)), sides.clip(0))
            wander.votes[alerting] = np.nan
            self._count_votes(wander, period)
        self.least[:] = np.nan
        self.window_seconds = self.window_runs = 0.0

    def wander(self, name: str, tests: int) -> tuple[Floats, Floats]:
        """Return a class's wander by test and side, and by test how unsure that still is, from 1 down to 0."""
        wander = self.classes.get(name) or _blank(tests, 0)
        return wander.size, np.exp(-wander.age)

    def _count_votes(self, wander: Wander, period: float) -> None:
        ranked = np.sort(wander.votes, axis=0)
        for test, count in enumerate((~np.isnan(ranked[..., 0])).sum(axis=0).tolist()):
            if count >= MIN_PEERS:
                places = np.minimum(_QUANTILES * (count - 1), count - 1 - _IGNORED_VOTES).astype(np.int64)
                median, quartile, decile = ranked[places, test]
                upper = np.minimum(decile, _MAX_DECILE_FACTOR * quartile)
                wander.age[test] += self.window_seconds / _MATURING.at(period)
                rate = self.window_seconds / min(_ADAPTATION.at(period), wander.age[test] * _MATURING.at(period))
                tail_factor = np.clip(upper / np.maximum(median, 1e-12), _MIN_TAIL_FACTOR, _MAX_TAIL_FACTOR)
                wander.size[test] += min(rate, 1) * (tail_factor * upper - wander.size[test])


def _blank(tests: int, nodes: int) -> Wander:
    return Wander(np.full((nodes, tests, 2), np.nan), np.zeros((tests, 2)), np.zeros(tests))
