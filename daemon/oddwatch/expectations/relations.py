"""For sensors whose causes are not known: how they go together across the group, and in each node's past."""

from dataclasses import dataclass

import numpy as np

from oddwatch.expectations.comparison import Scene
from oddwatch.terms.clock import ROUND, Cadence
from oddwatch.terms.sensor import INERT, Sensor
from oddwatch.terms.stored import stored
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid
from oddwatch_scoring.peers import Peers, compare_peers
from oddwatch_scoring.residuals import ResidualModel, Residuals
from oddwatch_scoring.robust import column_quantile

_FAMILIES = {"fan": 0, "temperature": 1}
_UNREST_ROUNDS = 24


@dataclass(frozen=True, slots=True)
class Related:
    """Arrays are entities by sensors."""

    columns: list[int]
    """The sensors that nothing else judges."""
    values: Floats
    seconds: float
    peers: Peers
    residuals: Residuals
    unrest: Floats
    """By sensor: the share by which the less settled nodes usually miss what is expected."""


@stored("relations", "model cadence total count unrest")
class Relations:
    """The model counts in steps and knows no lag. So it is given the mean of each round, whatever the step."""

    def __init__(self) -> None:
        self.model = ResidualModel()
        self.cadence = Cadence(ROUND)
        self.total, self.count = np.empty((0, 0)), np.empty((0, 0))
        self.unrest = np.empty(0)

    def realign(self, rows: Ints, columns: Ints) -> None:
        """The model is sized only once a sensor needs it."""
        if self.total.size:
            self._resize(rows, columns)

    def forget(self, rows: Mask) -> None:
        if self.total.size:
            self.model.forget(rows)

    def compare(self, watched: float, scene: Scene, steps: Floats) -> Related | None:
        """`steps` is each sensor's resolution."""
        values, sensors = scene.beat.values, scene.wiring.sensors
        if not scene.wiring.unexplained:
            return None
        if self.total.shape != values.shape:
            self._resize(*(np.full(size, -1) for size in values.shape))
        self.total += filled(values)
        self.count += ~np.isnan(values)
        if (seconds := self.cadence.due(watched)) is None:
            return None
        values = self.total / np.where((self.count > 0) & [s.role not in INERT for s in sensors], self.count, np.nan)
        self.total[:] = self.count[:] = 0
        peers = compare_peers(values, steps, np.array(list(map(_family, sensors))))
        residuals = self.model.update(values, peers, scene.held)
        missed = np.maximum(np.abs(values - residuals.expected) - peers.floor, 0) / np.maximum(
            np.abs(residuals.expected), peers.floor
        )
        unrest = column_quantile(missed, 0.8)
        self.unrest = np.where(
            np.isnan(self.unrest), unrest, self.unrest + filled(unrest - self.unrest) / _UNREST_ROUNDS
        )
        return Related(scene.wiring.unexplained, values, seconds, peers, residuals, filled(self.unrest))

    def _resize(self, rows: Ints, columns: Ints) -> None:
        self.model.realign(rows, columns)
        self.total, self.count = regrid(self.total, 0, rows, columns), regrid(self.count, 0, rows, columns)
        self.unrest = regrid(self.unrest, np.nan, columns)


def _family(sensor: Sensor) -> int:
    return _FAMILIES.get(sensor.kind, -1) + 2 * (sensor.kind == "fan" and sensor.unit == "%")
