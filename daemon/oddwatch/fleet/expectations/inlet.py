"""This module models the temperature of the air or coolant that enters each node, for the rule `warm_inlet`."""

import numpy as np

from oddwatch.fleet.expectations.comparison import STORED_FIELDS, Estimate, Expectation, ModelContext
from oddwatch.model.stored import stored


@stored("inlet", STORED_FIELDS)
class Inlet(Expectation):
    """`Inlet` knows no causes, so it estimates zero and leaves the comparison to the peers and the node's own past."""

    min_sigma = 0.7
    """This value is in degrees Celsius, and is tuned."""

    def estimate(self, context: ModelContext) -> Estimate | None:
        columns = context.causes.inlets
        if not columns:
            return None
        readings = context.model_input.values[:, columns]
        return Estimate(
            targets=[(column,) for column in columns],
            keys=[context.key((column,)) for column in columns],
            readings=readings,
            expected=np.zeros_like(readings),
            fresh=context.model_input.fresh[:, columns],
        )
