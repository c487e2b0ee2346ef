"""This test checks that every fault is notified and none is falsely called recovered, under random faults and actions.

The model below shares no code with the daemon's routing. It goes by what was done to the readings, by the findings that
the pipeline holds, and by the notifications in the outbox.
"""

import random
import re
from fnmatch import fnmatchcase
from statistics import median

import pytest

from oddwatch.model.finding import RANK
from oddwatch_collectors.times import parse_time
from tests.rig.paging import STEP, Paging, notifier, racks

NODES = racks(3, 24)
FAULT_PRONE = ["compute-1-3", "compute-1-4", "compute-2-9", "compute-3-20"]
FAULTS = [
    {"fan2_rpm": 0},
    {"fan1_rpm": 0},
    {"fan2_rpm": 6000},
    {"cpu1_temp": 104},
    {"cpu2_temp": 97},
    {"cpu1_temp": 72},
    {"cpu2_temp": -128},
    None,
]
SILENCES = [
    ["entity=compute-1-*", "kind!=limit"],
    ["sensor=fan2_rpm"],
    ["kind=degraded"],
    ["kind=fleet_shift"],
    ["rule=limit"],
    ["rack=1"],
    ["rack=2"],
    ["entity=compute-1-4"],
    ["severity=warning"],
]
ROUTES = {
    "all": {},
    "limits": {"kinds": ["limit"]},
    "urgent": {"min_severity": "critical"},
    "fans": {"rules": ["stopped_fan", "odd_fan", "silent"]},
    "alertmanager": {"type": "alertmanager"},
}
FAULT_STEPS, SILENCE_STEPS = 5, 10
"""A stopped fan or a passed limit has a firing finding within the first number of steps, and a silent node the second.
The wait for a silent node grows to nine steps in a fleet where long gaps are common."""


