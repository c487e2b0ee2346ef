"""A stream over any length of time: how far its history reaches, trends, and the least healthy nodes."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query
from pydantic import StringConstraints

from oddwatch.analytics.trend import POINTS, trend
from oddwatch.api.parameters import Json, Moment, TheDaemon, Worker, moment
from oddwatch.report.stored_health import stored_health
from oddwatch.store.rollup.segments import snapshot
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.times import EARLIEST, LATEST, format_time, now_ms

router = APIRouter(prefix="/{name}")

_Names = list[Annotated[str, StringConstraints(min_length=1, max_length=200)]]
_DAY = 86_400_000


@router.get("/span")
def span(daemon: TheDaemon, worker: Worker) -> Json:
    """In milliseconds since the epoch: the oldest time of any level, the oldest single step, and the latest."""
    with snapshot(daemon.store.history, worker.stream.name) as past:
        return Json(past.span()._asdict())


@router.get("/trend")
def trends(
    daemon: TheDaemon,
    worker: Worker,
    entity: Annotated[_Names, Query(min_length=1, max_length=16)],
    sensor: Annotated[_Names | None, Query(max_length=256, description="By default, all.")] = None,
    start: Moment = None,
    end: Moment = None,
    points: Annotated[int, Query(ge=2, le=5000)] = POINTS,
) -> Json:
    """Mean, minimum, maximum and expectation, with the 5, 50 and 95% quantiles of the first entity's peers.

    A point stands for `step` seconds from its time on, or for one step if that is 0. Null is a gap.
    """
    period = _ordered(moment(start, EARLIEST), moment(end, LATEST))
    found = trend(daemon.store.history, worker.stream.name, entity, sensor or [], *period, points, worker.sensors)
    return Json(found.record())


@router.get("/health")
def health(
    daemon: TheDaemon,
    worker: Worker,
    start: Moment = None,
    end: Moment = None,
    limit: Annotated[int, Query(ge=1, le=200_000)] = 100,
) -> Json:
    """The nodes, least healthy first, whether or not they had an alert. By default, over the stream's last day."""
    name, latest = worker.stream.name, worker.latest
    if worker.stream.kind != "fleet":
        raise HTTPException(404, f"{name} is a stream of records, and only a fleet has nodes to rank")
    firing = [alert.event for alert in daemon.hub.alerts(name)]
    last = moment(end, max(latest.frame.time if latest else now_ms(), moment(start, EARLIEST)))
    first, last = _ordered(moment(start, max(last - _DAY, EARLIEST)), last)
    ranked = stored_health(daemon.store, name, first, last, limit, firing, latest.frame if latest else None)
    return Json(ranked | {"start": format_time(first), "end": format_time(last)})


def _ordered(start: int, end: int) -> tuple[int, int]:
    if start > end:
        raise InputError(f"the start, {format_time(start)}, is after the end, {format_time(end)}")
    return start, end
