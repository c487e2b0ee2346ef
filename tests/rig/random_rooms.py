"""This module measures the default rules in rooms whose hardware, control laws and faults are drawn at random.

Each room runs beside a healthy twin with the same jobs and noise. A fault *shows* once its node has differed from its
twin for ten minutes in all, by 7 °C or by a fifth of any other reading. It is *caught* if a warning or critical alert
names the node by half an hour later, or three hours for a slow fault. A fault that never shows is left out. A naming is
*false* if it is of a healthy node, or of no node. Nodes that share their fans with a faulty fan are not healthy.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

import numpy as np

from oddwatch.fleet.assembly.assembler import whole_step
from oddwatch_collectors.simulators.hardware import Design, random_hardware
from oddwatch_collectors.simulators.room import InjectedFault, SimulatedRoom
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S, SECOND_MS
from tests.rig.room import START, Room, minute_of

DESIGNS = get_args(Design)
NODES, HOURS = 96, 36
SUDDEN = {kind: kind for kind in ("heatsink", "hot_inlet", "fan_stop", "fan_slow", "silent", "capped", "low_clock")}
SLOW = {"paste": "heatsink", "dust": "dust", "fan_wear": "fan_slow", "born_ill": "heatsink"}
SLOW |= {"stuck": "stuck", "frozen": "frozen"}
"""These map the name of each kind of fault in the figures to the simulator's kind."""
GROWING = ("paste", "dust", "fan_wear")


class Trial(NamedTuple):
    """A `Trial` is one room's steps, with the name, the fault and the deadline in seconds of each fault that shows."""

    steps: list
    faults: list[tuple[str, InjectedFault, float]]
    onsets: dict[str, float]
    """Each node that is not healthy throughout may be named from this time."""


@dataclass
class Figures:
    """`Figures` adds up the results of rooms."""

    caught_by_kind: dict = field(default_factory=lambda: defaultdict(list))
    false_namings: list = field(default_factory=list)
    node_days: float = 0

    @property
    def caught(self):
        return float(np.mean([caught for of_kind in self.caught_by_kind.values() for caught in of_kind]))

    @property
    def false_rate(self):
        """Return the false namings in 1,000 node-days."""
        return 1000 * len(self.false_namings) / self.node_days

    def add(self, trial, pages):
        """Count one room, given the events that paged in it."""
        named, namings = {}, []
        for event in pages:
            now = set(event.entities or [None]) if event.state == "firing" else set()
            namings += [(MINUTE_S * minute_of(event), node, event) for node in now - named.get(event.id, set())]
            named[event.id] = now
        for kind, fault, deadline in trial.faults:
            self.caught_by_kind[kind].append(
                any(node == fault.node and trial.onsets[node] <= time <= deadline for time, node, _ in namings)
            )
        self.false_namings += [event for time, node, event in namings if time < trial.onsets.get(node, np.inf)]
        self.node_days += NODES * HOURS * HOUR_S / DAY_S


def draw_faults(hardware, names, random):
    """Return two faults of each kind that the hardware can have, by node, each with its name in the figures."""
    impossible = set()
    if not hardware.top_rpm:
        impossible |= {"fan_stop", "fan_slow", "fan_wear"}
    if not hardware.base_mhz:
        impossible.add("low_clock")
    if hardware.family != "gpu":
        impossible.add("capped")
    kinds = [kind for kind in SUDDEN | SLOW if kind not in impossible] * 2
    # No chassis gets two faults, since one could hide or reveal the other.
    chassis = random.permutation(len(names) // hardware.chassis_nodes) * hardware.chassis_nodes
    faults = {}
    for kind, first_row in zip(kinds, chassis, strict=False):
        start, ramp = random.uniform(3, HOURS - 6) * HOUR_S, random.uniform(5, 30) * MINUTE_S
        if kind in GROWING:
            start, ramp = random.uniform(3, 6) * HOUR_S, DAY_S
        elif kind == "born_ill":
            start, ramp = 0, 0
        elif kind == "fan_stop":
            ramp = 0
        node = names[first_row + random.integers(hardware.chassis_nodes)]
        faults[node] = kind, InjectedFault((SUDDEN | SLOW)[kind], node, start, ramp)
    return faults


def simulate(design, seed, step):
    """Return the trial of one room, sampled every `step` seconds."""
    random = np.random.default_rng([seed, DESIGNS.index(design)])
    hardware = random_hardware(design, random)
    room, twin = (SimulatedRoom({hardware: NODES}, step, seed) for _ in range(2))
    names = room.names[hardware]
    faults = draw_faults(hardware, names, random)
    room.faults = [fault for _, fault in faults.values()]
    is_celsius = np.array(["temp" in sensor for sensor in hardware.sensors()])
    steps, differed_seconds, shows = [], np.zeros(NODES), np.full(NODES, np.inf)
    while (now := room.seconds) < HOURS * HOUR_S:
        steps.append(whole_step(room.step(START + round(SECOND_MS * now))))
        twin.step(0)
        own, healthy = room.readings(hardware), twin.readings(hardware)
        close = np.abs(own - healthy) <= np.where(is_celsius, 7, 0.2 * healthy + 5)
        differed_seconds += step * ~(close | np.isnan(healthy)).all(axis=1)
        shows[np.isinf(shows) & (differed_seconds >= max(10 * MINUTE_S, step))] = now

    shown, onsets = [], {}
    for node, (kind, fault) in faults.items():
        row = names.index(node)
        first_row = row - row % hardware.chassis_nodes
        sharing = names[first_row : first_row + hardware.chassis_nodes] if "fan" in kind else [node]
        onsets |= dict.fromkeys(sharing, fault.start)
        deadline = shows[row] + max(3 * HOUR_S if kind in SLOW else 30 * MINUTE_S, 3 * step)
        if deadline < HOURS * HOUR_S:
            shown.append((kind, fault, deadline))
    return Trial(steps, shown, onsets)


def pages_of(trial):
    """Score a trial with the default settings, and return the events that page."""
    room = Room()
    for step in trial.steps:
        room.score(step)
    return room.pages
