"""Find the incident that a finding belongs to. Findings share one only if they may share a cause."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, Protocol

from oddwatch.alerts.conditions import Condition
from oddwatch.alerts.incident import Incident, Labels, family
from oddwatch.model.clock import Wait
from oddwatch.model.finding import HEALTH, Finding
from oddwatch_collectors.times import HOUR_S, MINUTE_S

TOGETHER = Wait(15 * MINUTE_S, 3)
"""Findings that begin within this time of each other may have one cause."""
_SAME_WEATHER = Wait(2 * HOUR_S, 3)
"""Racks and groups feel a room's warming at different paces."""
_CROWD = 4
"""This many nodes that go silent, report the same nonsense or error, or get warm air at once are one incident."""
_CROWDING = Wait(2 * HOUR_S, 12)
_HEAT, _FAST_FANS, _FAILING_FAN = "heat", "fast fans", "failing fan"


class Proximity(NamedTuple):
    """How a stream tells which of its entities stand close enough to share a fault."""

    are_neighbours: Callable[[Labels, Labels], bool]
    cells: Callable[[Labels], Iterable[Hashable]] = lambda _: (0,)
    """Gives the cells that an entity is filed under. Neighbours share one, so no others need be compared."""


class Correlator(Protocol):
    """What a stream knows of its disruptions beyond their findings."""

    @property
    def traces(self) -> bool:
        """Whether it can tell more than the notes."""

    def joins(self, finding: Finding, members: list[Finding]) -> bool: ...

    def explains(self, finding: Finding, members: list[Finding]) -> bool:
        """Whether it is the cause of an incident that began without it."""

    def blame(self, findings: list[Finding]) -> list[float]:
        """The likely origin has the most."""

    def notes(self, findings: list[Finding], time: int) -> list[str]: ...


