"""This module models how much power each GPU should draw for its work, for the rule `weak_gpu`."""

import math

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
from oddwatch_scoring.arrays import Floats, Mask
from oddwatch_scoring.response import Response
from oddwatch_scoring.robust import column_quantiles

# The values in this module are tuned, on simulated GPUs.
_BUSY_FRACTION = 0.3
"""Below this fraction of the most work that the group has shown, power is mostly what the card needs to be on."""
_IDLE_TOLERANCE = 1.0
"""The logarithm of the power may be off by this much on an idle GPU, or at a load that few peers have shown."""
_MIN_SIBLINGS = 4
"""So many GPUs of one node must work alike before they are compared with each other."""
_LIKE_WORK_FRACTION = 0.1
"""A GPU works like its node's busiest if its utilisation is lower by at most this fraction."""
_SIBLING_QUANTILES = [0.34, 0.6, 1.0]
"""These quantiles give the low end, the middle and the top of a node's GPUs, and leave out the lowest of four."""
_FULL_SPEED_FRACTION = 0.9
"""A clock is at full speed from this fraction of the group's fastest."""
_LIGHT_PROGRAM_TOLERANCE = math.log(10)
"""A program that only waits for its peers counts as fully busy, at a tenth of the power."""


@stored("draw", f"{STORED_FIELDS} fits")
class GpuPower(Expectation):
    """`GpuPower` fits the logarithm of the power to the utilisation, across the group.

    Where a node's own GPUs agree with each other more closely than the group does, they set the expected value.
    """

    min_sigma = 0.03

    def estimate(self, context: ModelContext) -> Estimate | None:
        pairs = context.causes.gpu_power_and_work
        if not pairs:
            return None
        power_columns = [column for column, _ in pairs]
        power = logarithm(context.model_input.values[:, power_columns])
        work = context.model_input.values[:, [column for _, column in pairs]]
        keys = [context.key(pair) for pair in pairs]
        by_gpu = [self._fit_gpu(context, key, power[:, index], work[:, index]) for index, key in enumerate(keys)]
        expected, peer_sigma, tolerance = map(stack_columns, zip(*by_gpu, strict=True))

        offset, scatter = _sibling_gpus(power - expected, np.where(tolerance > 0, np.nan, work))
        siblings_agree = np.maximum(scatter, self.min_sigma) < peer_sigma
        expected = expected + np.where(siblings_agree, offset, 0)
        peer_sigma = np.where(siblings_agree, scatter.clip(self.min_sigma), peer_sigma)
        tolerance += _LIGHT_PROGRAM_TOLERANCE * (_at_full_speed(context, power_columns) & ~siblings_agree)
        fresh = context.model_input.fresh[:, power_columns]
        return Estimate([(column,) for column in power_columns], keys, power, expected, fresh, peer_sigma, tolerance)

    def _fit_gpu(self, context: ModelContext, key: str, power: Floats, work: Floats) -> tuple[Floats, Floats, Floats]:
        """Learn from one GPU slot of every node, and return its expected power, peer sigma and tolerance."""
        fit = self.fit(key, lambda: Response(effect=1.5, floor=self.min_sigma))
        # The power and its causes are negated, since `Response` takes a fault to be a reading that is too high.
        causes = -stack_columns([work, np.sqrt(np.abs(work))])
        fit.learn(context.seconds, context.if_healthy(-power), work, causes)
        prediction = fit.predict(work, causes)
        idle = np.ones(len(work), bool)
        if len(fit.curve):
            idle = (work < _BUSY_FRACTION * fit.curve[0, -1]) | (work <= 0)
        tolerance = np.where(idle | (prediction.short > _BUSY_FRACTION * work), _IDLE_TOLERANCE, 0.0)
        return -prediction.expected, prediction.spread, tolerance


def _at_full_speed(context: ModelContext, powers: list[int]) -> Mask:
    """Return the GPUs whose clock is at full speed, as nodes by `powers`.

    A GPU that is capped or braked lowers its clock. If it has not, a light program explains its low power.
    """
    full = np.zeros((len(context.held), len(powers)), bool)
    for gpu in context.causes.clocked_gpus:
        clock = context.model_input.values[:, gpu.clock]
        full[:, powers.index(gpu.power[0])] = clock >= _FULL_SPEED_FRACTION * np.fmax.reduce(clock)
    return full


def _sibling_gpus(residuals: Floats, work: Floats) -> tuple[Floats, Floats]:
    """Return how far each node's busy GPUs are from the model, and their scatter, which is NaN if they are too few.

    Programs differ in what they draw at full utilisation. The GPUs of a node run one program if they work alike and all
    but one of them draw alike.
    """
    alike = work >= (1 - _LIKE_WORK_FRACTION) * np.fmax.reduce(work, axis=1, keepdims=True)
    low, middle, high = column_quantiles(np.where(alike, residuals, np.nan).T, _SIBLING_QUANTILES)[:, :, None]
    return middle, np.where(alike & (alike.sum(axis=1, keepdims=True) >= _MIN_SIBLINGS), high - low, np.nan)
