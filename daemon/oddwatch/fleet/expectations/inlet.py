"""How warm the air or coolant that each node is given should be: as for its peers."""

import numpy as np

from oddwatch.fleet.expectations.comparison import FIELDS, Estimate, Expectation, ModelContext
from oddwatch.model.stored import stored


@stored("inlet", FIELDS)
class Inlet(Expectation):
    floor = 0.7

    def estimate(self, scene: ModelContext) -> Estimate | None:
        if not (columns := scene.wiring.inlets):
            return None
        readings, names = scene.beat.values[:, columns], [scene.name((column,)) for column in columns]
        targets = [(column,) for column in columns]
        return Estimate(targets, names, readings, np.zeros_like(readings), scene.beat.fresh[:, columns])
