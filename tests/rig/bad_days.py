"""A fleet's readings through the stream's own parts, on a clock that the test moves."""

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.pipeline.inputs import Data, GraceElapsed
from oddwatch.store.codec import messagepack
from oddwatch_collectors.batch import BatchBuilder

T0, MINUTE = 1_700_000_040_000, 60_000
NODES = [f"compute-{1 + n // 10}-{1 + n % 10}" for n in range(20)]
LEVELS = {"cpu1_temp": (55, 1), "inlet_temp": (20, 0.3), "fan1_rpm": (9000, 40)}


def readings(minute, nodes=NODES, sensors=LEVELS, hot=(), ahead=0):
    """The same for the same minute, whatever time they bear."""
    noise = np.random.default_rng(minute).normal(size=(len(NODES) + 1, len(LEVELS)))
    return [
        (T0 + (minute + ahead) * MINUTE, node, sensor, round(level + spread * own + 46 * is_hot, 1))
        for node in nodes
        for (sensor, (level, spread)), own in zip(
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
    """`now` is in minutes. Quiet is told when it would be due."""

    def __init__(self, **settings):
        self.settings = {"name": "c", "step": 60, "scagnostics_ms": 0} | settings
        self.pipeline, self.now, self.outcomes = FleetPipeline(FleetStream(**self.settings)), 0.0, []

    def apply(self, given):
        self.outcomes += self.pipeline.apply(given)
        assert not any(outcome.errors for outcome in self.outcomes[-3:])

    def wait(self, until):
        patience = self.pipeline.patience(T0 + round(self.now * MINUTE))
        if patience is not None and self.now + patience / 60 <= until:
            self.apply(GraceElapsed(T0 + round(self.now * MINUTE + 1000 * patience)))
        self.now = until

    def send(self, given, after=0.1):
        """So many seconds after the last."""
        self.wait(self.now + after / 60)
        self.apply(Data(T0 + round(self.now * MINUTE), batch(given)))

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
        """Each step's minute, and how many readings it had."""
        return [((o.frame.time - T0) // MINUTE, o.scored) for o in self.outcomes if o.frame]

    @property
    def late(self):
        return sum(len(outcome.late) for outcome in self.outcomes if outcome.late)

    @property
    def pages(self):
        return [event for outcome in self.outcomes for event in outcome.events if event.severity != "info"]

    @property
    def firing(self):
        return [i.event for i in self.pipeline.alerts.incidents.values() if i.event.severity != "info"]
