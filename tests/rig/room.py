"""This module gives tests a simulated machine room, which can be sampled at any step, tampered with and scored."""

from dataclasses import replace

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.assembly.assembler import whole_step
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.pipeline.inputs import Accept
from oddwatch_collectors.simulators.hardware import AIR
from oddwatch_collectors.simulators.room import InjectedFault, SimulatedRoom
from oddwatch_collectors.times import MINUTE_MS, MINUTE_S, parse_time

START = 1_700_006_400_000


class Room:
    """A `Room` feeds a simulated room to a scorer, and keeps its events as `pages` or `info`. Times are in minutes."""

    def __init__(self, step=300, hardware=None, seed=1, **settings):
        self.step, self.simulated = step, SimulatedRoom(hardware or {AIR: 48}, step, seed)
        self.engine = FleetScorer(FleetStream(name="room", scagnostics_ms=0, **settings), frames=False)
        self.pages, self.info = [], []

    def ail(self, fault, node, start=0, ramp=0, stop=np.inf):
        """Inject a fault into one node or a list of nodes. It grows over `ramp` minutes from `start`."""
        for name in np.atleast_1d(node).tolist():
            injected = InjectedFault(fault, name, MINUTE_S * start, MINUTE_S * ramp, MINUTE_S * stop)
            self.simulated.faults.append(injected)
        return self

    def run(self, until, tamper=lambda minute, table: None):
        """Score steps up to the minute `until`. `tamper(minute, table)` may change each step's readings."""
        while (minute := self.simulated.seconds / MINUTE_S) < until:
            table = Table(whole_step(self.simulated.step(START + round(MINUTE_MS * minute))))
            tamper(minute, table)
            self.score(table.step())
        return self

    def accept(self, event):
        self.engine.decide(Accept(0, event.id), self.engine.time)

    def score(self, step):
        outcome = self.engine.score(step)
        assert not outcome.errors, outcome.errors
        self.pages += [event for event in outcome.events if event.severity != "info"]
        self.info += [event for event in outcome.events if event.severity == "info"]

    @property
    def told(self):
        """Return the state, the kind and the nodes of each event that would page."""
        return [(event.state, event.kind, sorted(event.entities)) for event in self.pages]

    @property
    def named(self):
        """Return the nodes that any page has named."""
        return {entity for event in self.pages for entity in event.entities}

    @property
    def groups(self):
        return {name: set(group.entities.names) for name, group in self.engine.state.groups.members.items()}


class Table:
    """A `Table` holds one step's readings by sensor name, for a test to change."""

    def __init__(self, step):
        self._step, self.nodes = step, step.entities
        self.columns = dict(zip(step.sensors, step.values.T, strict=True))

    def set(self, node, sensor, value):
        self.columns[sensor][np.isin(self.nodes, node)] = value

    def step(self):
        sensors = sorted(self.columns)
        values = np.column_stack([self.columns[name] for name in sensors])
        reported = ~np.isnan(values).all(axis=1)
        return replace(
            self._step, entities=np.array(self.nodes)[reported].tolist(), sensors=sensors, values=values[reported]
        )


def minute_of(event):
    return (parse_time(event.time) - START) / MINUTE_MS
