"""This module simulates a cluster of identical air-cooled nodes, step by step, with faults on a fixed schedule.

It is cheap enough for very large fleets. `room` has the more physical model.
"""

from dataclasses import dataclass

import numpy as np

from oddwatch_collectors.batch import Batch, from_columns

SENSORS = ["cpu1_temp", "cpu2_temp", "inlet_temp", "fan1_rpm", "fan2_rpm", "fan3_rpm", "fan4_rpm", "power"]
RACK_SIZE = 40
CHASSIS_SIZE = 4
FAN_RESOLUTION_RPM = 70
HEALTHY_STEPS = 30
"""The first cycle of faults begins after this many steps."""
CYCLE_STEPS = 240
"""The faults repeat after this many steps, on other nodes, so that a long run keeps having faults."""

# Each row gives a fault's kind, its first step in the cycle, and its length in steps.
_SCHEDULE = (
    ("runaway", 2, 70),
    ("fan_slow", 8, 90),
    ("heatsink", 13, 110),
    ("silent", 18, 40),
    ("sensor_fault", 23, 50),
    ("warm_rack", 140, 30),
)


@dataclass(frozen=True)
class ScheduledFault:
    """`ScheduledFault` affects the node with the index `node`, from the step `start` until before the step `stop`."""

    kind: str
    node: int
    start: int
    stop: int


class SimulatedCluster:
    """`SimulatedCluster` has racks of 40 nodes, in chassis of four that share their fans.

    The same seed gives the same readings.
    """

    def __init__(self, nodes: int = 240, seed: int = 1, *, faults: bool = True) -> None:
        self.names = [f"compute-{n // RACK_SIZE + 1}-{n % RACK_SIZE + 1}" for n in range(nodes)]
        self.faults: list[ScheduledFault] = []
        self._has_faults = faults
        self._random = random = np.random.default_rng(seed)
        self._step_number = 0
        index = np.arange(nodes)
        self._rack = index // RACK_SIZE
        self._chassis = index // CHASSIS_SIZE
        racks = self._rack[-1] + 1
        chassis = self._chassis[-1] + 1
        height = index % RACK_SIZE // CHASSIS_SIZE
        self._inlet = random.normal(16, 1, racks)[self._rack] + 0.35 * height + random.normal(0, 0.3, nodes)
        # The first socket sits downwind of the second, and no two heatsinks are seated alike.
        self._heating = np.array([36.0, 24.0]) * random.normal(1, 0.07, (nodes, 2))
        self._fan_base = random.normal(8400, 350, chassis)
        self._load = np.where(random.random(nodes) < 0.75, random.uniform(0.6, 1, nodes), 0.0)
        self._smoothed_load = self._load.copy()

    def step(self, time: int) -> Batch:
        """Advance by one step, and return its readings, dated `time` in milliseconds since the epoch."""
        random, nodes = self._random, len(self.names)
        self._schedule_faults()
        self._run_jobs()
        active = [
            (fault, self._step_number - fault.start + 1)
            for fault in self.faults
            if fault.start <= self._step_number < fault.stop
        ]
        self._smoothed_load += 0.8 * (self._load - self._smoothed_load)
        inlet = self._inlet + 0.4 * np.sin(self._step_number / 40) + random.normal(0, 0.15, nodes)
        for fault, age in active:
            if fault.kind == "warm_rack":
                inlet[self._rack == self._rack[fault.node]] += 9 * min(age / 4, 1)
        cpus = inlet[:, None] + 14 + self._heating * self._smoothed_load[:, None] + random.normal(0, 0.7, (nodes, 2))
        for fault, age in active:
            if fault.kind == "heatsink":
                cpus[fault.node, 0] += 15 * min(age / 5, 1)
            elif fault.kind == "runaway":
                cpus[fault.node, 1] += (98 - cpus[fault.node, 1]) * min(age / 5, 1)

        hottest = np.zeros(len(self._fan_base))
        np.maximum.at(hottest, self._chassis, cpus.max(axis=1))
        speed = np.minimum(self._fan_base + 25 * (hottest - 50) + 1200 * np.maximum(hottest - 91, 0), 16_900)
        fans = (speed[:, None] + random.normal(0, 45, (len(speed), 4)))[self._chassis]
        power = 110 + 260 * self._load + random.normal(0, 4, nodes)
        values = np.column_stack((cpus, inlet, fans, power))
        reporting = random.random(nodes) > 0.003
        for fault, age in active:
            if fault.kind == "fan_slow":
                values[fault.node, 5] *= 1 - 0.3 * min(age / 3, 1)
            elif fault.kind == "silent":
                reporting[fault.node] = False
        values[:, 3:7] = np.rint(values[:, 3:7] / FAN_RESOLUTION_RPM) * FAN_RESOLUTION_RPM
        values = np.rint(values)
        values[random.random(nodes) < 0.003, :3] = np.nan
        values[[fault.node for fault, _ in active if fault.kind == "sensor_fault"], 3:7] = -(2.0**31)

        self._step_number += 1
        rows = np.flatnonzero(reporting)
        readings = from_columns(time, rows[:, None], np.arange(len(SENSORS)), values[rows])
        return Batch(readings, self.names, SENSORS)

    def _run_jobs(self) -> None:
        """Start and end jobs, each on a few neighbouring nodes."""
        random, nodes = self._random, len(self.names)
        for first in random.integers(0, nodes, random.poisson(nodes / 300)):
            busy = random.random() < 0.75
            load = random.uniform(0.6, 1)
            self._load[first : first + random.choice([1, 2, 4, 8])] = load if busy else 0.0

    def _schedule_faults(self) -> None:
        if self._has_faults and self._step_number % CYCLE_STEPS == HEALTHY_STEPS:
            nodes = self._random.choice(len(self.names), len(_SCHEDULE), len(self.names) < len(_SCHEDULE))
            self.faults = [
                ScheduledFault(kind, int(node), self._step_number + start, self._step_number + start + length)
                for (kind, start, length), node in zip(_SCHEDULE, nodes, strict=True)
            ]
