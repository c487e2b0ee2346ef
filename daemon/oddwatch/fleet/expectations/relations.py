"""For sensors whose causes are not known: how they go together across the group, and in each node's past."""

from dataclasses import dataclass

import numpy as np

from oddwatch.fleet.expectations.comparison import BaselineChange, ModelContext
from oddwatch.model.clock import SLOW_INTERVAL_S, Periodic
from oddwatch.model.sensor import INERT, Sensor
from oddwatch.model.stored import stored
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


@stored("relations", "model cadence total count unrest replaced")
class Relations:
    """The model counts in steps and knows no lag. So it is given the mean of each round, whatever the step."""

    def __init__(self) -> None:
        self.model = ResidualModel()
        self.cadence = Periodic(SLOW_INTERVAL_S)
        self.total, self.count = np.empty((0, 0)), np.empty((0, 0))
        self.unrest = np.empty(0)
        self.replaced: dict[tuple[str, str], tuple[float, int]] = {}
        """By entity and sensor: the baseline that an acceptance has replaced, with its age in steps."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        """The model is sized only once a sensor needs it."""
        if self.total.size:
            self._resize(rows, columns)

    def forget(self, rows: Mask) -> None:
        if self.total.size:
            self.model.forget(rows)

    def change_baseline(self, change: BaselineChange, row: int, entity: str, sensors: dict[str, int]) -> None:
        baseline, age = self.model.baseline, self.model.age
        for sensor, column in sensors.items() if self.total.size else ():
            before = float(baseline[row, column]), int(age[row, column])
            if change == "accept":
                self.replaced[entity, sensor] = before
            after = self.replaced.pop((entity, sensor), before) if change == "revoke" else (np.nan, 0)
            baseline[row, column], age[row, column] = after

    def compare(self, watched: float, scene: ModelContext, steps: Floats) -> Related | None:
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
