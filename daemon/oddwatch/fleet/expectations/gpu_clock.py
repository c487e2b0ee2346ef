"""How fast each busy GPU's clock should run."""

import numpy as np

from oddwatch.fleet.expectations.comparison import FIELDS, Estimate, Expectation, ModelContext, logarithm, table
from oddwatch.model.stored import stored
from oddwatch_scoring.response import Response

_BUSY = 80.0
"""In percent. A GPU with less to do lowers its clock to save power."""
_NEAR_THE_CAP, _CAPPED = 0.9, 0.2
"""From this share of the most power seen, a heavier program may cost this much more of the clock than its peers'."""


@stored("gpu_clock", f"{FIELDS} fits")
class GpuClock(Expectation):
    """A GPU gives up speed to stay under its power cap. One that is slow at a low power has no such excuse."""

    floor = 0.02

    def estimate(self, scene: ModelContext) -> Estimate | None:
        if not (gpus := scene.wiring.clocked):
            return None
        values, names, found = scene.beat.values, [scene.name(gpu) for gpu in gpus], []
        for name, gpu in zip(names, gpus, strict=True):
            power, work = values[:, gpu.power], values[:, gpu.work]
            busy = work >= (_BUSY if scene.wiring.sensors[gpu.work].unit == "%" else _BUSY / 100)
            clock = np.where(busy, logarithm(values[:, gpu.clock]), np.nan)
            fit = self.fit(name, lambda: Response(0.5, self.floor))
            fit.learn(scene.seconds, -clock, power, power[:, None])
            due, most = fit.predict(power, power[:, None]), fit.curve[0, -1] if len(fit.curve) else 0
            found.append((clock, -due.expected, due.spread, _CAPPED * (power >= _NEAR_THE_CAP * most)))
        clocks, expected, spread, slack = (table(list(column)) for column in zip(*found, strict=True))
        columns = [gpu.clock for gpu in gpus]
        fresh = scene.beat.fresh[:, columns]
        return Estimate([(column,) for column in columns], names, clocks, expected, fresh, spread, slack)
