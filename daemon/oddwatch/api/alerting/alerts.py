"""Alerts, and acknowledging them."""

from typing import Annotated

import msgspec
from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, ConfigDict, Field

from oddwatch.api.parameters import Json, Moment, TheDaemon, TheSpan, moment
from oddwatch.notify.firing_alert import Alert
from oddwatch.runtime.daemon import Daemon
from oddwatch_collectors.errors import quote

router = APIRouter(prefix="/api/v1", tags=["alerts"])

Filter = Annotated[str | None, Query(max_length=200)]
Author = Annotated[str, Query(max_length=200)]
Comment = Annotated[str, Query(max_length=2000)]


class Remark(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    created_by: str = Field("", max_length=200)
    comment: str = Field("", max_length=2000)


class Acknowledging(Remark):
    seen: str | None = Field(None, max_length=64, description="The `time` of the event that the person has read.")

    @property
    def seen_time(self) -> int | None:
        return moment(self.seen, 0) if self.seen else None


def _found(alert: Alert | None, alert_id: str) -> Alert:
    if alert is None:
        raise HTTPException(404, f"no firing alert has the id {quote(alert_id)}")
    return alert


def firing_alert(daemon: Daemon, alert_id: str) -> Alert:
    return _found(daemon.hub.find(alert_id), alert_id)


@router.get("/alerts")
def alerts(daemon: TheDaemon, stream: Filter = None, time: Moment = None) -> Json:
    """Each firing alert as it stands, with its `findings` and `peak`; or each one's last event at a time."""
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
def acknowledge(daemon: TheDaemon, alert_id: str, remark: Acknowledging | None = None) -> Json:
    """Send nothing more of the findings that this alert has now. 409 if it has a new one since `seen`."""
    remark = remark or Acknowledging()
    alert = daemon.hub.acknowledge(alert_id, remark.created_by, remark.comment, remark.seen_time)
    return Json(_found(alert, alert_id).record())


@router.delete("/alerts/{alert_id}/ack")
def unacknowledge(daemon: TheDaemon, alert_id: str, created_by: Author = "", comment: Comment = "") -> Json:
    return Json(_found(daemon.hub.unacknowledge(alert_id, created_by, comment), alert_id).record())
