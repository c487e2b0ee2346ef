"""This module models how warm each CPU or GPU should be beside the like parts of its node, for the rule `uneven_heat`.

Parts that work alike share their program, their air and their fans, so none of those has to be modelled. If fans
hold a poorly cooled part at a target, its siblings run cooler. If its own clock holds it there, that clock is slower.
"""

import numpy as np

from oddwatch.fleet.expectations.comparison import (
    STORED_FIELDS,
    Estimate,
    Expectation,
    ModelContext,
    fill_with_median,
    keep_only,
    logarithm,
    stack_columns,
)
from oddwatch.fleet.sensors.causes import ROOM_CELSIUS, HeatedPart
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid, row_mean
from oddwatch_scoring.robust import column_quantile, column_quantiles, thinned

# The values below are tuned.
_MAX_SUPPLY_RISE_CELSIUS = 15
"""An inlet that is not reported may be this much warmer than `ROOM_CELSIUS`."""
_CLOCK_EXPONENT = 1.5
"""A busy part's heat goes with about this power of its clock, since a faster clock also needs a higher voltage."""
_BUSY_FRACTION = 0.45
"""A load is busy from this fraction of the way from the group's idle load to its full load."""
_IDLE_AND_FULL_QUANTILES = [0.05, 0.95]
_MIN_FULL_FACTOR = 1.5
"""A group has shown its full load only once that is so many times its idle load."""
_RANGE_MEMORY_S = 7 * DAY_S
_SETTLING_S = 9 * MINUTE_S
"""Parts must have worked alike for this long, since they may have started from different temperatures."""
_ALIKE_FRACTION = 0.12
"""Parts with meters of their own work alike if their loads are within this fraction of the node's highest."""
_MIN_RISE_FRACTION = 0.52
"""A part with less than this fraction of its hottest sibling's rise is idle, and the job is on that sibling."""
_SAMPLING_SIGMAS = 3
_RATIO_MEMORY_S = 2 * HOUR_S


@stored("heat_balance", f"{STORED_FIELDS} load_ranges ratios alike_for")
class HeatBalance(Expectation):
    """`HeatBalance` expects each busy part to rise over its inlet in the group's usual ratio to its busy siblings."""

    min_sigma = 0.7
    extrapolates = False

    def __init__(self) -> None:
        super().__init__()
        self.load_ranges: dict[str, Floats] = {}
        """By set of siblings, this holds the group's idle load and its full load."""
        self.ratios: dict[str, Floats] = {}
        """By set of siblings, this holds each part's usual rise as a multiple of the set's mean rise."""
        self.alike_for: dict[str, Floats] = {}
        """By set of siblings, this holds the seconds for which each part of each node has been busy like the others."""

    def realign(self, rows: Ints, columns: Ints | None = None) -> None:
        super().realign(rows, columns)
        self.alike_for = {key: regrid(seconds, 0, rows) for key, seconds in self.alike_for.items()}

    def estimate(self, context: ModelContext) -> Estimate | None:
        sets = {context.key(tuple(part.column for part in parts)): parts for parts in context.causes.siblings}
        keep_only(sets, self.load_ranges, self.ratios, self.alike_for)
        if not sets:
            return None
        expected = np.hstack([self._expected(context, key, parts) for key, parts in sets.items()])
        columns = [part.column for parts in sets.values() for part in parts]
        return Estimate(
            targets=[(column,) for column in columns],
            keys=[f"{context.key((part.column,))} | {key}" for key, parts in sets.items() for part in parts],
            readings=context.model_input.values[:, columns],
            expected=expected,
            fresh=context.model_input.fresh[:, columns],
            job_sigma=np.zeros(len(columns)),
        )

    def _expected(self, context: ModelContext, key: str, parts: list[HeatedPart]) -> Floats:
        """Return the expected temperatures of one set of siblings, with NaN for a part that has no like sibling now."""
        inlet = fill_with_median(context.mean(parts[0].inlets))[:, None] if parts[0].inlets else ROOM_CELSIUS
        rises = context.model_input.values[:, [part.column for part in parts]] - inlet
        # Without a thermometer at the inlet, the group's coolest parts show how warm an idle part is.
        idle_rise = 0.0 if parts[0].inlets else np.clip(np.fmin.reduce(rises, axis=None), 0, _MAX_SUPPLY_RISE_CELSIUS)
        warmth = rises - idle_rise
        is_warm = warmth > _MIN_RISE_FRACTION * np.fmax.reduce(np.abs(warmth), axis=1, keepdims=True)
        rises = np.where(self._has_worked_alike(context, key, parts, is_warm), rises, np.nan)
        boost = _boost(context, parts)
        rises = rises / boost
        others = (~np.isnan(rises)).sum(axis=1, keepdims=True) - 1.0
        others[others < 1] = np.nan

        now = column_quantile(thinned(rises / row_mean(rises)[:, None] * (others / others)))
        before = self.ratios.get(key, now)
        rate = min(context.seconds / _RATIO_MEMORY_S, 1)
        ratios = self.ratios[key] = np.where(np.isnan(before), now, before + rate * filled(now - before))
        levelled = rises / ratios
        expected: Floats = inlet + boost * ratios * (filled(levelled).sum(axis=1, keepdims=True) - levelled) / others
        return expected

    def _has_worked_alike(self, context: ModelContext, key: str, parts: list[HeatedPart], is_warm: Mask) -> Mask:
        """Return the parts that have been warm and busy for some minutes, and about as busy as their node's busiest."""
        loads = stack_columns([context.total(part.drivers) - context.total(part.metered_elsewhere) for part in parts])
        now = column_quantiles(thinned(loads.reshape(-1, 1)), _IDLE_AND_FULL_QUANTILES)[:, 0]
        before = self.load_ranges.get(key, now)
        faded = before + filled(now - before) * min(context.seconds / _RANGE_MEMORY_S, 1)
        idle, full = self.load_ranges[key] = np.array([np.fmin(faded[0], now[0]), np.fmax(faded[1], now[1])])
        alike = is_warm & (loads >= idle + _BUSY_FRACTION * (full - idle)) & (full >= _MIN_FULL_FACTOR * idle)

        slack: Floats | float = _ALIKE_FRACTION
        if context.sampling_errors is not None:
            slack = slack + _SAMPLING_SIGMAS * context.sampling_errors[:, [part.drivers[0] for part in parts]]
        alike &= loads >= (1 - slack) * np.fmax.reduce(loads, axis=1, keepdims=True)
        seconds = self.alike_for.get(key, np.zeros(loads.shape))
        # A part that is busy alone has no sibling to be like.
        alike &= alike.sum(axis=1, keepdims=True) > 1
        self.alike_for[key] = np.where(np.isnan(loads), seconds, (seconds + context.seconds) * alike)
        # The first such sample may have come at the very start of the work.
        has_settled: Mask = alike & (seconds >= _SETTLING_S - context.seconds) & (seconds > 0)
        return has_settled


def _boost(context: ModelContext, parts: list[HeatedPart]) -> Floats | float:
    """Return how many times as much heat each part makes as its siblings, going by their clocks.

    A part that boosts up to a heat limit is never hotter than its siblings. Poor cooling shows in its slower clock.
    """
    if not all(part.clock for part in parts):
        return 1.0
    clocks = logarithm(context.model_input.values[:, [part.clock[0] for part in parts]])
    return np.exp(_CLOCK_EXPONENT * filled(clocks - row_mean(clocks)[:, None]))
