"""This module models how fast fans should turn. A bank is a set of fans that one controller drives together. Each fan
is predicted from its bank's median speed, and each bank from its node's temperatures and power.

Both models work in natural logarithms of the speed. The rules `odd_fan` and `odd_cooling` use them.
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
from oddwatch.fleet.expectations.heat import heat_sign
from oddwatch.fleet.sensors.causes import FanBank
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, filled, kernel, regrid
from oddwatch_scoring.response import MIN_PEERS, Response
from oddwatch_scoring.robust import column_quantile, thinned

# All the values in this module are tuned.
_SETTLING_S = 8 * MINUTE_S
"""After a bank slows down, the tolerance for its fans fades with this time constant."""
_HUNTING_S = 20 * MINUTE_S
"""After a bank speeds up, the tolerance fades with this longer one, which outlasts the swings of a hunting control."""
_BALANCED_LOG = 0.05
"""A fan whose logarithm is this close to a speed turns at that speed."""
_SHARED_SPEED_LOG = 0.1
"""Nodes read the fans that they share at different moments, so their logarithms may differ by this much."""
_MAX_SPEED_WEIGHTS = np.array([np.inf, np.inf, 0.04])
"""A degree of inlet speeds fans up by at most this fraction, beyond what it does through the parts. Without the bound,
a few racing fans in a warm corner would be fitted as the room's law. The hottest part and the power have no bound.
"""
_FLOOR_QUANTILE = 0.1
"""The bank at this quantile of the group shows the lowest speed that the controllers ask for."""
_STEADY_SIGMAS = 2
"""A change of a bank's speed by less than so many `min_sigma` adds no tolerance."""


def _bank_speed(context: ModelContext, bank: FanBank) -> tuple[Floats, Floats, Floats]:
    """Return each fan's usual offset from its bank, each fan's speed less that offset, and each node's bank's speed.

    All three are logarithms. Some fans, such as rear rotors, are built to turn at a different speed from the rest of
    their bank.
    """
    speeds = logarithm(context.model_input.values[:, bank.columns])
    medians = column_quantile(thinned(speeds))
    offsets = medians - filled(medians).sum() / max(np.isfinite(medians).sum(), 1)
    speeds -= offsets
    return offsets, speeds, _upper_middle(np.asfortranarray(speeds).T)


