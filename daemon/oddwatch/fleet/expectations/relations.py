"""This module models the sensors whose causes are not known, by how they correlate across the group and in each node's
past.

The rule `unexplained` judges its results.
"""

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

# These two values are tuned.
_NOISE_QUANTILE = 0.8
"""A sensor's noise is the relative error of the node at this quantile."""
_NOISE_MEMORY_UPDATES = 24


@dataclass(frozen=True, slots=True)
class RelationResult:
    """A `RelationResult` compares one slow update with the peers and the past. Its arrays are nodes by sensors."""

    columns: list[int]
    """No other model judges these sensors."""
    values: Floats
    """These are the mean readings since the last slow update."""
    seconds: float
    """The stream has been observed for this many seconds since the last slow update."""
    peers: Peers
    residuals: Residuals
    noise: Floats
    """By sensor, the less settled nodes typically miss their expected value by this fraction."""


@stored("relations", "model cadence total count unrest=noise replaced")
class Relations:
    """`Relations` feeds a `ResidualModel` with the mean readings of each slow update.

    That model counts in steps and knows no lag, so it is given five-minute means even where steps are shorter.
    """

    def __init__(self) -> None:
        self.model = ResidualModel()
        self.cadence = Periodic(SLOW_INTERVAL_S)
        self.total, self.count = np.empty((0, 0)), np.empty((0, 0))
        self.noise = np.empty(0)
        self.replaced: dict[tuple[str, str], tuple[float, int]] = {}
        """By node and sensor, this keeps the baseline that an acceptance replaced, with its age in slow updates."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        """Rearrange the state after nodes or sensors have come or gone. There is none until a sensor needs this
        model.
        """
        if self.total.size:
            self._resize(rows, columns)

    def forget(self, rows: Mask) -> None:
        if self.total.size:
            self.model.forget(rows)

    def change_baseline(self, change: BaselineChange, row: int, entity: str, sensors: dict[str, int]) -> None:
        """Apply the change to one node's baselines for some sensors. `sensors` gives the column of each name."""
        if not self.total.size:
            return
        baseline, age = self.model.baseline, self.model.age
        for sensor, column in sensors.items():
            before = float(baseline[row, column]), int(age[row, column])
            if change == "accept":
                self.replaced[entity, sensor] = before
            after = self.replaced.pop((entity, sensor), before) if change == "revoke" else (np.nan, 0)
            baseline[row, column], age[row, column] = after

    def compare(self, observed_seconds: float, context: ModelContext, resolution: Floats) -> RelationResult | None:
        """Add this run's readings to the means. In a slow update, return their comparison, if any sensor needs one."""
        values, sensors = context.model_input.values, context.causes.sensors
        if not context.causes.unexplained:
            return None
        if self.total.shape != values.shape:
            self._resize(*(np.full(size, -1) for size in values.shape))
        self.total += filled(values)
        self.count += ~np.isnan(values)
        if (seconds := self.cadence.due(observed_seconds)) is None:
            return None
        values = self.total / np.where((self.count > 0) & [s.role not in INERT for s in sensors], self.count, np.nan)
        self.total[:] = self.count[:] = 0
        peers = compare_peers(values, resolution, np.array(list(map(_family, sensors))))
        residuals = self.model.update(values, peers, context.held)
        errors = np.maximum(np.abs(values - residuals.expected) - peers.floor, 0)
        noise = column_quantile(errors / np.maximum(np.abs(residuals.expected), peers.floor), _NOISE_QUANTILE)
        self.noise = np.where(
            np.isnan(self.noise), noise, self.noise + filled(noise - self.noise) / _NOISE_MEMORY_UPDATES
        )
        return RelationResult(context.causes.unexplained, values, seconds, peers, residuals, filled(self.noise))

    def _resize(self, rows: Ints, columns: Ints) -> None:
        self.model.realign(rows, columns)
        self.total, self.count = regrid(self.total, 0, rows, columns), regrid(self.count, 0, rows, columns)
        self.noise = regrid(self.noise, np.nan, columns)


def _family(sensor: Sensor) -> int:
    """Return a number that like sensors share, or -1. Fans in percent are not like fans in RPM."""
    if sensor.kind == "fan":
        return 2 if sensor.unit == "%" else 0
    return 1 if sensor.kind == "temperature" else -1
