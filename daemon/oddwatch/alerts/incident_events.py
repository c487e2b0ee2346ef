"""This module builds the event for an open incident that has changed, and decides whether that event is quiet."""

from bisect import bisect_right
from collections.abc import Callable

from msgspec.structs import replace

from oddwatch.alerts.conditions import Condition
from oddwatch.alerts.event_text import describe
from oddwatch.alerts.grouping import Correlator, by_blame
from oddwatch.alerts.incident import Incident, Labels, evidence_of, likely_origin
from oddwatch.alerts.new_findings import findings_of, news_among, reportable, standing_claims
from oddwatch.model.event import AlertEvent, Evidence
from oddwatch.model.finding import RANK, Finding, finding_id
from oddwatch.model.knock_on import KnockOn
from oddwatch_collectors.times import MINUTE_MS, parse_time

NOTE_PREFIX = "Note for"
"""Every note starts with these words, by which it is recognised among an event's details."""

# The constants below are judgements. They trade an event that is up to date against the number of events.
_MAX_NOTES = 4
_NOTE_INTERVAL_MS = 30 * MINUTE_MS
"""An alert with a note is not announced for another note sooner than this, since some feeds reword at every poll."""
_MAX_FOLLOWED_FINDINGS = 64
"""Only this many of an incident's findings update it by reading worse, since in a storm some finding always does."""
_KNOCK_ON_INTERVAL_MS = 15 * MINUTE_MS
"""An incident that has a count of waiting flights gets a new count this often, and whenever it changes otherwise."""
_KNOCK_ON_LEVELS = 1, 10, 30, 100, 300, 1000
"""An incident is announced when its waiting flights first reach each of these numbers. That notifies no receiver."""


class EventBuilder:
    """`EventBuilder` compares one stream's incidents with their last events. `IncidentTracker` calls it."""

    def __init__(self, stream: str, labels_of: Callable[[str], Labels], correlator: Correlator | None) -> None:
        self._stream = stream
        self._labels_of = labels_of
        self._correlator = correlator

    def update(
        self, incident: Incident, time: int, members: list[Condition], inhibited: list[Condition], *, is_step: bool
    ) -> AlertEvent | None:
        """Bring an incident up to date with its conditions, and return its new event, or None if it is unchanged.

        The event is quiet unless it is the first, has a new finding or note, shows that the incident has eased, or
        brings its knock-on to a new level. Only at a step is a new count a change, so that a restart adds no event.
        """
        last = incident.event
        incident.note_strengths(members)
        worsened = any(incident.has_worse_reading(member.finding) for member in members[:_MAX_FOLLOWED_FINDINGS])
        has_new_note = _has_new_note(self._notes(members, time), incident, time)
        changed = last is None or worsened or has_new_note or _differ(members + inhibited, last.evidence)
        if last and not changed and (not is_step or _is_recent(last.knock_on, time)):
            return None
        knock_on = self._knock_on(members, time)
        recounted = last is not None and knock_on != last.knock_on
        if not (changed or recounted):
            return None
        has_spread = _level(knock_on) > _level(incident.knock_on)
        incident.note_knock_on(knock_on)

        members = by_blame(sorted(members, key=likely_origin), self._correlator)
        conditions = members + sorted(inhibited, key=likely_origin)
        findings = [evidence_of(condition, time, self._labels_of) for condition in conditions]
        incident.note_findings(findings[: len(members)])
        findings = _with_passed_limits(findings, last)
        reported = reportable(findings)
        new = news_among(reported, standing_claims(findings_of(last))) if last else []
        notes = self._notes(members, time)
        if last and not new:
            # The summary quotes the first note, so a note that the last event lacked comes first.
            notes.sort(key=last.details.__contains__)
        base = replace(incident.blank(self._stream, time), notes=notes[:_MAX_NOTES], knock_on=knock_on)
        event = describe(base, reported, new)

        quiet = last is not None and not (new or has_new_note or _has_eased(findings[: len(members)], last))
        if last and quiet:
            # A quiet event keeps the announced notes. It keeps the summary too, unless that may no longer be true.
            if worsened or recounted or incident.ended != last.ended:
                event = describe(replace(event, notes=_notes_of(last)), reported)
            else:
                event = _with_lists(last, event)
        else:
            incident.announced = time
        incident.event = replace(event, evidence=findings, ended=dict(incident.ended), peak=incident.peak(self._stream))
        return replace(incident.event, quiet=quiet and not has_spread)

    def _notes(self, members: list[Condition], time: int) -> list[str]:
        findings = _disruptions(members)
        return self._correlator.notes(findings, time) if self._correlator and findings else []

    def _knock_on(self, members: list[Condition], time: int) -> KnockOn | None:
        findings = _disruptions(members)
        return self._correlator.knock_on(findings, time) if self._correlator and findings else None


