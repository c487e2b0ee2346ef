"""This module simulates a machine room with several kinds of hardware, in continuous time, for sampling at any rate.

Heat flows from each die into its heatsink, and from there into the air or the water. The fans follow the hottest part.
"""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.batch import Batch, from_columns, merge
from oddwatch_collectors.times import DAY_S, MINUTE_S

Floats = NDArray[np.float64]
FaultKind = Literal[
    "heatsink", "dust", "hot_inlet", "fan_stop", "fan_slow", "fans_pegged", "capped", "lost_gpu", "stuck", "frozen",
    "silent", "nonsense",
]  # fmt: skip

RACK_SIZE = 24
_TICK_S = 15.0
_BOOT_S = 240
_MEAN_UPTIME_S = 5 * DAY_S
_THERMAL_MEMORY_S = 30 * MINUTE_S


@dataclass(frozen=True)
class Hardware:
    """`Hardware` describes one kind of node: its parts, their power, and their cooling."""

    prefix: str
    family: Literal["cpu", "gpu"]
    parts: int
    watts: float
    """One part draws this power at full load."""
    rise: float
    """At full load and half fan speed, a part is this many degrees warmer than the inlet."""
    top_rpm: float = 0
    """This is the fans' top speed, or 0 for a node that is cooled by water."""

    def sensors(self) -> list[str]:
        """Return the names of a node's sensors, in the order of their columns."""
        first = int(self.family == "cpu")
        parts = [f"{self.family}{number + first}" for number in range(self.parts)]
        air = ["inlet_temp", "fan1_rpm", "fan2_rpm", "fan3_rpm", "fan4_rpm"]
        metered = [f"{part}_{what}" for what in ("power", "util") for part in parts if self.family == "gpu"]
        cooling = air if self.top_rpm else ["coolant_in_temp", "coolant_out_temp"]
        return [*(f"{part}_temp" for part in parts), *cooling, "power", *metered]


AIR = Hardware("compute", "cpu", 2, 200, 46, 16_000)
OLDER = Hardware("older", "cpu", 2, 105, 48, 9_000)
GPU = Hardware("gpu", "gpu", 4, 500, 48, 20_000)
LIQUID = Hardware("liquid", "cpu", 2, 340, 30)


@dataclass(frozen=True)
class InjectedFault:
    """`InjectedFault` affects one node from `start` to `stop`, in the room's seconds, and grows over `ramp_s`."""

    kind: FaultKind
    node: str
    start: float
    ramp_s: float = 0
    stop: float = np.inf


class _NodeGroup:
    """`_NodeGroup` holds the state of all the nodes of one kind of hardware, with a row for each node."""

    def __init__(self, hardware: Hardware, count: int, rack: int, random: np.random.Generator) -> None:
        self.hardware = hardware
        self._random = random
        shape = count, hardware.parts
        self.names = [f"{hardware.prefix}-{rack + n // RACK_SIZE}-{n % RACK_SIZE + 1}" for n in range(count)]
        self.row_of = {name: row for row, name in enumerate(self.names)}
        height = np.arange(count) % RACK_SIZE / RACK_SIZE
        self.supply = (19 + 2.5 * height if hardware.top_rpm else 30) + random.normal(0, 0.4, count)
        self.resistance = hardware.rise / hardware.watts * random.normal(1, 0.03, shape)
        self.rotors = hardware.top_rpm * random.normal(1, 0.01, (count, 4))
        self.work = np.zeros(shape)
        """This is each part's load, from 0 to 1."""
        self.sink = np.zeros(shape)
        """This is each heatsink's rise over the inlet, in degrees."""
        self.speed = np.full(count, 0.35)
        """This is each node's fan speed, as a fraction of the top speed."""
        self.ends, self.pauses, self.booted = np.full((3, count), -np.inf)
        self.truth = self.last = np.full((count, len(hardware.sensors())), np.nan)

    def advance(self, now: float, seconds: float, room: float, severity: dict[FaultKind, Floats]) -> None:
        """Advance the true temperatures, fan speeds and powers by `seconds`. `room` is the air's extra degrees.

        `severity` says how far each kind of fault has grown in each node, from 0 to 1. A fault of a single CPU or GPU
        affects the node's first.
        """
        hardware = self.hardware
        first = np.arange(hardware.parts) == 0
        self._schedule(now, seconds)
        booting = now - self.booted < _BOOT_S + 90
        work = self.work * np.where(booting | ((self.ends - now) % self.pauses < 100), 0.05, 1)[:, None]
        drawn = hardware.watts * (0.2 + 0.8 * work * (1 - 0.5 * severity["capped"][:, None] * first))
        health = 1 - np.maximum(0.3 * severity["fan_slow"], severity["fan_stop"])[:, None] * (np.arange(4) == 1)
        inlet = self.supply + (room if hardware.top_rpm else 0) + 9 * severity["hot_inlet"]
        cooling = 0.4 + 0.6 * (2 * self.speed * health.mean(axis=1)) ** 0.7 if hardware.top_rpm else np.ones(len(inlet))
        settled = (
            drawn * self.resistance * (1 + 0.5 * (severity["heatsink"][:, None] * first + severity["dust"][:, None]))
        )
        self.sink += (0.75 * settled / cooling[:, None] - self.sink) * -np.expm1(-seconds / 110)
        degrees = inlet[:, None] + self.sink + 0.25 * settled
        wanted = np.clip(
            0.35 + ((degrees.max(axis=1) - 50).clip(0) / 55) ** 1.5, booting | (severity["fans_pegged"] > 0), 1
        )
        self.speed += (wanted - self.speed) * -np.expm1(-seconds / 40)
        power = 1.08 * drawn.sum(axis=1) + 0.45 * hardware.watts
        outflow = self.speed[:, None] * self.rotors * health if hardware.top_rpm else (inlet + power / 95)[:, None]
        metered = (drawn, 100 * work) if hardware.family == "gpu" else ()
        self.truth = np.column_stack((degrees, inlet, outflow, power, *metered))

    def read(self, now: float, severity: dict[FaultKind, Floats]) -> Floats:
        """Return what the sensors report: the true values with noise, rounding and sensor faults, and NaN for none."""
        names = self.hardware.sensors()
        degrees = np.array(["temp" in name for name in names])
        fans = np.array(["fan" in name for name in names])
        first_part = names[0][:4]
        first = np.array([first_part in name for name in names])
        noise = self._random.normal(0, 1, self.truth.shape)
        values = self.truth + noise * np.where(degrees, 0.35, 0.008 * self.truth)
        values = np.rint(values / np.where(fans, 60, 1)) * np.where(fans, 60, 1)
        held = (severity["frozen"] > 0)[:, None] | ((severity["stuck"] > 0)[:, None] & first & degrees)
        values = self.last = np.where(held & ~np.isnan(self.last), self.last, values)
        values = np.where((severity["nonsense"] > 0)[:, None] & fans, -(2.0**31), values)
        away = (severity["silent"] > 0) | (now - self.booted < _BOOT_S)
        return np.where(away[:, None] | ((severity["lost_gpu"] > 0)[:, None] & first), np.nan, values)

    def _schedule(self, now: float, seconds: float) -> None:
        """Give each free node a job or a rest, and reboot a few nodes. A job may use only some parts, and may pause."""
        random = self._random
        free = np.flatnonzero(self.ends <= now)
        shape = len(free), self.hardware.parts
        busy = random.random(len(free)) < 0.7
        used = (random.random(len(free)) < 0.8)[:, None] | (random.random(shape) < 0.5)
        self.work[free] = (busy * random.uniform(0.55, 1, len(free)))[:, None] * used
        self.ends[free] = now + 240 + random.exponential(np.where(busy, 6000, 1200))
        self.pauses[free] = np.where(random.random(len(free)) < 0.25, random.uniform(700, 2500, len(free)), np.inf)
        self.booted[random.random(len(self.booted)) < seconds / _MEAN_UPTIME_S] = now


