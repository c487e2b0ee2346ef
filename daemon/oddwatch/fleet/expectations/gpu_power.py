"""How much power each GPU should draw for its work."""

import math

import numpy as np

from oddwatch.fleet.expectations.comparison import FIELDS, Estimate, Expectation, ModelContext, logarithm, table
from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Floats, Mask
from oddwatch_scoring.response import Response
from oddwatch_scoring.robust import column_quantiles

_BUSY = 0.3
"""Of the most work seen. Below it, power is mostly what the card needs to be on."""
_TEAM = 4
_LIKE_WORK = 0.1
_FULL_SPEED = 0.9
_PROGRAMS = math.log(10)
"""A program that only waits for its peers counts as fully busy, at a tenth of the power."""


@stored("draw", f"{FIELDS} fits")
class GpuPower(Expectation):
    floor = 0.03

    def estimate(self, scene: ModelContext) -> Estimate | None:
        if not (pairs := scene.wiring.working):
            return None
        powers, works = (list(columns) for columns in zip(*pairs, strict=True))
        power, work = logarithm(scene.beat.values[:, powers]), scene.beat.values[:, works]
        names, found = [scene.name(pair) for pair in pairs], []
        for name, drawn, load in zip(names, power.T, work.T, strict=True):
            fit = self.fit(name, lambda: Response(1.5, self.floor))
            causes = table([load, np.sqrt(np.abs(load))])
            fit.learn(scene.seconds, -drawn, load, -causes)
            due = fit.predict(load, -causes)
            idle = (load < _BUSY * fit.curve[0, -1]) | (load <= 0) if len(fit.curve) else np.ones(len(load), bool)
            found.append((-due.expected, due.spread, np.where(idle | (due.short > _BUSY * load), 1.0, 0.0)))
        expected, spread, slack = (table(list(column)) for column in zip(*found, strict=True))
        offset, scatter = _team(power - expected, np.where(slack > 0, np.nan, work))
        closer = np.maximum(scatter, self.floor) < spread
        expected, spread = expected + np.where(closer, offset, 0), np.where(closer, scatter.clip(self.floor), spread)
        slack += _PROGRAMS * (_at_full_speed(scene, powers) & ~closer)
        fresh = scene.beat.fresh[:, powers]
        return Estimate([(column,) for column in powers], names, power, expected, fresh, spread, slack)


def _at_full_speed(scene: ModelContext, powers: list[int]) -> Mask:
    """A GPU that is capped or braked lowers its clock. If it has not, a light program explains its low power."""
    full = np.zeros((len(scene.held), len(powers)), bool)
    for gpu in scene.wiring.clocked:
        clock = scene.beat.values[:, gpu.clock]
        full[:, powers.index(gpu.power)] = clock >= _FULL_SPEED * np.fmax.reduce(clock)
    return full


def _team(left: Floats, work: Floats) -> tuple[Floats, Floats]:
    """Programs differ in what they draw at full utilisation. GPUs of a node that work alike, and all but one of which
    draw alike, run one program: return how far it is from the model, and its GPUs' scatter.
    """
    alike = work >= (1 - _LIKE_WORK) * np.fmax.reduce(work, axis=1, keepdims=True)
    low, middle, high = column_quantiles(np.where(alike, left, np.nan).T, [0.34, 0.6, 1.0])[:, :, None]
    return middle, np.where(alike & (alike.sum(axis=1, keepdims=True) >= _TEAM), high - low, np.nan)
