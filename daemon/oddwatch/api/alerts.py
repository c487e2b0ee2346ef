"""Alerts, acknowledgements and silences."""

import asyncio
from concurrent.futures import Future
from typing import Annotated

import msgspec
from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, ConfigDict, Field

from oddwatch.alerts.silences import Matcher, Silence
from oddwatch.api.parameters import Json, Moment, TheDaemon, TheSpan, moment
from oddwatch.engine.inputs import Accept
from oddwatch.notify.hub import Acknowledgement, Alert
from oddwatch.runtime.inbox import Ready
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.settings import Duration
from oddwatch_collectors.times import LATEST, format_time, now_ms

router = APIRouter(prefix="/api/v1", tags=["alerts"])

Filter = Annotated[str | None, Query(max_length=200)]


class Remark(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    created_by: str = Field("", max_length=200)
    comment: str = Field("", max_length=2000)


class NewSilence(Remark):
    matchers: list[Matcher] = Field(min_length=1, max_length=16)
    starts_at: str | None = Field(None, max_length=64, description="By default, now.")
    ends_at: str | None = Field(None, max_length=64)
    duration: Duration | None = Field(None, description="Seconds, or text like `2h`, in place of `ends_at`.")


def _found(alert: Alert | None, alert_id: str) -> Alert:
    if alert is None:
        raise HTTPException(404, f"no firing alert has the id {quote(alert_id)}")
    return alert


@router.get("/alerts")
def alerts(daemon: TheDaemon, stream: Filter = None, time: Moment = None) -> Json:
    """The latest event of each firing alert, or of each that was firing at a time."""
    if time is None:
        return Json([alert.record() for alert in daemon.hub.alerts(stream)])
    names = [name for name in daemon.workers if stream in (None, name)]
    return Json([msgspec.Raw(e) for name in names for e in daemon.store.state.firing_at(name, moment(time, 0))])


@router.get("/alerts/pending")
async def pending(daemon: TheDaemon, stream: Filter = None) -> Json:
    """Findings that have not lasted long enough to fire, or that a fleet shift holds back."""
    return Json([one for name, worker in daemon.workers.items() if stream in (None, name) for one in worker.pending])


@router.get("/alerts/events")
def events(daemon: TheDaemon, span: TheSpan, stream: Filter = None, entity: Filter = None) -> Json:
    """Past alert events, oldest first."""
    return Json([msgspec.Raw(e) for e in daemon.store.state.events(stream, entity, span.start, span.end, span.limit)])


@router.post("/alerts/{alert_id}/ack")
def acknowledge(daemon: TheDaemon, alert_id: str, remark: Remark | None = None) -> Json:
    """Send nothing more of this alert until it spreads, worsens or resolves."""
    remark = remark or Remark()
    note = Acknowledgement(remark.created_by, remark.comment, format_time(now_ms()))
    return Json(_found(daemon.hub.acknowledge(alert_id, note), alert_id).record())


@router.delete("/alerts/{alert_id}/ack")
def unacknowledge(daemon: TheDaemon, alert_id: str) -> Json:
    return Json(_found(daemon.hub.acknowledge(alert_id, None), alert_id).record())


@router.post("/alerts/{alert_id}/accept", status_code=204)
async def accept(daemon: TheDaemon, alert_id: str) -> Response:
    """Resolve an alert by taking the change as normal: a new baseline, or a silent node that has left."""
    event = _found(daemon.hub.find(alert_id), alert_id).event
    if not {"degraded", "outlier", "fleet_shift", "silent", "shape"} & {*event.kinds}:
        raise HTTPException(409, f"a {event.kind} alert has no baseline to move, and would fire again; silence it")
    applied = Future[None]()
    if not daemon.workers[event.stream].inbox.put(Ready(Accept(now_ms(), alert_id), applied=applied), 0):
        raise HTTPException(503, "the stream is overloaded; try again", {"retry-after": "1"})
    await asyncio.shield(asyncio.wrap_future(applied))
    return Response(status_code=204)


@router.get("/silences")
async def silences(daemon: TheDaemon) -> list[Silence]:
    """Those in force or still to start."""
    return daemon.hub.silences()


@router.post("/silences", status_code=201)
def add_silence(daemon: TheDaemon, new: NewSilence) -> Silence:
    if (new.ends_at is None) == (new.duration is None):
        raise InputError("give either ends_at or duration")
    start = moment(new.starts_at, now_ms())
    end = moment(new.ends_at, min(start + round((new.duration or 0) * 1000), LATEST))
    if end <= max(start, now_ms()):
        raise InputError("a silence must end in the future, and after it starts")
    return daemon.hub.add_silence(new.matchers, start, end, new.created_by, new.comment)


@router.delete("/silences/{silence_id}", status_code=204)
def remove_silence(daemon: TheDaemon, silence_id: str) -> Response:
    if not daemon.hub.remove_silence(silence_id):
        raise HTTPException(404, f"no silence has the id {quote(silence_id)}")
    return Response(status_code=204)
