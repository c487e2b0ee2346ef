"""A flight stream's present: its feed, its airports and their boards."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query

from oddwatch.analytics.live_flights import LiveFlights
from oddwatch.api.parameters import Json, Worker
from oddwatch.model.finding import STREAM
from oddwatch.records.pipeline import RecordPipeline
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.records.airports import airport_code
from oddwatch_collectors.times import now_ms

router = APIRouter()

Limit = Annotated[int, Query(ge=1, le=10_000)]


def _flights(worker: StreamWorker) -> RecordPipeline:
    if not isinstance(worker.pipeline, RecordPipeline) or worker.pipeline.feed is None:
        raise HTTPException(404, f"{worker.stream.name} is not a stream of flights")
    return worker.pipeline


@router.get("/present")
def present(worker: Worker, limit: Limit = 1000) -> Json:
    """The feed's clock, age and contents, and the open, overdue and cancelled flights by airport."""
    pipeline = _flights(worker)
    assert worker.library
    with worker.scoring:
        copy, arrived = LiveFlights.of(pipeline), pipeline.arrived
        stalled = worker.stalled or any(finding.subject == STREAM for finding in pipeline.alerts.firing("silent"))
    age = max(now_ms() - arrived, 0) / 1000 if arrived else None
    return Json(copy.summary(limit, worker.library.table.carried(), age, stalled=stalled))


@router.get("/board")
def board(
    worker: Worker,
    airport: Annotated[str, Query(max_length=200, description="An IATA or ICAO code.")] = "",
    limit: Limit = 200,
) -> Json:
    """An airport's open and lately finished flights in order of schedule, or the most overdue anywhere."""
    pipeline = _flights(worker)
    with worker.scoring:
        copy = LiveFlights.of(pipeline)
    return Json(copy.board(airport_code(airport.strip()) or None, limit))
