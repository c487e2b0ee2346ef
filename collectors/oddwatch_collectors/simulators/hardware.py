"""This module describes kinds of simulated node: their parts, their cooling, their control laws and their meters.

`AIR`, `OLDER`, `GPU` and `LIQUID` are fixed kinds for the demo and for tests. `random_hardware` draws a new kind, so
that a detector can be measured on rooms that it cannot have been fitted to.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Design = Literal["curve", "setpoint", "chassis", "boost", "warm_water", "gpu"]
"""A design names what is particular about a random kind of node. `random_hardware` describes each."""


@dataclass(frozen=True)
class FanCurve:
    """A `FanCurve` sets the fans' speed from the hottest part's temperature alone."""

    knee_celsius: float = 50
    span_celsius: float = 55
    """The speed starts to rise at the knee, and has risen by the whole top speed this many degrees above it."""
    exponent: float = 1.5

    def wanted(self, hottest: Floats, speed: Floats, floor: float) -> Floats:
        """Return the speeds that the controller asks for, as fractions of the top speed."""
        wanted: Floats = floor + ((hottest - self.knee_celsius).clip(0) / self.span_celsius) ** self.exponent
        return wanted


@dataclass(frozen=True)
class FanSetpoint:
    """A `FanSetpoint` changes the fans' speed until the hottest part is at a target temperature."""

    celsius: float
    gain_per_celsius: float

    def wanted(self, hottest: Floats, speed: Floats, floor: float) -> Floats:
        """Return the speeds that the controller asks for, as fractions of the top speed."""
        return np.maximum(speed + self.gain_per_celsius * (hottest - self.celsius), floor)


@dataclass(frozen=True)
class Hardware:
    """`Hardware` describes one kind of node."""

    prefix: str
    family: Literal["cpu", "gpu"]
    parts: int
    watts: float
    """One part draws this power at full load and its base clock."""
    rise: float
    """At that power and half fan speed, a part is this many degrees warmer than the inlet."""
    top_rpm: float = 0
    """This is the fans' top speed, or 0 for a node that is cooled by water."""

    idle_fraction: float = 0.2
    """An idle part draws this fraction of `watts`."""
    leakage_per_celsius: float = 0
    """A part's power grows by this fraction for each degree that its heatsink is over the inlet."""
    sink_fraction: float = 0.75
    sink_seconds: float = 110
    """The heatsink accounts for this fraction of the rise, and warms with this time constant."""
    resistance_spread: float = 0.03
    """The thermal resistances of healthy parts differ with this relative standard deviation."""
    job_heat_spread: float = 0
    """At one power, programs heat a part's hottest spot differently, with this relative standard deviation."""

    fan_law: FanCurve | FanSetpoint = FanCurve()
    fan_floor: float = 0.35
    fan_seconds: float = 40
    """The fans never turn at less than `fan_floor` of their top speed, and change speed with this time constant."""
    flow_exponent: float = 0.7
    fan_watts: float = 0
    """A node's fans draw this power at their top speed."""
    chassis_nodes: int = 1
    """This many nodes share one set of fans, which answers the hottest part of any of them."""

    base_mhz: float = 0
    """This is a busy CPU's base clock, or 0 if the node reports neither its clocks nor its utilisation."""
    max_boost: float = 1
    heat_limit_celsius: float = np.inf
    """A busy part raises its clock by up to the factor `max_boost`, and lowers it to stay under the heat limit."""

    weather_celsius: float = 0
    """The water's temperature follows the weather, by this much either way in a day."""
    has_supply_sensor: bool = True
    ripple_fraction: float = 0
    """A busy GPU's load swings within seconds, so a sample of its power is off by up to this fraction."""
    meter_seconds: float = 0
    meter_watts: float = 1
    """The node's power is averaged with the time constant `meter_seconds`, and read in steps of `meter_watts`."""

    def sensors(self) -> list[str]:
        """Return the names of a node's sensors, in the order of their columns."""
        first = int(self.family == "cpu")
        parts = [f"{self.family}{number + first}" for number in range(self.parts)]
        if self.top_rpm:
            cooling = ["inlet_temp", "fan1_rpm", "fan2_rpm", "fan3_rpm", "fan4_rpm"]
        else:
            cooling = ["coolant_in_temp", "coolant_out_temp"] if self.has_supply_sensor else []
        if self.family == "gpu":
            metered = [f"{part}_{what}" for what in ("power", "util") for part in parts]
        else:
            metered = [f"{part}_{what}" for what in ("freq_mhz", "util") for part in parts if self.base_mhz]
        return [*(f"{part}_temp" for part in parts), *cooling, "power", *metered]


