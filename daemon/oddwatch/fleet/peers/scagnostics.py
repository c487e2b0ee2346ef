"""Keep the scagnostics of every pair of sensors, within a budget for each round."""

from itertools import combinations

import msgspec

from oddwatch.fleet.detectors.base import Pair
from oddwatch.model.stored import stored
from oddwatch_scoring import scagnostics
from oddwatch_scoring.arrays import Floats

MAX_SENSORS = 40
_PLOT_SECONDS, _POINT_SECONDS = 150e-6, 20e-9
"""What a plot costs. The budget goes by this and not by a clock, so that a replay gives the same results."""


@stored("shapes", "measures turn")
class ScagnosticsCache:
    def __init__(self) -> None:
        self.measures: dict[Pair, list[float]] = {}
        self.turn = 0
        self._encoded: bytes | None = None

    @property
    def encoded(self) -> bytes:
        """As JSON, a row for each pair. They are thousands of numbers, which go into every frame and seldom change."""
        if self._encoded is None:
            self._encoded = msgspec.json.encode([[*pair, *measures] for pair, measures in self.measures.items()])
        return self._encoded

    def update(self, columns: dict[str, Floats], budget: float) -> set[Pair]:
        """Measure as many pairs as fit, taking turns. Returns those measured; the rest keep their values."""
        pairs = list(combinations(list(columns)[:MAX_SENSORS], 2)) if budget else []
        fresh = []
        if pairs:
            cost = _PLOT_SECONDS + _POINT_SECONDS * len(columns[pairs[0][0]])
            count = min(max(int(budget / cost), 1), len(pairs))
            fresh = [pairs[(self.turn + offset) % len(pairs)] for offset in range(count)]
            self.turn = (self.turn + count) % len(pairs)
        for x, y in fresh:
            self.measures[x, y] = [round(value, 4) for value in scagnostics(columns[x], columns[y]).values()]
        self.measures = {pair: self.measures[pair] for pair in pairs if pair in self.measures}
        self._encoded = None
        return set(fresh)
