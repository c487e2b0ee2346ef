"""This module writes the OpenAPI document, by adding each route's declared replies to what FastAPI knows of the route.

The document is built when it is first asked for, so the schemas cost nothing at start-up. /docs shows the document, and
`python -m oddwatch.api.openapi` prints it for the generator of the dashboard's types.
"""

import ast
import inspect
import json
import sys
from functools import cache
from itertools import pairwise
from typing import Any

from fastapi.openapi.utils import get_openapi
from fastapi.routing import APIRoute
from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core.core_schema import TypedDictSchema
from typing_extensions import is_typeddict

from oddwatch import __version__
from oddwatch.api.replies import declared_bodies
from oddwatch.api.routers import ROUTERS
from oddwatch.api.schemas.frames import BinaryFrameHeadJson
from oddwatch.api.schemas.websocket import TextMessage
from oddwatch.api.streams import live

_DESCRIPTION = f"""\
Times are RFC 3339 in UTC unless a field says otherwise. If the daemon has tokens, send `Authorization: Bearer TOKEN`.

The websocket `{live.PATH}` sends the schemas SnapshotMessage, Frame, AlertMessage and StatusMessage as text. With
`?format=binary` it sends each frame as BinaryFrameHead describes.
"""


@cache
def openapi_document() -> dict[str, Any]:
    """Return the OpenAPI document. OpenAPI has no place for a websocket, so that is under the key `x-websockets`."""
    routes = [
        route
        for router in ROUTERS
        for route in router.routes
        if isinstance(route, APIRoute) and route.include_in_schema
    ]
    document = get_openapi(
        title="Oddwatch", version=__version__, description=_DESCRIPTION, routes=routes, servers=[{"url": "."}]
    )
    bodies = [declared_bodies(route.endpoint) for route in routes]
    types = [body for declared in bodies for body in (declared.success, declared.error) if body is not None]
    schemas, definitions = _json_schemas([*types, TextMessage, BinaryFrameHeadJson])

    for route, declared in zip(routes, bodies, strict=True):
        for method in route.methods or ():
            operation = document["paths"][route.path_format][method.lower()]
            operation |= _summary_and_description(route.description)
            responses = operation["responses"]
            # The daemon reports a parameter that is not valid like any other error, and not in FastAPI's form.
            responses.pop("422", None)
            if declared.success is not None:
                status = "201" if route.status_code == 201 else "200"
                _set_json_body(responses, status, "The request succeeded.", schemas[declared.success])
            _set_json_body(responses, "default", "The request was refused or has failed.", schemas[declared.error])

    messages = {"text": schemas[TextMessage], "binary_head": schemas[BinaryFrameHeadJson]}
    document["x-websockets"] = {live.PATH: _summary_and_description(inspect.getdoc(live.live) or "") | messages}
    request_schemas = document["components"]["schemas"]
    del request_schemas["HTTPValidationError"], request_schemas["ValidationError"]
    document["components"]["schemas"] = dict(sorted((definitions | request_schemas).items()))
    return document


def _summary_and_description(docstring: str) -> dict[str, str]:
    """Return a docstring's first paragraph as the summary, and its other paragraphs as the description."""
    summary, _, description = docstring.partition("\n\n")
    return {"summary": " ".join(summary.split()), "description": description}


def _set_json_body(responses: dict[str, Any], status: str, description: str, schema: JsonSchemaValue) -> None:
    response = responses.setdefault(status, {})
    response["description"] = description
    response.setdefault("content", {})["application/json"] = {"schema": schema}


def _json_schemas(types: list[Any]) -> tuple[dict[object, JsonSchemaValue], dict[str, JsonSchemaValue]]:
    """Return the JSON Schema of each type, and the named schemas that those refer to."""
    schemas, shared = TypeAdapter.json_schemas(
        [(declared, "validation", TypeAdapter(declared)) for declared in dict.fromkeys(types)],
        ref_template="#/components/schemas/{model}",
        schema_generator=_SchemaGenerator,
    )
    return {declared: schema for (declared, _), schema in schemas.items()}, shared["$defs"]


class _SchemaGenerator(GenerateJsonSchema):
    """This generator drops the suffix `Json` from names, and describes each field by its attribute docstring."""

    def normalize_name(self, name: str) -> str:
        return super().normalize_name(name).removesuffix("Json")

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def typed_dict_schema(self, schema: TypedDictSchema) -> JsonSchemaValue:
        result = super().typed_dict_schema(schema)
        result["title"] = result["title"].removesuffix("Json")
        for field, description in _field_descriptions(schema["cls"]).items():
            result["properties"][field]["description"] = description
        return result


def _field_descriptions(schema: Any) -> dict[str, str]:
    """Return the attribute docstrings of a TypedDict, with the inherited ones, which pydantic would leave out."""
    descriptions: dict[str, str] = {}
    for base in filter(is_typeddict, schema.__orig_bases__):
        descriptions |= _field_descriptions(base)
    for statement, following in pairwise(_class_bodies(schema.__module__)[schema.__name__]):
        match statement, following:
            case ast.AnnAssign(target=ast.Name(id=field)), ast.Expr(value=ast.Constant(value=str(docstring))):
                descriptions[field] = docstring
    return descriptions


@cache
def _class_bodies(module_name: str) -> dict[str, list[ast.stmt]]:
    """Return the statements of each class in a module, by the name of the class."""
    module = ast.parse(inspect.getsource(sys.modules[module_name]))
    return {node.name: node.body for node in module.body if isinstance(node, ast.ClassDef)}


if __name__ == "__main__":
    json.dump(openapi_document(), sys.stdout, indent=2)
