"""This module defines an incident: related findings under one id, each at its worst, and how each has ended."""

import math
import sys
from collections.abc import Callable, Mapping

import msgspec
from msgspec.structs import replace

from oddwatch.alerts.conditions import Condition
from oddwatch.alerts.event_text import describe, resolution
from oddwatch.model.ending import Ending
from oddwatch.model.event import AlertEvent, EndedFinding, Evidence, Place
from oddwatch.model.finding import HEALTH_KINDS, RANK, Finding, Key, Kind, finding_id
from oddwatch.model.knock_on import KnockOn, knock_on_sentence
from oddwatch.model.stored import stored
from oddwatch_collectors.times import format_time

Labels = Mapping[str, str]


def family(kind: Kind) -> str:
    """Return a kind's family. Findings can share an incident only within a family, and the health kinds form one."""
    return "health" if kind in HEALTH_KINDS else kind


@stored(
    "incident",
    "id kind labels since onset began members subjects event started announced worst lead extent ended knock_on",
    version=2,
)
class Incident(msgspec.Struct):
    """An `Incident` is the state of one open alert. Its times are in milliseconds since the epoch, except `began`."""

    id: str
    kind: Kind
    labels: dict[str, str]
    since: int
    onset: int
    """This is the number of the latest step at which one of the subjects began to have a finding."""
    began: float
    """This is the same moment as `onset`, in observed seconds."""
    members: list[Key]
    subjects: set[str]
    """These are all the subjects that were ever members. A subject whose fault returns comes back to this incident."""
    event: AlertEvent | None = None
    """This is the incident's latest event, quiet or not."""
    started: int | None = None
    """This is when the incident first fired."""
    announced: int = 0
    """This is the time of the last event that was not quiet."""
    worst: dict[str, Evidence] = {}
    """This holds every finding that the incident has had, at its worst, by id."""
    extent: tuple[int, int] = (-1, 0)
    """This is the rank of the incident's highest severity, and the most subjects that it had at that severity."""
    lead: str = ""
    """This is the id of the finding that was the likely origin when the incident reached its `extent`."""
    ended: dict[str, EndedFinding] = {}
    knock_on: KnockOn | None = None
    """This is the highest count so far of the flights that waited for the incident's aircraft."""

    def blank(self, stream: str, time: int) -> AlertEvent:
        """Return a firing event with what is fixed for the incident, for `describe` to fill in."""
        return AlertEvent(
            id=self.id,
            time=format_time(time),
            state="firing",
            severity="info",
            kind=self.kind,
            stream=stream,
            entities=[],
            sensors=[],
            summary="",
            since=format_time(self.since),
            started=format_time(self.since if self.started is None else self.started),
            kinds=[],
            labels=self.labels,
            racks={},
            details=[],
            link="",
            jobs=self.event.jobs if self.event else [],
            states=self.event.states if self.event else {},
        )

    def add_member(self, condition: Condition) -> None:
        finding = condition.finding
        if finding.subject not in self.subjects:
            self.onset = max(self.onset, condition.onset)
            self.began = max(self.began, condition.began)
        self.subjects.add(finding.subject)
        self.members.append(finding.key)

    def has_worse_reading(self, finding: Finding) -> bool:
        """Return whether a member reads worse than at its worst so far. Unlike `_is_worse`, this ignores severity."""
        before = self.worst.get(finding_id(finding.key))
        return before is not None and _reads_worse([*finding.sensors[:1]], _finite(finding.badness), before)

    def note_strengths(self, members: list[Condition]) -> None:
        """Raise each finding's recorded strength to its present one. The incident's next event carries it."""
        for member in members:
            name, strength = finding_id(member.finding.key), _storable_strength(member.finding)
            if (before := self.worst.get(name)) and strength > before.strength:
                self.worst[name] = replace(before, strength=strength)

    def note_findings(self, findings: list[Evidence]) -> None:
        """Update the record of the worst with the present findings, which have the likely origin first."""
        for finding in findings:
            self.ended.pop(finding.id, None)
            before = self.worst.get(finding.id)
            if before is None:
                self.worst[finding.id] = finding
            elif _is_worse(finding, before):
                self.worst[finding.id] = replace(finding, strength=max(finding.strength, before.strength))
        extent = RANK[findings[0].severity], len({finding.subject for finding in findings})
        if extent > self.extent or self.lead not in self.worst:
            self.extent, self.lead = extent, findings[0].id

    def note_knock_on(self, knock_on: KnockOn | None) -> None:
        """Keep a count of the waiting flights if it is the highest so far."""
        if knock_on and (self.knock_on is None or knock_on["flights"] > self.knock_on["flights"]):
            self.knock_on = knock_on

    def note_ending(self, key: Key, time: int, ending: Ending) -> None:
        """Record how a member has ended."""
        rule, subject, _ = key
        if known := self.worst.get(finding_id(key)):
            entity, sensors = known.entity, known.sensors
        else:
            # A finding from an earlier release may end before it has been part of an event of this release.
            entity = subject if self.event and subject in self.event.entities else None
            sensors = []
        self.ended[finding_id(key)] = EndedFinding(rule, subject, entity, sensors, time, ending)

    def peak(self, stream: str) -> AlertEvent | None:
        """Return the incident with every finding at its worst. It is dated by the finding that leads it."""
        if not self.worst:
            return None
        findings = sorted(self.worst.values(), key=self._place_in_peak)
        base = replace(self.blank(stream, findings[0].time), knock_on=self.knock_on)
        return replace(describe(base, findings), evidence=findings)

    def resolved(self, stream: str, time: int) -> AlertEvent | None:
        """Return the event that ends the incident and names all its past members, or None if it never fired."""
        if self.event is None:
            return None
        peak = self.peak(stream)
        event = resolution((peak or self.event).bare(), time, list(self.ended.values()))
        if self.knock_on:
            event = replace(event, summary=f"{event.summary} {knock_on_sentence(self.knock_on, ended=True)}")
        return replace(event, ended=dict(self.ended), peak=peak)

    def _place_in_peak(self, finding: Evidence) -> tuple[int, bool, float, bool]:
        """Return a sort key that puts the gravest findings first: the hottest part, or else the likely origin."""
        is_hot = finding.sensor_kind == "temperature" and finding.entity is not None
        return -RANK[finding.severity], not is_hot, -finding.badness if is_hot else 0, finding.id != self.lead


