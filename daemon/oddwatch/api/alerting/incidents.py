"""Incidents, past and present: the list, and one with its timeline and its evidence."""

from typing import Annotated, Any, Literal, get_args

from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.responses import HTMLResponse

from oddwatch.api.alerting.alerts import Filter
from oddwatch.api.parameters import Json, Moment, TheDaemon, moment
from oddwatch.model.finding import RANK, UNKNOWN_PART, Kind, Severity
from oddwatch.report.advice import advice
from oddwatch.report.current_readings import CurrentReadings
from oddwatch.report.ticket import ticket
from oddwatch.runtime.daemon import Daemon
from oddwatch.store.state import incidents, timeline
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.times import EARLIEST, LATEST, now_ms

router = APIRouter(prefix="/api/v1/incidents", tags=["alerts"])

_MOST_EVENTS, _MOST_EVIDENCE, _MOST_ENTRIES = 200, 500, 1000
Several = Annotated[str | None, Query(max_length=200, description="One, or several with commas.")]
Record = dict[str, Any]


def _chosen(name: str, text: str | None, known: Any) -> tuple[Any, ...]:
    words = tuple(filter(None, map(str.strip, (text or "").split(","))))
    if unknown := [word for word in words if word not in get_args(known)]:
        raise InputError(f"{name}: {quote(unknown[0])} is not one of {', '.join(get_args(known))}")
    return words


def _with_status(daemon: Daemon, rows: list[Record]) -> list[Record]:
    """Return the rows with what only the running daemon knows: who has muted each, and its present reading."""
    readers = {name: CurrentReadings(worker.latest.frame) for name, worker in daemon.workers.items() if worker.latest}
    for row in rows:
        alert, peak = daemon.hub.find(row["id"]), row["peak"]
        status = alert.status() if alert else {"acknowledged": None, "silenced_by": []}
        row |= {name: status[name] for name in ("acknowledged", "silenced_by")}
        reader = readers.get(row["stream"]) if alert else None
        row["present"] = reader and reader.of(peak["entities"][:1], peak.get("nodes", []), peak["sensors"])
    return rows


def incident_row(daemon: Daemon, incident_id: str) -> Record:
    if (row := incidents.find(daemon.store.state.database, incident_id)) is None:
        # While the disk is full, an alert fires that the store knows nothing of.
        if (alert := daemon.hub.find(incident_id)) is None:
            raise HTTPException(404, f"no incident has the id {quote(incident_id)}")
        peak = alert.event.peak or alert.event
        own = {"worst": peak.severity, "cause": peak.summary, "peak": peak.record()}
        row = alert.event.record() | own | dict.fromkeys(("ended", "repaired", "decided"))
    return _with_status(daemon, [row])[0]


def _whole(daemon: Daemon, incident_id: str) -> Record:
    row, database = incident_row(daemon, incident_id), daemon.store.state.database
    events = incidents.events(database, incident_id, _MOST_EVENTS) or [dict(row)]
    evidence = incidents.evidence(database, incident_id, _MOST_EVIDENCE)
    evidence += _from_events(events, {one["entity"] for one in evidence})[: _MOST_EVIDENCE - len(evidence)]
    places = {entity: place for place, entity in enumerate(row["peak"]["entities"])}
    evidence.sort(
        key=lambda one: (
            -RANK[one["severity"]],
            places.get(one["entity"], len(places)),
            not row["cause"].startswith(one["summary"].removesuffix(".")),
        )
    )
    alert = daemon.hub.find(incident_id)
    silences = {finding.id: alert.silences_of(finding) for finding in alert.findings} if alert else {}
    for one in evidence:
        # An earlier release's evidence has no id that a firing finding would have.
        by_entity = one["id"].endswith(UNKNOWN_PART) and one["entity"] in {None, *row["entities"]}
        one["active"] = alert is not None and (one["id"] in silences or by_entity)
        one["silenced_by"] = silences.get(one["id"], [])
        accepted = (one["outcome"] or row["outcome"]) == "accepted"
        one["advice"] = None if accepted else advice(one["rule"], one["kind"])
    entries, omitted = timeline.read(database, incident_id, _MOST_ENTRIES)
    return row | {"events": events, "evidence": evidence, "timeline": entries, "timeline_omitted": omitted}


def _from_events(events: list[Record], told: set[str | None]) -> list[Record]:
    """For the nodes of an earlier release's incident, and those of a crowd that have no evidence of their own."""
    found: dict[str | None, Record] = {}
    for event in [event for event in events if event["state"] == "firing"] or events:
        for entity in event["entities"] or [None] * (not told):
            own = next((text for text in event["details"] if text.startswith(f"{entity}:")), None)
            if entity not in told and (own or entity not in found):
                found[entity] = {key: event[key] for key in ("kind", "severity", "sensors", "since", "time")} | {
                    "id": UNKNOWN_PART,
                    "part": "",
                    "outcome": None,
                    "entity": entity,
                    "subject": entity or event["labels"]["subject"],
                    "rule": event["kind"],
                    "summary": own or (f"{entity} is affected too." if event["entities"][1:] else event["summary"]),
                    "reading": None,
                    "expected": None,
                }
    return list(found.values())


@router.get("")
def list_incidents(
    daemon: TheDaemon,
    stream: Filter = None,
    start: Moment = None,
    end: Moment = None,
    entity: Filter = None,
    kind: Several = None,
    severity: Several = None,
    worst: Several = None,
    state: Literal["firing", "resolved", ""] = "",
    q: Annotated[str, Query(max_length=200, description="Words in its findings, comments, nodes or id.")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Filter = None,
) -> Json:
    """A row for each alert id that overlaps the period, newest first: its latest event, `started`, `ended`, `peak`."""
    wanted = incidents.Wanted(
        stream=stream,
        start=moment(start or None, EARLIEST),
        end=moment(end or None, LATEST),
        entity=entity,
        kinds=_chosen("kind", kind, Kind),
        severities=_chosen("severity", severity, Severity),
        worst=tuple(RANK[one] for one in _chosen("worst", worst, Severity)),
        firing=state == "firing" if state else None,
        text=q,
    )
    if wanted.start > wanted.end:
        raise InputError("start is after end")
    found = incidents.page(daemon.store.state.database, wanted, cursor, limit)
    return Json(found | {"incidents": _with_status(daemon, found["incidents"])})


@router.get("/{incident_id}")
def incident(daemon: TheDaemon, incident_id: str) -> Json:
    """Its row, with its `timeline`, its `events`, and as `evidence` each finding at its worst, the gravest first."""
    return Json(_whole(daemon, incident_id))


@router.get("/{incident_id}/report", response_class=HTMLResponse)
def report(daemon: TheDaemon, incident_id: str) -> Response:
    """One page that needs no script and no network, for a ticket."""
    found = _whole(daemon, incident_id)
    worker = daemon.workers.get(found["stream"])
    sensors, interval = (worker.sensors, worker.pipeline.interval) if worker else ([], 60)
    text = ticket(found, daemon.store.history, sensors, interval, now_ms())
    return HTMLResponse(text, headers={"content-disposition": f'attachment; filename="incident-{found["id"]}.html"'})
