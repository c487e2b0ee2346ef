"""Readings in over HTTP."""

import asyncio
import zlib
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Request
from pydantic import Field
from starlette.requests import ClientDisconnect

from oddwatch.api.parameters import FastQuery, Json, daemon_of, find_worker
from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.ingest.decode_worker import OverloadError
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.collector import Message
from oddwatch_collectors.decode_limits import DecodeReport
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.prometheus.exposition import stated_precision
from oddwatch_collectors.times import now_ms

router = APIRouter(tags=["ingest"])

_BODY_SECONDS = 60
Precision = Annotated[
    Literal["ns", "n", "us", "u", "ms", "s", "m", "h", ""] | None,
    Field(description="For line protocol. By default, told by size."),
]
TEXT_BODY = {"requestBody": {"content": {"text/plain": {"schema": {"type": "string"}}}}}


def _refusal(worker: StreamWorker, status: int, reason: str, detail: str) -> HTTPException:
    worker.http.tally.refuse(reason, detail)
    return HTTPException(status, detail, {"retry-after": "1"} if status == 503 else None)


def _overloaded(worker: StreamWorker) -> HTTPException:
    return _refusal(worker, 503, "overload", "readings come faster than they can be scored; send these again")


async def read_body(request: Request, daemon: Daemon, worker: StreamWorker) -> bytes:
    """The body, unzipped. Bodies being read count against the stream's queue, which bounds their memory."""
    most, chunks, size = daemon.config.server.max_body, [], 0
    too_large = f"the body is over server.max_body, {most:,} bytes"
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip", "snappy"):
        raise _refusal(worker, 415, "malformed", f"the content encoding {quote(encoding)} is not supported; use gzip")
    if int(request.headers.get("content-length", 0)) > most:
        raise _refusal(worker, 413, "too_large", too_large)
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                if worker.inbox.full:
                    raise _overloaded(worker)
                chunks.append(chunk)
                size += len(chunk)
                worker.inbox.hold(len(chunk))
                if size > most:
                    raise _refusal(worker, 413, "too_large", too_large)
        body = b"".join(chunks)
        chunks.clear()
        if encoding == "gzip":
            body = await asyncio.to_thread(_gunzip, body, most)
    except (ClientDisconnect, TimeoutError):
        raise _refusal(worker, 408, "malformed", "the body was cut short") from None
    except zlib.error:
        raise _refusal(worker, 400, "malformed", "the body is not whole gzip data") from None
    finally:
        worker.inbox.hold(-size)
    if len(body) > most:
        raise _refusal(worker, 413, "too_large", f"{too_large}, when unzipped")
    return body


def _gunzip(data: bytes, most: int) -> bytes:
    """Stops one byte past `most`."""
    parts, size = [], 0
    while data and size <= most:
        member = zlib.decompressobj(31)
        parts.append(member.decompress(data, most + 1 - size))
        size += len(parts[-1])
        if (not member.eof and size <= most) or len(parts) > 1000:
            raise zlib.error("cut short, or in too many pieces")
        data = member.unused_data
    return b"".join(parts)


async def take(
    request: Request,
    daemon: Daemon,
    worker: StreamWorker,
    format_name: str,
    topic: str = "",
    precision: str = "",
    receipt: DecodeReport | None = None,
    *,
    only_if_stored: bool = False,
) -> dict[str, Any]:
    """Decode a request, and return once its readings are in the journal.

    With `only_if_stored`, it drops them if the journal cannot be written, or else waits until they are applied.
    """
    decoder = worker.http.decoder(format_name)
    if worker.warming:
        raise _refusal(worker, 503, "not_ready", "the stream is reading past data; send these again")
    receipt = receipt or DecodeReport()
    precision = precision or stated_precision(request.headers.get("content-type", ""))
    try:
        message = Message(await read_body(request, daemon, worker), now_ms(), topic, precision)
        taken = await worker.posts.take(decoder, message, receipt, only_if_stored=only_if_stored)
    except MemoryError:
        raise _refusal(worker, 413, "too_large", "there is not the memory to read so large a body") from None
    except OverloadError:
        raise _overloaded(worker) from None
    refused, errors = taken.refused + receipt.refused.total(), [taken.why] * bool(taken.refused) + receipt.errors()
    # An empty array is a way to wait until all before it is scored.
    if only_if_stored or (format_name == "json" and not taken.accepted and not refused):
        await asyncio.shield(asyncio.wrap_future(taken.applied))
    return {"accepted": taken.accepted, "refused": refused, "errors": errors[:10], "durable": taken.durable}


def reply(result: dict[str, Any]) -> Json:
    return Json(result, 400 if result["refused"] and not result["accepted"] else 200)


class _Ingest(FastQuery):
    format: str = Field("json", max_length=40)
    topic: str = Field("", max_length=1000, description="For formats that read an MQTT topic.")
    precision: Precision = None


@router.post("/api/v1/streams/{name}/ingest", openapi_extra=TEXT_BODY | _Ingest.described())
async def ingest(request: Request, name: str) -> Json:
    """Take readings. What can be read is kept even if the rest is refused; 400 means that nothing could be."""
    worker, query = await find_worker(daemon := await daemon_of(request), name), _Ingest.of(request)
    return reply(await take(request, daemon, worker, query.format, query.topic, query.precision or ""))
