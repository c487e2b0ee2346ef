"""Keep impossible values, filled-in gaps and switched-off nodes out of every statistic."""

from dataclasses import dataclass

import numpy as np

from oddwatch.model.clock import Periodic
from oddwatch.model.sensor import INERT, Sensor, with_role
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid
from oddwatch_scoring.robust import column_quantiles, thinned

_SENTINELS = np.array([-(2.0**31), 2.0**31 - 1, 2.0**32 - 1, -(2.0**63), 2.0**63, 2.0**64])
_LARGEST = 1e30
_BLANKS = np.array([2.0**16 - 1, 2.0**32 - 1, *np.add.outer([2.0**31 - 16, 2.0**47], range(4)).flat, 2.0**63, 2.0**64])
"""What DCGM and AMD's library give for a field that they cannot read, or that the card lacks."""
_ASLEEP = 0.15
"""Of the fleet's usual power: what a controller draws alone."""


@dataclass(frozen=True, slots=True)
class Validated:
    values: Floats
    raw: Floats
    impossible: Mask
    heard: Mask
    """(n,) Nodes that sent any reading."""
    off: Mask
    """(n,) Nodes whose controller answers although they are switched off."""


def out_of_range(raw: Floats, least: Floats, most: Floats) -> Mask:
    """Beyond what the sensor can read, or a number that firmware uses for none."""
    impossible: Mask = (raw < least) | (raw > most)
    if (large := np.abs(raw) >= _SENTINELS[1]).any():
        impossible[large] |= (np.abs(raw[large]) > _LARGEST) | np.isin(raw[large], _SENTINELS)
    return impossible


def _without(raw: Floats, cells: Mask) -> Floats:
    return np.where(cells, np.nan, raw) if cells.any() else raw


class _Columns:
    """The sensors' roles and ranges as arrays."""

    def __init__(self, sensors: list[Sensor]) -> None:
        self.sensors = sensors
        self.fans, self.watts = with_role(sensors, "fan"), with_role(sensors, "power")
        self.parts, self.air = with_role(sensors, "temperature", "outlet"), with_role(sensors, "inlet")
        self.degrees, self.inert = self.parts | self.air, with_role(sensors, *INERT)
        self.exported = np.flatnonzero([bool(sensor.field) for sensor in sensors])
        self.least, self.most = np.array([(s.valid_min, s.valid_max) for s in sensors]).reshape(-1, 2).T


