"""Gather firing conditions into incidents, and say when an incident changes."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable

import msgspec

from oddwatch.alerts.conditions import Condition, Conditions, Patience
from oddwatch.alerts.incident import HEALTH, Incident, Labels, family
from oddwatch.terms.clock import HOUR, MINUTE, Wait
from oddwatch.terms.event import AlertEvent
from oddwatch.terms.finding import RANK, Finding, Key, Kind, Verdict
from oddwatch.terms.stored import stored

_TOGETHER = Wait(15 * MINUTE, 3)
_SAME_WEATHER = Wait(2 * HOUR, 3)
"""Racks and groups feel a room's warming at different paces."""
_CROWD = 4
"""This many nodes that go silent, report nonsense or are given warm air at once are one incident, wherever they are."""
_CROWDING = Wait(2 * HOUR, 12)
_LASTING_STEPS = 12


@stored("alert_manager", "conditions incidents provisional", version=2)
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
        self.provisional = False
        """Whether the state is an earlier release's, whose latest alerts are yet to be adopted."""

    @property
    def _interval(self) -> float:
        return self.conditions.clock.interval or 0

    def update(self, time: int, verdicts: Iterable[Verdict], patience: Patience = lambda _: None) -> list[AlertEvent]:
        self._fire(time, self.conditions.update(time, verdicts))
        events, lapsed = self._events(time), self.conditions.lapsed(patience)
        return events + (self.dismiss(time, lapsed, "can no longer be judged for this") if lapsed else [])

    def turn_back(self, time: int) -> None:
        """The fleet's clocks have gone back, and nothing has begun in their future."""
        for condition in self.conditions.active.values():
            condition.since = min(condition.since, time)
        for incident in self.incidents.values():
            incident.since = min(incident.since, time)

    def raise_now(self, time: int, finding: Finding) -> list[AlertEvent]:
        """Fire between steps."""
        condition = self.conditions.observe(time, finding)
        self._fire(time, [condition] if condition and not condition.firing else [])
        return self._events(time)

    def dismiss(self, time: int, keys: set[Key], reason: str) -> list[AlertEvent]:
        for key in keys:
            self.conditions.active.pop(key, None)
        return self._events(time, reason)

    def settle(self, time: int, keys: set[Key]) -> list[AlertEvent]:
        """These changes have become their nodes' baselines. Those that also stand out from the peers fire on."""
        for key in keys:
            condition = self.conditions.active[key]
            condition.finding = msgspec.structs.replace(condition.finding, kind="outlier")
        ended = {key for key in keys if not self.conditions.active[key].finding.unlike_peers}
        return self.dismiss(time, ended, "has a new baseline")

    def findings(self, alert: str) -> list[Finding]:
        members = self.incidents[alert].members if alert in self.incidents else []
        return [self.conditions.active[key].finding for key in members]

    def pending(self) -> list[Condition]:
        return [condition for condition in self.conditions.active.values() if not condition.firing]

    def firing(self, kind: Kind) -> list[Finding]:
        return [c.finding for c in self.conditions.active.values() if c.finding.kind == kind and c.firing]

    def onsets(self, kind: Kind) -> dict[str, int]:
        """By subject: since when it has been ill."""
        return {key[1]: c.since for key, c in self.conditions.active.items() if c.finding.kind == kind and c.firing}

    def keys_of(self, subjects: set[str]) -> set[Key]:
        return {key for key in self.conditions.active if key[1] in subjects}

    def lasting(self, kind: Kind, seconds: float) -> set[Key]:
        """Firing conditions that have been watched for so long, and may become the baseline."""
        return {
            key
            for key, c in self.conditions.active.items()
            if c.finding.kind == kind
            and c.firing
            and self.conditions.clock.watched + self._interval - c.began >= seconds
            and self.conditions.clock.count - c.onset >= _LASTING_STEPS
            and not c.finding.lasting
        }

    def _fire(self, time: int, pending: list[Condition]) -> None:
        ripe = [c for c in pending if c.has_lasted(c.finding.wait) or c.has_lasted(c.finding.wait_to_join)]
        if not ripe:
            return
        # Those that can open an incident come first.
        ripe.sort(key=lambda c: (not c.has_lasted(c.finding.wait), c.onset, -c.finding.strength, c.finding.key))
        crowds = Counter(_crowd(c) for c in self.conditions.active.values())
        homes = {(family(i.kind), subject): i for i in self.incidents.values() for subject in i.subjects}
        earliest = min(ripe, key=lambda condition: condition.onset)
        recent = [i for i in self.incidents.values() if self._may_grow(i, earliest)]
        for condition in ripe:
            finding, kin = condition.finding, family(condition.finding.kind)
            crowd = _is_crowded(condition, crowds)
            home, held = homes.get((kin, finding.subject)), _is_held(condition)
            near = (i for i in recent if not held and family(i.kind) == kin and self._belongs(condition, i, crowd))
            # A warm aisle may hold a node whose own trouble is that of its chassis.
            incident = home if home and not self._is_aisle(home, finding) else next(near, home)
            if incident is None:
                if held or not self._may_open(time, condition):
                    continue
                incident = self._open(time, condition)
                recent.append(incident)
            condition.firing = True
            if finding.subject not in incident.subjects:
                incident.onset, incident.began = (
                    max(incident.onset, condition.onset),
                    max(incident.began, condition.began),
                )
                if finding.kind == "fleet_shift" and _widens(self._members(incident), finding):
                    # That the whole group has followed is news.
                    incident.event = None
            incident.subjects.add(finding.subject)
            if finding.key not in incident.members:
                incident.members.append(finding.key)
            homes[kin, finding.subject] = incident

    def _may_open(self, time: int, condition: Condition) -> bool:
        finding = condition.finding
        brief = finding.kind in HEALTH and time - condition.since < self._persist
        return condition.has_lasted(finding.wait) and not brief

    def _may_grow(self, incident: Incident, earliest: Condition) -> bool:
        recent = earliest.onset <= incident.onset or _within(_TOGETHER, earliest, incident)
        return recent or incident.kind == "fleet_shift" or self._has(incident, "temperature")

    def _members(self, incident: Incident) -> list[Condition]:
        return [c for c in map(self.conditions.active.get, incident.members) if c and c.firing]

    def _has(self, incident: Incident, sensor_kind: str) -> bool:
        return any(condition.finding.sensor_kind == sensor_kind for condition in self._members(incident))

    def _is_aisle(self, incident: Incident, finding: Finding) -> bool:
        """Whether the incident is of warm air at more nodes than a chassis holds, and the finding of something else."""
        if finding.sensor_kind == "ambient" or len(incident.subjects) <= 2 * _CROWD:
            return False
        return all(condition.finding.sensor_kind == "ambient" for condition in self._members(incident))

    def _belongs(self, condition: Condition, incident: Incident, crowd: bool) -> bool:
        finding = condition.finding
        if finding.kind == "fleet_shift":
            # Racks and groups that shift together are one event. One that pages no one would hide none that does.
            alike = all((c.severity == "info") == (condition.severity == "info") for c in self._members(incident))
            return alike and _within(_SAME_WEATHER, condition, incident)
        # Shared fans answer a hot part only once it is hot enough, which may be long after it began.
        answers = finding.sensor_kind == "fan" and finding.excess > 0 and self._has(incident, "temperature")
        if not (_within(_TOGETHER, condition, incident) or answers):
            return False
        if not finding.entities or not self._labels_of(incident.labels["subject"]) or self._is_aisle(incident, finding):
            return False
        # Names that trickle away for weeks would otherwise make one incident that is told anew, whole, at each step.
        if (
            crowd
            and condition.since - incident.since <= 1000 * _CROWDING.at(self._interval)
            and any(c.finding.rule == finding.rule for c in self._members(incident))
        ):
            return True
        own = self._labels_of(finding.subject)
        return any(self._are_neighbours(own, self._labels_of(other)) for other in incident.subjects)

    def _open(self, time: int, condition: Condition) -> Incident:
        finding = condition.finding
        place = {**self._labels_of(finding.subject), **finding.labels}
        labels = {"subject": finding.subject} | {key: place[key] for key in ("group", "rack") if key in place}
        name = hashlib.sha256(repr((self._stream, (finding.kind, finding.subject), time)).encode()).hexdigest()[:16]
        incident = Incident(name, finding.kind, labels, condition.since, condition.onset, condition.began, [], set())
        self.incidents[name] = incident
        return incident

    def _events(self, time: int, ending: str = "") -> list[AlertEvent]:
        events = []
        for incident in list(self.incidents.values()):
            members, last = self._members(incident), incident.event
            incident.members = [condition.finding.key for condition in members]
            if not members:
                del self.incidents[incident.id]
                events += [incident.resolved(time, last, ending)] if last else []
                continue
            entities = {entity for condition in members for entity in condition.finding.entities}
            severity = max((condition.severity for condition in members), key=RANK.__getitem__)
            if last is None or severity != last.severity or entities != set(last.entities):
                incident.event = incident.firing(self._stream, time, members, self._labels_of)
                events.append(incident.event)
        return events


def _within(wait: Wait, condition: Condition, incident: Incident) -> bool:
    return (
        abs(condition.onset - incident.onset) <= wait.samples or abs(condition.began - incident.began) <= wait.seconds
    )


def _is_held(condition: Condition) -> bool:
    """A shift takes a while to show in the median, so the nodes that felt it first are held too."""
    since = condition.finding.held_since
    return since is not None and condition.since >= since - 1000 * _TOGETHER.seconds


def _crowd(condition: Condition) -> tuple[str, int]:
    return condition.finding.rule, round(condition.began / MINUTE)


def _is_crowded(condition: Condition, crowds: Counter[tuple[str, int]]) -> bool:
    (rule, minute), finding = _crowd(condition), condition.finding
    shared_cause = finding.kind in ("silent", "sensor_fault") or finding.sensor_kind == "ambient"
    return shared_cause and sum(crowds[rule, minute + offset] for offset in range(-2, 3)) >= _CROWD


def _widens(members: list[Condition], newcomer: Finding) -> bool:
    return "rack" not in newcomer.labels and all("rack" in condition.finding.labels for condition in members)
