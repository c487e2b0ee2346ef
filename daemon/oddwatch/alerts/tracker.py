"""Gather firing conditions into incidents, and say when an incident changes."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from oddwatch.alerts.conditions import Condition, Conditions, Patience
from oddwatch.alerts.decisions import Decision, Decisions
from oddwatch.alerts.event_text import describe
from oddwatch.alerts.grouping import TOGETHER, Correlator, Grouping, Proximity, episode_of
from oddwatch.alerts.incident import Incident, Labels, evidence_of, likely_origin
from oddwatch.alerts.new_findings import findings_of, news_among, seen_by, standing_claims, told_of
from oddwatch.model.ending import NEW_BASELINE, Ending
from oddwatch.model.event import AlertEvent, Evidence
from oddwatch.model.finding import HEALTH, RANK, UNKNOWN_PART, Finding, Key, Kind, RuleResult, finding_id
from oddwatch.model.stored import stored
from oddwatch_collectors.times import HOUR_S, MINUTE_S

_LASTING_STEPS = 12
NOTE = "Note for"
_MAX_NOTES = 4
_RETOLD_MS = 1000 * 30 * MINUTE_S
"""An alert that has a note is not told again sooner for another, since some feeds reword theirs at every poll."""
_MAX_FOLLOWED = 64
"""A worse reading updates an incident only for so many of its findings, since a storm has one at every step."""
_REOPEN_SECONDS = HOUR_S
"""A repair that is undone within this time opens its incident again. After that, the fault must be found anew."""


@stored("alert_manager", "conditions incidents provisional decisions", version=3)
class IncidentTracker:
    """Each method that takes a time returns the events that it has caused, the quiet ones among them."""

    def __init__(
        self,
        stream: str,
        labels_of: Callable[[str], Labels],
        proximity: Proximity,
        persist_for: float = 0,
        spread: Correlator | None = None,
    ) -> None:
        self._spread = spread
        self._persist = round(persist_for * 1000)
        self._stream = stream
        self._labels_of = labels_of
        self._proximity = proximity
        self.conditions = Conditions()
        self.incidents: dict[str, Incident] = {}
        self.decisions = Decisions()
        self.provisional = False
        """Whether the state is an earlier release's, whose latest alerts are yet to be adopted."""

    @property
    def _interval(self) -> float:
        return self.conditions.clock.interval or 0

    @property
    def _tracer(self) -> Correlator | None:
        return self._spread if self._spread and self._spread.traces else None

    def update(self, time: int, verdicts: list[RuleResult], patience: Patience = lambda _: None) -> list[AlertEvent]:
        self._split_inherited(verdicts)
        self._fire(time, pending := self.conditions.update(time, verdicts))
        merged = [event for condition in pending if condition.firing for event in self._absorb(time, condition)]
        self.conditions.expire_unjudged(patience)
        return self._events(time) + merged

    def review(self, time: int) -> list[AlertEvent]:
        """Tell again the alerts that a new note explains."""
        return self._events(time)

    def turn_back(self, time: int) -> None:
        """The fleet's clocks have gone back, and nothing has begun in their future."""
        for condition in self.conditions.active.values():
            condition.since, condition.raised = min(condition.since, time), min(condition.raised, time)
        for incident in self.incidents.values():
            incident.since, incident.started = min(incident.since, time), min(incident.started or time, time)
            incident.worst = {name: replace(one, time=min(one.time, time)) for name, one in incident.worst.items()}

    def raise_now(self, time: int, finding: Finding) -> list[AlertEvent]:
        """Fire between steps."""
        condition = self.conditions.observe(time, finding)
        self._fire(time, [condition] if condition and not condition.firing else [])
        return self._events(time)

    def dismiss(self, time: int, keys: Iterable[Key], ending: Ending) -> list[AlertEvent]:
        for key in keys:
            self.conditions.end(key, ending)
        return self._events(time)

    def decide(self, time: int, alert: str, ending: Ending, seen: int | None) -> tuple[list[Finding], list[AlertEvent]]:
        """End an incident's findings as a person asks, and return those findings with the events.

        A finding that has said something new since the time `seen` fires on.
        """
        if (incident := self.incidents.get(alert)) is None:
            return [], []
        members = sorted(self._members(incident), key=likely_origin)
        if seen is not None:
            covered = {one.id for one in seen_by([evidence_of(c, time, self._labels_of) for c in members], seen)}
            members = [condition for condition in members if finding_id(condition.finding.key) in covered]
        if not members:
            return [], []
        before = replace(incident, worst=dict(incident.worst), ended=dict(incident.ended), event=None)
        decision = self.decisions.add(ending, before, members, self.conditions.clock.watched)
        return decision.findings, self.dismiss(time, [finding.key for finding in decision.findings], ending)

    def undo(self, time: int, name: str) -> tuple[Decision | None, list[AlertEvent]]:
        """Forget a decision, and return it with the events. A recent repair's incident fires again under its id."""
        decision, active = self.decisions.by_id.pop(name, None), self.conditions.active
        if decision is None or decision.ending.outcome != "repaired" or decision.incident.id in self.incidents:
            return decision, []
        lost = {
            c.finding.key: c
            for c in decision.conditions
            if not (c.finding.key in active and active[c.finding.key].firing)
        }
        if not lost or self.conditions.clock.watched - decision.watched > _REOPEN_SECONDS:
            return decision, []
        active |= lost
        self.incidents[decision.incident.id] = replace(decision.incident, members=list(lost))
        return decision, self._events(time)

    def settle(self, time: int, keys: set[Key]) -> list[AlertEvent]:
        """These changes have become their nodes' baselines. Those that also stand out from the peers fire on."""
        for key in keys:
            condition = self.conditions.active[key]
            condition.finding = replace(condition.finding, kind="outlier")
        return self.dismiss(
            time, [key for key in keys if not self.conditions.active[key].finding.unlike_peers], NEW_BASELINE
        )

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

    def keys_of(self, nodes: set[str]) -> set[Key]:
        """Return the keys of the findings that concern these nodes and no others."""
        return {
            key
            for key, condition in self.conditions.active.items()
            if key[1] in nodes or (condition.finding.nodes and nodes.issuperset(condition.finding.nodes))
        }

    def lasting(self, kind: Kind, seconds: float) -> list[Finding]:
        """Return the firing findings that have been watched for so long, and may become the baseline."""
        return [
            c.finding
            for c in self.conditions.active.values()
            if c.finding.kind == kind
            and c.firing
            and self.conditions.clock.watched + self._interval - c.began >= seconds
            and self.conditions.clock.count - c.onset >= _LASTING_STEPS
            and not c.finding.lasting
        ]

    def _split_inherited(self, verdicts: list[RuleResult]) -> None:
        """Hand the state of an earlier release's finding on to those that its rule now makes for each part."""
        active = self.conditions.active
        inherited = {key[:2]: c for key, c in active.items() if c.finding.part == UNKNOWN_PART}
        heirs: dict[Key, list[Key]] = defaultdict(list)
        for finding in (finding for verdict in verdicts for finding in verdict.findings) if inherited else ():
            if (
                (old := inherited.get(finding.key[:2]))
                and finding.key not in active
                and _continues(finding, old.finding)
            ):
                active[finding.key] = replace(old, finding=finding)
                heirs[old.finding.key].append(finding.key)
        for key in heirs:
            del active[key]
        for incident in self.incidents.values() if heirs else ():
            incident.members = [heir for key in incident.members for heir in heirs.get(key, [key])]
            for key in heirs:
                incident.worst.pop(finding_id(key), None)

    def _fire(self, time: int, pending: list[Condition]) -> None:
        if not (ripe := list(filter(_is_ripe, pending))):
            return
        conditions = self.conditions.active.values()
        grouping = Grouping(conditions, self._interval, self._labels_of, self._proximity, self._tracer)
        for incident in self.incidents.values():
            grouping.add_incident(incident, self._members(incident))

        def order(c: Condition) -> tuple[object, ...]:
            """Those that can open an incident come first. A node's commonest symptom decides which it joins."""
            return (
                not c.has_lasted(c.finding.wait),
                c.onset,
                -grouping.crowd_size(c),
                -c.finding.strength,
                c.finding.key,
            )

        for condition in self._by_blame(sorted(ripe, key=order)):
            finding, held = condition.finding, _is_held(condition)
            if (found := grouping.incident_for(condition, held=held)) is None:
                if held or not self._may_open(time, condition):
                    condition.raised = condition.raised or time
                    continue
                grouping.add_incident(found := self._open(time, condition), [])
            condition.fire(time)
            if finding.subject not in found.subjects:
                found.onset, found.began = max(found.onset, condition.onset), max(found.began, condition.began)
            found.subjects.add(finding.subject)
            found.members.append(finding.key)
            grouping.add_member(found, condition)

    def _absorb(self, time: int, cause: Condition) -> list[AlertEvent]:
        """A hub's carriers and spokes may show its storm before it does. Their incidents end in the hub's."""
        if cause.finding.kind != "disruption" or (spread := self._tracer) is None:
            return []
        home, events = next(i for i in self.incidents.values() if cause.finding.key in i.members), []
        ending = Ending("removed", f"has joined the alert about {cause.finding.subject}")
        for other in [i for i in self.incidents.values() if i is not home and i.kind == home.kind]:
            members = [member.finding for member in self._members(other)]
            if members and spread.explains(cause.finding, members):
                del self.incidents[other.id]
                home.members += [member.key for member in members]
                home.subjects |= other.subjects
                for member in members:
                    other.note_ending(member.key, time, ending)
                events.append(other.resolved(self._stream, time))
        return list(filter(None, events))

    def _may_open(self, time: int, condition: Condition) -> bool:
        finding = condition.finding
        brief = finding.kind in HEALTH and time - condition.since < self._persist
        return condition.has_lasted(finding.wait) and not brief

    def _by_blame(self, conditions: list[Condition]) -> list[Condition]:
        """Disruptions that can be traced are put in order among themselves, ahead of the rest."""
        own = [condition for condition in conditions if condition.finding.kind == "disruption"]
        if len(own) < 2 or (spread := self._tracer) is None:
            return conditions
        blamed = sorted(zip(spread.blame([c.finding for c in own]), own, strict=True), key=lambda pair: -pair[0])
        return [condition for _, condition in blamed] + [c for c in conditions if c.finding.kind != "disruption"]

    def _members(self, incident: Incident) -> list[Condition]:
        return [c for c in map(self.conditions.active.get, incident.members) if c and c.firing]

    def _open(self, time: int, condition: Condition) -> Incident:
        finding = condition.finding
        place = {**self._labels_of(finding.subject), **finding.labels}
        labels = {"subject": finding.subject} | {key: place[key] for key in ("group", "rack", "column") if key in place}
        labels |= {"episode": episode} if (episode := episode_of(finding)) else {}
        name = hashlib.sha256(repr((self._stream, (finding.kind, finding.subject), time)).encode()).hexdigest()[:16]
        while name in self.incidents:
            # An outage and a stall of the stream may open at one time.
            name = hashlib.sha256(name.encode()).hexdigest()[:16]
        incident = Incident(name, finding.kind, labels, condition.since, condition.onset, condition.began, [], set())
        incident.started, self.incidents[name] = time, incident
        return incident

    def _events(self, time: int) -> list[AlertEvent]:
        ended, held, events = self.conditions.take_ended(), defaultdict(list), []
        for condition in self.pending():
            if condition.finding.held_by and _is_held(condition) and _is_ripe(condition):
                held[condition.finding.held_by].append(condition)
        for incident in list(self.incidents.values()):
            for key in incident.members:
                if key in ended:
                    incident.note_ending(key, time, ended[key])
            members = self._members(incident)
            incident.members = [condition.finding.key for condition in members]
            if members:
                events.append(self._change(incident, time, members, [c for key in incident.members for c in held[key]]))
            else:
                del self.incidents[incident.id]
                events.append(incident.resolved(self._stream, time))
        return list(filter(None, events))

    def _change(
        self, incident: Incident, time: int, members: list[Condition], held: list[Condition]
    ) -> AlertEvent | None:
        """Return the event that brings an incident up to date, if it has changed. It is quiet unless it has news."""
        last = incident.event
        worsened = any(map(incident.is_at_new_worst, members[:_MAX_FOLLOWED]))
        noted = _has_new_note(self._notes(members, time), incident, time)
        if last and not (worsened or noted or _differ(members + held, last.evidence)):
            return None
        members = self._by_blame(sorted(members, key=likely_origin))
        findings = [evidence_of(c, time, self._labels_of) for c in members + sorted(held, key=likely_origin)]
        incident.note_findings(findings[: len(members)])
        findings = _with_passed_limits(findings, last)
        told = told_of(findings)
        new = news_among(told, standing_claims(findings_of(last))) if last else []
        notes = self._notes(members, time)
        notes.sort(key=lambda note: bool(last and not new and note in last.details))
        event = describe(replace(incident.blank(self._stream, time), notes=notes[:_MAX_NOTES]), told, new)
        quiet = last is not None and not (new or noted or _has_eased(findings[: len(members)], last))
        if last and quiet:
            # Its notes stay those that were told. So does its sentence, unless that may no longer be true.
            outdated = worsened or incident.ended != last.ended
            event = describe(replace(event, notes=_notes_of(last)), told) if outdated else _with_lists(last, event)
        incident.event = replace(event, evidence=findings, ended=dict(incident.ended), peak=incident.peak(self._stream))
        incident.announced = incident.announced if quiet else time
        return replace(incident.event, quiet=quiet)

    def _notes(self, members: list[Condition], time: int) -> list[str]:
        findings = [condition.finding for condition in members if condition.finding.kind == "disruption"]
        return self._spread.notes(findings, time) if self._spread and findings else []


