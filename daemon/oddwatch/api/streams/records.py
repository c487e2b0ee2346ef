"""Stored records, their QCATs and their notes."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Depends, HTTPException, Path, Query, Request, Response

from oddwatch.analytics import qcat_preview
from oddwatch.analytics.aggregate import aggregate
from oddwatch.analytics.qcat_registry import QcatRegistry
from oddwatch.analytics.selection import select
from oddwatch.analytics.table import TableSnapshot
from oddwatch.api.ingest.native import TEXT_BODY, reply, take
from oddwatch.api.parameters import Json, TheDaemon, Worker
from oddwatch.api.streams import flights
from oddwatch.config.records import QcatSpec
from oddwatch.config.stream import NAME_PATTERN
from oddwatch.model.errors import TransientError
from oddwatch.store.history import records as stored
from oddwatch_collectors.errors import quote
from oddwatch_collectors.records.airports import airport_code, find_airport
from oddwatch_scoring.arrays import Ints

router = APIRouter(prefix="/api/v1/streams/{name}", tags=["records"])
router.include_router(flights.router)

_EPOCH = date(1970, 1, 1)
Day = Annotated[date | None, Query(description="A local date. Both ends are included.")]
Text = Annotated[str | None, Query(max_length=200)]
Terms = Annotated[
    list[str], Query(default_factory=list, max_length=64, description="`origin:ORD`, `hour:6..12`, or `delay:failed`.")
]
QcatName = Annotated[str, Path(pattern=NAME_PATTERN)]


async def _library(worker: Worker) -> QcatRegistry:
    if worker.library is None:
        raise HTTPException(404, f"{worker.stream.name} is a fleet, and has no records")
    return worker.library


TheLibrary = Annotated[QcatRegistry, Depends(_library)]


async def _days(first: Day = None, last: Day = None) -> tuple[int, int]:
    return ((first or date.min) - _EPOCH).days, ((last or date.max) - _EPOCH).days


Days = Annotated[tuple[int, int], Depends(_days)]


@dataclass
class Chosen:
    library: QcatRegistry
    view: TableSnapshot
    rows: Ints


def _chosen(
    library: TheLibrary,
    days: Days,
    where: Terms,
    top_in: Annotated[
        list[str], Query(default_factory=list, max_length=4, description="By default, the first watched category.")
    ],
    top: Annotated[int | None, Query(ge=1, le=10_000, description="Only the busiest so many.")] = None,
) -> Chosen:
    view = library.table.view()
    rows = select(library.stream, view, where, top, top_in, days)
    return Chosen(library, view, rows)


TheChosen = Annotated[Chosen, Depends(_chosen)]


def _known(library: QcatRegistry, qcat: str) -> str:
    if qcat not in library:
        raise HTTPException(404, f"no QCAT is named {quote(qcat)}")
    return qcat


async def _place(library: TheLibrary, place: Text = None) -> stored.Place:
    if place and library.stream.preset and (airport := find_airport(place)):
        return airport_code(place), airport.icao
    return place, place


ThePlace = Annotated[stored.Place, Depends(_place)]


@lru_cache(maxsize=32)
def us_holidays(first: int, last: int) -> dict[int, str]:
    from holidays import country_holidays

    start, end = (_EPOCH + timedelta(min(max(day, 0), 47_000)) for day in (first - 7, last + 7))
    found = country_holidays("US", years=range(start.year, end.year + 1), observed=False)
    return {(day - _EPOCH).days: name for day, name in found.items() if start <= day <= end}


@router.get("/records/about")
def about(library: TheLibrary) -> Json:
    """What the records are, which days they cover, and for flights their airports and holidays."""
    stream, view = library.stream, library.table.view()
    days = (int(view.columns["day"].min()), int(view.columns["day"].max())) if view.size else None
    keys = {"preset", "noun", "categories", "numbers", "measure", "unit", "failed", "causes", "watch"}
    codes = sorted({*view.names["origin"], *view.names["dest"]}) if stream.preset else []
    return Json(
        stream.model_dump(include=keys)
        | {
            "count": view.size,
            "days": days,
            "values": {name: sorted(filter(None, view.names[name]))[:2000] for name in stream.watch},
            "places": {code: airport._asdict() for code in codes if (airport := find_airport(code))},
            "holidays": us_holidays(*days) if stream.preset and days else {},
        }
    )


@router.get("/records/aggregate")
def groups(
    chosen: TheChosen,
    by: Annotated[list[str], Query(default_factory=list, max_length=3, description="`origin`, or `hour:2` for bins.")],
    qcat: Text = None,
) -> Json:
    """For each group: its count, mean measure, failures, the sum of each cause, and its surprisal with z-scores."""
    bits = chosen.library.scored(qcat).surprisal(chosen.view)
    return Json(aggregate(chosen.library.stream, chosen.view, chosen.rows, by, bits))


@router.get("/records")
def records(
    chosen: TheChosen,
    qcat: Text = None,
    order: Literal["surprisal", "latest", "sample"] = "surprisal",
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
) -> Json:
    """The most surprising records, the latest, or an even sample."""
    rows, bits = chosen.rows, chosen.library.scored(qcat).surprisal(chosen.view)
    if order == "surprisal":
        rank = -np.nan_to_num(bits[rows], nan=-1)
        best = np.sort(np.argpartition(rank, limit)[:limit]) if len(rows) > limit else np.arange(len(rows))
        rows = rows[best[np.argsort(rank[best], kind="stable")]]
    else:
        rows = rows[::-1][:limit] if order == "latest" else qcat_preview.spread_out(rows, limit)
    found = zip(chosen.view.batch(rows).records(), bits[rows].astype(float).round(4).tolist(), strict=True)
    return Json([record | {"surprisal": surprisal} for record, surprisal in found])


@router.get("/records/distributions")
def distributions(chosen: TheChosen) -> Json:
    """A histogram of each attribute, from an even sample of 50,000 records."""
    return Json(qcat_preview.distributions(chosen.view, chosen.rows))


@router.get("/qcats")
async def qcats(library: TheLibrary) -> Json:
    return Json(library.listing())


@router.post("/qcats/preview")
def preview(chosen: TheChosen, spec: QcatSpec) -> Json:
    """Run a QCAT over the latest 150,000 matching records, and keep nothing."""
    return Json(qcat_preview.preview(chosen.library.stream, chosen.view, chosen.rows, chosen.library.checked(spec)))


@router.put("/qcats/{qcat}")
def save(library: TheLibrary, qcat: QcatName, spec: QcatSpec) -> Json:
    """Save a QCAT and fill it from the stored records. The stream goes on meanwhile."""
    library.save(qcat, spec)
    return Json(library.listing())


@router.delete("/qcats/{qcat}", status_code=204)
def delete(library: TheLibrary, qcat: QcatName) -> Response:
    library.delete(_known(library, qcat))
    return Response(status_code=204)


@router.post("/qcats/{qcat}/activate")
def activate(library: TheLibrary, qcat: QcatName) -> Json:
    """Make it the one that queries and the dashboard use unless told otherwise. Alerts do not depend on it."""
    library.activate(_known(library, qcat))
    return Json(library.listing())


@router.get("/qcats/{qcat}/contexts")
def contexts(library: TheLibrary, qcat: QcatName, limit: Annotated[int, Query(ge=1, le=5000)] = 100) -> Json:
    """The largest contexts: entropy, uncertainty, the mean, maximum and variance of surprisal, and z-scores."""
    scored = library.scored(_known(library, qcat))
    scored.surprisal(library.table.view())
    with scored.lock:
        return Json(qcat_preview.summaries(scored.model.contexts(limit)))


@router.post("/notes", openapi_extra=TEXT_BODY)
async def add_notes(request: Request, daemon: TheDaemon, worker: Worker, library: TheLibrary) -> Json:
    """Take notes as JSON objects with a `text`, and optionally a `time`, an `until` and an `airport`."""
    result = await take(request, daemon, worker, "notes", only_if_stored=True)
    if result["accepted"] and (not result["durable"] or daemon.store.history.error):
        raise TransientError("the store cannot be written, so the notes were not kept; send them again")
    return reply(result)


@router.get("/notes")
def notes(
    daemon: TheDaemon,
    library: TheLibrary,
    days: Days,
    place: ThePlace,
    tag: Text = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Json:
    """The latest notes. `tag` is a stem from `/tags`."""
    return Json(stored.notes(daemon.store.history.database, library.stream.name, days, place, tag, limit))


@router.get("/tags")
def tags(daemon: TheDaemon, library: TheLibrary, days: Days, place: ThePlace) -> Json:
    """The 60 commonest stems in the notes, with their counts by day."""
    return Json(stored.tags(daemon.store.history.database, library.stream.name, days, place, 60))
