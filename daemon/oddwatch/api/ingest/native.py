"""This module has Oddwatch's own ingest route, which receives readings or records in any format that a stream knows."""

from typing import Annotated

from fastapi import Request, Response
from pydantic import Field

from oddwatch.api.ingest.submit import TEXT_BODY, Precision, submit_request
from oddwatch.api.parameters import STREAM_PREFIX, FastQuery, daemon_of, find_worker
from oddwatch.api.replies import Bodies, Json, make_router
from oddwatch.api.schemas.ingest import IngestReportJson
from oddwatch.api.schemas.service import ErrorJson

router = make_router("ingest", STREAM_PREFIX)

IngestReply = Annotated[Response, Bodies(success=IngestReportJson, error=IngestReportJson | ErrorJson)]


class _IngestQuery(FastQuery):
    format: str = Field("json", max_length=40)
    topic: str = Field("", max_length=1000, description="Give the topic for a format that reads an MQTT topic.")
    precision: Precision = None


def ingest_reply(report: IngestReportJson) -> IngestReply:
    """Return the report with the status 200, or with 400 if something was refused and nothing was accepted."""
    return Json(report, 400 if report["refused"] and not report["accepted"] else 200)


@router.post("/ingest", openapi_extra=TEXT_BODY | _IngestQuery.openapi_parameters())
async def ingest(request: Request, name: str) -> IngestReply:
    """Receive readings or records, gzipped or not, and answer once they are in the journal.

    What can be read is kept even if the rest is refused. The status 400 means that nothing could be read, and 503 that
    the stream's queue is full. An empty JSON array is answered once everything before it has been scored.
    """
    daemon = await daemon_of(request)
    worker = await find_worker(daemon, name)
    query = _IngestQuery.from_request(request)
    return ingest_reply(await submit_request(request, daemon, worker, query.format, query.topic, query.precision or ""))
