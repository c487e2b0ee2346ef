"""All that is expected of one peer group."""

from dataclasses import dataclass

import numpy as np

from oddwatch.fleet.expectations.comparison import BaselineChange, Comparison, Expectation, ModelContext
from oddwatch.fleet.expectations.fans import FanBalance, FanSpeed
from oddwatch.fleet.expectations.gpu_clock import GpuClock
from oddwatch.fleet.expectations.gpu_power import GpuPower
from oddwatch.fleet.expectations.heat import Heat, heat_sign
from oddwatch.fleet.expectations.inlet import Inlet
from oddwatch.fleet.expectations.relations import Related, Relations
from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid


@dataclass(frozen=True, slots=True)
class Expected:
    """Each is None where the group lacks the sensors for it, and `related` also between its rounds."""

    heat: Comparison | None
    inlet: Comparison | None
    fan_balance: Comparison | None
    fan_speed: Comparison | None
    draw: Comparison | None
    clock: Comparison | None
    related: Related | None
    values: Floats
    """Entities by sensors, in the sensors' own units; NaN where nothing is expected."""


@stored("expectations", "models relations values")
class Expectations:
    def __init__(self) -> None:
        self.models: dict[str, Expectation] = {
            "heat": Heat(),
            "inlet": Inlet(),
            "fan_balance": FanBalance(),
            "fan_speed": FanSpeed(),
            "draw": GpuPower(),
            "clock": GpuClock(),
        }
        self.relations = Relations()
        self.values = np.empty((0, 0), np.float32)
        """Those of the last beat."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        for model in self.models.values():
            model.realign(rows)
        self.relations.realign(rows, columns)
        self.values = regrid(self.values, np.nan, rows, columns)

    def forget(self, rows: Mask) -> None:
        for model in self.models.values():
            model.forget(rows)
        self.relations.forget(rows)

    def change_baseline(
        self, change: BaselineChange, model: str, row: int, entity: str, sensors: dict[str, int]
    ) -> None:
        """Change one model's baselines for some sensors of one entity. `sensors` gives the column of each name."""
        if model == "relations":
            self.relations.change_baseline(change, row, entity, sensors)
        else:
            self.models[model].change_baseline(change, row, entity, list(sensors))

    def compare(self, watched: float, scene: ModelContext, steps: Floats) -> Expected:
        found = {name: model.compare(scene) for name, model in self.models.items()}
        related = self.relations.compare(watched, scene, steps)
        values = self._in_units(scene, found, related)
        self.values = values.clip(-1e38, 1e38).astype(np.float32)
        return Expected(**found, related=related, values=values)

    def _in_units(self, scene: ModelContext, found: dict[str, Comparison | None], related: Related | None) -> Floats:
        values, sensors = scene.beat.values, scene.wiring.sensors
        due = np.full(values.shape, np.nan, order="F")
        columns = scene.wiring.unexplained
        due[:, columns] = (related.residuals.expected if related else self.values)[:, columns]
        for comparison in filter(None, (found["heat"], found["inlet"])):
            columns = [column for (column,) in comparison.targets]
            due[:, columns] = comparison.expected * [heat_sign(sensors[column]) for column in columns]
        for comparison in filter(None, (found["draw"], found["clock"], found["fan_balance"])):
            due[:, [column for (column,) in comparison.targets]] = np.exp(comparison.expected)
        if speed := found["fan_speed"]:
            for index, bank in enumerate(speed.targets):
                factor = np.exp(filled(speed.expected[:, index] - speed.readings[:, index]))[:, None]
                due[:, bank] = factor * (due[:, bank] if len(bank) > 1 else values[:, bank])
        return due
