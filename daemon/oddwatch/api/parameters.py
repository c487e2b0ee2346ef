"""Parameters and the kind of response that many routes share."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import msgspec
from fastapi import Depends, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ValidationError
from starlette.requests import HTTPConnection

from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.times import EARLIEST, LATEST, parse_time

MAX_STEPS = 2000


class Json(Response):
    """Writes NaN as null, and is many times quicker than the default."""

    media_type = "application/json"

    def render(self, content: Any) -> bytes:
        return msgspec.json.encode(content)


async def daemon_of(connection: HTTPConnection) -> Daemon:
    daemon: Daemon = connection.app.state.daemon
    return daemon


TheDaemon = Annotated[Daemon, Depends(daemon_of)]


async def find_worker(daemon: TheDaemon, name: str) -> StreamWorker:
    if name not in daemon.workers:
        raise HTTPException(404, f"no stream is named {quote(name)}; the streams are {', '.join(daemon.workers)}")
    return daemon.workers[name]


Worker = Annotated[StreamWorker, Depends(find_worker)]
Moment = Annotated[str | None, Query(max_length=64, description="RFC 3339, or an epoch number.")]


class FastQuery(BaseModel):
    """The query of a route that is asked hundreds of times a second.

    FastAPI takes longer over three parameters than the daemon does over a thousand readings.
    """

    @classmethod
    def of(cls, request: Request) -> Self:
        try:
            return cls.model_validate(dict(request.query_params))
        except ValidationError as error:
            raise RequestValidationError([e | {"loc": ("query", *e["loc"])} for e in error.errors()]) from None

    @classmethod
    def described(cls) -> dict[str, Any]:
        """For the route's `openapi_extra`."""
        fields = cls.model_json_schema()["properties"].items()
        own = [{"name": n, "in": "query", "description": f.pop("description", ""), "schema": f} for n, f in fields]
        return {"parameters": own}


def moment(text: str | None, default: int) -> int:
    try:
        return default if text is None else parse_time(text)
    except (ValueError, OverflowError):
        raise InputError(f"{quote(text)} is not a time; use RFC 3339, such as 2019-03-21T14:00:00Z") from None


@dataclass
class TimeRange:
    start: int
    end: int
    limit: int


async def _span(
    start: Moment = None,
    end: Moment = None,
    limit: Annotated[int, Query(ge=1, le=MAX_STEPS, description="The latest so many are returned.")] = 200,
) -> TimeRange:
    return TimeRange(moment(start, EARLIEST), moment(end, LATEST), limit)


TheSpan = Annotated[TimeRange, Depends(_span)]
