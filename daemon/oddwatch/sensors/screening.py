"""Keep impossible values, absent fans and switched-off nodes out of every statistic."""

from dataclasses import dataclass, replace

import numpy as np

from oddwatch.sensors.table import Sensor
from oddwatch.terms.roster import Step
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid
from oddwatch_scoring.robust import column_quantiles

_SENTINELS = np.array([-(2.0**31), 2.0**31 - 1, 2.0**32 - 1, -(2.0**63), 2.0**63, 2.0**64])
_LARGEST = 1e30
PERCENT_SUFFIX = "_percent"


@dataclass(frozen=True, slots=True)
class Screened:
    values: Floats
    raw: Floats
    impossible: Mask
    off: Mask
    """(n,) Nodes whose controller answers although they are switched off."""


def of_kind(sensors: list[Sensor], *kinds: str) -> Mask:
    return np.array([sensor.kind in kinds for sensor in sensors], bool)


class Screen:
    def __init__(self) -> None:
        self.spun = np.empty((0, 0), bool)
        self.clear_of_zero = np.empty(0, bool)
        """Sensors whose nonzero readings lie so far from zero that a zero is a filled-in gap."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.spun = regrid(self.spun, False, rows, columns)
        self.clear_of_zero = regrid(self.clear_of_zero, False, columns)

    def apply(self, raw: Floats, sensors: list[Sensor]) -> Screened:
        fans, load = of_kind(sensors, "fan"), of_kind(sensors, "load")
        parts, air = of_kind(sensors, "temperature"), of_kind(sensors, "ambient")
        impossible = (raw < [s.valid_min for s in sensors]) | (raw > [s.valid_max for s in sensors])
        impossible |= (np.abs(raw) > _LARGEST) | np.isin(raw, _SENTINELS)
        zero = (raw == 0) & ~impossible
        working = ~np.isnan(raw) & ~zero & ~impossible
        low, usual = column_quantiles(np.where(working, raw, np.nan), [0.05, 0.5])
        temperatures = parts | air
        far = low >= np.where(temperatures, 4, 0.2 * np.abs(usual))
        self.clear_of_zero = np.where(np.isnan(low), self.clear_of_zero, far)

        # A temperature of exactly 0 is suspect from the first step, before any other reading has been seen.
        impossible |= zero & temperatures & (self.clear_of_zero | np.isnan(low))
        blank = ~working.any(axis=1) & ((zero & (self.clear_of_zero | fans)).sum(axis=1) >= 3)
        impossible |= zero & blank[:, None]
        still = (zero & fans).any(axis=1) & ~(working & fans).any(axis=1)
        impossible |= zero & fans & (still & (impossible & air).any(axis=1))[:, None]
        running = (working & parts).any(axis=1)
        watts = np.array([sensor.unit == "W" for sensor in sensors], bool)
        # No node that is warm draws nothing, but a zero here is too common a gap to be worth an alert.
        absent = zero & watts & self.clear_of_zero & running[:, None]

        asleep = ((raw < 0.15 * usual) & load & watts).any(axis=1)
        cold = ~running & bool((working & parts).any())
        off = (asleep & (still | cold) | still & cold) & ~running & ~impossible.any(axis=1)
        self.spun |= working & fans
        absent |= (zero & fans & ~self.spun) | off[:, None]
        return Screened(np.where(impossible | absent, np.nan, raw), raw, impossible, off)


class PercentFans:
    """Moves fans that report percent out of a column in which other nodes report RPM."""

    def __init__(self) -> None:
        self.percent: dict[str, bool] = {}
        """By entity, once its fans have turned. A node that has ever reported over 100 is in RPM."""

    def split(self, step: Step, fans: Mask) -> Step:
        fastest = np.where(step.values[:, fans] > 0, step.values[:, fans], 0).max(axis=1, initial=0)
        slow = (fastest > 0) & (fastest <= 100)
        if len(self.percent) < len(step.entities) or slow.any() or any(self.percent.values()):
            for row in np.flatnonzero(fastest).tolist():
                entity = step.entities[row]
                self.percent[entity] = bool(slow[row]) and self.percent.get(entity, True)
        if not any(self.percent.values()):
            return step
        names = [name for name, fan in zip(step.sensors, fans, strict=True) if fan]
        if all(self.percent.values()):
            return replace(step, units=step.units | dict.fromkeys(names, "%"))
        moved = np.array([self.percent.get(entity, False) for entity in step.entities])[:, None]
        columns = dict(zip(step.sensors, np.where(moved & fans, np.nan, step.values).T, strict=True))
        for name, column in zip(names, np.where(moved, step.values[:, fans], np.nan).T, strict=True):
            columns[name + PERCENT_SUFFIX] = np.fmax(column, columns.get(name + PERCENT_SUFFIX, np.nan))
        sensors = sorted(columns)
        units = step.units | dict.fromkeys(names, "RPM") | {name + PERCENT_SUFFIX: "%" for name in names}
        return replace(step, sensors=sensors, values=np.column_stack([columns[s] for s in sensors]), units=units)
