"""This module finds the incident that a new finding belongs to. Findings share one only if they may share a cause."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, Protocol

from oddwatch.alerts.conditions import Condition
from oddwatch.alerts.incident import Incident, Labels, family
from oddwatch.model.clock import Wait
from oddwatch.model.finding import HEALTH_KINDS, Finding
from oddwatch.model.knock_on import KnockOn
from oddwatch_collectors.times import HOUR_S, MINUTE_S, SECOND_MS

# The constants below are judgements. Wider margins give fewer incidents, and risk merging unrelated faults.
TOGETHER = Wait(15 * MINUTE_S, 3)
"""Findings that begin within this time of each other may have one cause."""
_SAME_SHIFT = Wait(2 * HOUR_S, 3)
"""Shifts that begin within this time may be one incident, since racks and groups warm up at different paces."""
_MIN_CROWD_NODES = 4
"""A crowd is this many nodes that at once go silent, report the same nonsense or error, or get warm air.

A crowd is one incident, wherever its nodes stand.
"""
_CROWD_OPEN_FOR = Wait(2 * HOUR_S, 12)
"""A crowd admits new nodes only for this long, or names that trickle away for weeks would all be one incident."""
_AT_ONCE_MINUTES = 2
_MAX_CHASSIS_NODES = 8
_SAME_FAN_FRACTION = 0.02
"""Nodes whose fans go wrong together, and read the same to within this fraction, are taken to share those fans."""
_SAME_FAILURE = Wait(HOUR_S, 6)
"""A node's impossible readings and its other findings have one cause, such as a dead board, if they begin so close."""
_HEAT, _FAST_FANS, _FAILING_FAN = "heat", "fast fans", "failing fan"


class Proximity(NamedTuple):
    """A `Proximity` holds the functions by which a stream tells which entities are close enough to share a fault."""

    are_neighbours: Callable[[Labels, Labels], bool]
    cells: Callable[[Labels], Iterable[Hashable]] = lambda _: (0,)
    """This returns the cells that an entity is indexed under. Neighbours share a cell, so no others are compared."""
    shared_parts: Callable[[str], Iterable[Hashable]] = lambda _: ()
    """This names the fans and supplies that an entity's readings show it to share with others, wherever they stand."""
    fan_mates: Callable[[str], Iterable[str]] = lambda _: ()
    """This returns the entities that share an entity's fans."""


class Correlator(Protocol):
    """A `Correlator` relates the disruptions of a records stream, such as those of an airport and its carriers."""

    @property
    def traces(self) -> bool:
        """Return whether the correlator can relate disruptions to each other. If it cannot, it only gives notes."""

    def joins(self, finding: Finding, members: list[Finding]) -> bool:
        """Return whether a finding belongs to the incident that has these members."""

    def explains(self, finding: Finding, members: list[Finding]) -> bool:
        """Return whether a finding is the cause of an incident that began without the finding."""

    def blame(self, findings: list[Finding]) -> list[float]:
        """Return a score for each finding. The likely origin has the highest score."""

    def notes(self, findings: list[Finding], time: int) -> list[str]:
        """Return the notes that explain these findings at `time`."""

    def knock_on(self, findings: list[Finding], time: int) -> KnockOn | None:
        """Return the count of the flights that wait because of these findings, or None if none is known to wait."""