class Grouping:
    """An index of the open incidents for one step, so that placing a finding costs the same among many as among few."""

    def __init__(
        self,
        conditions: Iterable[Condition],
        interval: float,
        labels_of: Callable[[str], Labels],
        proximity: Proximity,
        tracer: Correlator | None,
    ) -> None:
        """`conditions` are all that are pending or firing, and `interval` is the usual seconds between steps."""
        self._interval, self._labels_of, self._proximity, self._tracer = interval, labels_of, proximity, tracer
        onsets = {(_symptom(c.finding), _minute(c), c.finding.subject) for c in conditions}
        self._onsets = Counter((symptom, minute) for symptom, minute, _ in onsets)
        self._ranks: dict[str, int] = {}
        self._members: dict[str, list[Condition]] = defaultdict(list)
        self._sensor_kinds: dict[str, set[str]] = defaultdict(set)
        self._by_subject: dict[Hashable, Incident] = {}
        self._by_part: dict[tuple[str, str], Incident] = {}
        self._by_kind: dict[str, dict[str, Incident]] = defaultdict(dict)
        self._by_symptom: dict[Hashable, dict[str, Incident]] = defaultdict(dict)
        self._by_cell: dict[Hashable, list[tuple[Finding, Incident]]] = defaultdict(list)

    def add_incident(self, incident: Incident, members: list[Condition]) -> None:
        self._ranks[incident.id] = len(self._ranks)
        self._by_kind[incident.kind][incident.id] = incident
        for subject in incident.subjects:
            self._by_subject[family(incident.kind), subject, incident.labels.get("episode", "")] = incident
        for condition in members:
            self.add_member(incident, condition)

    def add_member(self, incident: Incident, condition: Condition) -> None:
        finding = condition.finding
        self._members[incident.id].append(condition)
        self._sensor_kinds[incident.id].add(finding.sensor_kind)
        self._by_subject[_home_key(finding)] = incident
        if finding.kind in HEALTH:
            self._by_part[finding.subject, finding.part] = incident
        self._by_symptom[_symptom(finding)][incident.id] = incident
        for cell in self._cells(finding):
            self._by_cell[cell].append((finding, incident))

    def incident_for(self, condition: Condition, *, held: bool) -> Incident | None:
        """Return the incident of the finding's own subject, or else one that it may share a cause with.

        A finding that a shift holds back joins only an incident that its node already has for that part.
        """
        finding = condition.finding
        home = self._by_subject.get(_home_key(finding))
        if held:
            return self._by_part.get((finding.subject, finding.part))
        # A warm aisle may hold a node whose own trouble is that of its chassis.
        if home and not self._is_aisle(home, finding):
            return home
        return min(self._related(condition), key=lambda incident: self._ranks[incident.id], default=home)

    def crowd_size(self, condition: Condition) -> int:
        """Return how many nodes began with this symptom at once, if they point to a cause that they share, or 0."""
        finding, minute = condition.finding, _minute(condition)
        shareable = finding.kind in ("silent", "sensor_fault") or finding.sensor_kind == "ambient" or finding.cause
        symptom = _symptom(finding)
        size = sum(self._onsets[symptom, minute + offset] for offset in range(-2, 3))
        return size if shareable and size >= _CROWD else 0

    def _related(self, condition: Condition) -> Iterable[Incident]:
        finding = condition.finding
        if finding.kind == "disruption" and self._tracer:
            return [
                incident
                for incident in self._by_kind[finding.kind].values()
                if (members := [member.finding for member in self._members[incident.id]])
                if self._tracer.joins(finding, members)
            ]
        if finding.kind == "fleet_shift":
            return [one for one in self._by_kind[finding.kind].values() if self._is_same_shift(condition, one)]
        if not finding.entities or not self._labels_of(finding.subject):
            return []
        return [
            incident
            for incident in (*self._crowds(condition), *self._next_door(finding))
            if self._began_together(condition, incident) and not self._is_aisle(incident, finding)
        ]

    def _is_same_shift(self, condition: Condition, incident: Incident) -> bool:
        """An info shift joins any other. One that pages joins those that page for the same cause."""
        members, is_info = self._members[incident.id], condition.severity == "info"
        alike = all((member.severity == "info") == is_info for member in members)
        same_cause = is_info or any(member.finding.part == condition.finding.part for member in members)
        return alike and same_cause and _within(_SAME_WEATHER, condition, incident)

    def _crowds(self, condition: Condition) -> list[Incident]:
        """A crowd takes no nodes after a time, or names that trickle away for weeks would all be one incident."""
        if not self.crowd_size(condition):
            return []
        longest = 1000 * _CROWDING.at(self._interval)
        alike = self._by_symptom[_symptom(condition.finding)].values()
        return [incident for incident in alike if condition.since - incident.since <= longest]

    def _next_door(self, finding: Finding) -> list[Incident]:
        own = self._labels_of(finding.subject)
        return [
            incident
            for cell in self._cells(finding)
            for other, incident in self._by_cell[cell]
            if _may_share_cause(finding, other) and self._proximity.are_neighbours(own, self._labels_of(other.subject))
        ]

    def _cells(self, finding: Finding) -> list[Hashable]:
        labels = self._labels_of(finding.subject) if finding.entities else {}
        return [(family(finding.kind), cell) for cell in self._proximity.cells(labels)] if labels else []

    def _began_together(self, condition: Condition, incident: Incident) -> bool:
        # Shared fans answer a hot part only once it is hot enough, which may be long after it began.
        answers = _cooling_trouble(condition.finding) == _FAST_FANS and "temperature" in self._sensor_kinds[incident.id]
        return answers or _within(TOGETHER, condition, incident)

    def _is_aisle(self, incident: Incident, finding: Finding) -> bool:
        """Whether the incident is of warm air at more nodes than a chassis holds, and the finding of something else."""
        wide = len(incident.subjects) > 2 * _CROWD
        return wide and finding.sensor_kind != "ambient" and self._sensor_kinds[incident.id] == {"ambient"}


def episode_of(finding: Finding) -> str:
    """Return what tells one outage's incident from another's. A node's findings share an incident in any episode."""
    return "" if finding.entities else finding.episode


def _home_key(finding: Finding) -> Hashable:
    return family(finding.kind), finding.subject, episode_of(finding)


def _minute(condition: Condition) -> int:
    return round(condition.began / MINUTE_S)


def _symptom(finding: Finding) -> Hashable:
    """Return what two nodes' findings must have in common to count as the same fault."""
    any_part = finding.cause or finding.sensor_kind in ("ambient", "load")
    return finding.rule, finding.cause, finding.sensor_kind, "" if any_part else finding.part


def _cooling_trouble(finding: Finding) -> str | None:
    if finding.kind not in HEALTH:
        return None
    if finding.sensor_kind == "fan":
        return _FAST_FANS if finding.excess > 0 else _FAILING_FAN
    return _HEAT if finding.sensor_kind in ("temperature", "ambient") else None


def _may_share_cause(one: Finding, other: Finding) -> bool:
    """Neighbours share their air, and may share fans. Any other fault must look the same on both."""
    troubles = {_cooling_trouble(one), _cooling_trouble(other)}
    if None in troubles:
        return one.kind == other.kind == "disruption" or _symptom(one) == _symptom(other)
    if troubles == {_FAILING_FAN}:
        return one.part == other.part
    return troubles != {_HEAT, _FAILING_FAN}


def _within(wait: Wait, condition: Condition, incident: Incident) -> bool:
    return (
        abs(condition.onset - incident.onset) <= wait.samples or abs(condition.began - incident.began) <= wait.seconds
    )