def _disruptions(members: list[Condition]) -> list[Finding]:
    return [condition.finding for condition in members if condition.finding.kind == "disruption"]


def _is_recent(knock_on: KnockOn | None, time: int) -> bool:
    """Return whether there is a count of waiting flights that is not yet due to be made again."""
    return knock_on is not None and 0 <= time - parse_time(knock_on["time"]) < _KNOCK_ON_INTERVAL_MS


def _level(knock_on: KnockOn | None) -> int:
    return bisect_right(_KNOCK_ON_LEVELS, knock_on["flights"]) if knock_on else 0


def _differ(conditions: list[Condition], findings: list[Evidence]) -> bool:
    """Return whether these conditions differ from an event's findings in any way that a route or silence goes by."""
    return set(map(_condition_signature, conditions)) != set(map(_evidence_signature, findings))


def _condition_signature(condition: Condition) -> tuple[object, ...]:
    finding = condition.finding
    places = len(finding.entities) + len(finding.nodes) or 1
    return finding_id(finding.key), condition.severity, condition.raised, finding.sensors, finding.excess > 0, places


def _evidence_signature(finding: Evidence) -> tuple[object, ...]:
    return finding.id, finding.severity, finding.raised, tuple(finding.sensors), finding.excess > 0, len(finding.places)


def _with_passed_limits(findings: list[Evidence], last: AlertEvent | None) -> list[Evidence]:
    """Mark the shifts with the limits that nodes have passed under them, so that each limit is announced only once."""
    passed = {finding.severity for finding in findings if finding.held_by and finding.rule == "limit"}
    if last:
        passed |= {severity for finding in last.evidence for severity in finding.passed_limits}
    return [
        replace(finding, passed_limits=sorted(passed)) if finding.kind == "fleet_shift" else finding
        for finding in findings
    ]


def _has_eased(findings: list[Evidence], last: AlertEvent) -> bool:
    """Return whether an incident has lost a node or the last finding of its highest severity."""
    worst = max(RANK[finding.severity] for finding in findings)
    worst_before = max(RANK[finding.severity] for finding in findings_of(last) if not finding.held_by)
    return worst < worst_before or not {finding.entity for finding in findings}.issuperset(last.entities)


def _with_lists(last: AlertEvent, event: AlertEvent) -> AlertEvent:
    """Return the last event with the lists, the start and the severity of a later event."""
    names = "nodes", "racks", "sensors", "kinds", "rules", "started", "severity"
    return replace(last, **{name: getattr(event, name) for name in names})


def _notes_of(event: AlertEvent) -> list[str]:
    return [detail for detail in event.details if detail.startswith(NOTE_PREFIX)]


def _has_new_note(notes: list[str], incident: Incident, time: int) -> bool:
    """Return whether there is a note that the last event lacks, with room for it, and it is time to announce it."""
    announced = _notes_of(incident.event) if incident.event else []
    is_full = len(announced) == _MAX_NOTES and set(announced) <= set(notes)
    if set(notes) <= set(announced) or is_full:
        return False
    return not announced or time - incident.announced >= _NOTE_INTERVAL_MS
