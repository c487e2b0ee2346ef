"""A made-up machine room in continuous time, with unlike hardware, that can be sampled at any rate.

Heat flows from each die into its sink, and from there into the air or the water. Fans chase the hottest part.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.batch import Batch, from_columns, merge

Floats = NDArray[np.float64]
Illness = Literal[
    "heatsink", "dust", "hot_inlet", "fan_stop", "fan_slow", "fans_pegged", "capped", "lost_gpu", "stuck", "frozen",
    "silent", "nonsense",
]  # fmt: skip

RACK_SIZE = 24
_TICK = 15.0
_BOOT_SECONDS = 240


@dataclass(frozen=True)
class Hardware:
    prefix: str
    family: Literal["cpu", "gpu"]
    parts: int
    watts: float
    """Of one part at full load."""
    rise: float
    """Its degrees over the inlet then, with the fans at half speed."""
    top_rpm: float = 0
    """0 is water."""

    def sensors(self) -> list[str]:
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
    """Times are in seconds from the start. It grows over `ramp`."""

    illness: Illness
    node: str
    start: float
    ramp: float = 0
    stop: float = np.inf


class _Rows:
    """The nodes of one kind of hardware."""

    def __init__(self, hardware: Hardware, count: int, rack: int, random: np.random.Generator) -> None:
        self.hardware, self._random, shape = hardware, random, (count, hardware.parts)
        self.names = [f"{hardware.prefix}-{rack + n // RACK_SIZE}-{n % RACK_SIZE + 1}" for n in range(count)]
        self.rows = {name: row for row, name in enumerate(self.names)}
        height = np.arange(count) % RACK_SIZE / RACK_SIZE
        self.supply = (19 + 2.5 * height if hardware.top_rpm else 30) + random.normal(0, 0.4, count)
        self.resistance = hardware.rise / hardware.watts * random.normal(1, 0.03, shape)
        self.rotors = hardware.top_rpm * random.normal(1, 0.01, (count, 4))
        self.work, self.sink, self.speed = np.zeros(shape), np.zeros(shape), np.full(count, 0.35)
        self.ends, self.pauses, self.booted = np.full((3, count), -np.inf)
        self.truth = self.last = np.full((count, len(hardware.sensors())), np.nan)

    def advance(self, now: float, seconds: float, room: float, sizes: dict[Illness, Floats]) -> None:
        """`sizes` says how far each illness has grown in each node. Those of one part strike the first."""
        hardware, first = self.hardware, np.arange(self.hardware.parts) == 0
        self._schedule(now, seconds)
        booting = now - self.booted < _BOOT_SECONDS + 90
        work = self.work * np.where(booting | ((self.ends - now) % self.pauses < 100), 0.05, 1)[:, None]
        drawn = hardware.watts * (0.2 + 0.8 * work * (1 - 0.5 * sizes["capped"][:, None] * first))
        health = 1 - np.maximum(0.3 * sizes["fan_slow"], sizes["fan_stop"])[:, None] * (np.arange(4) == 1)
        inlet = self.supply + (room if hardware.top_rpm else 0) + 9 * sizes["hot_inlet"]
        cooling = 0.4 + 0.6 * (2 * self.speed * health.mean(axis=1)) ** 0.7 if hardware.top_rpm else np.ones(len(inlet))
        settled = drawn * self.resistance * (1 + 0.5 * (sizes["heatsink"][:, None] * first + sizes["dust"][:, None]))
        self.sink += (0.75 * settled / cooling[:, None] - self.sink) * -np.expm1(-seconds / 110)
        degrees = inlet[:, None] + self.sink + 0.25 * settled
        wanted = np.clip(
            0.35 + ((degrees.max(axis=1) - 50).clip(0) / 55) ** 1.5, booting | (sizes["fans_pegged"] > 0), 1
        )
        self.speed += (wanted - self.speed) * -np.expm1(-seconds / 40)
        power = 1.08 * drawn.sum(axis=1) + 0.45 * hardware.watts
        outflow = self.speed[:, None] * self.rotors * health if hardware.top_rpm else (inlet + power / 95)[:, None]
        metered = (drawn, 100 * work) if hardware.family == "gpu" else ()
        self.truth = np.column_stack((degrees, inlet, outflow, power, *metered))

    def read(self, now: float, sizes: dict[Illness, Floats]) -> Floats:
        names = self.hardware.sensors()
        degrees, fans, first = (np.array([word in name for name in names]) for word in ("temp", "fan", names[0][:4]))
        noise = self._random.normal(0, 1, self.truth.shape)
        values = self.truth + noise * np.where(degrees, 0.35, 0.008 * self.truth)
        values = np.rint(values / np.where(fans, 60, 1)) * np.where(fans, 60, 1)
        held = (sizes["frozen"] > 0)[:, None] | ((sizes["stuck"] > 0)[:, None] & first & degrees)
        values = self.last = np.where(held & ~np.isnan(self.last), self.last, values)
        values = np.where((sizes["nonsense"] > 0)[:, None] & fans, -(2.0**31), values)
        away = (sizes["silent"] > 0) | (now - self.booted < _BOOT_SECONDS)
        return np.where(away[:, None] | ((sizes["lost_gpu"] > 0)[:, None] & first), np.nan, values)

    def _schedule(self, now: float, seconds: float) -> None:
        """A job takes all of a node's parts or some, may pause now and then, and is followed by a rest or another."""
        random, free = self._random, np.flatnonzero(self.ends <= now)
        shape = len(free), self.hardware.parts
        busy = random.random(len(free)) < 0.7
        used = (random.random(len(free)) < 0.8)[:, None] | (random.random(shape) < 0.5)
        self.work[free] = (busy * random.uniform(0.55, 1, len(free)))[:, None] * used
        self.ends[free] = now + 240 + random.exponential(np.where(busy, 6000, 1200))
        self.pauses[free] = np.where(random.random(len(free)) < 0.25, random.uniform(700, 2500, len(free)), np.inf)
        self.booted[random.random(len(self.booted)) < seconds / (5 * 86_400)] = now