@stored("screen", "clear_of_zero usual off cadence")
class Validator:
    def __init__(self) -> None:
        self.clear_of_zero = np.empty(0, bool)
        """Sensors whose nonzero readings lie so far from zero that a zero is a filled-in gap."""
        self.usual = np.empty(0)
        """The median of each sensor's nonzero readings, or NaN if there has been none."""
        self.off = np.empty(0, bool)
        self.cadence = Periodic(MINUTE_S)
        self._columns = _Columns([])

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.off = regrid(self.off, False, rows)
        self.clear_of_zero, self.usual = regrid(self.clear_of_zero, False, columns), regrid(self.usual, np.nan, columns)
        if (columns < 0).any():
            self.cadence.last = None

    def apply(self, watched: float, raw: Floats, sensors: list[Sensor]) -> Validated:
        if sensors != self._columns.sensors:
            self._columns = _Columns(sensors)
        if len(self._columns.exported):
            raw = self._without_blanks(raw)
        impossible = self._out_of_range(raw)
        zero = (raw == 0) & ~impossible
        missing = np.isnan(raw)
        working = ~(missing | zero | impossible)
        if self.cadence.due(watched) is not None:
            self._learn_levels(_without(raw, zero | impossible))
        running = (working & self._columns.parts).any(axis=1)
        absent, still = np.zeros_like(zero), np.zeros_like(running)
        if zero.any():
            still = (zero & self._columns.fans).any(axis=1) & ~(working & self._columns.fans).any(axis=1)
            absent = self._unpopulated(zero, working) | self._unmetered(zero, running)
            impossible |= (self._frozen_solid(zero) & ~absent) | self._zero_filled(zero, working)
            impossible |= self._lost_with_the_inlet(zero, still, impossible)
        off = self.off = self._switched_off(raw, running, still) & ~impossible.any(axis=1)
        return Validated(
            _without(raw, impossible | absent | off[:, None]),
            raw,
            impossible,
            np.asarray(~missing.all(axis=1)),
            off,
        )

    def _out_of_range(self, raw: Floats) -> Mask:
        """Only the columns whose ends give cause are looked through."""
        least, most, impossible = self._columns.least, self._columns.most, np.zeros_like(raw, bool)
        ends = np.array([end.reduce(raw, axis=0, initial=np.nan) for end in (np.fmin, np.fmax)])
        columns = np.flatnonzero(((ends < least) | (ends > most) | (np.abs(ends) >= _SENTINELS[1])).any(axis=0))
        impossible[:, columns] = out_of_range(raw[:, columns], least[columns], most[columns])
        return impossible

    def _without_blanks(self, raw: Floats) -> Floats:
        """A GPU's exporter also gives 0 for a thermometer or a meter that the card lacks."""
        columns, raw = self._columns.exported, raw.copy(order="F")
        own = raw[:, columns]
        blank = (own == 0) & (self._columns.degrees | self._columns.watts)[columns]
        large = own >= _BLANKS[0]
        blank[large] = np.isin(own[large], _BLANKS)
        raw[:, columns] = np.where(blank, np.nan, own)
        return raw

    def _learn_levels(self, working: Floats) -> None:
        low, usual = column_quantiles(thinned(working), [0.05, 0.5])
        far = low >= np.where(self._columns.degrees, 4, 0.2 * np.abs(usual))
        self.clear_of_zero = np.where(np.isnan(low), self.clear_of_zero, far)
        self.usual = np.where(np.isnan(low), self.usual, usual)

    def _unpopulated(self, zero: Mask, working: Mask) -> Mask:
        """A temperature that has only ever been 0, on any node, is of a part that this hardware lacks."""
        never: Mask = zero & self._columns.parts & np.isnan(self.usual) & working.any(axis=1, keepdims=True)
        return never

    def _unmetered(self, zero: Mask, running: Mask) -> Mask:
        """No node that is warm draws nothing, but this gap is too common to be worth an alert."""
        return zero & self._columns.watts & self.clear_of_zero & running[:, None]

    def _frozen_solid(self, zero: Mask) -> Mask:
        """Nothing in a machine room is at exactly 0 °C, unless its peers are near it."""
        frozen: Mask = zero & self._columns.degrees & (self.clear_of_zero | np.isnan(self.usual))
        return frozen

    def _zero_filled(self, zero: Mask, working: Mask) -> Mask:
        """A collector that could not reach a node has written zeros for all of it."""
        telling = (zero & (self.clear_of_zero | self._columns.fans)).sum(axis=1) >= 3
        # Fans that are polled apart from the rest can all be at zero, and that is news.
        telling &= (zero & ~self._columns.fans).any(axis=1)
        filled: Mask = zero & (telling & ~(working & ~self._columns.inert).any(axis=1))[:, None]
        return filled

    def _lost_with_the_inlet(self, zero: Mask, still: Mask, impossible: Mask) -> Mask:
        """A chassis's controller reads both the fans and the inlet. When all are 0, it has failed and they have not."""
        lost: Mask = zero & self._columns.fans & (still & (impossible & self._columns.air).any(axis=1))[:, None]
        return lost

    def _switched_off(self, raw: Floats, running: Mask, still: Mask) -> Mask:
        """No part has a temperature, and it draws a trickle or its fans are still. It is on again at a sign of life."""
        if running.all():
            return ~running
        watts = raw[:, self._columns.watts]
        asleep = (watts < _ASLEEP * self.usual[self._columns.watts]).any(axis=1)
        # A node that sent no temperature this step may just be polled for it less often.
        cold = bool(running.any()) & (asleep | (raw[:, self._columns.parts] == 0).any(axis=1))
        awake = (raw[:, self._columns.fans] > 0).any(axis=1) | ((watts > 0).any(axis=1) & ~asleep)
        off: Mask = ~running & ((asleep & (still | cold)) | (still & cold) | (self.off & ~awake))
        return off
