"""This module has the route to which Prometheus and its agents send readings by the remote write protocol."""

from fastapi import HTTPException, Request, Response

from oddwatch.api.ingest.submit import NOT_STORED_MESSAGE, RETRY_LATER, TEXT_BODY, is_unstored, submit_request
from oddwatch.api.parameters import STREAM_PREFIX, daemon_of, find_worker
from oddwatch.api.replies import make_router
from oddwatch_collectors.decode_limits import DecodeReport

router = make_router("ingest", STREAM_PREFIX)

_PROTOBUF = "application/x-protobuf"
_MESSAGE_TYPES = ("prometheus.WriteRequest", "io.prometheus.write.v2.Request")


@router.post("/write", status_code=204, openapi_extra=TEXT_BODY)
async def remote_write(request: Request, name: str) -> Response:
    """Receive readings by Prometheus remote write 1.0 or 2.0.

    The status 400 means that some samples were refused, and the other samples are kept.
    """
    daemon = await daemon_of(request)
    worker = await find_worker(daemon, name)
    _check_content_type(request.headers.get("content-type", _PROTOBUF))
    decode_report = DecodeReport()
    try:
        report = await submit_request(request, daemon, worker, "remote_write", decode_report=decode_report)
    except HTTPException as error:
        headers = {**(error.headers or {}), **_written_headers(0)}
        raise HTTPException(error.status_code, error.detail, headers) from None
    if is_unstored(report):
        raise HTTPException(503, NOT_STORED_MESSAGE, RETRY_LATER | _written_headers(0))
    # Samples that the stream's rules filter out count as written, since Prometheus treats none written as a failure.
    not_admitted = report["refused"] - decode_report.refused.total()
    headers = _written_headers(decode_report.accepted - not_admitted)
    if report["refused"]:
        raise HTTPException(400, f"{report['refused']:,} samples were refused: {report['errors'][0]}", headers)
    return Response(status_code=204, headers=headers)


def _check_content_type(content_type: str) -> None:
    """Answer 415 unless the content type is protobuf, with a message type of either version or with none."""
    media_type, *parameters = content_type.replace(" ", "").split(";")
    stated = [text.partition("=")[2].strip('"') for text in parameters if text.lower().startswith("proto=")]
    if media_type.lower() != _PROTOBUF or (stated and stated[0] not in _MESSAGE_TYPES):
        raise HTTPException(415, f"expected {_PROTOBUF}, with {' or '.join(_MESSAGE_TYPES)}")


def _written_headers(samples: int) -> dict[str, str]:
    """Return the headers in which remote write 2.0 reports how much was written."""
    counts = {"samples": samples, "histograms": 0, "exemplars": 0}
    return {f"x-prometheus-remote-write-{what}-written": str(count) for what, count in counts.items()}
