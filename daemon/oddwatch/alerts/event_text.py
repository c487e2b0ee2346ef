"""This module writes the summary, the details and the lists of an alert event from an incident's findings."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from msgspec.structs import replace

from oddwatch.model.ending import RECOVERED
from oddwatch.model.event import AlertEvent, EndedFinding, Evidence, dashboard_link
from oddwatch.model.finding import RANK
from oddwatch.model.knock_on import knock_on_sentence
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, format_time, parse_time

_MAX_DETAILS = 8
_MAX_NAMED = 3

_Item = TypeVar("_Item")


def unique(items: Iterable[_Item]) -> list[_Item]:
    """Return the items without repeats, in the order of their first appearance."""
    return list(dict.fromkeys(items))


def describe(base: AlertEvent, findings: list[Evidence], new: Sequence[Evidence] = ()) -> AlertEvent:
    """Return `base` with its text and lists describing only these findings, which have the likely origin first.

    `new` are the findings that are new to a reader who already knows the incident. The nodes that a fleet shift
    inhibits become entities only if the shift is not among the findings.
    """
    named = [finding for finding in findings if not finding.held_by] or findings
    entities = unique(finding.entity for finding in named if finding.entity)
    places = {node: place for finding in named for node, place in finding.places.items() if node}
    by_subject = {finding.subject: finding.summary for finding in reversed(named)}
    subjects = unique(finding.subject for finding in named)
    held = [finding for finding in findings if finding.held_by]
    sentences = [finding.summary for finding in (named[0], *new, *held[:1])]
    sentences += map(by_subject.__getitem__, subjects)
    summary = " ".join([_summary(named[0], subjects[1:], new), *base.notes[:1]])
    if base.knock_on:
        # A note is a user's text, which may lack a full stop.
        full_stop = "" if summary.endswith((".", "!", "?")) else "."
        summary += f"{full_stop} {knock_on_sentence(base.knock_on)}"
    return replace(
        base,
        severity=max((finding.severity for finding in findings), key=RANK.__getitem__),
        entities=entities,
        nodes=unique([*entities, *places]),
        sensors=unique(sensor for finding in findings for sensor in finding.sensors),
        summary=summary,
        kinds=unique([base.kind, *(finding.kind for finding in findings)]),
        rules=unique(finding.rule for finding in findings),
        racks={node: rack for node, (rack, _) in places.items() if rack},
        details=unique([*sentences, *(finding.summary for finding in named)])[:_MAX_DETAILS] + base.notes,
        link=dashboard_link(base.stream, base.time, entities, base.id),
    )


def resolution(base: AlertEvent, time: int, ended: list[EndedFinding], *, name_sensors: bool = False) -> AlertEvent:
    """Return `base` as resolved at `time`. `ended` are its findings, in the order in which they ended.

    An incident has recovered only if every finding has. Otherwise it gets the latest other ending, and its sentence
    names the nodes that ended that way. With `name_sensors` the sentence names the sensors too, since the rest of a
    node may still be faulty.
    """
    endings = [finding.ending for finding in ended] or [RECOVERED]
    ending = next((other for other in reversed(endings) if other.outcome != "recovered"), endings[-1])
    same = [finding for finding in ended if finding.ending.outcome == ending.outcome]
    concerned = {finding.entity for finding in same}
    entities = [entity for entity in base.entities if entity in concerned] if same else base.entities
    subject = same[0].subject if same and len(same) < len(ended) else base.labels["subject"]
    lasted = format_lapse(time - parse_time(base.started or base.since))
    name = _name(base, entities, subject)
    if name_sensors and (sensors := unique(sensor for finding in same for sensor in finding.sensors[:1])):
        name = f"{name}: {sensors[0]} (with {len(sensors) - 1} more)" if sensors[1:] else f"{name}: {sensors[0]}"
    summary = ending.sentence(name, lasted)
    return replace(base, time=format_time(time), state="resolved", outcome=ending.outcome, summary=summary)


def format_lapse(milliseconds: int) -> str:
    """Return an incident's duration in its two largest units, as the dashboard shows it.

    >>> format_lapse(9_330_000), format_lapse(86_400_000), format_lapse(40_000)
    ('2 h 35 min', '1 d', '40 s')
    """
    if milliseconds < MINUTE_MS:
        return f"{max(milliseconds, 0) // SECOND_MS} s"
    days, rest = divmod(milliseconds, DAY_MS)
    hours, rest = divmod(rest, HOUR_MS)
    units = [(days, "d"), (hours, "h"), (rest // MINUTE_MS, "min")]
    first = next(place for place, (count, _) in enumerate(units) if count)
    return " ".join(f"{count} {unit}" for count, unit in units[first : first + 2] if count)


def _summary(lead: Evidence, others: list[str], new: Sequence[Evidence]) -> str:
    summary = lead.summary
    if others:
        listed = ", ".join(others) if len(others) <= _MAX_NAMED else f"{len(others)} others"
        summary = f"{summary.removesuffix('.')}; also affected: {listed}."
    if new and new[0].summary != lead.summary:
        summary = f"{summary} New: {new[0].summary}"
    return summary


def _name(event: AlertEvent, entities: list[str], subject: str) -> str:
    """Return the words that begin the sentence of a resolved incident, such as `n1 (with 3 more)`."""
    if entities:
        return f"{entities[0]} (with {len(entities) - 1} more)" if entities[1:] else entities[0]
    if "episode" in event.labels and event.nodes:
        racks = sorted(set(event.racks.values()))
        where = f" in rack {racks[0]}" if len(racks) == 1 else ""
        return f"The group of {len(event.nodes):,} nodes{where}"
    return subject[:1].upper() + subject[1:]