class SimulatedRoom:
    """`SimulatedRoom` produces a step of readings at each call. The same seed and step give the same readings.

    Its faults and the warming of its air may be changed between any two steps.
    """

    def __init__(self, hardware: dict[Hardware, int], step: float, seed: int = 1) -> None:
        self.faults: list[InjectedFault] = []
        self.extra_celsius = 0.0
        """The room's air is warmer by this many degrees."""
        self.seconds = 0.0
        """This is the time of the next step, in seconds from the start of the simulation."""
        self._step = step
        self._groups: list[_NodeGroup] = []
        random = np.random.default_rng(seed)
        rack = 1
        for model, count in hardware.items():
            self._groups.append(_NodeGroup(model, count, rack, random))
            rack += math.ceil(count / RACK_SIZE)
        self.names = {group.hardware: group.names for group in self._groups}
        self._now = -900.0

    def step(self, time: int) -> Batch:
        """Advance by one step, and return its readings, dated `time` in milliseconds since the epoch."""
        # Of a long step, only the end affects the readings.
        self._now = max(self._now, self.seconds - _THERMAL_MEMORY_S)
        batches = []
        ticks = np.linspace(self._now, self.seconds, 1 + int(np.ceil((self.seconds - self._now) / _TICK_S)))
        for group in self._groups:
            severity = self._severity(group)
            for now in ticks[1:].tolist():
                group.advance(now, ticks[1] - ticks[0], self.extra_celsius + 0.8 * np.sin(now / 13_751), severity)
            values = group.read(self.seconds, severity)
            row, column = np.nonzero(~np.isnan(values))
            batches.append(
                Batch(from_columns(time, row, column, values[row, column]), group.names, group.hardware.sensors())
            )
        self._now = self.seconds
        self.seconds += self._step
        return merge(batches)

    def occupy(self, load: float, seconds: float, nodes: list[str] | None = None) -> None:
        """Run one job at `load`, from 0 to 1, for `seconds` on the nodes or on all. A load of 0 keeps them idle."""
        for group in self._groups:
            chosen = slice(None) if nodes is None else [group.row_of[node] for node in nodes if node in group.row_of]
            group.work[chosen] = load
            group.ends[chosen] = self._now + seconds
            group.pauses[chosen] = np.inf

    def is_working(self, node: str) -> bool:
        return any(node in group.row_of and group.work[group.row_of[node]].any() for group in self._groups)

    def _severity(self, group: _NodeGroup) -> dict[FaultKind, Floats]:
        """Return, for each kind of fault, how far it has grown in each node of the group, from 0 to 1."""
        severity = {kind: np.zeros(len(group.names)) for kind in get_args(FaultKind)}
        for fault in self.faults:
            if fault.node in group.row_of and fault.start <= self.seconds < fault.stop:
                age = self.seconds - fault.start
                severity[fault.kind][group.row_of[fault.node]] = min(age / fault.ramp_s, 1) if fault.ramp_s else 1
        return severity
