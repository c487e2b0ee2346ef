"""This module keeps the ids of the alerts that an earlier release published after its last checkpoint.

After an upgrade the journal is replayed by the new rules, which may open the same incident at another step and so under
another id, or not open it yet.
"""

import msgspec

from oddwatch.alerts.conditions import Condition
from oddwatch.alerts.incident import Incident, family
from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import HEALTH_KINDS, UNKNOWN_PART, Finding
from oddwatch_collectors.times import parse_time


def migrate_alert_ids(tracker: IncidentTracker, firing: list[AlertEvent]) -> None:
    """Give the tracker an incident for each event in `firing`, the alerts that operators know to be firing."""
    ids = {event.id for event in firing}
    for event in firing:
        subjects = event.entities or [event.labels["subject"]]
        incident = tracker.incidents.get(event.id)
        if incident and event.started:
            incident.started = parse_time(event.started)
        if event.kind == "disruption":
            # A carrier's subject is not its code, and these rules have not changed, so the replay is exact.
            continue
        incident = incident or _open_incident(tracker, event)
        # An incident that the replay opened for the same trouble is merged into the one that operators know.
        for other in list(tracker.incidents.values()):
            if other.id not in ids and family(other.kind) == family(event.kind) and other.subjects & {*subjects}:
                incident.members += tracker.incidents.pop(other.id).members
                incident.subjects |= other.subjects
                incident.labels = other.labels | incident.labels
        found = {name for finding in tracker.findings(incident.id) for name in (finding.subject, *finding.entities)}
        for subject in sorted({*subjects} - found):
            condition = _firing_condition(tracker, event, subject)
            tracker.conditions.active[condition.finding.key] = condition
            incident.members.append(condition.finding.key)
        incident.subjects |= {*subjects}
        incident.event = event
    tracker.provisional = False


def _open_incident(tracker: IncidentTracker, event: AlertEvent) -> Incident:
    clock = tracker.conditions.clock
    incident = Incident(
        event.id, event.kind, event.labels, parse_time(event.since), clock.count, clock.observed_seconds, [], set()
    )
    incident.started = parse_time(event.started or event.since)
    tracker.incidents[event.id] = incident
    return incident


def _firing_condition(tracker: IncidentTracker, event: AlertEvent, subject: str) -> Condition:
    """Return a firing condition for a subject of the event, made from a pending condition if there is one.

    Otherwise the condition is made up from the event, and holds the alert until its sensors have been seen to read
    normally.
    """
    clock = tracker.conditions.clock
    for (_, pending_subject, _), pending in tracker.conditions.active.items():
        if pending_subject == subject and not pending.firing and family(pending.finding.kind) == family(event.kind):
            return msgspec.structs.replace(pending, firing=True, severity=event.severity)
    finding = Finding(
        rule="hot_part" if event.kind in HEALTH_KINDS[1:] else event.kind,
        kind=event.kind,
        subject=subject,
        part=UNKNOWN_PART,
        summary=next((text for text in event.details if text.startswith(subject)), event.summary),
        entities=(subject,) if event.entities else (),
        sensors=tuple(event.sensors),
        severity=event.severity,
        labels={} if event.entities else {name: value for name, value in event.labels.items() if name != "subject"},
    )
    since = parse_time(event.since)
    return Condition(
        finding, since, clock.count, clock.observed_seconds, event.severity, seen=clock.observed_seconds, firing=True
    )
