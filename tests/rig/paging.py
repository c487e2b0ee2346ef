"""A fleet's pipeline, the hub and a real store in the test's own process. Notices are read from the outbox."""

import numpy as np
from pydantic import TypeAdapter

from oddwatch.alerts.silences import Matcher
from oddwatch.config.fleet import FleetStream
from oddwatch.config.notifiers import AnyNotifier
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.notify.router import AlertRouter
from oddwatch.pipeline.inputs import Accept, Data, Undo
from oddwatch.store.codec import messagepack
from oddwatch.store.state import timeline
from oddwatch.store.state.database import State
from oddwatch_collectors.times import now_ms, parse_time
from tests.rig.bad_days import batch

START, STEP = 1_700_000_100_000, 300_000
USUAL = {"cpu1_temp": 55, "cpu2_temp": 53, "inlet_temp": 20, "fan1_rpm": 9000, "fan2_rpm": 9000, "power_w": 200}


def racks(count, size):
    return [f"compute-{rack}-{slot}" for rack in range(1, count + 1) for slot in range(1, size + 1)]


def notifier(type="webhook", **route):
    address = {"url": "http://127.0.0.1:1"} if type == "webhook" else {"urls": ["http://127.0.0.1:1"]}
    return TypeAdapter(AnyNotifier).validate_python({"type": type, **address, **route})


class Paging:
    """`faults` has the readings that differ from the usual, by node and sensor. A node under None sends nothing."""

    def __init__(self, folder, nodes=None, routes=None, seed=1, **settings):
        self.nodes, self.faults, self.time = nodes or racks(2, 10), {}, START
        self.routes = routes or {"all": notifier()}
        self.stream = FleetStream(name="c", step=300, scagnostics_ms=0, **settings)
        self.random, self.state = np.random.default_rng(seed), State(folder / "state.db")
        self.pipeline, self.events = FleetPipeline(self.stream, frames=False), []
        self._start_hub()

    def run(self, steps, faults=None):
        """Add these faults, and score so many steps of five minutes."""
        for node, own in (faults or {}).items():
            self.faults[node] = own and (self.faults.get(node) or {}) | own
        for _ in range(steps):
            self.time += STEP
            readings = [
                (self.time, node, sensor, round(value * self.random.normal(1, 0.007), 1))
                for node in self.nodes
                if (own := self.faults.get(node, {})) is not None
                for sensor, value in (USUAL | own).items()
                if value is not None
            ]
            self.apply(Data(self.time, batch(readings), True))
        return self

    def heal(self, steps, *nodes):
        self.faults = {node: own for node, own in self.faults.items() if nodes and node not in nodes}
        return self.run(steps)

    def apply(self, given):
        for outcome in self.pipeline.apply(given):
            assert not outcome.errors, outcome.errors
            self.events += outcome.events
            self.hub.stream_times["c"] = self.pipeline.time
            self.hub.publish(outcome.updates, [])

    def restart(self, **settings):
        self.stream = FleetStream(**self.stream.model_dump(exclude_unset=True) | settings)
        self.pipeline = messagepack.load(messagepack.dump(self.pipeline), FleetPipeline(self.stream, frames=False))
        self._start_hub()
        self.hub.publish(self.pipeline.resume().updates, [])
        return self

    def silence(self, *matchers):
        return self.hub.add_silence(list(map(Matcher.parse, matchers)), now_ms(), now_ms() + 10**8, "ann", "planned")

    def accept(self, alert, seen=None, repaired=False):
        """Return the id of the decision."""
        self.apply(Accept(now_ms(), alert.event.id, repaired, "ann", "known", parse_time(seen or alert.event.time)))
        return list(self.pipeline.alerts.decisions.by_id)[-1]

    def undo(self, decision):
        self.apply(Undo(now_ms(), decision))
        return self

    @property
    def alerts(self):
        """The firing alerts that page."""
        return [alert for alert in self.hub.alerts() if alert.event.severity != "info"]

    def sent(self, lane="all"):
        return [waiting.notice.event for waiting in self.hub.outbox.lane(lane).waiting]

    def timeline(self, incident):
        return timeline.read(self.state.database, incident, 1000)[0]

    def _start_hub(self):
        self.hub = AlertRouter(self.state, lambda stream, message: None)
        self.hub.route(self.routes)
