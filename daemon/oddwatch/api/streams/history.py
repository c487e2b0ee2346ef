"""These routes read a stream's history over any period, using rollups: its span, trends, and a ranking of its nodes."""

from typing import Annotated

from fastapi import HTTPException, Query
from pydantic import StringConstraints

from oddwatch.analytics.trend import POINTS, trend
from oddwatch.api.parameters import STREAM_PREFIX, DaemonDep, TimeParam, WorkerDep, time_or
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.history import HealthRankingJson, HistorySpanJson, TrendJson
from oddwatch.report.stored_health import stored_health
from oddwatch.store.rollup.segments import snapshot
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.times import DAY_MS, EARLIEST, LATEST, format_time, now_ms

router = make_router("streams", STREAM_PREFIX)

_Names = list[Annotated[str, StringConstraints(min_length=1, max_length=200)]]


@router.get("/span")
def history_span(daemon: DaemonDep, worker: WorkerDep) -> Json[HistorySpanJson]:
    """Return how far the stream's history reaches."""
    with snapshot(daemon.store.history, worker.stream.name) as history:
        first, first_step, last = history.span()
    return Json({"first": first, "first_step": first_step, "last": last})


@router.get("/trend")
def entity_trend(
    daemon: DaemonDep,
    worker: WorkerDep,
    entity: Annotated[_Names, Query(min_length=1, max_length=16)],
    sensor: Annotated[_Names | None, Query(max_length=256, description="By default, all sensors are given.")] = None,
    start: TimeParam = None,
    end: TimeParam = None,
    points: Annotated[int, Query(ge=2, le=5000)] = POINTS,
) -> Json[TrendJson]:
    """Return the mean, minimum, maximum and expectation of up to 16 entities over any period.

    The reply also has the 5, 50 and 95% quantiles of the first entity's peers.
    """
    first, last = time_or(start, EARLIEST), time_or(end, LATEST)
    _check_order(first, last)
    result = trend(
        daemon.store.history, worker.stream.name, entity, sensor or [], first, last, points, worker.status.sensors
    )
    return untyped_json(result.record())


@router.get("/health")
def health_ranking(
    daemon: DaemonDep,
    worker: WorkerDep,
    start: TimeParam = None,
    end: TimeParam = None,
    limit: Annotated[int, Query(ge=1, le=200_000)] = 100,
) -> Json[HealthRankingJson]:
    """Rank a fleet's nodes over a period, least healthy first, whether or not they had an alert.

    By default, the period is the stream's last day.
    """
    name = worker.stream.name
    if worker.stream.kind != "fleet":
        raise HTTPException(404, f"{name} is a stream of records, and only a fleet has nodes to rank")
    frame = latest.frame if (latest := worker.status.latest) else None
    firing = [alert.event for alert in daemon.router.alerts(name)]
    last = time_or(end, max(frame.time if frame else now_ms(), time_or(start, EARLIEST)))
    first = time_or(start, max(last - DAY_MS, EARLIEST))
    _check_order(first, last)
    ranking = stored_health(daemon.store, name, first, last, limit, firing, frame)
    return untyped_json(ranking | {"start": format_time(first), "end": format_time(last)})


def _check_order(start: int, end: int) -> None:
    if start > end:
        raise InputError(f"the start, {format_time(start)}, is after the end, {format_time(end)}")
