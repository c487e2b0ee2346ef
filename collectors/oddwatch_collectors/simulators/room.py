"""This module simulates a machine room with several kinds of hardware, in continuous time, for sampling at any rate."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np

from oddwatch_collectors.batch import Batch, from_columns, merge
from oddwatch_collectors.simulators.hardware import Floats, Hardware
from oddwatch_collectors.simulators.node_group import RACK_SIZE, FaultKind, NodeGroup
from oddwatch_collectors.times import MINUTE_S

_TICK_S = 15.0
_THERMAL_MEMORY_S = 30 * MINUTE_S


@dataclass(frozen=True)
class InjectedFault:
    """`InjectedFault` affects one node from `start` to `stop`, in the room's seconds, and grows over `ramp_s`."""

    kind: FaultKind
    node: str
    start: float
    ramp_s: float = 0
    stop: float = np.inf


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
        self._groups: list[NodeGroup] = []
        random = np.random.default_rng(seed)
        rack = 1
        for model, count in hardware.items():
            self._groups.append(NodeGroup(model, count, rack, random))
            rack += math.ceil(count / RACK_SIZE)
        self.names = {group.hardware: group.names for group in self._groups}
        self._now = -900.0
        self._readings: dict[Hardware, Floats] = {}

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
            values = self._readings[group.hardware] = group.read(self.seconds, severity)
            row, column = np.nonzero(~np.isnan(values))
            batches.append(
                Batch(from_columns(time, row, column, values[row, column]), group.names, group.hardware.sensors())
            )
        self._now = self.seconds
        self.seconds += self._step
        return merge(batches)

    def readings(self, hardware: Hardware) -> Floats:
        """Return the last step's readings of one kind of hardware, as nodes by sensors, with NaN for none."""
        return self._readings[hardware]

    def occupy(self, load: float, seconds: float, nodes: list[str] | None = None) -> None:
        """Run one job at `load`, from 0 to 1, for `seconds` on the nodes or on all. A load of 0 keeps them idle."""
        for group in self._groups:
            chosen = slice(None) if nodes is None else [group.row_of[node] for node in nodes if node in group.row_of]
            group.work[chosen] = load
            group.ends[chosen] = self._now + seconds
            group.pauses[chosen] = np.inf

    def is_working(self, node: str) -> bool:
        return any(node in group.row_of and group.work[group.row_of[node]].any() for group in self._groups)

    def _severity(self, group: NodeGroup) -> dict[FaultKind, Floats]:
        """Return, for each kind of fault, how far it has grown in each node of the group, from 0 to 1."""
        severity = {kind: np.zeros(len(group.names)) for kind in get_args(FaultKind)}
        for fault in self.faults:
            if fault.node in group.row_of and fault.start <= self.seconds < fault.stop:
                age = self.seconds - fault.start
                severity[fault.kind][group.row_of[fault.node]] = min(age / fault.ramp_s, 1) if fault.ramp_s else 1
        return severity
