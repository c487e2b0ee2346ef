"""These routes list and export the inputs that were quarantined, or set aside, because they stopped the daemon."""

from collections.abc import Iterator

import msgspec
from fastapi import HTTPException
from fastapi.responses import StreamingResponse

from oddwatch.api.parameters import STREAM_PREFIX, DaemonDep, WorkerDep
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.ingest import QuarantinedInputJson
from oddwatch.store.state import quarantine
from oddwatch_collectors.batch import Batch
from oddwatch_collectors.errors import quote
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_collectors.times import format_time

router = make_router("streams", f"{STREAM_PREFIX}/set-aside")

_READINGS_PER_CHUNK = 10_000


class _JsonLines(StreamingResponse):
    media_type = "application/x-ndjson"


@router.get("")
def list_quarantined(daemon: DaemonDep, worker: WorkerDep) -> Json[list[QuarantinedInputJson]]:
    """List the inputs that were set aside because they stopped the daemon."""
    return untyped_json(quarantine.listing(daemon.store.state, worker.stream.name))


@router.get("/{key}", response_class=_JsonLines)
def export_quarantined(daemon: DaemonDep, worker: WorkerDep, key: str) -> StreamingResponse:
    """Return an input that was set aside as JSON Lines, which can be corrected and sent again."""
    if (batch := quarantine.find(daemon.store.state, worker.stream.name, key)) is None:
        raise HTTPException(404, f"nothing is set aside as {quote(key)}")
    if isinstance(batch, Batch):
        lines = _reading_lines(batch)
    elif isinstance(batch, NoteBatch):
        lines = iter([msgspec.json.Encoder().encode_lines(batch.notes)])
    else:
        lines = (line + b"\n" for _, line in worker.parts.kind.encode(batch))
    return _JsonLines(lines)


def _reading_lines(batch: Batch) -> Iterator[bytes]:
    """Yield a line for each reading. A table of nodes by sensors may be the very thing that did not fit in memory."""
    for start in range(0, len(batch), _READINGS_PER_CHUNK):
        yield msgspec.json.Encoder().encode_lines(
            {"time": format_time(time), "node": batch.entities[entity], batch.sensors[sensor]: value}
            for time, entity, sensor, value in batch.readings[start : start + _READINGS_PER_CHUNK].tolist()
        )
