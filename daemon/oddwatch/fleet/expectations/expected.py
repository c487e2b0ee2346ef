"""This module runs all the models of one peer group, and gathers their results for the detectors and the dashboard."""

from dataclasses import dataclass

import numpy as np

from oddwatch.fleet.expectations.clocks import ClockSpeed
from oddwatch.fleet.expectations.comparison import BaselineChange, Comparison, Expectation, ModelContext
from oddwatch.fleet.expectations.fans import FanBalance, FanSpeed
from oddwatch.fleet.expectations.gpu_power import GpuPower
from oddwatch.fleet.expectations.heat import Heat, heat_sign
from oddwatch.fleet.expectations.heat_balance import HeatBalance
from oddwatch.fleet.expectations.inlet import Inlet
from oddwatch.fleet.expectations.relations import RelationResult, Relations
from oddwatch.fleet.expectations.sampled_loads import SampledLoads
from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid

_FLOAT32_LIMIT = 1e38


@dataclass(frozen=True, slots=True)
class Expected:
    """`Expected` holds each model's result for one run. A result is None if the group lacks that model's sensors."""

    heat: Comparison | None
    heat_balance: Comparison | None
    inlet: Comparison | None
    fan_balance: Comparison | None
    fan_speed: Comparison | None
    draw: Comparison | None
    """This is the result for the GPUs' power."""
    clock: Comparison | None
    relations: RelationResult | None
    """This is the result for sensors whose causes are not known. It is also None between slow updates."""
    values: Floats
    """These are the expected readings as nodes by sensors, in the sensors' units, or NaN where nothing is expected."""


@stored("expectations", "models relations values sampled_loads")
class Expectations:
    """`Expectations` owns a peer group's models. Their names are keys in checkpoints, and fields of `Expected`."""

    def __init__(self) -> None:
        self.models: dict[str, Expectation] = {
            "heat": Heat(),
            "heat_balance": HeatBalance(),
            "inlet": Inlet(),
            "fan_balance": FanBalance(),
            "fan_speed": FanSpeed(),
            "draw": GpuPower(),
            "clock": ClockSpeed(),
        }
        self.relations = Relations()
        self.sampled_loads = SampledLoads()
        self.values = np.empty((0, 0), np.float32)
        """These are the expected readings of the last run, as nodes by sensors."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        for model in self.models.values():
            model.realign(rows)
        self.relations.realign(rows, columns)
        self.sampled_loads.realign(rows)
        self.values = regrid(self.values, np.nan, rows, columns)

    def forget(self, rows: Mask) -> None:
        """Forget these nodes' baselines in every model."""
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

    def compare(self, observed_seconds: float, context: ModelContext, resolution: Floats) -> Expected:
        """Run every model once, and return the results. `resolution` gives each sensor's, in the sensor's unit."""
        averaged = self.sampled_loads.averaged(context)
        comparisons = {name: model.compare(averaged) for name, model in self.models.items()}
        relations = self.relations.compare(observed_seconds, context, resolution)
        values = self._in_units(context, comparisons, relations)
        self.values = values.clip(-_FLOAT32_LIMIT, _FLOAT32_LIMIT).astype(np.float32)
        return Expected(**comparisons, relations=relations, values=values)

    def _in_units(
        self, context: ModelContext, comparisons: dict[str, Comparison | None], relations: RelationResult | None
    ) -> Floats:
        """Return the expected reading of every sensor, converted from its model's unit to its own."""
        values, sensors = context.model_input.values, context.causes.sensors
        expected = np.full(values.shape, np.nan, order="F")
        columns = context.causes.unexplained
        expected[:, columns] = (relations.residuals.expected if relations else self.values)[:, columns]
        for comparison in filter(None, (comparisons["heat"], comparisons["inlet"])):
            columns = [column for (column,) in comparison.targets]
            expected[:, columns] = comparison.expected * [heat_sign(sensors[column]) for column in columns]
        for comparison in filter(None, (comparisons["draw"], comparisons["clock"], comparisons["fan_balance"])):
            expected[:, [column for (column,) in comparison.targets]] = np.exp(comparison.expected)
        if speed := comparisons["fan_speed"]:
            for index, bank in enumerate(speed.targets):
                factor = np.exp(filled(speed.expected[:, index] - speed.readings[:, index]))[:, None]
                expected[:, bank] = factor * (expected[:, bank] if len(bank) > 1 else values[:, bank])
        return expected
