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
"""After a bank changes speed, the tolerance for its fans fades with this time constant."""
_STEADY_SIGMAS = 2
"""A change of a bank's speed by less than so many `min_sigma` adds no tolerance."""


def _bank_speed(context: ModelContext, bank: FanBank) -> tuple[Floats, Floats]:
    """Return each fan's usual offset from its bank's speed, and the bank's speed in each node, both as logarithms.

    Some fans, such as rear rotors, are built to turn at a different speed from the rest of their bank.
    """
    speeds = logarithm(context.model_input.values[:, bank.columns])
    medians = column_quantile(thinned(speeds))
    offsets = medians - filled(medians).sum() / max(np.isfinite(medians).sum(), 1)
    speeds -= offsets
    return offsets, _upper_middle(np.asfortranarray(speeds).T)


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


@stored("fan_balance", f"{STORED_FIELDS} motion=lagged_speeds")
class FanBalance(Expectation):
    """`FanBalance` expects each fan to turn at its bank's speed, plus the offset that this fan has in every node."""

    min_sigma = 0.015

    def __init__(self) -> None:
        super().__init__()
        self.lagged_speeds: dict[str, Floats] = {}
        """By bank, this holds each node's speed over the last minutes."""

    def realign(self, rows: Ints, columns: Ints | None = None) -> None:
        super().realign(rows, columns)
        self.lagged_speeds = {key: regrid(speeds, np.nan, rows) for key, speeds in self.lagged_speeds.items()}

    def estimate(self, context: ModelContext) -> Estimate | None:
        earlier, self.lagged_speeds = self.lagged_speeds, {}
        banks = [bank for bank in context.causes.banks if len(bank.columns) > 1]
        if not banks:
            return None
        expected, tolerance = [], []
        for bank in banks:
            key = context.key(bank.columns)
            offsets, speed = _bank_speed(context, bank)
            before = earlier.get(key, speed)
            lagged = speed + filled(before - speed) * np.exp(-context.seconds / _SETTLING_S)
            self.lagged_speeds[key] = np.where(np.isnan(speed), before, lagged)
            # A controller reads its fans one after another, so they disagree while their speed is changing.
            moved = np.fmax(np.abs(speed - lagged) - _STEADY_SIGMAS * self.min_sigma, 0)
            expected += [speed + offset for offset in offsets]
            tolerance += [moved] * len(offsets)
        columns = [column for bank in banks for column in bank.columns]
        return Estimate(
            targets=[(column,) for column in columns],
            keys=[context.key((column,)) for column in columns],
            readings=logarithm(context.model_input.values[:, columns]),
            expected=stack_columns(expected),
            fresh=context.model_input.fresh[:, columns],
            tolerance=stack_columns(tolerance),
        )


@stored("fan_speed", f"{STORED_FIELDS} fits")
class FanSpeed(Expectation):
    """`FanSpeed` fits each bank's speed, across the group, to the hottest part that it cools, the power and the
    inlet.
    """

    min_sigma = 0.03

    def estimate(self, context: ModelContext) -> Estimate | None:
        banks = context.causes.banks
        if not banks:
            return None
        keys = [context.key(bank.columns, bank.cools, bank.drivers, bank.inlets) for bank in banks]
        by_bank = []
        for key, bank in zip(keys, banks, strict=True):
            hottest, power = _hottest(context, bank), fill_with_median(context.total(bank.drivers))
            _, speed = _bank_speed(context, bank)
            causes = stack_columns([hottest, power, fill_with_median(context.mean(bank.inlets))])
            fit = self.fit(key, lambda: Response(effect=1.0, floor=self.min_sigma, tail=0.7, rising=True))
            fit.learn(context.seconds, speed, hottest, causes)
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


def _rare_load_tolerance(power: Floats) -> Floats:
    """Return the logarithm of the factor by which each node's power lies outside the range that enough peers cover.

    The one busy node of an idle fleet has no peers to say how fast its fans should turn, and nor has the one idle node
    of a busy fleet.
    """
    ranked, few = np.sort(power), min(MIN_PEERS, (len(power) + 1) // 2)
    return filled(np.abs(logarithm(power) - logarithm(np.clip(power, ranked[few - 1], ranked[-few]))))
