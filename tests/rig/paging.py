"""`Paging` runs a fleet's pipeline, the alert router and a real store in the test's own process.

Nothing is sent. Tests read the notifications from the outbox.
"""

import numpy as np
from pydantic import TypeAdapter

from oddwatch.alerts.silences import Matcher
from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.notify.receivers.registry import AnyNotifier
from oddwatch.notify.router import AlertRouter
from oddwatch.pipeline.inputs import Accept, Data, Undo
from oddwatch.store.codec import messagepack
from oddwatch.store.state import timeline
from oddwatch.store.state.database import State
from oddwatch_collectors.times import now_ms, parse_time
from tests.rig.bad_days import batch

START, STEP = 1_700_000_100_000, 300_000
HEALTHY = {"cpu1_temp": 55, "cpu2_temp": 53, "inlet_temp": 20, "fan1_rpm": 9000, "fan2_rpm": 9000, "power_w": 200}


def racks(count, size):
    """Return the names of the nodes in `count` racks of `size` nodes."""
    return [f"compute-{rack}-{slot}" for rack in range(1, count + 1) for slot in range(1, size + 1)]


def notifier(type="webhook", **route):
    """Return the settings of a notifier with these routing keys, at an address that is never contacted."""
    address = {"url": "http://127.0.0.1:1"} if type == "webhook" else {"urls": ["http://127.0.0.1:1"]}
    return TypeAdapter(AnyNotifier).validate_python({"type": type, **address, **route})


class Paging:
    """`faults` holds the readings that differ from `HEALTHY`, by node and sensor. A node mapped to None is silent."""

    def __init__(self, folder, nodes=None, routes=None, seed=1, **settings):
        self.nodes = nodes or racks(2, 10)
        self.faults = {}
        self.time = START
        self.routes = routes or {"all": notifier()}
        self.stream = FleetStream(name="c", step=300, scagnostics_ms=0, **settings)
        self.random = np.random.default_rng(seed)
        self.state = State(folder / "state.db")
        self.pipeline = FleetPipeline(self.stream, frames=False)
        self.events = []
        self._start_router()

    def run(self, steps, faults=None):
        """Add these faults, and score this many steps of five minutes."""
        for node, overrides in (faults or {}).items():
            self.faults[node] = (self.faults.get(node) or {}) | overrides if overrides else overrides
        for _ in range(steps):
            self.time += STEP
            readings = [
                (self.time, node, sensor, round(value * self.random.normal(1, 0.007), 1))
                for node in self.nodes
                if (overrides := self.faults.get(node, {})) is not None
                for sensor, value in (HEALTHY | overrides).items()
                if value is not None
            ]
            self.apply(Data(self.time, batch(readings), True))
        return self

    def heal(self, steps, *nodes):
        """End the faults of these nodes, or of all nodes if none is named, and score this many steps."""
        self.faults = {node: overrides for node, overrides in self.faults.items() if nodes and node not in nodes}
        return self.run(steps)

    def apply(self, pipeline_input):
        for outcome in self.pipeline.apply(pipeline_input):
            assert not outcome.errors, outcome.errors
            self.events += outcome.events
            self.router.stream_times["c"] = self.pipeline.time
            self.router.publish(outcome.updates, [])

    def restart(self, **settings):
        """Replace the pipeline and the router as a restart would, with these changes to the stream's settings."""
        self.stream = FleetStream(**self.stream.model_dump(exclude_unset=True) | settings)
        self.pipeline = messagepack.load(messagepack.dump(self.pipeline), FleetPipeline(self.stream, frames=False))
        self._start_router()
        self.router.publish(self.pipeline.resume().updates, [])
        return self

    def silence(self, *matchers):
        return self.router.add_silence(list(map(Matcher.parse, matchers)), now_ms(), now_ms() + 10**8, "ann", "planned")

    def accept(self, alert, seen=None, repaired=False):
        """Accept an alert as normal or mark it as repaired, and return the id of the decision."""
        self.apply(Accept(now_ms(), alert.event.id, repaired, "ann", "known", parse_time(seen or alert.event.time)))
        return list(self.pipeline.alerts.decisions.by_id)[-1]

    def undo(self, decision):
        self.apply(Undo(now_ms(), decision))
        return self

    @property
    def alerts(self):
        """Return the firing alerts that page."""
        return [alert for alert in self.router.alerts() if alert.event.severity != "info"]

    def sent(self, queue="all"):
        """Return the events that have been queued for one receiver."""
        return [queued.notification.event for queued in self.router.outbox.queue(queue).waiting]

    def timeline(self, incident):
        return timeline.read(self.state.database, incident, 1000)[0]

    def _start_router(self):
        self.router = AlertRouter(self.state, lambda stream, message: None)
        self.router.set_routes(self.routes)
