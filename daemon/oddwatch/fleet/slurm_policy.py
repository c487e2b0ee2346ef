"""What Slurm's view means for alerts: which nodes are excused, whose jobs are touched, and what may be acted on."""

from dataclasses import replace
from typing import Any

import msgspec

from oddwatch.alerts.conditions import Condition
from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.fleet.detectors import straggler
from oddwatch.fleet.observer import Observer
from oddwatch.model.clock import OVERDUE, Wait
from oddwatch.model.ending import NOT_SHOWN_RECOVERED, Ending
from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import HEALTH, Finding, Key, RuleResult, finding_id
from oddwatch.model.slurm import NodeFault
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, MINUTE_S, format_time

BREAKER: Key = "breaker", "action on Slurm", ""
_MOST_JOBS = 50
_WHILE_OUT = Wait(1e18)
_LATELY = 10 * MINUTE_S


@stored("scheduling", "paged accepted")
class SlurmAlertPolicy:
    def __init__(self, observer: Observer, alerts: IncidentTracker) -> None:
        self._observer, self._alerts = observer, alerts
        self.paged: dict[str, float] = {}
        """When each entity last paged as a straggler, in watched seconds. It will be one in its next job too."""
        self.accepted: set[str] = set()
        """The stragglers that an operator has called normal, until their jobs end."""

    def excuse(self, time: int, verdicts: list[RuleResult]) -> list[RuleResult]:
        """A node that is out is not missed. Short of danger, nothing new is found on one that rests, and what is
        found on one that a person took out stays pending.
        """
        out, active = self._observer.allocation.out, self._alerts.conditions.active

        def excused(finding: Finding) -> Finding:
            if self._is_put_off(finding):
                return msgspec.structs.replace(finding, wait=_WHILE_OUT, wait_to_join=None, held_since=time)
            return self._graded(finding) if finding.rule == straggler.RULE else finding

        def is_wanted(finding: Finding) -> bool:
            standing = out.get(finding.subject)
            if standing == "resting" and not (finding.key in active and active[finding.key].firing):
                return _is_danger(finding)
            return not (standing and finding.kind == "silent") and finding.subject not in self.accepted

        return [
            replace(verdict, findings=list(map(excused, filter(is_wanted, verdict.findings))))
            if out or verdict.rule == straggler.RULE
            else verdict
            for verdict in (*verdicts, RuleResult(BREAKER[0], self._breaker(), lambda _: True))
        ]

    def review(self, time: int) -> list[AlertEvent]:
        """End the alerts that Slurm's view has overtaken."""
        allocation, alerts = self._observer.allocation, self._alerts
        running = {
            straggler.subject_of(entity, jobs[0].id) for entity, jobs in allocation.jobs.items() if len(jobs) == 1
        }
        self.accepted &= running
        out, over, shut = set[Key](), set[Key](), set[Key]()
        for key, condition in alerts.conditions.active.items():
            finding = condition.finding
            silent = finding.kind == "silent" and finding.subject in allocation.out
            if silent or (condition.firing and self._is_put_off(finding)):
                out.add(key)
            elif finding.rule == straggler.RULE and finding.subject not in running:
                over.add(key)
            elif finding.kind == "silent" and self._is_mostly_taken_out(finding.nodes):
                shut.add(key)
        endings = {
            Ending("removed", "went out of service in Slurm"): out,
            Ending("expired", "can no longer be compared within its job", NOT_SHOWN_RECOVERED): over,
            Ending("removed", "was taken out of service"): shut,
            Ending("repaired", "was allowed again"): set() if self._observer.schedule.halted else {BREAKER},
        }
        return [
            event
            for ending, keys in endings.items()
            if keys & alerts.conditions.active.keys()
            for event in alerts.dismiss(time, keys, ending)
        ]

    def alarm(self, time: int) -> list[AlertEvent]:
        return [event for finding in self._breaker() for event in self._alerts.raise_now(time, finding)]

    def accept(self, findings: list[Finding]) -> None:
        self.accepted |= {finding.subject for finding in findings if finding.rule == straggler.RULE}

    def revoke(self, findings: list[Finding]) -> None:
        self.accepted -= {finding.subject for finding in findings}

    def annotate(self, events: list[AlertEvent]) -> list[AlertEvent]:
        """Add each node's state and jobs. An alert that was raised before any was known is told once more."""
        allocation, incidents = self._observer.allocation, self._alerts.incidents
        if not allocation.nodes and not allocation.jobs:
            return events
        told, now = {event.id for event in events if not event.quiet}, format_time(self._observer.clock.time or 0)
        events = events + [
            msgspec.structs.replace(last, time=max(now, last.time))
            for incident in incidents.values()
            if (last := incident.event) and last.id not in told and not last.states
            if any(entity in allocation.nodes for entity in last.entities)
        ]
        annotated = [self._annotated(e) if e.state == "firing" and not e.quiet else e for e in events]
        for event in annotated:
            if event.state == "firing" and not event.quiet and (own := incidents.get(event.id)) and own.event:
                own.event = msgspec.structs.replace(
                    own.event, time=max(own.event.time, event.time), jobs=event.jobs, states=event.states
                )
        return annotated

    def faults(self) -> list[NodeFault]:
        """The failed parts first. What a shift of the fleet or its air explains is no fault of a node's."""
        alerts, entities = self._alerts, self._observer.layout.entities
        homes = {key: incident.id for incident in alerts.incidents.values() for key in incident.members}
        faults = [
            NodeFault(
                f.subject, homes.get(key) if self._pages(c) else None, f.summary, f.broken, c.since, finding_id(key)
            )
            for key, c in alerts.conditions.active.items()
            if (f := c.finding).subject in entities
            if f.broken or (f.kind in HEALTH and f.sensor_kind != "ambient" and c.firing)
        ]
        return sorted(faults, key=lambda fault: (not fault.broken, fault.alert is None, fault.since, fault.entity))

    def _pages(self, condition: Condition) -> bool:
        finding, clock = condition.finding, self._alerts.conditions.clock
        seen = clock.watched - condition.seen <= max(_LATELY, OVERDUE * finding.period) and not condition.calm
        return condition.firing and seen and condition.severity != "info" and finding.held_since is None

    def _annotated(self, event: AlertEvent) -> AlertEvent:
        allocation, jobs = self._observer.allocation, dict[str, dict[str, Any]]()
        for entity in event.entities:
            for job in allocation.jobs.get(entity, ()):
                jobs.setdefault(job.id, job.record() | {"entities": []})["entities"].append(entity)
        states = {entity: node.record() for entity in event.entities if (node := allocation.nodes.get(entity))}
        largest = sorted(jobs.values(), key=lambda job: (-job["size"], job["id"]))[:_MOST_JOBS]
        return msgspec.structs.replace(event, jobs=largest, states=states)

    def _is_mostly_taken_out(self, nodes: tuple[str, ...]) -> bool:
        out = self._observer.allocation.out
        return 2 * sum(out.get(node, "failed") != "failed" for node in nodes) > len(nodes)

    def _is_put_off(self, finding: Finding) -> bool:
        out = self._observer.allocation.out
        return bool(finding.entities) and out.get(finding.entities[0]) == "taken_out" and not _is_danger(finding)

    def _graded(self, finding: Finding) -> Finding:
        """A straggler pages once a day, and not where an alert has named its cause."""
        entity, now, active = finding.entities[0], self._observer.clock.watched, self._alerts.conditions.active
        self.paged = {name: when for name, when in self.paged.items() if now - when < DAY_S}
        if (own := active.get(finding.key)) and own.firing and own.severity != "info":
            self.paged[entity] = now
        elif finding.severity != "info" and (
            entity in self.paged or any(c.firing and c.severity != "info" for k, c in active.items() if k[1] == entity)
        ):
            return msgspec.structs.replace(finding, severity="info")
        return finding

    def _breaker(self) -> list[Finding]:
        summary = f"Oddwatch has stopped acting on Slurm: {self._observer.schedule.halted}. "
        summary += "Look at the nodes, and then run `oddwatch actions reset`."
        finding = Finding(rule=BREAKER[0], kind="limit", subject=BREAKER[1], summary=summary, lasting=True)
        return [finding] if self._observer.schedule.halted else []


def _is_danger(finding: Finding) -> bool:
    """Heat past a limit, or any reading past a critical one."""
    return finding.rule == "limit" and (finding.severity == "critical" or finding.sensor_kind == "temperature")
