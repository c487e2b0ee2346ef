"""These routes receive OpenTelemetry's metrics as a fleet's readings, by OTLP over HTTP."""

import asyncio
from typing import Annotated

from fastapi import Header, HTTPException, Query, Request, Response

from oddwatch.api.ingest.submit import NOT_STORED_MESSAGE, RETRY_LATER, is_unstored, submit_request
from oddwatch.api.otlp_replies import JSON, OTLP_PATH, PROTOBUF, media_type, otlp_failure, otlp_success
from oddwatch.api.parameters import STREAM_PREFIX, DaemonDep, find_worker, fleet_names
from oddwatch.api.replies import Bodies, make_router
from oddwatch.api.schemas.ingest import OtlpErrorJson, OtlpExportJson
from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.decode_limits import DecodeReport
from oddwatch_collectors.errors import quote
from oddwatch_collectors.extras import MissingExtraError, require

router = make_router("ingest")

_OtlpReply = Annotated[Response, Bodies(success=OtlpExportJson, error=OtlpErrorJson)]
_JSON_BODY = {"requestBody": {"content": {JSON: {"schema": {"type": "object"}}}}}
_STREAM_HELP = "Name the stream if there are several fleet streams."
_MAX_REPORTED_REASONS = 3


@router.post(OTLP_PATH, openapi_extra=_JSON_BODY)
async def otlp(
    request: Request,
    daemon: DaemonDep,
    stream: Annotated[str, Query(description=_STREAM_HELP)] = "",
    x_oddwatch_stream: Annotated[str, Header(description=_STREAM_HELP)] = "",
) -> _OtlpReply:
    """Receive OpenTelemetry's metrics by OTLP, in protobuf or JSON.

    Refused data points are counted in a partial success, and the others are kept. The reply has the request's encoding.
    """
    return await otlp_for_stream(request, daemon, stream or x_oddwatch_stream)


@router.post(STREAM_PREFIX + OTLP_PATH, openapi_extra=_JSON_BODY)
async def otlp_for_stream(request: Request, daemon: DaemonDep, name: str) -> _OtlpReply:
    """Receive OTLP metrics from an exporter whose base endpoint is the stream's address."""
    try:
        return await _export(request, daemon, await _fleet_worker(daemon, name))
    except MissingExtraError as error:
        return otlp_failure(request, 501, str(error))
    except HTTPException as error:
        if error.status_code == 408:
            # An exporter retries after 503, but not after 408.
            return otlp_failure(request, 503, error.detail, RETRY_LATER)
        return otlp_failure(request, error.status_code, error.detail, error.headers)


async def _fleet_worker(daemon: Daemon, name: str) -> StreamWorker:
    """Return the worker of the named fleet stream, or of the only fleet stream if the name is empty."""
    fleets = fleet_names(daemon)
    if not name and not fleets:
        raise HTTPException(400, "there is no fleet stream to take metrics")
    if not name and len(fleets) > 1:
        ways = "with ?stream=NAME, the header X-Oddwatch-Stream, or the endpoint /api/v1/streams/NAME"
        raise HTTPException(400, f"name one of the fleet streams {', '.join(fleets)}, {ways}")
    worker = await find_worker(daemon, name or fleets[0])
    if worker.stream.kind != "fleet":
        raise HTTPException(400, f"the stream {quote(name)} takes records, and not metrics")
    return worker


async def _export(request: Request, daemon: Daemon, worker: StreamWorker) -> Response:
    """Submit an export request to a stream, and return OTLP's reply of success. Raises HTTPException on a failure."""
    if media_type(request) not in (PROTOBUF, JSON):
        raise HTTPException(415, f"expected {PROTOBUF} or {JSON}")
    # The first import of the extra would block the event loop.
    await asyncio.to_thread(require, "otlp")
    decode_report = DecodeReport()
    report = await submit_request(request, daemon, worker, "otlp", decode_report=decode_report)
    if is_unstored(report):
        raise HTTPException(503, NOT_STORED_MESSAGE, RETRY_LATER)
    reasons = "; ".join(list(dict.fromkeys(report["errors"]))[:_MAX_REPORTED_REASONS])
    # A request fails only if nothing in it is valid. A histogram is valid, although it is refused as `not_a_number`.
    if decode_report.refused and not decode_report.accepted and "not_a_number" not in decode_report.refused:
        raise HTTPException(400, reasons)
    return otlp_success(request, report["refused"], reasons)
