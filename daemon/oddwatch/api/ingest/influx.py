"""The routes that InfluxDB's clients and Prometheus's remote write expect."""

import re
from typing import Annotated, Any
from urllib.parse import parse_qs

from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import Field

from oddwatch.api.ingest.native import TEXT_BODY, Precision, take
from oddwatch.api.parameters import FastQuery, Json, TheDaemon, daemon_of, find_worker
from oddwatch.runtime.daemon import Daemon
from oddwatch_collectors.decode_limits import DecodeReport

router = APIRouter(tags=["ingest"])

Database = Annotated[
    str, Field(max_length=200, description="The stream. With only one fleet stream, any name will do.")
]

_INFLUX_VERSION = "1.8.0-oddwatch"
"""The first with both write routes. Clients choose their ways by the number."""
_INFLUX = {"x-influxdb-version": _INFLUX_VERSION, "x-influxdb-build": "OSS"}
_STATEMENT = re.compile(r"""(?:"(?:[^"\\]|\\.)*+"?|[^;"])++""")
_PROTOCOLS = ("prometheus.WriteRequest", "io.prometheus.write.v2.Request")
NOT_STORED = "the readings are scored but cannot be stored; is the disk full? Send these again"
RETRY = {"retry-after": "5"}


def fleet_names(daemon: Daemon) -> list[str]:
    return [name for name, worker in daemon.workers.items() if worker.stream.kind == "fleet"]


def unstored(result: dict[str, Any]) -> bool:
    """These senders forget what gets 2xx or 4xx, so this goes before any refusal."""
    return bool(result["accepted"]) and not result["durable"]


def _influx_error(status: int, code: str, text: str, headers: dict[str, str] | None = None) -> Json:
    """Version 1's clients read `error`, and version 2's `code` and `message`."""
    return Json({"code": code, "message": text, "error": text}, status, _INFLUX | (headers or {}))


class _Write(FastQuery):
    db: Database = ""
    bucket: Database = ""
    precision: Precision = None


@router.post("/write", status_code=204, openapi_extra=TEXT_BODY | _Write.described())
@router.post("/api/v2/write", status_code=204, openapi_extra=TEXT_BODY | _Write.described())
async def influx_write(request: Request) -> Response:
    """Line protocol. As with InfluxDB, 400 means that some lines were refused; the others are kept."""
    daemon, query = await daemon_of(request), _Write.of(request)
    fleets, name = fleet_names(daemon), (query.db or query.bucket).partition("/")[0]
    worker = await find_worker(daemon, fleets[0] if len(fleets) == 1 and name not in daemon.workers else name)
    result = await take(request, daemon, worker, "influx", precision=query.precision or "")
    if unstored(result):
        return _influx_error(503, "unavailable", NOT_STORED, RETRY)
    if result["refused"]:
        text = f"partial write: unable to parse {result['refused']} of the lines: {result['errors'][0]}"
        return _influx_error(400, "invalid", text)
    return Response(status_code=204, headers=_INFLUX)


@router.head("/ping", include_in_schema=False)
@router.get("/ping", status_code=204)
async def ping(verbose: str = "") -> Response:
    """For InfluxDB's clients, some of which ask before they write."""
    if verbose in ("", "0", "false"):
        return Response(status_code=204, headers=_INFLUX)
    return Json({"version": _INFLUX_VERSION}, headers=_INFLUX)


@router.get("/query")
@router.post("/query")
async def influx_query(request: Request, daemon: TheDaemon, q: str = "") -> Json:
    """What InfluxDB's clients ask before they write. `CREATE DATABASE` and `CREATE RETENTION POLICY` succeed and
    change nothing, and `SHOW DATABASES` lists the fleet streams. `q` may also come as a form.
    """
    if request.method == "POST":
        q = parse_qs((await request.body()).decode(errors="replace")).get("q", [q])[0]
    results: list[dict[str, Any]] = []
    for statement in filter(str.strip, _STATEMENT.findall(q)):
        results.append({"statement_id": len(results)})
        if statement.upper().split() == ["SHOW", "DATABASES"]:
            names = [[name] for name in fleet_names(daemon)]
            results[-1]["series"] = [{"name": "databases", "columns": ["name"], "values": names}]
        elif not re.match(r"\s*CREATE\s+(DATABASE|RETENTION\s+POLICY)\b\s*\S", statement, re.IGNORECASE):
            # The statement is not repeated, since it may hold a password.
            text = "only CREATE DATABASE, CREATE RETENTION POLICY and SHOW DATABASES are answered; see /docs"
            return _influx_error(400, "invalid", text)
    if not results:
        return _influx_error(400, "invalid", 'missing required parameter "q"')
    return Json({"results": results}, headers=_INFLUX)


def _written(samples: int) -> dict[str, str]:
    counts = {"samples": samples, "histograms": 0, "exemplars": 0}
    return {f"x-prometheus-remote-write-{what}-written": str(count) for what, count in counts.items()}


@router.post("/api/v1/streams/{name}/write", status_code=204, openapi_extra=TEXT_BODY)
async def remote_write(request: Request, name: str) -> Response:
    """Prometheus remote write 1.0 and 2.0. 400 means that some samples were refused; the others are kept."""
    worker = await find_worker(daemon := await daemon_of(request), name)
    media, *parameters = request.headers.get("content-type", "application/x-protobuf").replace(" ", "").split(";")
    protocol = next((p[6:].strip('"') for p in parameters if p.lower().startswith("proto=")), _PROTOCOLS[0])
    if media.lower() != "application/x-protobuf" or protocol not in _PROTOCOLS:
        raise HTTPException(415, f"expected application/x-protobuf, with {' or '.join(_PROTOCOLS)}")
    receipt = DecodeReport()
    try:
        result = await take(request, daemon, worker, "remote_write", receipt=receipt)
    except HTTPException as error:
        raise HTTPException(error.status_code, error.detail, {**(error.headers or {}), **_written(0)}) from None
    if unstored(result):
        raise HTTPException(503, NOT_STORED, RETRY | _written(0))
    # Samples that the rules leave out count as written: Prometheus takes a request with none written for a failure.
    not_admitted = result["refused"] - receipt.refused.total()
    written = _written(receipt.taken - not_admitted)
    if result["refused"]:
        raise HTTPException(400, f"{result['refused']:,} samples were refused: {result['errors'][0]}", written)
    return Response(status_code=204, headers=written)
