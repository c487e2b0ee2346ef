"""This module keeps a stream's open incidents. It fires conditions, puts each in an incident, and ends incidents."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from oddwatch.alerts.conditions import Condition, Conditions, ExpiryPolicy
from oddwatch.alerts.decisions import Decision, Decisions
from oddwatch.alerts.grouping import TOGETHER, Correlator, IncidentIndex, Proximity, by_blame, episode_of
from oddwatch.alerts.incident import Incident, Labels, evidence_of, likely_origin
from oddwatch.alerts.incident_events import EventBuilder
from oddwatch.alerts.legacy_findings import split_by_part
from oddwatch.alerts.new_findings import seen_by
from oddwatch.alerts.recurrence import Recurrence
from oddwatch.model.ending import NEW_BASELINE, Ending
from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import HEALTH_KINDS, Finding, Key, Kind, RuleResult, finding_id
from oddwatch.model.stored import stored
from oddwatch_collectors.times import HOUR_S, SECOND_MS

# Both constants are judgements.
_MIN_REBASE_STEPS = 12
"""A change must last for this many steps to become the baseline, however long the steps are."""
_REOPEN_S = HOUR_S
"""A repair that is undone within this time opens its incident again. After that, the fault must be found anew."""


@stored("alert_manager", "conditions incidents provisional decisions recurrence", version=3)
class IncidentTracker:
    """`IncidentTracker` turns the rule results of a fleet or a records stream into alert events.

    Times are in milliseconds since the epoch. A method that can change an incident returns the events that it has
    caused, including the quiet events.
    """

    def __init__(
        self,
        stream: str,
        labels_of: Callable[[str], Labels],
        proximity: Proximity,
        persist_for: float = 0,
        correlator: Correlator | None = None,
    ) -> None:
        """A health finding must last `persist_for` seconds to open an incident. Only records have a correlator."""
        self._correlator = correlator
        self._persist_ms = round(persist_for * SECOND_MS)
        self._stream = stream
        self._labels_of = labels_of
        self._proximity = proximity
        self._builder = EventBuilder(stream, labels_of, correlator)
        self.conditions = Conditions()
        self.incidents: dict[str, Incident] = {}
        self.decisions = Decisions()
        self.recurrence = Recurrence()
        self.provisional = False
        """This is true while the state is an earlier release's, and `migrate_alert_ids` has not yet run."""

    @property
    def _interval(self) -> float:
        return self.conditions.clock.interval or 0

    @property
    def _tracer(self) -> Correlator | None:
        """Return the correlator if it can relate disruptions to each other, and otherwise None."""
        return self._correlator if self._correlator and self._correlator.traces else None

    def update(self, time: int, results: list[RuleResult], expiry: ExpiryPolicy | None = None) -> list[AlertEvent]:
        """Apply the rule results of one step. With no `expiry`, no finding ends for lack of data in this step."""
        split_by_part(self.conditions.active, self.incidents.values(), results)
        pending = self.conditions.update(time, results)
        self._fire(time, pending)
        merged = [event for condition in pending if condition.firing for event in self._absorb(time, condition)]
        self.conditions.expire_unjudged(expiry)
        return self._events(time, is_step=True) + merged

    def review(self, time: int) -> list[AlertEvent]:
        """Update the incidents between steps, so that a new note is announced."""
        return self._events(time)

    def turn_back(self, time: int) -> None:
        """Move every start that is later than `time` back to it, since the stream's clocks have gone back."""
        for condition in self.conditions.active.values():
            condition.since, condition.raised = min(condition.since, time), min(condition.raised, time)
        for incident in self.incidents.values():
            incident.since, incident.started = min(incident.since, time), min(incident.started or time, time)
            incident.worst = {name: replace(old, time=min(old.time, time)) for name, old in incident.worst.items()}

    def raise_now(self, time: int, finding: Finding) -> list[AlertEvent]:
        """Report one finding between steps. A finding that has no wait fires at once."""
        condition = self.conditions.observe(time, finding)
        self._fire(time, [condition] if condition and not condition.firing else [])
        return self._events(time)

    def dismiss(self, time: int, keys: Iterable[Key], ending: Ending) -> list[AlertEvent]:
        """End these findings with this ending."""
        for key in keys:
            self.conditions.end(key, ending)
        return self._events(time)

    def decide(self, time: int, alert: str, ending: Ending, seen: int | None) -> tuple[list[Finding], list[AlertEvent]]:
        """End an incident's findings as a person asks, and return those findings with the events.

        A finding that has become new since the time `seen`, when the person last saw the incident, keeps firing.
        """
        if (incident := self.incidents.get(alert)) is None:
            return [], []
        members = sorted(self._members(incident), key=likely_origin)
        if seen is not None:
            evidence = [evidence_of(condition, time, self._labels_of) for condition in members]
            covered = {finding.id for finding in seen_by(evidence, seen)}
            members = [condition for condition in members if finding_id(condition.finding.key) in covered]
        if not members:
            return [], []
        before = replace(incident, worst=dict(incident.worst), ended=dict(incident.ended), event=None)
        decision = self.decisions.add(ending, before, members, self.conditions.clock.observed_seconds)
        return decision.findings, self.dismiss(time, [finding.key for finding in decision.findings], ending)

    def undo(self, time: int, decision_id: str) -> tuple[Decision | None, list[AlertEvent]]:
        """Forget a decision, and return it with the events. A recent repair's incident fires again under its id."""
        decision = self.decisions.by_id.pop(decision_id, None)
        if decision is None or decision.ending.outcome != "repaired" or decision.incident.id in self.incidents:
            return decision, []
        firing = {key for key, condition in self.conditions.active.items() if condition.firing}
        restored = {old.finding.key: old for old in decision.conditions if old.finding.key not in firing}
        if not restored or self.conditions.clock.observed_seconds - decision.observed_seconds > _REOPEN_S:
            return decision, []
        self.conditions.active |= restored
        self.incidents[decision.incident.id] = replace(decision.incident, members=list(restored))
        return decision, self._events(time)

    def note_rebased(self, time: int, keys: set[Key]) -> list[AlertEvent]:
        """End the findings that have become baselines. Those that also differ from their peers go on as outliers."""
        for key in keys:
            condition = self.conditions.active[key]
            condition.finding = replace(condition.finding, kind="outlier")
        like_peers = [key for key in keys if not self.conditions.active[key].finding.unlike_peers]
        return self.dismiss(time, like_peers, NEW_BASELINE)

    def findings(self, alert: str) -> list[Finding]:
        """Return the present findings of the incident with this id."""
        members = self.incidents[alert].members if alert in self.incidents else []
        return [self.conditions.active[key].finding for key in members]

    def pending(self) -> list[Condition]:
        return [condition for condition in self.conditions.active.values() if not condition.firing]

    def firing(self, kind: Kind) -> list[Finding]:
        return [c.finding for c in self.conditions.active.values() if c.finding.kind == kind and c.firing]

    def paging(self) -> list[Finding]:
        """Return the firing findings of severity warning or critical."""
        return [c.finding for c in self.conditions.active.values() if c.firing and c.severity != "info"]

    def onsets(self, kind: Kind) -> dict[str, int]:
        """Return when each subject's firing finding of this kind began."""
        return {key[1]: c.since for key, c in self.conditions.active.items() if c.finding.kind == kind and c.firing}

    def keys_of(self, nodes: set[str]) -> set[Key]:
        """Return the keys of the findings that concern these nodes and no others."""
        return {
            key
            for key, condition in self.conditions.active.items()
            if key[1] in nodes or (condition.finding.nodes and nodes.issuperset(condition.finding.nodes))
        }

    def due_for_rebase(self, kind: Kind, seconds: float) -> list[Finding]:
        """Return the firing findings of a kind that have been observed for `seconds`, and may become the baseline."""
        clock = self.conditions.clock
        return [
            condition.finding
            for condition in self.conditions.active.values()
            if condition.finding.kind == kind
            and condition.firing
            and clock.observed_seconds + self._interval - condition.began >= seconds
            and clock.count - condition.onset >= _MIN_REBASE_STEPS
            and not condition.finding.never_baselined
        ]

    def _fire(self, time: int, pending: list[Condition]) -> None:
        """Fire the pending conditions that have lasted, each in the incident that it joins or opens."""
        ready = [condition for condition in pending if condition.is_ready()]
        if not ready:
            return
        conditions = self.conditions.active.values()
        index = IncidentIndex(conditions, self._interval, self._labels_of, self._proximity, self._tracer)
        for incident in self.incidents.values():
            index.add_incident(incident, self._members(incident))

        def order(condition: Condition) -> tuple[object, ...]:
            """Put first the conditions that can open an incident. A node's commonest symptom picks its incident."""
            finding = condition.finding
            can_open = condition.has_lasted(finding.wait)
            return not can_open, condition.onset, -index.crowd_size(condition), -finding.strength, finding.key

        for condition in by_blame(sorted(ready, key=order), self._correlator):
            inhibited = _is_inhibited(condition)
            home = index.incident_for(condition, held=inhibited)
            if home is None:
                if inhibited or not self._may_open(time, condition):
                    condition.raised = condition.raised or time
                    continue
                home = self._reopen(condition) or self._open(time, condition)
                index.add_incident(home, [])
            condition.fire(time)
            home.add_member(condition)
            index.add_member(home, condition)
            self.recurrence.note_member(home, condition.finding)

    def _absorb(self, time: int, cause: Condition) -> list[AlertEvent]:
        """Merge the incidents that a newly fired disruption explains into its own, and return their resolutions.

        For example, a storm at a hub airport may show at its carriers and at connected airports first.
        """
        correlator = self._tracer
        if cause.finding.kind != "disruption" or correlator is None:
            return []
        home = next(incident for incident in self.incidents.values() if cause.finding.key in incident.members)
        ending = Ending("removed", f"has joined the alert about {cause.finding.subject}")
        events = []
        for other in list(self.incidents.values()):
            if other is home or other.kind != home.kind:
                continue
            members = [member.finding for member in self._members(other)]
            if members and correlator.explains(cause.finding, members):
                del self.incidents[other.id]
                home.members += [member.key for member in members]
                home.subjects |= other.subjects
                for member in members:
                    other.note_ending(member.key, time, ending)
                events.append(other.resolved(self._stream, time))
        return list(filter(None, events))

    def _may_open(self, time: int, condition: Condition) -> bool:
        finding = condition.finding
        brief = finding.kind in HEALTH_KINDS and time - condition.since < self._persist_ms
        return condition.has_lasted(finding.wait) and not brief

    def _members(self, incident: Incident) -> list[Condition]:
        return [c for c in map(self.conditions.active.get, incident.members) if c and c.firing]

    def _reopen(self, condition: Condition) -> Incident | None:
        """Open the incident again in which this fault has lately been reported, and return it, if there is one."""
        finding, now = condition.finding, self.conditions.clock.observed_seconds
        old = self.recurrence.reopen(finding, self._proximity.fan_mates(finding.subject), now)
        if old is None:
            return None
        condition.stayed_away = now - old.ended_at
        incident = replace(old.incident, since=condition.since, onset=condition.onset, began=condition.began, ended={})
        self.incidents[incident.id] = incident
        return incident

    def _open(self, time: int, condition: Condition) -> Incident:
        finding = condition.finding
        place = {**self._labels_of(finding.subject), **finding.labels}
        labels = {"subject": finding.subject} | {key: place[key] for key in ("group", "rack", "column") if key in place}
        if episode := episode_of(finding):
            labels["episode"] = episode
        name = hashlib.sha256(repr((self._stream, (finding.kind, finding.subject), time)).encode()).hexdigest()[:16]
        while name in self.incidents:
            # An outage and a stall of the stream may open at one time.
            name = hashlib.sha256(name.encode()).hexdigest()[:16]
        incident = Incident(name, finding.kind, labels, condition.since, condition.onset, condition.began, [], set())
        incident.started = time
        self.incidents[name] = incident
        return incident

    def _events(self, time: int, *, is_step: bool = False) -> list[AlertEvent]:
        """Bring every incident up to date with its conditions, and resolve those that have no firing member left."""
        ended = self.conditions.pop_ended()
        inhibited_by = defaultdict(list)
        for condition in self.pending():
            if condition.finding.held_by and _is_inhibited(condition) and condition.is_ready():
                inhibited_by[condition.finding.held_by].append(condition)
        events = []
        for incident in list(self.incidents.values()):
            for key in incident.members:
                if key in ended:
                    incident.note_ending(key, time, ended[key])
            members = self._members(incident)
            incident.members = [condition.finding.key for condition in members]
            if members:
                inhibited = [condition for key in incident.members for condition in inhibited_by[key]]
                events.append(self._builder.update(incident, time, members, inhibited, is_step=is_step))
            else:
                del self.incidents[incident.id]
                self.recurrence.note_end(incident, self.conditions.clock.observed_seconds)
                events.append(incident.resolved(self._stream, time))
        return list(filter(None, events))


def _is_inhibited(condition: Condition) -> bool:
    """Return whether a wider event, such as a fleet shift, keeps a condition from opening an incident.

    A shift takes a while to show in the median, so a condition that began shortly before the shift is inhibited too.
    """
    since = condition.finding.held_since
    return since is not None and condition.since >= since - SECOND_MS * TOGETHER.seconds
