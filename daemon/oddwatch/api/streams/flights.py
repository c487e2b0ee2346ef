"""These routes show the present of a stream of flights: the state of its feed, its airports and their departures."""

from typing import Annotated

from fastapi import HTTPException, Query

from oddwatch.analytics.live_flights import LiveFlights
from oddwatch.api.parameters import STREAM_PREFIX, WorkerDep
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.flights import BoardJson, FlightsNowJson
from oddwatch.model.finding import STREAM_SUBJECT
from oddwatch.records.pipeline import RecordPipeline
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.records.airports import airport_code
from oddwatch_collectors.times import SECOND_MS, now_ms

router = make_router("records", STREAM_PREFIX)

_LimitParam = Annotated[int, Query(ge=1, le=10_000)]


def _flights_pipeline(worker: StreamWorker) -> RecordPipeline:
    """Return the worker's pipeline, or answer 404 if its stream is not one of flights."""
    if not isinstance(worker.pipeline, RecordPipeline) or worker.pipeline.feed is None:
        raise HTTPException(404, f"{worker.stream.name} is not a stream of flights")
    return worker.pipeline


@router.get("/present")
def flights_now(worker: WorkerDep, limit: _LimitParam = 1000) -> Json[FlightsNowJson]:
    """Return the state of a feed of flights, and count the open, overdue and cancelled flights at each airport."""
    pipeline = _flights_pipeline(worker)
    assert worker.parts.qcats
    with worker.parts.pipeline_lock:
        flights = LiveFlights.of(pipeline)
        last_arrival = pipeline.last_update
        stalled = worker.status.stalled or any(
            finding.subject == STREAM_SUBJECT for finding in pipeline.alerts.firing("silent")
        )
    age_s = max(now_ms() - last_arrival, 0) / SECOND_MS if last_arrival else None
    return untyped_json(flights.summary(limit, worker.parts.qcats.table.carried(), age_s, stalled=stalled))


@router.get("/board")
def departure_board(
    worker: WorkerDep,
    airport: Annotated[str, Query(max_length=200, description="Give an IATA or ICAO code.")] = "",
    limit: _LimitParam = 200,
) -> Json[BoardJson]:
    """List an airport's open and lately finished flights by schedule, or with no airport the most overdue flights."""
    pipeline = _flights_pipeline(worker)
    with worker.parts.pipeline_lock:
        flights = LiveFlights.of(pipeline)
    return untyped_json(flights.board(airport_code(airport.strip()) or None, limit))
