"""This module keeps the scagnostics of every pair of a group's sensors, and renews a few pairs at a time."""

from itertools import combinations

import msgspec

from oddwatch.fleet.detectors.base import Pair
from oddwatch.model.stored import stored
from oddwatch_scoring import scagnostics
from oddwatch_scoring.arrays import Floats

MAX_SENSORS = 40
"""Only the pairs among this many of the first sensors are measured."""
_PLOT_COST_S, _POINT_COST_S = 150e-6, 20e-9
"""These estimate what a plot costs. The budget is spent by estimate and not by a clock, so a replay is identical."""


@stored("shapes", "measures turn")
class ScagnosticsCache:
    """`ScagnosticsCache` holds the nine latest measures of each pair's scatter plot."""

    def __init__(self) -> None:
        self.measures: dict[Pair, list[float]] = {}
        self.turn = 0
        self._encoded: bytes | None = None

    @property
    def encoded(self) -> bytes:
        """Return the measures as JSON, with a row for each pair.

        The result is cached, since these thousands of numbers go into every frame and seldom change.
        """
        if self._encoded is None:
            self._encoded = msgspec.json.encode([[*pair, *measures] for pair, measures in self.measures.items()])
        return self._encoded

    def update(self, columns: dict[str, Floats], budget_s: float) -> set[Pair]:
        """Measure as many pairs as fit in the budget, in rotation, and return those pairs.

        The rest keep their values.
        """
        pairs = list(combinations(list(columns)[:MAX_SENSORS], 2)) if budget_s else []
        fresh = []
        if pairs:
            cost = _PLOT_COST_S + _POINT_COST_S * len(columns[pairs[0][0]])
            count = min(max(int(budget_s / cost), 1), len(pairs))
            fresh = [pairs[(self.turn + offset) % len(pairs)] for offset in range(count)]
            self.turn = (self.turn + count) % len(pairs)
        for x, y in fresh:
            self.measures[x, y] = [round(value, 4) for value in scagnostics(columns[x], columns[y]).values()]
        self.measures = {pair: self.measures[pair] for pair in pairs if pair in self.measures}
        self._encoded = None
        return set(fresh)
