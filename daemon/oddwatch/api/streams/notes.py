"""These routes receive and search a records stream's notes: texts, such as weather reports, that explain disruption."""

from typing import Annotated

from fastapi import Depends, Query, Request

from oddwatch.api.ingest.native import IngestReply, ingest_reply
from oddwatch.api.ingest.submit import TEXT_BODY, submit_request
from oddwatch.api.parameters import STREAM_PREFIX, DaemonDep, FilterParam, WorkerDep
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.notes import NoteCountsJson
from oddwatch.api.schemas.records import NoteJson, TagJson
from oddwatch.api.streams.record_filters import DaysDep, QcatRegistryDep
from oddwatch.model.errors import TransientError
from oddwatch.store.history import records as stored
from oddwatch_collectors.records.airports import airport_code, find_airport

router = make_router("records", STREAM_PREFIX)

_StemParam = Annotated[str | None, Query(max_length=200, description="Give a `stem` that `/tags` lists.")]


async def _note_filter(registry: QcatRegistryDep, days: DaysDep, place: FilterParam = None) -> stored.NoteFilter:
    """Return a query's filter. It has both codes of an airport, since a note may be stored under either."""
    if place and registry.stream.preset and (airport := find_airport(place)):
        return stored.NoteFilter(registry.stream.name, *days, airport_code(place), airport.icao)
    return stored.NoteFilter(registry.stream.name, *days, place, place)


_NoteFilterDep = Annotated[stored.NoteFilter, Depends(_note_filter)]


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
    wanted: _NoteFilterDep,
    tag: _StemParam = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    offset: Annotated[int, Query(ge=0, le=10**9, description="Skip this many of the newest notes.")] = 0,
) -> Json[list[NoteJson]]:
    """List the matching notes, newest first."""
    return untyped_json(stored.notes(daemon.store.history.database, wanted._replace(tag=tag), limit, offset))


@router.get("/notes/counts")
def count_notes(daemon: DaemonDep, wanted: _NoteFilterDep, tag: _StemParam = None) -> Json[NoteCountsJson]:
    """Count the matching notes, and the word stems in them."""
    return untyped_json(stored.note_counts(daemon.store.history.database, wanted._replace(tag=tag)))


@router.get("/tags")
def list_tags(
    daemon: DaemonDep,
    wanted: _NoteFilterDep,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 60,
    keep: _StemParam = None,
) -> Json[list[TagJson]]:
    """List the `limit` commonest word stems in the matching notes, and the stem `keep`, with their counts by day."""
    return untyped_json(stored.tags(daemon.store.history.database, wanted, limit, keep))