def _is_ripe(condition: Condition) -> bool:
    return condition.has_lasted(condition.finding.wait) or condition.has_lasted(condition.finding.wait_to_join)


def _is_held(condition: Condition) -> bool:
    """A shift takes a while to show in the median, so the nodes that felt it first are held too."""
    since = condition.finding.held_since
    return since is not None and condition.since >= since - 1000 * TOGETHER.seconds


def _continues(finding: Finding, old: Finding) -> bool:
    same_sensor = not old.sensors or not set(finding.sensors).isdisjoint(old.sensors)
    return same_sensor and finding.cause == old.cause


def _differ(conditions: list[Condition], findings: list[Evidence]) -> bool:
    """Return whether these conditions differ from an event's findings in any way that a route or silence goes by."""
    now = {
        (finding_id(f.key), c.severity, c.raised, f.sensors, f.excess > 0, len(f.entities) + len(f.nodes) or 1)
        for c in conditions
        for f in [c.finding]
    }
    return now != {(f.id, f.severity, f.raised, tuple(f.sensors), f.excess > 0, len(f.places)) for f in findings}


def _with_passed_limits(findings: list[Evidence], last: AlertEvent | None) -> list[Evidence]:
    """Mark the shifts with the limits that nodes have passed under them, so that each is news once in a storm."""
    passed = {finding.severity for finding in findings if finding.held_by and finding.rule == "limit"}
    passed |= {severity for finding in (last.evidence if last else ()) for severity in finding.passed_limits}
    return [replace(one, passed_limits=sorted(passed)) if one.kind == "fleet_shift" else one for one in findings]


def _has_eased(findings: list[Evidence], last: AlertEvent) -> bool:
    """Return whether an incident has lost a node or the last finding of its highest severity."""
    before = [finding for finding in findings_of(last) if not finding.held_by]
    worst, worst_before = (max(RANK[finding.severity] for finding in own) for own in (findings, before))
    return worst < worst_before or not {finding.entity for finding in findings}.issuperset(last.entities)


def _with_lists(last: AlertEvent, event: AlertEvent) -> AlertEvent:
    """Return the last event with the lists of a later one."""
    lists = {
        name: getattr(event, name) for name in ("nodes", "racks", "sensors", "kinds", "rules", "started", "severity")
    }
    return replace(last, **lists)


def _notes_of(event: AlertEvent) -> list[str]:
    return [detail for detail in event.details if detail.startswith(NOTE)]


def _has_new_note(notes: list[str], incident: Incident, time: int) -> bool:
    told = _notes_of(incident.event) if incident.event else []
    if not set(notes) - set(told) or (len(told) == _MAX_NOTES and set(told) <= set(notes)):
        return False
    return not told or time - incident.announced >= _RETOLD_MS
