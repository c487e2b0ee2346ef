"""These routes show the present of a stream of flights: its feed, airports, departures and knock-on."""

from typing import Annotated

from fastapi import HTTPException, Query

from oddwatch.analytics.live_flights import LiveFlights
from oddwatch.analytics.waiting_flights import summarise, waiting_flights
from oddwatch.api.parameters import STREAM_PREFIX, FilterParam, WorkerDep
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.flights import BoardJson, FlightsNowJson, WaitingFlightsJson
from oddwatch.api.streams.record_filters import has_stalled
from oddwatch.records.pipeline import RecordPipeline
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.errors import quote
from oddwatch_collectors.records.airports import airport_code
from oddwatch_collectors.times import SECOND_MS, format_time, now_ms

router = make_router("records", STREAM_PREFIX)

_LimitParam = Annotated[int, Query(ge=1, le=10_000)]
_AirportParam = Annotated[str, Query(max_length=200, description="Give an IATA or ICAO code.")]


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
        stalled = has_stalled(worker, pipeline)
    age_s = max(now_ms() - last_arrival, 0) / SECOND_MS if last_arrival else None
    return untyped_json(flights.summary(limit, worker.parts.qcats.table.carried(), age_s, stalled=stalled))


@router.get("/board")
def departure_board(worker: WorkerDep, airport: _AirportParam = "", limit: _LimitParam = 200) -> Json[BoardJson]:
    """List an airport's open and lately finished flights by schedule, or with no airport the most overdue flights."""
    pipeline = _flights_pipeline(worker)
    with worker.parts.pipeline_lock:
        flights = LiveFlights.of(pipeline, knock_on=True)
    return untyped_json(flights.board(airport_code(airport.strip()) or None, limit))


@router.get("/knock-on")
def knock_on(
    worker: WorkerDep,
    incident: FilterParam = None,
    airport: _AirportParam = "",
    carrier: FilterParam = None,
    limit: _LimitParam = 200,
) -> Json[WaitingFlightsJson]:
    """List the flights that now wait for aircraft which the firing disruptions, or one `incident`, hold up.

    `airport` keeps the flights that wait there, and those whose aircraft is held there. An incident that is not firing
    gets 404.
    """
    pipeline = _flights_pipeline(worker)
    assert pipeline.feed
    with worker.parts.pipeline_lock:
        if incident and incident not in pipeline.alerts.incidents:
            raise HTTPException(404, f"{worker.stream.name} has no firing incident with the id {quote(incident)}")
        by_incident = pipeline.knock_on()
        chosen = {name: own for name, own in (by_incident or {}).items() if not incident or name == incident}
        flights = waiting_flights(pipeline.feed.board, chosen)
        now = pipeline.feed.time if pipeline.live_feed else pipeline.time
    reply = summarise([*flights.values()], airport_code(airport.strip()), (carrier or "").strip().upper(), limit)
    total = None if by_incident is None else reply["total"]
    return untyped_json(reply | {"now": format_time(now) if now else None, "total": total})
