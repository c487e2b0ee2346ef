"""This module plays a small fleet's readings through a pipeline, on a clock that the test moves."""

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.pipeline.inputs import Data, GraceElapsed
from oddwatch.store.codec import messagepack
from oddwatch_collectors.batch import BatchBuilder
from oddwatch_collectors.times import MINUTE_MS

T0 = 1_700_000_040_000
NODES = [f"compute-{1 + n // 10}-{1 + n % 10}" for n in range(20)]
LEVELS = {"cpu1_temp": (55, 1), "inlet_temp": (20, 0.3), "fan1_rpm": (9000, 40)}


def readings(minute, nodes=NODES, sensors=LEVELS, hot=(), ahead=0):
    """Return one minute's readings as tuples. They are dated `ahead` minutes later, which changes no value."""
    noise = np.random.default_rng(minute).normal(size=(len(NODES) + 1, len(LEVELS)))
    return [
        (T0 + (minute + ahead) * MINUTE_MS, node, sensor, round(level + spread * deviation + 46 * is_hot, 1))
        for node in nodes
        for (sensor, (level, spread)), deviation in zip(
            LEVELS.items(), noise[NODES.index(node) if node in NODES else -1].tolist(), strict=True
        )
        for is_hot in [node in hot and sensor == "cpu1_temp"]
        if sensor in sensors
    ]


def batch(given):
    builder = BatchBuilder()
    for reading in given:
        builder.add(*reading)
    return builder.build()


class Days:
    """`Days` drives a pipeline as the daemon does, and applies `GraceElapsed` when due. `now` is in minutes."""

    def __init__(self, **settings):
        self.settings = {"name": "c", "step": 60, "scagnostics_ms": 0} | settings
        self.pipeline, self.now, self.outcomes = FleetPipeline(FleetStream(**self.settings)), 0.0, []

    def apply(self, given):
        self.outcomes += self.pipeline.apply(given)
        assert not any(outcome.errors for outcome in self.outcomes[-3:])

    def wait(self, until):
        timeout = self.pipeline.grace_timeout(T0 + round(self.now * MINUTE_MS))
        if timeout is not None and self.now + timeout / 60 <= until:
            self.apply(GraceElapsed(T0 + round(self.now * MINUTE_MS + 1000 * timeout)))
        self.now = until

    def send(self, given, after=0.1):
        """Apply readings that arrive `after` seconds from now."""
        self.wait(self.now + after / 60)
        self.apply(Data(T0 + round(self.now * MINUTE_MS), batch(given)))

    def live(self, minutes, **how):
        for minute in minutes:
            self.wait(minute)
            self.send(readings(minute, **how))
        self.wait(self.now + 0.5)
        return self

    def restart(self, **settings):
        self.settings |= settings
        self.pipeline = messagepack.load(messagepack.dump(self.pipeline), FleetPipeline(FleetStream(**self.settings)))
        self.outcomes.append(self.pipeline.resume())

    @property
    def steps(self):
        """Return each step's minute, and how many readings it had."""
        return [((o.frame.time - T0) // MINUTE_MS, o.scored) for o in self.outcomes if o.frame]

    @property
    def late(self):
        return sum(len(outcome.late) for outcome in self.outcomes if outcome.late)

    @property
    def pages(self):
        return [event for outcome in self.outcomes for event in outcome.events if event.severity != "info"]

    @property
    def firing(self):
        return [i.event for i in self.pipeline.alerts.incidents.values() if i.event.severity != "info"]
