"""These routes receive and search a records stream's notes: texts, such as weather reports, that explain disruption."""

from typing import Annotated

from fastapi import Depends, Query, Request

from oddwatch.api.ingest.native import IngestReply, ingest_reply
from oddwatch.api.ingest.submit import TEXT_BODY, submit_request
from oddwatch.api.parameters import STREAM_PREFIX, DaemonDep, FilterParam, WorkerDep
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.records import NoteJson, TagJson
from oddwatch.api.streams.record_filters import DaysDep, QcatRegistryDep
from oddwatch.model.errors import TransientError
from oddwatch.store.history import records as stored
from oddwatch_collectors.records.airports import airport_code, find_airport

router = make_router("records", STREAM_PREFIX)

_LISTED_TAGS = 60


async def _place_names(registry: QcatRegistryDep, place: FilterParam = None) -> stored.PlaceNames:
    """Return both codes of an airport, since a note may be stored under either. Any other place is returned twice."""
    if place and registry.stream.preset and (airport := find_airport(place)):
        return airport_code(place), airport.icao
    return place, place


_PlaceDep = Annotated[stored.PlaceNames, Depends(_place_names)]


@router.post("/notes", openapi_extra=TEXT_BODY)
async def add_notes(request: Request, daemon: DaemonDep, worker: WorkerDep, registry: QcatRegistryDep) -> IngestReply:
    """Receive notes as JSON objects with a `text`, and optionally a `time`, an `until` and an `airport`."""
    # `registry` is not used. Depending on it answers 404 for a fleet.
    report = await submit_request(request, daemon, worker, "notes", only_if_stored=True)
    if report["accepted"] and (not report["durable"] or daemon.store.history.error):
        raise TransientError("the store cannot be written, so the notes were not kept; send them again")
    return ingest_reply(report)


@router.get("/notes")
def list_notes(
    daemon: DaemonDep,
    registry: QcatRegistryDep,
    days: DaysDep,
    place: _PlaceDep,
    tag: Annotated[str | None, Query(max_length=200, description="Give a `stem` that `/tags` lists.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Json[list[NoteJson]]:
    """List the matching notes, newest first."""
    return untyped_json(stored.notes(daemon.store.history.database, registry.stream.name, days, place, tag, limit))


@router.get("/tags")
def list_tags(daemon: DaemonDep, registry: QcatRegistryDep, days: DaysDep, place: _PlaceDep) -> Json[list[TagJson]]:
    """List the 60 commonest word stems in the matching notes, with their counts by day."""
    return untyped_json(stored.tags(daemon.store.history.database, registry.stream.name, days, place, _LISTED_TAGS))
