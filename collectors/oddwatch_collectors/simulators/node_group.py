"""This module holds the physics of the simulated nodes of one kind of hardware, with their jobs and their sensors.

Heat flows from each die into its heatsink, and from there into the air or the water. The fans follow the hottest part,
and a part that reaches its heat limit lowers its clock.
"""

from typing import Literal

import numpy as np

from oddwatch_collectors.simulators.hardware import Floats, Hardware
from oddwatch_collectors.times import DAY_S

FaultKind = Literal[
    "heatsink", "dust", "hot_inlet", "fan_stop", "fan_slow", "fans_pegged", "capped", "low_clock", "lost_gpu", "stuck",
    "frozen", "silent", "nonsense",
]  # fmt: skip
Severities = dict[FaultKind, Floats]
"""These say how far each kind of fault has grown in each node, from 0 to 1."""

RACK_SIZE = 24
_BOOT_S = 240
_MEAN_UPTIME_S = 5 * DAY_S
_CLOCK_POWER_EXPONENT = 2.0
"""The power of a busy part goes with this power of its clock, since a faster clock also needs a higher voltage."""
_LOWEST_CLOCK = 0.4
"""This is a part's lowest clock, as a fraction of its base clock. An idle part runs at it too."""


class NodeGroup:
    """`NodeGroup` holds the state of all the nodes of one kind of hardware, with a row for each node."""

    def __init__(self, hardware: Hardware, count: int, rack: int, random: np.random.Generator) -> None:
        self.hardware = hardware
        self._random = random
        self._detail = random.spawn(1)[0]
        """This generator serves the effects that only some hardware has, so that they change no other draw."""
        shape = count, hardware.parts
        self.names = [f"{hardware.prefix}-{rack + n // RACK_SIZE}-{n % RACK_SIZE + 1}" for n in range(count)]
        self.row_of = {name: row for row, name in enumerate(self.names)}
        self._chassis = np.arange(count) // hardware.chassis_nodes
        self._first_rows = np.arange(0, count, hardware.chassis_nodes)
        """These are the rows of each chassis's first node."""
        height = np.arange(count) % RACK_SIZE / RACK_SIZE
        self.supply = (19 + 2.5 * height if hardware.top_rpm else 30) + random.normal(0, 0.4, count)
        self.resistance = hardware.rise / hardware.watts * random.normal(1, hardware.resistance_spread, shape)
        self.rotors = self._shared(hardware.top_rpm * random.normal(1, 0.01, (count, 4)))
        self.work = np.zeros(shape)
        """This is each part's load, from 0 to 1."""
        self.job_heat = np.ones((count, 1))
        """Each node's job heats its parts by this factor more than an average job of the same power."""
        self.clock = np.ones(shape)
        """This is the clock that each part's heat allows, as a fraction of the base clock."""
        self.sink = np.zeros(shape)
        """This is each heatsink's rise over the inlet, in degrees."""
        self.speed = np.full(count, hardware.fan_floor)
        """This is each node's fan speed, as a fraction of the top speed."""
        self.metered_watts = np.zeros(count)
        self.ends, self.pauses, self.booted = np.full((3, count), -np.inf)
        self.truth = self.last = np.full((count, len(hardware.sensors())), np.nan)

    def advance(self, now: float, seconds: float, room: float, severity: Severities) -> None:
        """Advance the true temperatures, fan speeds and powers by `seconds`. `room` is the air's extra degrees.

        A fault of a single CPU or GPU affects the node's first, and a fault of a fan affects its whole chassis.
        """
        hardware = self.hardware
        first = np.arange(hardware.parts) == 0
        self._schedule(now, seconds)
        booting = now - self.booted < _BOOT_S + 90
        work = self.work * np.where(booting | ((self.ends - now) % self.pauses < 100), 0.05, 1)[:, None]
        clock = np.where(severity["low_clock"][:, None] > 0, _LOWEST_CLOCK, self.clock)
        activity = work * (1 - 0.5 * severity["capped"][:, None] * first) * clock**_CLOCK_POWER_EXPONENT
        drawn = hardware.watts * (hardware.idle_fraction + (1 - hardware.idle_fraction) * activity)
        drawn *= 1 + hardware.leakage_per_celsius * self.sink

        fan_fault = self._most_in_chassis(np.maximum(0.3 * severity["fan_slow"], severity["fan_stop"]))
        health = 1 - fan_fault[:, None] * (np.arange(4) == 1)
        if hardware.top_rpm:
            inlet = self.supply + room
            cooling = 0.4 + 0.6 * (2 * self.speed * health.mean(axis=1)) ** hardware.flow_exponent
        else:
            inlet = self.supply + hardware.weather_celsius * np.sin(2 * np.pi * now / DAY_S)
            cooling = np.ones(len(inlet))
        inlet = inlet + 9 * severity["hot_inlet"]
        fouling = 1 + 0.5 * (severity["heatsink"][:, None] * first + severity["dust"][:, None])
        settled = drawn * self.resistance * fouling * self.job_heat
        settled_sink = hardware.sink_fraction * settled / cooling[:, None]
        self.sink += (settled_sink - self.sink) * _approach(seconds, hardware.sink_seconds)
        degrees = inlet[:, None] + self.sink + (1 - hardware.sink_fraction) * settled
        self._control(seconds, degrees, flat_out=booting | (severity["fans_pegged"] > 0))

        power = 1.08 * drawn.sum(axis=1) + 0.45 * hardware.watts + hardware.fan_watts * self.speed**3
        self.metered_watts += (power - self.metered_watts) * _approach(seconds, hardware.meter_seconds)
        columns = [degrees]
        if hardware.top_rpm:
            columns += [inlet, self.speed[:, None] * self.rotors * health]
        elif hardware.has_supply_sensor:
            columns += [inlet, inlet + power / 95]
        columns.append(self.metered_watts)
        if hardware.family == "gpu":
            columns += [drawn, 100 * work]
        elif hardware.base_mhz:
            # A CPU counts as busy whatever its program draws, and slows down when it has no work.
            busy = work > 0.1
            columns += [hardware.base_mhz * np.where(busy, clock, _LOWEST_CLOCK), np.where(busy, 98.0, 1.0)]
        self.truth = np.column_stack(columns)

    def read(self, now: float, severity: Severities) -> Floats:
        """Return what the sensors report: the true values with noise, rounding and sensor faults, and NaN for none."""
        hardware, names = self.hardware, self.hardware.sensors()
        degrees, fans, part_watts = (np.array([word in name for name in names]) for word in ("temp", "fan", "_power"))
        first = np.array([names[0][:4] in name for name in names])
        noise = self._random.normal(0, 1, self.truth.shape)
        values = self.truth + noise * np.where(degrees, 0.35, 0.008 * self.truth)
        values[:, fans] = self._shared(values[:, fans])
        if hardware.ripple_fraction:
            busy_watts = (values[:, part_watts] - hardware.idle_fraction * hardware.watts).clip(0)
            values[:, part_watts] += (
                hardware.ripple_fraction * busy_watts * self._detail.uniform(-1, 1, self.work.shape)
            )
        resolution = np.where(fans, 60, np.where(np.array(names) == "power", hardware.meter_watts, 1))
        values = np.rint(values / resolution) * resolution
        held = (severity["frozen"] > 0)[:, None] | ((severity["stuck"] > 0)[:, None] & first & degrees)
        values = self.last = np.where(held & ~np.isnan(self.last), self.last, values)
        values = np.where((severity["nonsense"] > 0)[:, None] & fans, -(2.0**31), values)
        away = (severity["silent"] > 0) | (now - self.booted < _BOOT_S)
        return np.where(away[:, None] | ((severity["lost_gpu"] > 0)[:, None] & first), np.nan, values)

    def _control(self, seconds: float, degrees: Floats, flat_out: np.ndarray) -> None:
        """Move the fans and the clocks as the controllers would, given the parts' temperatures."""
        hardware = self.hardware
        wanted = hardware.fan_law.wanted(degrees.max(axis=1), self.speed, hardware.fan_floor)
        wanted = self._most_in_chassis(np.clip(wanted, flat_out, 1))
        self.speed += (wanted - self.speed) * _approach(seconds, hardware.fan_seconds)
        headroom = np.clip(0.0006 * seconds * (hardware.heat_limit_celsius - degrees), -0.1, 0.1)
        self.clock = np.clip(self.clock + headroom, _LOWEST_CLOCK, hardware.max_boost)

    def _most_in_chassis(self, values: Floats) -> Floats:
        """Return, for each node, the highest value of any node in its chassis."""
        most: Floats = np.maximum.reduceat(values, self._first_rows)[self._chassis]
        return most

    def _shared(self, values: Floats) -> Floats:
        """Return, for each node, the values of the first node in its chassis."""
        return values[self._first_rows[self._chassis]]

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
        self.job_heat[free] = 1 + self.hardware.job_heat_spread * self._detail.standard_normal((len(free), 1))
        self.booted[random.random(len(self.booted)) < seconds / _MEAN_UPTIME_S] = now


def _approach(seconds: float, time_constant: float) -> float:
    """Return the fraction of its way to a new level that a first-order lag goes in so many seconds."""
    return float(-np.expm1(-seconds / time_constant)) if time_constant else 1.0
