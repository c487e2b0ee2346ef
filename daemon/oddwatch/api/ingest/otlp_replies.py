"""OTLP's replies, each in its request's encoding. They need no extra, so that one can say that it is missing."""

from collections.abc import Mapping

from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, Response

OTLP_PATH = "/v1/metrics"
PROTOBUF, JSON = "application/x-protobuf", "application/json"


def media_type(request: HTTPConnection) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


def success(request: HTTPConnection, rejected: int, why: str) -> Response:
    """An ExportMetricsServiceResponse, which is empty unless some points were rejected."""
    why = why.encode(errors="replace").decode()
    if media_type(request) != PROTOBUF:
        partial = {"partialSuccess": {"rejectedDataPoints": str(rejected), "errorMessage": why}}
        return JSONResponse(partial if rejected else {})
    body = _sized(1, _varint(1 << 3) + _varint(rejected) + _sized(2, why.encode())) if rejected else b""
    return Response(body, media_type=PROTOBUF)


def failure(request: HTTPConnection, status: int, why: str, headers: Mapping[str, str] | None = None) -> Response:
    """A google.rpc.Status. OTLP has no use for its code."""
    message = why.encode(errors="replace")
    if media_type(request) != PROTOBUF:
        return JSONResponse({"message": message.decode()}, status, headers)
    return Response(_sized(2, message), status, headers, PROTOBUF)


def _sized(field: int, content: bytes) -> bytes:
    return _varint(field << 3 | 2) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)
