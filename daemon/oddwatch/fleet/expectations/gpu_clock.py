"""This module models how fast each busy GPU's clock should run, for the rule `slow_clock`."""

import numpy as np

from oddwatch.fleet.expectations.comparison import (
    STORED_FIELDS,
    Estimate,
    Expectation,
    ModelContext,
    logarithm,
    stack_columns,
)
from oddwatch.model.stored import stored
from oddwatch_scoring.response import Response

# The values in this module are judgements, checked on simulated GPUs.
_BUSY_PERCENT = 80.0
"""A GPU with less utilisation than this lowers its clock to save power, and is not judged."""
_NEAR_CAP_FRACTION = 0.9
"""A GPU is near its power cap from this fraction of the most power that the group has shown."""
_NEAR_CAP_TOLERANCE = 0.2
"""Near the cap, a heavier program may lower the logarithm of the clock by this much more than its peers' do."""


@stored("gpu_clock", f"{STORED_FIELDS} fits")
class GpuClock(Expectation):
    """`GpuClock` fits the logarithm of the clock to the power, across the group.

    A GPU gives up speed to stay under its power cap, but nothing explains a slow clock at a low power.
    """

    min_sigma = 0.02

    def estimate(self, context: ModelContext) -> Estimate | None:
        gpus = context.causes.clocked_gpus
        if not gpus:
            return None
        values = context.model_input.values
        keys = [context.key(gpu) for gpu in gpus]
        by_gpu = []
        for key, gpu in zip(keys, gpus, strict=True):
            power, work = values[:, gpu.power], values[:, gpu.work]
            busy = work >= (_BUSY_PERCENT if context.causes.sensors[gpu.work].unit == "%" else _BUSY_PERCENT / 100)
            clock = np.where(busy, logarithm(values[:, gpu.clock]), np.nan)
            # The clock is negated, because `Response` lets a cause only raise a reading.
            fit = self.fit(key, lambda: Response(effect=0.5, floor=self.min_sigma))
            fit.learn(context.seconds, -clock, power, power[:, None])
            prediction = fit.predict(power, power[:, None])
            most_power = fit.curve[0, -1] if len(fit.curve) else 0
            tolerance = np.where(power >= _NEAR_CAP_FRACTION * most_power, _NEAR_CAP_TOLERANCE, 0.0)
            by_gpu.append((clock, -prediction.expected, prediction.spread, tolerance))
        clocks, expected, peer_sigma, tolerance = map(stack_columns, zip(*by_gpu, strict=True))
        columns = [gpu.clock for gpu in gpus]
        fresh = context.model_input.fresh[:, columns]
        return Estimate([(column,) for column in columns], keys, clocks, expected, fresh, peer_sigma, tolerance)