class IncidentIndex:
    """`IncidentIndex` indexes the open incidents for one step, so that placing a finding is quick among many."""

    def __init__(
        self,
        conditions: Iterable[Condition],
        interval: float,
        labels_of: Callable[[str], Labels],
        proximity: Proximity,
        correlator: Correlator | None,
    ) -> None:
        """`conditions` are all the pending and firing conditions, and `interval` is the seconds between steps."""
        self._interval = interval
        self._labels_of = labels_of
        self._proximity = proximity
        self._correlator = correlator
        onsets = {(_symptom(c.finding), _minute(c), c.finding.subject) for c in conditions if not c.finding.minor}
        self._onsets = Counter((symptom, minute) for symptom, minute, _ in onsets)
        self._ranks: dict[str, int] = {}
        self._members: dict[str, list[Condition]] = defaultdict(list)
        self._sensor_kinds: dict[str, set[str]] = defaultdict(set)
        self._by_subject: dict[Hashable, Incident] = {}
        self._by_part: dict[tuple[str, str], Incident] = {}
        self._by_kind: dict[str, dict[str, Incident]] = defaultdict(dict)
        self._by_symptom: dict[Hashable, dict[str, Incident]] = defaultdict(dict)
        self._by_shared_part: dict[Hashable, list[tuple[Finding, Incident]]] = defaultdict(list)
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
        if finding.minor:
            return
        if finding.kind in HEALTH_KINDS:
            self._by_part[finding.subject, finding.part] = incident
        for part in self._shared_parts(finding):
            self._by_shared_part[part].append((finding, incident))
        self._by_symptom[_symptom(finding)][incident.id] = incident
        for cell in self._cells(finding):
            self._by_cell[cell].append((finding, incident))

    def incident_for(self, condition: Condition, *, held: bool) -> Incident | None:
        """Return the incident of the finding's own subject, or else an incident that may have the same cause.

        A finding that is `held`, because a shift inhibits it, joins only an incident that its node has for that part.
        """
        finding = condition.finding
        home = self._by_subject.get(_home_key(finding))
        if finding.minor:
            return None if held else home
        if held:
            return self._by_part.get((finding.subject, finding.part))
        # A node in a warm aisle may also have a fault that it shares with its chassis, which is another incident.
        if home and not self._is_aisle(home, finding):
            return home
        related = min(self._related(condition), key=lambda incident: self._ranks[incident.id], default=home)
        return related or self._same_failure(condition)

    def crowd_size(self, condition: Condition) -> int:
        """Return how many nodes began with this symptom at once, if they point to a cause that they share, or 0."""
        finding, minute = condition.finding, _minute(condition)
        shareable = finding.kind in ("silent", "sensor_fault") or finding.sensor_kind == "ambient" or finding.cause
        symptom = _symptom(finding)
        size = sum(self._onsets[symptom, minute + offset] for offset in range(-_AT_ONCE_MINUTES, _AT_ONCE_MINUTES + 1))
        return size if shareable and size >= _MIN_CROWD_NODES else 0

    def _related(self, condition: Condition) -> Iterable[Incident]:
        finding = condition.finding
        if finding.kind == "disruption" and self._correlator:
            return [
                incident
                for incident in self._by_kind[finding.kind].values()
                if (members := [member.finding for member in self._members[incident.id]])
                if self._correlator.joins(finding, members)
            ]
        if finding.kind == "fleet_shift":
            return [shift for shift in self._by_kind[finding.kind].values() if self._is_same_shift(condition, shift)]
        if not finding.entities or not self._labels_of(finding.subject):
            return []
        sharing = [
            (other, incident)
            for part in self._shared_parts(finding)
            for other, incident in self._by_shared_part[part]
            if _may_share_cause(finding, other)
        ]
        # One set of fans is one problem, however late a node shows it.
        same_fans = [incident for other, incident in sharing if finding.sensor_kind == other.sensor_kind == "fan"]
        near = [*self._crowds(condition), *self._neighbouring(finding), *self._with_equal_fans(finding)]
        return same_fans + [
            incident
            for incident in near + [incident for _, incident in sharing]
            if self._began_together(condition, incident) and not self._is_aisle(incident, finding)
        ]

    def _same_failure(self, condition: Condition) -> Incident | None:
        """Return the node's incident of health for a sensor's fault, or the reverse, if the two began together."""
        finding = condition.finding
        other_family = {"health": "sensor_fault", "sensor_fault": "health"}.get(family(finding.kind))
        incident = self._by_subject.get((other_family, finding.subject, ""))
        if incident is None or not _within(_SAME_FAILURE, condition, incident):
            return None
        return None if self._is_aisle(incident, finding) else incident

    def _shared_parts(self, finding: Finding) -> list[Hashable]:
        parts = self._proximity.shared_parts(finding.subject) if finding.entities else ()
        return [(family(finding.kind), part) for part in parts]

    def _with_equal_fans(self, finding: Finding) -> list[Incident]:
        """Return the incidents in which the same fans turn at this finding's speed.

        Fans that have been wrong from the start have never moved together, so only their speed shows that they are
        shared. This guess is not made for a node whose labels say where it stands.
        """
        if finding.sensor_kind != "fan" or self._cells(finding) or not (speed := finding.reading):
            return []
        return [
            incident
            for incident in self._by_symptom[_symptom(finding)].values()
            if abs((self._members[incident.id][0].finding.reading or 0) - speed) <= _SAME_FAN_FRACTION * speed
        ]

    def _is_same_shift(self, condition: Condition, incident: Incident) -> bool:
        """Return whether a shift may join an incident of shifts.

        An info shift joins any other info shifts. A shift that pages joins those that page for the same cause.
        """
        members, is_info = self._members[incident.id], condition.severity == "info"
        alike = all((member.severity == "info") == is_info for member in members)
        same_cause = is_info or any(member.finding.part == condition.finding.part for member in members)
        return alike and same_cause and _within(_SAME_SHIFT, condition, incident)

    def _crowds(self, condition: Condition) -> list[Incident]:
        """Return the recent incidents with the condition's symptom, if the condition is part of a crowd."""
        if not self.crowd_size(condition):
            return []
        longest = SECOND_MS * _CROWD_OPEN_FOR.at(self._interval)
        alike = self._by_symptom[_symptom(condition.finding)].values()
        return [incident for incident in alike if condition.since - incident.since <= longest]

    def _neighbouring(self, finding: Finding) -> list[Incident]:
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
        # Shared fans speed up only once a part is hot enough, which may be long after the part began to heat.
        answers = _cooling_trouble(condition.finding) == _FAST_FANS and "temperature" in self._sensor_kinds[incident.id]
        return answers or _within(TOGETHER, condition, incident)

    def _is_aisle(self, incident: Incident, finding: Finding) -> bool:
        """Return whether the incident is warm air at more nodes than a chassis holds, and the finding is not."""
        wide = len(incident.subjects) > _MAX_CHASSIS_NODES
        return wide and finding.sensor_kind != "ambient" and self._sensor_kinds[incident.id] == {"ambient"}


