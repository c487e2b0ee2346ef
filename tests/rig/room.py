"""Rooms in continuous time, to be sampled at any step, tampered with and scored."""

from dataclasses import replace

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.assembly.assembler import whole_step
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.pipeline.inputs import Accept
from oddwatch_collectors.simulators.room import AIR, InjectedFault, SimulatedRoom
from oddwatch_collectors.times import parse_time

START = 1_700_006_400_000


class Room:
    """Times are in minutes. `tamper(minute, table)` may change each step's readings, which are by name."""

    def __init__(self, step=300, hardware=None, seed=1, **settings):
        self.step, self.simulated = step, SimulatedRoom(hardware or {AIR: 48}, step, seed)
        self.engine = FleetScorer(FleetStream(name="room", scagnostics_ms=0, **settings), frames=False)
        self.pages = []

    def ail(self, illness, node, start=0, ramp=0, stop=np.inf):
        for name in np.atleast_1d(node).tolist():
            self.simulated.ailments.append(InjectedFault(illness, name, 60 * start, 60 * ramp, 60 * stop))
        return self

    def run(self, until, tamper=lambda minute, table: None):
        while (minute := self.simulated.seconds / 60) < until:
            table = Table(whole_step(self.simulated.step(START + round(60_000 * minute))))
            tamper(minute, table)
            self.score(table.step())
        return self

    def accept(self, event):
        self.engine.decide(Accept(0, event.id), self.engine.time)

    def score(self, step):
        outcome = self.engine.score(step)
        assert not outcome.errors, outcome.errors
        self.pages += [event for event in outcome.events if event.severity != "info"]

    @property
    def told(self):
        return [(event.state, event.kind, sorted(event.entities)) for event in self.pages]

    @property
    def named(self):
        return {entity for event in self.pages for entity in event.entities}

    @property
    def groups(self):
        return {name: set(group.entities.names) for name, group in self.engine.observer.groups.members.items()}


class Table:
    def __init__(self, step):
        self._step, self.nodes = step, step.entities
        self.columns = dict(zip(step.sensors, step.values.T, strict=True))

    def set(self, node, sensor, value):
        self.columns[sensor][np.isin(self.nodes, node)] = value

    def step(self):
        sensors = sorted(self.columns)
        values = np.column_stack([self.columns[name] for name in sensors])
        heard = ~np.isnan(values).all(axis=1)
        return replace(self._step, entities=np.array(self.nodes)[heard].tolist(), sensors=sensors, values=values[heard])


def minute_of(event):
    return (parse_time(event.time) - START) / 60_000