AIR = Hardware("compute", "cpu", 2, 200, 46, 16_000)
OLDER = Hardware("older", "cpu", 2, 105, 48, 9_000)
GPU = Hardware("gpu", "gpu", 4, 500, 48, 20_000)
LIQUID = Hardware("liquid", "cpu", 2, 340, 30)


def random_hardware(design: Design, random: np.random.Generator) -> Hardware:
    """Return a kind of node whose constants and control laws are drawn at random, from ranges that servers have.

    - `curve` has two CPUs, and fans that follow a curve.
    - `setpoint` has fans that hold the hottest CPU at a target, so that a poor heatsink shows in the fans.
    - `chassis` shares its fans, under either law, with one or three other nodes.
    - `boost` has CPUs that speed up until they reach a heat limit, so that a poor heatsink shows in the clock.
    - `warm_water` has no fans, and no sensor for its supply, which follows the weather.
    - `gpu` has four or eight GPUs, whose power is sampled at an instant, and fans under either law.
    """
    uniform = random.uniform
    rise = uniform(38, 50)
    curve = FanCurve(knee_celsius=uniform(45, 62), span_celsius=uniform(35, 65), exponent=uniform(0.8, 2))
    setpoint = FanSetpoint(celsius=20 + rise * uniform(0.85, 1.05), gain_per_celsius=uniform(0.01, 0.04))
    either_law = setpoint if random.random() < 0.5 else curve
    plain = Hardware(
        prefix=design.replace("_", ""),
        family="cpu",
        parts=2,
        watts=uniform(120, 350),
        rise=rise,
        top_rpm=uniform(9_000, 24_000),
        idle_fraction=uniform(0.12, 0.35),
        leakage_per_celsius=uniform(0, 0.002),
        sink_fraction=uniform(0.6, 0.85),
        sink_seconds=uniform(45, 240),
        resistance_spread=uniform(0.02, 0.045),
        job_heat_spread=uniform(0, 0.05),
        fan_law=curve,
        fan_floor=uniform(0.2, 0.42),
        fan_seconds=uniform(20, 70),
        flow_exponent=uniform(0.5, 0.9),
        fan_watts=uniform(20, 120),
        base_mhz=uniform(2_000, 3_000) if random.random() < 0.5 else 0,
        heat_limit_celsius=uniform(88, 94),
        meter_seconds=uniform(0, 60),
        meter_watts=float(random.choice([1, 2, 6, 14])),
    )
    match design:
        case "curve":
            return plain
        case "setpoint":
            return replace(plain, fan_law=setpoint)
        case "chassis":
            return replace(plain, fan_law=either_law, chassis_nodes=int(random.choice([2, 4, 4])))
        case "boost":
            limit = 20 + rise * uniform(0.95, 1.2)
            return replace(
                plain, base_mhz=uniform(2_000, 3_000), max_boost=uniform(1.15, 1.4), heat_limit_celsius=limit
            )
        case "warm_water":
            return replace(
                plain,
                rise=uniform(26, 38),
                top_rpm=0,
                fan_watts=0,
                weather_celsius=uniform(2, 7),
                has_supply_sensor=False,
            )
        case "gpu":
            return replace(
                plain,
                family="gpu",
                parts=int(random.choice([4, 8])),
                watts=uniform(250, 700),
                fan_law=either_law,
                base_mhz=0,
                heat_limit_celsius=uniform(83, 90),
                ripple_fraction=uniform(0.1, 0.4),
            )
