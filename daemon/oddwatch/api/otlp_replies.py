"""This module encodes the OTLP replies of the routes and the middleware, in protobuf or JSON as the request was.

The protobuf is written by hand, so that the daemon can still say that the `otlp` extra is not installed.
"""

from collections.abc import Mapping

from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, Response

from oddwatch.api.schemas.ingest import OtlpErrorJson, OtlpExportJson

OTLP_PATH = "/v1/metrics"
PROTOBUF = "application/x-protobuf"
JSON = "application/json"


def media_type(request: HTTPConnection) -> str:
    """Return the request's content type in lower case, without its parameters."""
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


def otlp_success(request: HTTPConnection, rejected: int, why: str) -> Response:
    """Return an ExportMetricsServiceResponse, which is empty unless some data points were rejected."""
    message = why.encode(errors="replace")
    if media_type(request) != PROTOBUF:
        reply: OtlpExportJson = {}
        if rejected:
            reply["partialSuccess"] = {"rejectedDataPoints": str(rejected), "errorMessage": message.decode()}
        return JSONResponse(reply)
    body = _bytes_field(1, _integer_field(1, rejected) + _bytes_field(2, message)) if rejected else b""
    return Response(body, media_type=PROTOBUF)


def otlp_failure(request: HTTPConnection, status: int, why: str, headers: Mapping[str, str] | None = None) -> Response:
    """Return a google.rpc.Status that has only a message, since OTLP does not use its code."""
    message = why.encode(errors="replace")
    if media_type(request) != PROTOBUF:
        return JSONResponse(OtlpErrorJson(message=message.decode()), status, headers)
    return Response(_bytes_field(2, message), status, headers, PROTOBUF)


def _integer_field(field_number: int, value: int) -> bytes:
    return _varint(field_number << 3) + _varint(value)


def _bytes_field(field_number: int, content: bytes) -> bytes:
    return _varint(field_number << 3 | 2) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)
