"""Accepting an alert as normal, marking an incident as repaired, and undoing either."""

import asyncio
from concurrent.futures import Future

from fastapi import APIRouter, HTTPException, Response

from oddwatch.alerts.timeline import TimelineEntry
from oddwatch.api.alerting.alerts import Acknowledging, Author, Comment, Filter, Remark, firing_alert
from oddwatch.api.alerting.incidents import incident_row
from oddwatch.api.parameters import Json, TheDaemon
from oddwatch.model.errors import TransientError
from oddwatch.pipeline.inputs import Accept, Undo
from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.ingest.queue import Ready
from oddwatch.store.state import incidents
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import format_time, now_ms, parse_time

router = APIRouter(prefix="/api/v1", tags=["alerts"])

_WITH_BASELINE = {"degraded", "outlier", "fleet_shift", "silent", "shape"}


async def _submit(daemon: Daemon, stream: str, given: Accept | Undo) -> None:
    """Return once the stream has journalled the input and acted on it. Raises PassingError if it has done neither."""
    stored, applied = Future[bool](), Future[None]()
    if not daemon.workers[stream].inbox.put(Ready(given, stored=stored, applied=applied, only_if_stored=True), 0):
        raise TransientError("the stream is overloaded; try again")
    await asyncio.shield(asyncio.wrap_future(applied))
    if not await asyncio.wrap_future(stored):
        raise TransientError(f"the change was not made, because the store cannot be written: {daemon.store.error}")


@router.post("/alerts/{alert_id}/accept", status_code=204)
async def accept(daemon: TheDaemon, alert_id: str, remark: Acknowledging | None = None) -> Response:
    """Take what an alert shows as normal: a new baseline, or a silent node that has left. 409 if it has worsened."""
    alert, remark = firing_alert(daemon, alert_id), remark or Acknowledging()
    event = alert.event
    if _WITH_BASELINE.isdisjoint(event.kinds):
        raise HTTPException(409, f"a {event.kind} alert has no baseline to move, and would fire again; silence it")
    alert.require_seen(remark.seen_time)
    # Steps that wait ahead of this input may bring findings that no one has seen.
    given = Accept(now_ms(), alert_id, by=remark.created_by, comment=remark.comment, seen=parse_time(event.time))
    await _submit(daemon, event.stream, given)
    return Response(status_code=204)


@router.get("/acceptances")
def acceptances(daemon: TheDaemon, stream: Filter = None) -> Json:
    """What has been accepted as normal, newest first."""
    records = [
        decision.record(name)
        for name, worker in daemon.workers.items()
        if stream in (None, name)
        for decision in worker.pipeline.alerts.decisions.having("accepted")
    ]
    return Json(sorted(records, key=lambda record: parse_time(record["time"]), reverse=True))


@router.delete("/acceptances/{acceptance_id}", status_code=204)
async def undo_acceptance(
    daemon: TheDaemon, acceptance_id: str, created_by: Author = "", comment: Comment = ""
) -> Response:
    """Go back to the baselines from before an acceptance. A fault that is still there fires anew."""
    for stream, worker in daemon.workers.items():
        decision = worker.pipeline.alerts.decisions.by_id.get(acceptance_id)
        if decision and decision.ending.outcome == "accepted":
            await _submit(daemon, stream, Undo(now_ms(), acceptance_id))
            entry = TimelineEntry("undone", "The acceptance was taken back.", created_by, comment, now_ms())
            await asyncio.to_thread(daemon.store.state.write, [daemon.hub.entry(stream, decision.incident.id, entry)])
            return Response(status_code=204)
    raise HTTPException(404, f"no acceptance has the id {quote(acceptance_id)}")


@router.post("/incidents/{incident_id}/repair")
async def repair(daemon: TheDaemon, incident_id: str, remark: Remark | None = None) -> Json:
    """Record a repair. A firing alert resolves, and fires anew if the fault is still there."""
    row, remark = await asyncio.to_thread(incident_row, daemon, incident_id), remark or Remark()
    state, now, by, comment = daemon.store.state, now_ms(), remark.created_by, remark.comment
    mark = incidents.mark_repaired(incident_id, {"by": by, "comment": comment, "time": format_time(now)})
    if daemon.hub.find(incident_id):
        await _submit(daemon, row["stream"], Accept(now, incident_id, repaired=True, by=by, comment=comment))
        await asyncio.to_thread(state.write, [mark])
    elif not row["repaired"] or comment not in ("", row["repaired"]["comment"]):
        entry = daemon.hub.entry(
            row["stream"], incident_id, TimelineEntry("repaired", "Marked as repaired.", by, comment, now)
        )
        await asyncio.to_thread(state.require, [mark, entry])
    return Json(await asyncio.to_thread(incident_row, daemon, incident_id))


@router.delete("/incidents/{incident_id}/repair")
async def undo_repair(daemon: TheDaemon, incident_id: str, created_by: Author = "", comment: Comment = "") -> Json:
    """Take back the mark of a repair. If it ended the incident within the last hour, the incident fires again."""
    row = await asyncio.to_thread(incident_row, daemon, incident_id)
    if not row["repaired"]:
        raise HTTPException(409, "the incident is not marked as repaired")
    stream, entry = row["stream"], TimelineEntry("undone", "The repair was taken back.", created_by, comment, now_ms())
    unmark = [incidents.mark_repaired(incident_id, None), daemon.hub.entry(stream, incident_id, entry)]
    await asyncio.to_thread(daemon.store.state.require, unmark)
    repairs = worker.pipeline.alerts.decisions.having("repaired") if (worker := daemon.workers.get(stream)) else []
    for decision in [decision for decision in repairs if decision.incident.id == incident_id][-1:]:
        await _submit(daemon, stream, Undo(now_ms(), decision.id))
    return Json(await asyncio.to_thread(incident_row, daemon, incident_id))
