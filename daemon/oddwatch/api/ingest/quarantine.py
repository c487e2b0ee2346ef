"""The inputs that were set aside because they stopped the daemon."""

from collections.abc import Iterator

import msgspec
from fastapi import APIRouter, HTTPException
from fastapi.responses import StreamingResponse

from oddwatch.api.parameters import Json, TheDaemon, Worker
from oddwatch.store.state import quarantine
from oddwatch_collectors.batch import Batch
from oddwatch_collectors.errors import quote
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_collectors.times import format_time

router = APIRouter(prefix="/api/v1/streams/{name}/set-aside", tags=["streams"])

_CHUNK = 10_000


@router.get("")
def listing(daemon: TheDaemon, worker: Worker) -> Json:
    """Each with its id, when it came, and how many readings or records it has."""
    return Json(quarantine.listing(daemon.store.state, worker.stream.name))


@router.get("/{key}")
def content(daemon: TheDaemon, worker: Worker, key: str) -> StreamingResponse:
    """As JSON Lines, which can be mended and sent again."""
    if (batch := quarantine.find(daemon.store.state, worker.stream.name, key)) is None:
        raise HTTPException(404, f"nothing is set aside as {quote(key)}")
    if isinstance(batch, Batch):
        lines = _readings(batch)
    elif isinstance(batch, NoteBatch):
        lines = iter([msgspec.json.Encoder().encode_lines(batch.notes)])
    else:
        lines = (line + b"\n" for _, line in worker.kind.encode(batch))
    return StreamingResponse(lines, media_type="application/x-ndjson")


def _readings(batch: Batch) -> Iterator[bytes]:
    """One a line, since their table may be what did not fit."""
    for start in range(0, len(batch), _CHUNK):
        yield msgspec.json.Encoder().encode_lines(
            {"time": format_time(time), "node": batch.entities[entity], batch.sensors[sensor]: value}
            for time, entity, sensor, value in batch.readings[start : start + _CHUNK].tolist()
        )
