"""This module lets a route declare its reply in its return annotation, at no cost while requests are served.

A route returns `Json[Schema]`. mypy checks the content against the schema, and `openapi.py` publishes the schema.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar, get_args, get_origin, get_type_hints

import msgspec
from fastapi import APIRouter, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel

from oddwatch.api.schemas.service import ErrorJson

Content = TypeVar("Content", covariant=True)


class Json(Response, Generic[Content]):
    """`Json` encodes a reply with msgspec, which writes NaN as null and is many times quicker than FastAPI.

    The content may hold pydantic models.
    """

    media_type = "application/json"

    def __init__(self, content: Content, status_code: int = 200, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(msgspec.json.encode(content, enc_hook=BaseModel.model_dump), status_code, headers)


def untyped_json(content: object) -> Json[Any]:
    """Return a reply whose content mypy cannot check, because a lower layer built it as plain dicts or as JSON text.

    tests/daemon/test_api_schemas.py holds such replies to their declared schemas.
    """
    return Json(content)


@dataclass(frozen=True)
class Bodies:
    """`Bodies` names the schemas of a route's JSON replies.

    A route that does not always answer in JSON, or has errors of its own, returns `Annotated[Response, Bodies(...)]`.
    """

    success: object = None
    """This schema is None if a successful reply is not JSON."""
    error: object = ErrorJson


def declared_bodies(endpoint: Callable[..., object]) -> Bodies:
    """Return the schemas that the return annotation of a route's function declares."""
    annotation = get_type_hints(endpoint, include_extras=True)["return"]
    if get_origin(annotation) is Json:
        return Bodies(success=get_args(annotation)[0])
    if get_origin(annotation) is Annotated:
        bodies: Bodies = get_args(annotation)[1]
        return bodies
    return Bodies()


class _UnvalidatedRoute(APIRoute):
    """This route keeps FastAPI from making a pydantic model of the return annotation."""

    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        options["response_model"] = None
        super().__init__(path, endpoint, **options)


def make_router(tag: str, prefix: str = "") -> APIRouter:
    """Return a router for routes that declare their replies. `tag` is the heading under which /docs lists them."""
    return APIRouter(prefix=prefix, tags=[tag], route_class=_UnvalidatedRoute)
