"""Keep the ids of alerts that an earlier release announced after its last checkpoint.

The journal is replayed by the new rules, which may open the same incident at another step, or not yet at all.
"""

import msgspec

from oddwatch.alerts.conditions import Condition
from oddwatch.alerts.incident import Incident, family
from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import HEALTH, UNKNOWN_PART, Finding
from oddwatch_collectors.times import parse_time


def migrate_alert_ids(manager: IncidentTracker, told: list[AlertEvent]) -> None:
    """`told` is what operators know to be firing."""
    ids = {event.id for event in told}
    for event in told:
        subjects = event.entities or [event.labels["subject"]]
        incident = manager.incidents.get(event.id)
        if incident and event.started:
            incident.started = parse_time(event.started)
        if event.kind == "disruption":
            # A carrier's subject is not its code, and these rules have not changed, so the replay is exact.
            continue
        incident = incident or _new(manager, event)
        for other in list(manager.incidents.values()):
            if other.id not in ids and family(other.kind) == family(event.kind) and other.subjects & {*subjects}:
                incident.members += manager.incidents.pop(other.id).members
                incident.subjects |= other.subjects
                incident.labels = other.labels | incident.labels
        found = {name for finding in manager.findings(incident.id) for name in (finding.subject, *finding.entities)}
        for subject in sorted({*subjects} - found):
            condition = _condition(manager, event, subject)
            manager.conditions.active[condition.finding.key] = condition
            incident.members.append(condition.finding.key)
        incident.subjects |= {*subjects}
        incident.event = event
    manager.provisional = False


def _new(manager: IncidentTracker, event: AlertEvent) -> Incident:
    clock = manager.conditions.clock
    incident = Incident(
        event.id, event.kind, event.labels, parse_time(event.since), clock.count, clock.watched, [], set()
    )
    incident.started = parse_time(event.started or event.since)
    manager.incidents[event.id] = incident
    return incident


def _condition(manager: IncidentTracker, event: AlertEvent, subject: str) -> Condition:
    """A pending one if there is one. Otherwise one that holds the alert until its sensors have been seen calm."""
    clock = manager.conditions.clock
    for (_, whose, _), pending in manager.conditions.active.items():
        if whose == subject and not pending.firing and family(pending.finding.kind) == family(event.kind):
            return msgspec.structs.replace(pending, firing=True, severity=event.severity)
    finding = Finding(
        rule="hot_part" if event.kind in HEALTH[1:] else event.kind,
        kind=event.kind,
        subject=subject,
        part=UNKNOWN_PART,
        summary=next((text for text in event.details if text.startswith(subject)), event.summary),
        entities=(subject,) if event.entities else (),
        sensors=tuple(event.sensors),
        severity=event.severity,
        labels={} if event.entities else {k: v for k, v in event.labels.items() if k != "subject"},
    )
    since = parse_time(event.since)
    return Condition(finding, since, clock.count, clock.watched, event.severity, seen=clock.watched, firing=True)
