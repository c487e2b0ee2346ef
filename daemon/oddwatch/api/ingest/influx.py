"""These routes imitate enough of InfluxDB 1 and 2 for their clients, such as Telegraf, to write readings to a fleet."""

import re
from typing import Annotated
from urllib.parse import parse_qs

from fastapi import Request, Response
from pydantic import Field

from oddwatch.api.ingest.submit import (
    NOT_STORED_MESSAGE,
    RETRY_LATER,
    TEXT_BODY,
    Precision,
    is_unstored,
    submit_request,
)
from oddwatch.api.parameters import DaemonDep, FastQuery, daemon_of, find_worker, fleet_names
from oddwatch.api.replies import Bodies, Json, make_router
from oddwatch.api.schemas.ingest import InfluxErrorJson, InfluxResultJson, InfluxResultsJson, InfluxVersionJson
from oddwatch.api.schemas.service import ErrorJson

router = make_router("ingest")

_INFLUX_VERSION = "1.8.0-oddwatch"
"""InfluxDB 1.8 is the first version with both write routes. Clients choose their behaviour by this number."""
_INFLUX_HEADERS = {"x-influxdb-version": _INFLUX_VERSION, "x-influxdb-build": "OSS"}
_STATEMENT = re.compile(r"""(?:"(?:[^"\\]|\\.)*+"?|[^;"])++""")
"""This pattern matches one InfluxQL statement, which ends at a semicolon outside double quotes."""
_CREATE_STATEMENT = re.compile(r"\s*CREATE\s+(DATABASE|RETENTION\s+POLICY)\b\s*\S", re.IGNORECASE)

_DatabaseName = Annotated[
    str, Field(max_length=200, description="Name the stream. If there is only one fleet stream, any name will do.")
]
_AnyError = InfluxErrorJson | ErrorJson


class _WriteQuery(FastQuery):
    db: _DatabaseName = ""
    bucket: _DatabaseName = ""
    precision: Precision = None


def _influx_error(status: int, code: str, text: str, headers: dict[str, str] | None = None) -> Json[InfluxErrorJson]:
    return Json({"code": code, "message": text, "error": text}, status, _INFLUX_HEADERS | (headers or {}))


@router.post("/write", status_code=204, openapi_extra=TEXT_BODY | _WriteQuery.openapi_parameters())
@router.post("/api/v2/write", status_code=204, openapi_extra=TEXT_BODY | _WriteQuery.openapi_parameters())
async def influx_write(request: Request) -> Annotated[Response, Bodies(error=_AnyError)]:
    """Receive readings in InfluxDB's line protocol.

    As with InfluxDB, the status 400 means that some lines were refused, and the other lines are kept.
    """
    daemon = await daemon_of(request)
    query = _WriteQuery.from_request(request)
    name = (query.db or query.bucket).partition("/")[0]
    fleets = fleet_names(daemon)
    if len(fleets) == 1 and name not in daemon.workers:
        name = fleets[0]
    worker = await find_worker(daemon, name)
    report = await submit_request(request, daemon, worker, "influx", precision=query.precision or "")
    if is_unstored(report):
        return _influx_error(503, "unavailable", NOT_STORED_MESSAGE, RETRY_LATER)
    if report["refused"]:
        text = f"partial write: unable to parse {report['refused']} of the lines: {report['errors'][0]}"
        return _influx_error(400, "invalid", text)
    return Response(status_code=204, headers=_INFLUX_HEADERS)


@router.head("/ping", include_in_schema=False)
@router.get("/ping", status_code=204)
async def ping(verbose: str = "") -> Annotated[Response, Bodies(success=InfluxVersionJson)]:
    """Answer the ping that some of InfluxDB's clients send before they write.

    The reply is empty unless `verbose` is set.
    """
    if verbose in ("", "0", "false"):
        return Response(status_code=204, headers=_INFLUX_HEADERS)
    return Json[InfluxVersionJson]({"version": _INFLUX_VERSION}, headers=_INFLUX_HEADERS)


@router.get("/query")
@router.post("/query")
async def influx_query(
    request: Request, daemon: DaemonDep, q: str = ""
) -> Annotated[Response, Bodies(success=InfluxResultsJson, error=_AnyError)]:
    """Answer the InfluxQL statements that InfluxDB's clients send before they write.

    `CREATE DATABASE` and `CREATE RETENTION POLICY` succeed and change nothing, and `SHOW DATABASES` lists the fleet
    streams. `q` may also come as a form. This route needs the ingest token.
    """
    if request.method == "POST":
        q = parse_qs((await request.body()).decode(errors="replace")).get("q", [q])[0]
    results: list[InfluxResultJson] = []
    for statement in filter(str.strip, _STATEMENT.findall(q)):
        results.append({"statement_id": len(results)})
        if statement.upper().split() == ["SHOW", "DATABASES"]:
            names = [[name] for name in fleet_names(daemon)]
            results[-1]["series"] = [{"name": "databases", "columns": ["name"], "values": names}]
        elif not _CREATE_STATEMENT.match(statement):
            # The reply does not repeat the statement, which may hold a password.
            text = "only CREATE DATABASE, CREATE RETENTION POLICY and SHOW DATABASES are answered; see /docs"
            return _influx_error(400, "invalid", text)
    if not results:
        return _influx_error(400, "invalid", 'missing required parameter "q"')
    return Json[InfluxResultsJson]({"results": results}, headers=_INFLUX_HEADERS)