def _is_worse(finding: Evidence, before: Evidence) -> bool:
    """Return whether a finding is worse than an earlier state of itself, by severity first and then by reading."""
    if finding.severity != before.severity:
        return RANK[finding.severity] > RANK[before.severity]
    return _reads_worse(finding.sensors, finding.badness, before)


def _reads_worse(sensors: list[str], badness: float, before: Evidence) -> bool:
    """Return whether a badness exceeds an earlier badness. The two are comparable only for the same first sensor."""
    return sensors[:1] == before.sensors[:1] and badness > before.badness


def evidence_of(condition: Condition, time: int, labels_of: Callable[[str], Labels]) -> Evidence:
    """Return a condition as an event at `time` carries it."""
    finding = condition.finding
    return Evidence(
        id=finding_id(finding.key),
        entity=next(iter(finding.entities), None),
        subject=finding.subject,
        part=finding.part,
        rule=finding.rule,
        kind=condition.kind or finding.kind,
        severity=condition.severity,
        sensors=list(finding.sensors),
        summary=finding.summary,
        since=condition.since,
        time=min(condition.found or time, time),
        reading=finding.reading,
        expected=finding.expected,
        raised=min(condition.raised, time),
        places=_places(finding, labels_of),
        held_by=finding_id(finding.held_by) if finding.held_by and not condition.firing else "",
        cause=finding.cause,
        episode=finding.episode,
        sensor_kind=finding.sensor_kind,
        excess=_finite(finding.excess),
        badness=_finite(finding.badness),
        labels=finding.labels,
        strength=_storable_strength(finding),
    )


def _storable_strength(finding: Finding) -> float:
    """Return a finding's strength by its rule's own threshold. An infinite one becomes the highest finite number."""
    return _finite(min(finding.strength * finding.margin, sys.float_info.max))


def _finite(value: float) -> float:
    """Return the value, or 0 if it is not finite. A firing alert is stored as JSON, which has no NaN or infinity."""
    return float(value) if math.isfinite(value) else 0.0


def _places(finding: Finding, labels_of: Callable[[str], Labels]) -> dict[str, Place]:
    labels = {node: labels_of(node) for node in (*finding.entities, *finding.nodes)} or {"": finding.labels}
    return {node: (own.get("rack", ""), own.get("group", "")) for node, own in labels.items()}


def likely_origin(condition: Condition) -> tuple[object, ...]:
    """Return a sort key that puts the likely origin of an incident first.

    A hot part is a cause, and a fast fan is its effect. Among equals, the first to begin comes first.
    """
    finding = condition.finding
    return (
        -RANK[condition.severity],
        "rack" in finding.labels,
        finding.sensor_kind != "temperature",
        condition.onset,
        HEALTH_KINDS.index(finding.kind) if finding.kind in HEALTH_KINDS else 0,
        -finding.strength,
        finding.subject,
    )