class SimulatedRoom:
    """The same seed and step give the same readings. Add to `ailments`, and set `warming`, at any time."""

    def __init__(self, hardware: dict[Hardware, int], step: float, seed: int = 1) -> None:
        self.ailments: list[InjectedFault] = []
        self.warming = 0.0
        """Degrees added to the room's air."""
        self.seconds = 0.0
        """Of the next step."""
        self._step, random, self._kinds, rack = step, np.random.default_rng(seed), list[_Rows](), 1
        for kind, count in hardware.items():
            self._kinds.append(_Rows(kind, count, rack, random))
            rack += -(-count // RACK_SIZE)
        self.names = {rows.hardware: rows.names for rows in self._kinds}
        self._now = -900.0

    def step(self, time: int) -> Batch:
        # Nothing remembers more than the last half hour of a longer step.
        self._now, batches = max(self._now, self.seconds - 1800), []
        ticks = np.linspace(self._now, self.seconds, 1 + int(np.ceil((self.seconds - self._now) / _TICK)))
        for rows in self._kinds:
            sizes = self._sizes(rows)
            for now in ticks[1:].tolist():
                rows.advance(now, ticks[1] - ticks[0], self.warming + 0.8 * np.sin(now / 13_751), sizes)
            values = rows.read(self.seconds, sizes)
            row, column = np.nonzero(~np.isnan(values))
            batches.append(
                Batch(from_columns(time, row, column, values[row, column]), rows.names, rows.hardware.sensors())
            )
        self._now, self.seconds = self.seconds, self.seconds + self._step
        return merge(batches)

    def occupy(self, load: float, seconds: float, nodes: list[str] | None = None) -> None:
        """One job on these nodes or on all, or with no load a drain."""
        for rows in self._kinds:
            own = slice(None) if nodes is None else [rows.rows[node] for node in nodes if node in rows.rows]
            rows.work[own], rows.ends[own], rows.pauses[own] = load, self._now + seconds, np.inf

    def is_working(self, node: str) -> bool:
        return any(node in rows.rows and rows.work[rows.rows[node]].any() for rows in self._kinds)

    def _sizes(self, rows: _Rows) -> dict[Illness, Floats]:
        sizes = {illness: np.zeros(len(rows.names)) for illness in get_args(Illness)}
        for ailment in self.ailments:
            if ailment.node in rows.rows and ailment.start <= self.seconds < ailment.stop:
                age = self.seconds - ailment.start
                sizes[ailment.illness][rows.rows[ailment.node]] = min(age / ailment.ramp, 1) if ailment.ramp else 1
        return sizes