@kernel
def _upper_middle(columns: Floats) -> Floats:
    """Return each node's median speed, from fans by nodes. Of two middle speeds it is the upper, as a bad fan is
    slow.
    """
    middle, ranked = np.full(columns.shape[1], np.nan), np.empty(len(columns))
    for row in range(columns.shape[1]):
        count = 0
        for column in range(len(columns)):
            speed = columns[column, row]
            if not np.isnan(speed):
                # This is one step of an insertion sort.
                place = count
                while place and ranked[place - 1] > speed:
                    ranked[place] = ranked[place - 1]
                    place -= 1
                ranked[place] = speed
                count += 1
        if count:
            middle[row] = ranked[count // 2]
    return middle


@stored("fan_balance", f"{STORED_FIELDS} motion=lagged_speeds lowest_speeds resting")
class FanBalance(Expectation):
    """`FanBalance` expects each fan to turn at its bank's speed, plus the offset that this fan has in every node."""

    min_sigma = 0.015
    extrapolates = False

    def __init__(self) -> None:
        super().__init__()
        self.lagged_speeds: dict[str, Floats] = {}
        self.lowest_speeds: dict[str, Floats] = {}
        """By bank, these hold each node's mean speed and its lowest speed over the last minutes."""
        self.resting: dict[str, Floats] = {}
        """By bank, this holds the speed of each fan that has stayed at its floor since its whole bank was there."""

    def realign(self, rows: Ints, columns: Ints | None = None) -> None:
        super().realign(rows, columns)
        for by_bank in (self.lagged_speeds, self.lowest_speeds, self.resting):
            by_bank |= {key: regrid(speeds, np.nan, rows) for key, speeds in by_bank.items()}

    def estimate(self, context: ModelContext) -> Estimate | None:
        banks = [bank for bank in context.causes.modelled_banks if len(bank.columns) > 1]
        keep_only((context.key(bank.columns) for bank in banks), self.lagged_speeds, self.lowest_speeds, self.resting)
        if not banks:
            return None
        expected, tolerance = [], []
        for bank in banks:
            key = context.key(bank.columns)
            offsets, own_speeds, speed = _bank_speed(context, bank)
            resting = self._resting(key, own_speeds, speed)
            expected += list((np.where(np.isnan(resting), speed[:, None], resting) + offsets).T)
            tolerance += [self._recent_motion(key, context.seconds, speed)] * len(offsets)
        columns = [column for bank in banks for column in bank.columns]
        return Estimate(
            targets=[(column,) for column in columns],
            keys=[context.key((column,)) for column in columns],
            readings=logarithm(context.model_input.values[:, columns]),
            expected=stack_columns(expected),
            fresh=context.model_input.fresh[:, columns],
            tolerance=stack_columns(tolerance),
        )

    def _recent_motion(self, key: str, seconds: float, speed: Floats) -> Floats:
        """Return how far each node's bank has lately moved.

        A controller reads its fans one after another, so they disagree while their speed is changing.
        """
        before, low_before = self.lagged_speeds.get(key, speed), self.lowest_speeds.get(key, speed)
        lagged = speed + filled(before - speed) * np.exp(-seconds / _SETTLING_S)
        lowest = speed + np.fmin(low_before - speed, 0) * np.exp(-seconds / _HUNTING_S)
        self.lagged_speeds[key] = np.where(np.isnan(speed), before, lagged)
        self.lowest_speeds[key] = np.where(np.isnan(speed), low_before, lowest)
        moved: Floats = np.maximum(lagged - speed, speed - lowest)
        return np.fmax(moved - _STEADY_SIGMAS * self.min_sigma, 0)

    def _resting(self, key: str, own_speeds: Floats, speed: Floats) -> Floats:
        """Return the speed of each fan that has stayed at its floor while its bank sped up, and NaN for other fans.

        A controller may speed up only the fans of a hot zone. A failing fan is slow at the floor too.
        """
        floor = column_quantile(thinned(speed[:, None]), _FLOOR_QUANTILE)
        at_floor = (speed <= floor + _BALANCED_LOG)[:, None]
        before = self.resting.get(key, np.full(own_speeds.shape, np.nan))
        resting = np.where(at_floor, speed[:, None], before)
        self.resting[key] = np.where(np.abs(own_speeds - resting) > _BALANCED_LOG, np.nan, resting)
        return self.resting[key]


@stored("fan_speed", f"{STORED_FIELDS} fits")
class FanSpeed(Expectation):
    """`FanSpeed` fits each bank's speed, across the group, to the hottest part that it cools, the power and the
    inlet. Fans that a chassis shares answer the hottest and the busiest of its nodes.
    """

    min_sigma = 0.03

    def estimate(self, context: ModelContext) -> Estimate | None:
        banks = context.causes.modelled_banks
        if not banks:
            return None
        keys = [context.key(bank.columns, bank.cools, bank.drivers, bank.inlets) for bank in banks]
        by_bank = []
        for key, bank in zip(keys, banks, strict=True):
            hottest, power = _hottest(context, bank), fill_with_median(context.total(bank.drivers))
            *_, speed = _bank_speed(context, bank)
            if context.causes.sensors[bank.columns[0]].part.family not in ("gpu", "psu"):
                hottest, power = (_most_in_chassis(context.shared_fans, speed, cause) for cause in (hottest, power))
            causes = stack_columns([hottest, power, fill_with_median(context.mean(bank.inlets))])
            fit = self.fit(key, lambda: Response(effect=1.0, floor=self.min_sigma, tail=0.7, rising=True))
            fit.learn(context.seconds, context.if_healthy(speed), hottest, causes, max_weights=_MAX_SPEED_WEIGHTS)
            prediction = fit.predict(hottest, causes)
            by_bank.append((speed, prediction.expected, prediction.spread, _rare_load_tolerance(power)))
        speeds, expected, peer_sigma, tolerance = map(stack_columns, zip(*by_bank, strict=True))
        fresh = np.column_stack([context.model_input.fresh[:, bank.columns].any(axis=1) for bank in banks])
        return Estimate([bank.columns for bank in banks], keys, speeds, expected, fresh, peer_sigma, tolerance)


def _hottest(context: ModelContext, bank: FanBank) -> Floats:
    """Return each node's highest temperature among the parts that the bank cools.

    Thermal margins are used only if the bank has no other temperatures. A margin that falls with heat is negated.
    """
    sensors = context.causes.sensors
    columns = [column for column in bank.cools if sensors[column].role != "margin"] or list(bank.cools)
    if not columns:
        return np.zeros(len(context.held))
    signs = [heat_sign(sensors[column]) for column in columns]
    return fill_with_median(np.fmax.reduce(context.model_input.values[:, columns] * signs, axis=1))


def _most_in_chassis(sets: Ints, speed: Floats, values: Floats) -> Floats:
    """Return, for each node, the highest value in its set of nodes with shared fans.

    A node keeps its own value if its fans do not now turn like those of the node with the highest value.
    """
    members = np.flatnonzero((sets >= 0) & ~np.isnan(speed))
    members = members[np.lexsort((-values[members], sets[members]))]
    highest = members[np.searchsorted(sets[members], sets[members])]
    alike = np.abs(speed[members] - speed[highest]) <= _SHARED_SPEED_LOG
    most = values.copy()
    most[members[alike]] = values[highest[alike]]
    return most


def _rare_load_tolerance(power: Floats) -> Floats:
    """Return the logarithm of the factor by which each node's power lies outside the range that enough peers cover.

    The one busy node of an idle fleet has no peers to say how fast its fans should turn, and nor has the one idle node
    of a busy fleet.
    """
    ranked, few = np.sort(power), min(MIN_PEERS, (len(power) + 1) // 2)
    return filled(np.abs(logarithm(power) - logarithm(np.clip(power, ranked[few - 1], ranked[-few]))))