def by_blame(conditions: list[Condition], correlator: Correlator | None) -> list[Condition]:
    """Return the conditions with the disruptions first, in order of blame, if a correlator can rank several."""
    disruptions = [condition for condition in conditions if condition.finding.kind == "disruption"]
    if len(disruptions) < 2 or correlator is None or not correlator.traces:
        return conditions
    blames = correlator.blame([condition.finding for condition in disruptions])
    ranked = sorted(zip(blames, disruptions, strict=True), key=lambda pair: -pair[0])
    others = [condition for condition in conditions if condition.finding.kind != "disruption"]
    return [condition for _, condition in ranked] + others


def episode_of(finding: Finding) -> str:
    """Return what tells one outage's incident from another's. A node's findings share an incident in any episode.

    A node's minor findings have an incident of their own, so that they add no node and no words to a page.
    """
    if finding.minor:
        return "minor"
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
    if finding.kind not in HEALTH_KINDS:
        return None
    if finding.sensor_kind == "fan":
        return _FAST_FANS if finding.excess > 0 else _FAILING_FAN
    return _HEAT if finding.sensor_kind in ("temperature", "ambient") else None


def _may_share_cause(finding: Finding, other: Finding) -> bool:
    """Return whether the findings of two neighbours may have one cause.

    Neighbours share their air, and may share fans. Any other fault must look the same on both.
    """
    troubles = {_cooling_trouble(finding), _cooling_trouble(other)}
    if None in troubles:
        return finding.kind == other.kind == "disruption" or _symptom(finding) == _symptom(other)
    if troubles == {_FAILING_FAN}:
        return finding.part == other.part
    return troubles != {_HEAT, _FAILING_FAN}


def _within(wait: Wait, condition: Condition, incident: Incident) -> bool:
    """Return whether a condition began within the wait's samples, or its seconds, of the incident's latest member."""
    return (
        abs(condition.onset - incident.onset) <= wait.samples or abs(condition.began - incident.began) <= wait.seconds
    )
