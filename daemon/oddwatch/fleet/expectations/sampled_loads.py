"""This module averages the GPU loads that are sampled at an instant, before the models see them.

A GPU's power and utilisation may swing within seconds, while its heat follows their mean. How much the samples scatter
is learned from the group, so readings that are already means pass through unchanged.
"""

from dataclasses import replace

import numpy as np

from oddwatch.fleet.expectations.comparison import ModelContext
from oddwatch.model.stored import stored
from oddwatch_collectors.times import HOUR_S, MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, filled, regrid
from oddwatch_scoring.robust import MAD_TO_SIGMA

# These values are tuned, on simulated GPUs.
_MIN_SCATTER_FRACTION = 0.03
"""Samples that scatter by less than this fraction are taken as they are."""
_SCATTER_MEMORY_S = 2 * HOUR_S
_MEAN_MEMORY_S = 20 * MINUTE_S
_BUSY_FRACTION = 0.5
"""The scatter is learned from the GPUs that draw this fraction of the most that any GPU draws."""
_JUMP_SIGMAS, _MIN_JUMP_FRACTION = 3, 0.08
"""A sample that is this far from the mean, by both measures, marks new work, and the mean starts again."""


@stored("sampled_loads", "last mean count scatter age")
class SampledLoads:
    """`SampledLoads` keeps the mean power and utilisation of each GPU since its work last changed."""

    def __init__(self) -> None:
        self.last, self.mean = np.empty((2, 0, 0, 2))
        """These hold the last sample and the mean, by node, by GPU, and for the power and the utilisation."""
        self.count: Floats = np.empty((0, 0))
        """Each GPU's means are worth so many samples."""
        self.scatter = np.zeros(2)
        """Samples of the power, and of the utilisation, scatter by this fraction."""
        self.age = 0.0

    def realign(self, rows: Ints) -> None:
        self.last, self.mean = regrid(self.last, np.nan, rows), regrid(self.mean, np.nan, rows)
        self.count = regrid(self.count, 0, rows)

    def averaged(self, context: ModelContext) -> ModelContext:
        """Learn from this run, and return its context with means in place of the samples, if those scatter."""
        columns = np.array(context.causes.gpu_power_and_work, np.int64)
        if not len(columns):
            return context
        samples = context.model_input.values[:, columns]
        if samples.shape != self.last.shape:
            self.last, self.mean, self.count = samples.copy(), samples.copy(), np.zeros(samples.shape[:2])
        fresh = context.model_input.fresh[:, columns[:, 0]]
        self._learn_scatter(context.seconds, np.where(fresh[..., None], samples, np.nan))
        if self.scatter[0] < _MIN_SCATTER_FRACTION:
            self.mean, self.count = samples, np.ones(samples.shape[:2])
            return context

        least_jump = np.maximum(_JUMP_SIGMAS * self.scatter, _MIN_JUMP_FRACTION) * np.fmax(samples, self.mean)
        jumped = (np.abs(samples - self.mean) > least_jump).any(axis=2) | np.isnan(self.mean[..., 0])
        most = np.fmax(_MEAN_MEMORY_S / np.fmax(context.periods[columns[:, 0]], max(context.seconds, 1)), 1)
        self.count = np.where(jumped, 1, np.clip(self.count + fresh, 1, most))
        moved = self.mean + filled(samples - self.mean) * (fresh / self.count)[..., None]
        self.mean = np.where(jumped[..., None] | np.isnan(self.mean), samples, moved)

        values, errors = context.model_input.values.copy(order="F"), np.zeros(context.model_input.values.shape)
        values[:, columns] = np.where(np.isnan(samples), np.nan, self.mean)
        errors[:, columns[:, 0]] = self.scatter[0] / np.sqrt(self.count)
        return replace(context, model_input=replace(context.model_input, values=values), sampling_errors=errors)

    def _learn_scatter(self, seconds: float, samples: Floats) -> None:
        """Learn from the change since the last sample, whose median is not moved by the few GPUs that change work."""
        level = (samples + self.last) / 2
        busy = level[..., 0] >= _BUSY_FRACTION * np.fmax.reduce(level[..., 0], axis=None)
        if seconds and busy.any():
            changes = filled(np.abs(samples - self.last)[busy] / np.where(level[busy] > 0, level[busy], np.nan))
            self.age = min(self.age + seconds, max(_SCATTER_MEMORY_S, seconds))
            self.scatter += (MAD_TO_SIGMA / np.sqrt(2) * np.median(changes, axis=0) - self.scatter) * seconds / self.age
        self.last = np.where(np.isnan(samples), self.last, samples)
