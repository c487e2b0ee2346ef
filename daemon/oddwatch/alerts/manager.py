"""Gather firing conditions into incidents, and say when an incident changes."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import msgspec

from oddwatch.alerts.conditions import Condition, Conditions
from oddwatch.terms.event import AlertEvent, dashboard_link
from oddwatch.terms.finding import RANK, Finding, Key, Kind, Verdict
from oddwatch_collectors.times import format_duration, format_time

Labels = Mapping[str, str]

_HEALTH = ("limit", "degraded", "outlier")
"""Kinds that tell of one illness, the plainest explanation first."""
_TOGETHER_STEPS = 3
_CROWD = 4
"""This many silent or faulty nodes in one step are one incident, wherever they stand."""
_LASTING_STEPS = 12
_MAX_DETAILS = 8


class Incident(msgspec.Struct):
    id: str
    kind: Kind
    labels: dict[str, str]
    since: int
    onset: int
    """The latest step at which a member began."""
    members: list[Key]
    subjects: set[str]
    """All that were ever members. One that falls ill again returns to this incident."""
    event: AlertEvent | None = None


def _family(kind: Kind) -> str:
    return "health" if kind in _HEALTH else kind


class AlertManager:
    def __init__(
        self,
        stream: str,
        labels_of: Callable[[str], Labels],
        are_neighbours: Callable[[Labels, Labels], bool],
        persist_for: float = 0,
    ) -> None:
        self._persist = round(persist_for * 1000)
        self._stream = stream
        self._labels_of = labels_of
        self._are_neighbours = are_neighbours
        self.conditions = Conditions()
        self.incidents: dict[str, Incident] = {}

    def update(self, time: int, verdicts: Iterable[Verdict]) -> list[AlertEvent]:
        self.conditions.update(time, verdicts)
        self._fire(time, self.conditions.ripe())
        return self._events(time)

    def raise_now(self, time: int, finding: Finding) -> list[AlertEvent]:
        """Fire between steps."""
        self.conditions.observe(time, finding)
        self._fire(time, [c for c in self.conditions.ripe() if c.finding.key == finding.key])
        return self._events(time)

    def dismiss(self, time: int, keys: set[Key], reason: str) -> list[AlertEvent]:
        for key in keys:
            self.conditions.active.pop(key, None)
        return self._events(time, reason)

    def findings(self, alert: str) -> list[Finding]:
        members = self.incidents[alert].members if alert in self.incidents else []
        return [self.conditions.active[key].finding for key in members]

    def pending(self) -> list[Condition]:
        return [condition for condition in self.conditions.active.values() if not condition.firing]

    def subjects(self, kind: Kind) -> set[str]:
        return {key[1] for key, c in self.conditions.active.items() if key[0] == kind and c.firing}

    def keys_of(self, subjects: set[str]) -> set[Key]:
        return {key for key in self.conditions.active if key[1] in subjects}

    def lasting(self, kind: Kind, before: int) -> set[Key]:
        """Firing conditions that began before a time and may become the baseline."""
        return {
            key
            for key, c in self.conditions.active.items()
            if key[0] == kind
            and c.firing
            and c.since <= before
            and self.conditions.step - c.onset >= _LASTING_STEPS
            and not c.finding.lasting
        }

    def _fire(self, time: int, ripe: list[Condition]) -> None:
        if not ripe:
            return
        counts = Counter((c.finding.kind, c.onset) for c in ripe if c.finding.entities)
        homes = {(_family(i.kind), subject): i for i in self.incidents.values() for subject in i.subjects}
        earliest = min(condition.onset for condition in ripe)
        recent = [i for i in self.incidents.values() if earliest - i.onset <= _TOGETHER_STEPS or self._is_hot(i)]
        for condition in ripe:
            finding, family = condition.finding, _family(condition.finding.kind)
            crowd = finding.kind in ("silent", "sensor_fault") and counts[finding.kind, condition.onset] >= _CROWD
            incident = homes.get((family, finding.subject)) or next(
                (i for i in recent if _family(i.kind) == family and self._belongs(condition, i, crowd)), None
            )
            if incident is None:
                held = finding.held_since is not None and condition.since >= finding.held_since
                brief = finding.kind in _HEALTH and time - condition.since < self._persist
                if held or condition.streak < finding.patience or brief:
                    continue
                incident = self._open(time, condition)
                recent.append(incident)
            condition.firing = True
            if finding.subject not in incident.subjects:
                incident.onset = max(incident.onset, condition.onset)
            incident.subjects.add(finding.subject)
            if finding.key not in incident.members:
                incident.members.append(finding.key)
            homes[family, finding.subject] = incident

    def _is_hot(self, incident: Incident) -> bool:
        members = filter(None, map(self.conditions.active.get, incident.members))
        return any(condition.finding.sensor_kind == "temperature" for condition in members)

    def _belongs(self, condition: Condition, incident: Incident, crowd: bool) -> bool:
        finding = condition.finding
        # Shared fans answer a hot part only once it is hot enough, which may be long after it began.
        answers = finding.sensor_kind == "fan" and finding.excess > 0 and self._is_hot(incident)
        if abs(condition.onset - incident.onset) > _TOGETHER_STEPS and not answers:
            return False
        if not finding.entities:
            # Racks that shift together are one incident. A whole fleet is news of its own.
            return "rack" in finding.labels and finding.labels.get("group") == incident.labels.get("group")
        if not self._labels_of(incident.labels["subject"]):
            return False
        own = self._labels_of(finding.subject)
        return crowd or any(self._are_neighbours(own, self._labels_of(other)) for other in incident.subjects)

    def _open(self, time: int, condition: Condition) -> Incident:
        finding = condition.finding
        place = {**self._labels_of(finding.subject), **finding.labels}
        labels = {"subject": finding.subject} | {key: place[key] for key in ("group", "rack") if key in place}
        name = hashlib.sha256(repr((self._stream, finding.key, time)).encode()).hexdigest()[:16]
        self.incidents[name] = Incident(name, finding.kind, labels, condition.since, condition.onset, [], set())
        return self.incidents[name]

    def _events(self, time: int, ending: str = "") -> list[AlertEvent]:
        events = []
        for incident in list(self.incidents.values()):
            found = (self.conditions.active.get(key) for key in incident.members)
            members = [condition for condition in found if condition and condition.firing]
            incident.members = [condition.finding.key for condition in members]
            last = incident.event
            if not members:
                del self.incidents[incident.id]
                if last:
                    lasted = format_duration(max(time - incident.since, 0) / 1000)
                    usual = "is reporting again" if incident.kind == "silent" else "is back to normal"
                    summary = f"{_name(last)} {ending or usual} after {lasted}."
                    events.append(
                        msgspec.structs.replace(last, time=format_time(time), state="resolved", summary=summary)
                    )
                continue
            entities = {entity for condition in members for entity in condition.finding.entities}
            severity = max((condition.severity for condition in members), key=RANK.__getitem__)
            if last is None or severity != last.severity or entities != set(last.entities):
                incident.event = self._describe(time, incident, members)
                events.append(incident.event)
        return events

    def _describe(self, time: int, incident: Incident, members: list[Condition]) -> AlertEvent:
        members = sorted(members, key=_likely_origin)
        findings = [condition.finding for condition in members]
        entities = list(dict.fromkeys(entity for finding in findings for entity in finding.entities))
        sentences = {finding.subject: finding.summary for finding in reversed(findings)}
        subjects = list(dict.fromkeys(finding.subject for finding in findings))
        summary = findings[0].summary
        if others := subjects[1:]:
            listed = ", ".join(others) if len(others) <= 3 else f"{len(others)} others"
            summary = f"{summary.removesuffix('.')}; also affected: {listed}."
        return AlertEvent(
            id=incident.id,
            time=format_time(time),
            state="firing",
            severity=max((condition.severity for condition in members), key=RANK.__getitem__),
            kind=incident.kind,
            stream=self._stream,
            entities=entities,
            sensors=list(dict.fromkeys(sensor for finding in findings for sensor in finding.sensors)),
            summary=summary,
            since=format_time(incident.since),
            kinds=list(dict.fromkeys([incident.kind, *(finding.kind for finding in findings)])),
            labels=incident.labels,
            racks={e: rack for e in entities if (rack := self._labels_of(e).get("rack"))},
            details=[sentences[subject] for subject in subjects[:_MAX_DETAILS]],
            link=dashboard_link(self._stream, format_time(time), entities),
        )


def _likely_origin(condition: Condition) -> tuple[object, ...]:
    """A hot part is a cause and a fast fan its effect. Among equals, the first to begin comes first."""
    finding = condition.finding
    return (
        -RANK[condition.severity],
        finding.sensor_kind != "temperature",
        condition.onset,
        _HEALTH.index(finding.kind) if finding.kind in _HEALTH else 0,
        -finding.strength,
        finding.subject,
    )


def _name(event: AlertEvent) -> str:
    subject = event.entities[0] if event.entities else event.labels["subject"]
    subject = subject if event.entities else subject[0].upper() + subject[1:]
    others = len(event.entities) - 1
    return f"{subject} (with {others} more)" if others > 0 else subject