class Model:
    def __init__(self, folder, seed):
        self.random, self.silences, self.acknowledged, self.decisions = random.Random(seed), {}, set(), []
        self.paging = Paging(folder, NODES, self.some_routes(), seed).run(12)
        self.checked = dict.fromkeys(ROUTES, 0)
        self.lasted, self.accepted = {}, set()
        self.counts = {"notified": 0, "muted": 0, "recovered": 0}

    def some_routes(self):
        return {name: notifier(**route) for name, route in ROUTES.items() if self.random.random() < 0.8}

    def fault(self):
        self.paging.run(0, {self.random.choice(FAULT_PRONE): self.random.choice(FAULTS)})

    def outage(self):
        rack = self.random.choice("12")
        self.paging.run(0, dict.fromkeys(node for node in NODES if node.split("-")[1] == rack))

    def warm_room(self):
        degrees = self.random.choice([27, 37])
        self.paging.run(0, {n: {"inlet_temp": degrees} for n in NODES if self.paging.faults.get(n, {}) is not None})

    def recover(self):
        self.paging.heal(0, *self.random.choice([FAULT_PRONE[:1], FAULT_PRONE[1:], NODES[:24], NODES]))

    def silence(self):
        matchers = self.random.choice(SILENCES)
        self.silences[self.paging.silence(*matchers).id] = matchers

    def end_silence(self):
        for name in self.random.sample(list(self.silences), min(2, len(self.silences))):
            del self.silences[name]
            assert self.paging.router.remove_silence(name)

    def acknowledge(self):
        for alert in self.paging.alerts[:1]:
            self.paging.router.acknowledge(alert.event.id, "ann", str(self.random.random()))
            self.acknowledged |= {
                (alert.event.id, node, sensor, finding.rule == "limit", finding.severity)
                for finding in alert.findings
                for node in finding.nodes
                for sensor in finding.sensors or [""]
            }

    def accept(self):
        for alert in self.paging.alerts[-1:]:
            shown = {(node, sensor) for one in alert.findings for node in one.nodes for sensor in one.sensors or [""]}
            self.decisions.append(self.paging.accept(alert))
            # A limit cannot be accepted, so it fires anew.
            self.accepted |= {(node, sensor) for node, sensor in shown if not sensor.startswith("cpu")}
            self.lasted = {key: steps for key, steps in self.lasted.items() if key not in shown}

    def undo(self):
        if self.decisions:
            self.paging.undo(self.decisions.pop())

    def reload(self):
        self.paging.routes = self.some_routes()
        self.paging.router.set_routes(self.paging.routes)

    def restart(self):
        self.paging.restart()

    def step(self):
        self.paging.run(1)
        self.lasted = {key: self.lasted.get(key, 0) + 1 for key in self.plain_faults()}

    def plain_faults(self):
        """Yield the node and the sensor of each fault that no rule could miss."""
        for node, own in self.paging.faults.items():
            if own is None:
                yield node, ""
            yield from ((node, sensor) for sensor, value in (own or {}).items() if value in (0, 97, 104))

    def check(self):
        paging = self.paging
        findings = [(alert, one) for alert in paging.alerts for one in alert.findings if one.severity != "info"]
        conditions = paging.pipeline.alerts.conditions.active.values()
        assert {
            (c.finding.rule, c.finding.subject, c.severity) for c in conditions if c.firing and c.severity != "info"
        } == {(one.rule, one.subject, one.severity) for _, one in findings if not one.held_by}
        found = {(node, sensor) for _, one in findings for node in one.nodes for sensor in one.sensors or [""]}
        due = {key for key, steps in self.lasted.items() if steps >= (FAULT_STEPS if key[1] else SILENCE_STEPS)}
        assert due <= found | self.accepted
        for queue in ROUTES:
            sent = paging.sent(queue)
            for alert, finding in findings:
                if queue in paging.routes and fits(ROUTES[queue], finding):
                    self.check_notified(sent, alert, finding)
            for event in sent[self.checked[queue] :]:
                # A receiver that a reload has brought back may be sent an earlier ending, under its own time.
                if event.outcome == "recovered" and parse_time(event.time) == paging.time:
                    self.check_recovered(event)
            self.checked[queue] = len(sent)

    def check_notified(self, sent, alert, finding):
        own = [event for event in sent if event.id == alert.event.id and "finding" not in event.labels]
        ends = [place for place, event in enumerate(own) if event.state == "resolved"]
        own = own[ends[-1] + 1 :] if ends else own
        for node in finding.nodes:
            if self.is_muted(finding, node) or self.is_acknowledged(alert, finding, node):
                self.counts["muted"] += 1
            else:
                assert any(describes(event, finding, node) for event in own), (finding, node, own)
                self.counts["notified"] += 1

    def check_recovered(self, event):
        faults = {node: self.paging.faults.get(node, {}) for node in event.nodes}
        if event.kind == "silent":
            # A node of an outage may have come back and gone again, and one report may be late without an alert.
            outage_steps = (self.paging.time - parse_time(event.started)) // STEP
            assert all(self.lasted.get((node, ""), 0) <= (0 if event.entities else outage_steps) for node in faults), (
                event
            )
        elif event.kind == "fleet_shift":
            worst = int(re.search(r"to (\d+) °C", event.details[0])[1])
            assert median((own or {}).get("inlet_temp", 20) for own in faults.values()) < worst - 2, event
        elif event.kind == "sensor_fault":
            assert all((own or {}).get("cpu2_temp") != -128 for own in faults.values()), event
        else:
            assert not [node for node in faults for sensor in event.sensors if self.lasted.get((node, sensor))], event
        self.counts["recovered"] += 1

    def is_muted(self, finding, node):
        values = {"entity": [node], "rack": [node.split("-")[1]], "sensor": finding.sensors}
        values |= {name: [getattr(finding, name)] for name in ("kind", "rule", "severity")}

        def matches(text):
            name, _, pattern = text.partition("=")
            return any(fnmatchcase(value, pattern) for value in values[name.rstrip("!")]) != name.endswith("!")

        return any(all(map(matches, matchers)) for matchers in self.silences.values())

    def is_acknowledged(self, alert, finding, node):
        """A person who has seen a shift has seen what it holds back."""
        sensor = [*finding.sensors, ""][0]
        return any(
            incident == alert.event.id
            and RANK[severity] >= RANK[finding.severity]
            and (finding.held_by or finding.kind == "fleet_shift" or (own, named) == (node, sensor))
            and (limit or finding.rule != "limit")
            for incident, own, named, limit, severity in self.acknowledged
        )


def fits(route, finding):
    return (
        RANK[finding.severity] >= RANK[route.get("min_severity", "warning")]
        and finding.kind in route.get("kinds", [finding.kind])
        and finding.rule in route.get("rules", [finding.rule])
    )


def describes(event, finding, node):
    """Return whether a notification describes a finding on a node, or a wider alert that explains the finding."""
    if finding.held_by or finding.kind == "fleet_shift":
        if finding.rule == "limit":
            return "limit" in event.rules
        return "fleet_shift" in event.rules or node in event.nodes
    return (
        node in event.nodes
        and RANK[event.severity] >= RANK[finding.severity]
        and (not finding.sensors or finding.sensors[0] in event.sensors)
        and (finding.rule != "limit" or "limit" in event.rules)
    )


ACTION_WEIGHTS = {
    Model.step: 50,
    Model.fault: 12,
    Model.outage: 1.5,
    Model.warm_room: 1,
    Model.recover: 3,
    Model.silence: 4,
    Model.end_silence: 3,
    Model.acknowledge: 3,
    Model.accept: 1.5,
    Model.undo: 1,
    Model.reload: 2,
    Model.restart: 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(4), 16, 40, 116])
def test_every_finding_is_told_and_nothing_is_falsely_called_recovered(seed, tmp_path):
    model = Model(tmp_path, seed)
    for action in model.random.choices(list(ACTION_WEIGHTS), list(ACTION_WEIGHTS.values()), k=250):
        action(model)
        model.check()
    assert model.counts["notified"] and model.counts["muted"]
