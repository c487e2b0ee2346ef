"""OpenTelemetry's metrics, by OTLP over HTTP."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Query, Request, Response

from oddwatch.api.ingest.influx import NOT_STORED, RETRY, fleet_names, unstored
from oddwatch.api.ingest.native import take
from oddwatch.api.ingest.otlp_replies import JSON, OTLP_PATH, PROTOBUF, failure, media_type, success
from oddwatch.api.parameters import TheDaemon, find_worker
from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.decode_limits import DecodeReport
from oddwatch_collectors.errors import quote
from oddwatch_collectors.extras import MissingExtraError, require

router = APIRouter(tags=["ingest"])

_BODY = {"requestBody": {"content": {JSON: {"schema": {"type": "object"}}}}}
_WHICH = "The stream, where there are several fleet streams."


@router.post(OTLP_PATH, openapi_extra=_BODY)
async def otlp(
    request: Request,
    daemon: TheDaemon,
    stream: Annotated[str, Query(description=_WHICH)] = "",
    x_oddwatch_stream: Annotated[str, Header(description=_WHICH)] = "",
) -> Response:
    """OTLP in protobuf or JSON. Points that are refused are counted in a partial success; the others are kept."""
    return await otlp_by_name(request, daemon, stream or x_oddwatch_stream)


@router.post("/api/v1/streams/{name}" + OTLP_PATH, openapi_extra=_BODY)
async def otlp_by_name(request: Request, daemon: TheDaemon, name: str) -> Response:
    """The same, for an exporter whose base endpoint is the stream's address."""
    try:
        return await _export(request, daemon, await _worker(daemon, name))
    except MissingExtraError as error:
        return failure(request, 501, str(error))
    except HTTPException as error:
        if error.status_code == 408:
            # An exporter would not send it again.
            return failure(request, 503, error.detail, RETRY)
        return failure(request, error.status_code, error.detail, error.headers)


async def _worker(daemon: Daemon, name: str) -> StreamWorker:
    fleets = fleet_names(daemon)
    if not name and len(fleets) != 1:
        ways = "with ?stream=NAME, the header X-Oddwatch-Stream, or the endpoint /api/v1/streams/NAME"
        several = f"name one of the fleet streams {', '.join(fleets)}, {ways}"
        raise HTTPException(400, several if fleets else "there is no fleet stream to take metrics")
    worker = await find_worker(daemon, name or fleets[0])
    if worker.stream.kind != "fleet":
        raise HTTPException(400, f"the stream {quote(name)} takes records, and not metrics")
    return worker


async def _export(request: Request, daemon: Daemon, worker: StreamWorker) -> Response:
    if media_type(request) not in (PROTOBUF, JSON):
        raise HTTPException(415, f"expected {PROTOBUF} or {JSON}")
    # The first import would hold up the event loop.
    await asyncio.to_thread(require, "otlp")
    receipt = DecodeReport()
    result = await take(request, daemon, worker, "otlp", receipt=receipt)
    if unstored(result):
        raise HTTPException(503, NOT_STORED, RETRY)
    why = "; ".join(list(dict.fromkeys(result["errors"]))[:3])
    # A histogram is sound data that we do not take. A request with nothing sound in it is a failure.
    if receipt.refused and not receipt.taken and "not_a_number" not in receipt.refused:
        raise HTTPException(400, why)
    return success(request, result["refused"], why)
