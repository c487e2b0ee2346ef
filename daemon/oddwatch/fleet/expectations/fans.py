"""How fast fans should turn: each beside the others of its bank, and the bank for the heat that it answers."""

import numpy as np

from oddwatch.fleet.expectations.comparison import (
    FIELDS,
    Estimate,
    Expectation,
    ModelContext,
    logarithm,
    or_median,
    table,
)
from oddwatch.fleet.expectations.heat import heat_sign
from oddwatch.fleet.sensors.causes import Bank
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, filled, kernel, regrid
from oddwatch_scoring.response import MIN_PEERS, Response
from oddwatch_scoring.robust import column_quantile, thinned

_SETTLING = 8 * MINUTE_S


def _asked(scene: ModelContext, bank: Bank) -> tuple[Floats, Floats]:
    """How each fan differs from its bank by design, as a rear rotor does, and what speed is asked of the bank."""
    speeds = logarithm(scene.beat.values[:, bank.columns])
    usual = column_quantile(thinned(speeds))
    offsets = usual - filled(usual).sum() / max(np.isfinite(usual).sum(), 1)
    speeds -= offsets
    return offsets, _upper_middle(np.asfortranarray(speeds).T)


@kernel
def _upper_middle(columns: Floats) -> Floats:
    """Of each entity's readings: the upper, since a fan that fails is slow."""
    middle, ranked = np.full(columns.shape[1], np.nan), np.empty(len(columns))
    for row in range(columns.shape[1]):
        count = 0
        for column in range(len(columns)):
            speed, place = columns[column, row], count
            if not np.isnan(speed):
                while place and ranked[place - 1] > speed:
                    ranked[place], place = ranked[place - 1], place - 1
                ranked[place], count = speed, count + 1
        if count:
            middle[row] = ranked[count // 2]
    return middle


@stored("fan_balance", f"{FIELDS} motion")
class FanBalance(Expectation):
    floor = 0.015

    def __init__(self) -> None:
        super().__init__()
        self.motion: dict[str, Floats] = {}
        """By bank: each entity's speed over the last minutes."""

    def realign(self, rows: Ints, columns: Ints | None = None) -> None:
        super().realign(rows, columns)
        self.motion = {name: regrid(motion, np.nan, rows) for name, motion in self.motion.items()}

    def estimate(self, scene: ModelContext) -> Estimate | None:
        earlier, self.motion, expected, slack = self.motion, {}, [], []
        banks = [bank for bank in scene.wiring.banks if len(bank.columns) > 1]
        for bank in banks:
            offsets, asked = _asked(scene, bank)
            before = earlier.get(scene.name(bank.columns), asked)
            lagged = np.where(
                np.isnan(asked), before, asked + filled(before - asked) * np.exp(-scene.seconds / _SETTLING)
            )
            self.motion[scene.name(bank.columns)] = lagged
            # A controller reads its fans one after another, so they disagree while their speed is changing.
            moved = np.fmax(np.abs(asked - lagged) - 2 * self.floor, 0)
            expected += [asked + offset for offset in offsets]
            slack += [moved] * len(offsets)
        if not (columns := [column for bank in banks for column in bank.columns]):
            return None
        names, targets = [scene.name((column,)) for column in columns], [(column,) for column in columns]
        speeds, fresh = logarithm(scene.beat.values[:, columns]), scene.beat.fresh[:, columns]
        return Estimate(targets, names, speeds, table(expected), fresh, slack=table(slack))


@stored("fan_speed", f"{FIELDS} fits")
class FanSpeed(Expectation):
    floor = 0.03

    def estimate(self, scene: ModelContext) -> Estimate | None:
        if not (banks := scene.wiring.banks):
            return None
        names, found = [scene.name(bank.columns, bank.cools, bank.drivers, bank.inlets) for bank in banks], []
        for name, bank in zip(names, banks, strict=True):
            hottest, power = _hottest(scene, bank), or_median(scene.total(bank.drivers))
            speed = _asked(scene, bank)[1]
            causes = table([hottest, power, or_median(scene.level(bank.inlets))])
            fit = self.fit(name, lambda: Response(1.0, self.floor, tail=0.7, rising=True))
            fit.learn(scene.seconds, speed, hottest, causes)
            due = fit.predict(hottest, causes)
            found.append((speed, due.expected, due.spread, _unlike_load(power)))
        speeds, expected, spread, slack = (table(list(column)) for column in zip(*found, strict=True))
        fresh = np.column_stack([scene.beat.fresh[:, bank.columns].any(axis=1) for bank in banks])
        return Estimate([bank.columns for bank in banks], names, speeds, expected, fresh, spread, slack)


def _hottest(scene: ModelContext, bank: Bank) -> Floats:
    sensors = scene.wiring.sensors
    columns = [column for column in bank.cools if sensors[column].role != "margin"] or list(bank.cools)
    if not columns:
        return np.zeros(len(scene.held))
    signs = [heat_sign(sensors[column]) for column in columns]
    return or_median(np.fmax.reduce(scene.beat.values[:, columns] * signs, axis=1))


def _unlike_load(power: Floats) -> Floats:
    """The one busy node of an idle fleet has no peers to say how fast its fans should turn, nor the one idle node."""
    ranked, few = np.sort(power), min(MIN_PEERS, (len(power) + 1) // 2)
    return filled(np.abs(logarithm(power) - logarithm(np.clip(power, ranked[few - 1], ranked[-few]))))
