"""This module turns pydantic's validation errors into one plain line for each wrong key of a config."""

import difflib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

_PLAIN_WORDS = {
    "missing": "is required",
    "list_type": "must be a list; a repeated table is written [[like.this]]",
    "model_type": "must be a table",
    "model_attributes_type": "must be a table",
    "string_pattern_mismatch": "must be up to 64 letters, digits, dots, dashes or underscores",
}
_MIN_SIMILARITY = 0.7
"""A known key is suggested for an unknown one if difflib rates them at least this alike. The value is a judgement."""


def explain(model: type[BaseModel], error: ValidationError, document: Any) -> list[str]:
    """Return a line for each mistake in `document`, with its key. No line quotes a value, which might be a secret."""
    messages: dict[str, str] = {}
    for detail in error.errors():
        key = _key(detail, document)
        message = _message(model, detail)
        # A value that fits no member of a union is reported once for each member.
        messages[key] = f"{messages[key]}, or {message}" if key in messages else message
    keyed = [f"{key}: {text}" if key else text for key, text in messages.items()]
    return [line for text in keyed for line in text.splitlines()]


def _key(detail: ErrorDetails, document: Any) -> str:
    """Return the key of an error as a user writes it, such as `stream[0].step`, without pydantic's tags of unions."""
    key = ""
    location = detail["loc"]
    for index, part in enumerate(location):
        is_last = index == len(location) - 1
        if isinstance(part, int) and isinstance(document, list):
            key += f"[{part}]"
            document = document[part]
        elif isinstance(document, dict):
            is_type_tag = part == document.get("type") and not is_last
            is_kind_tag = index == 2 and location[0] == "stream"
            if is_type_tag or is_kind_tag:
                continue
            if part in document or (is_last and detail["type"] == "missing"):
                key += f".{part}"
                document = document.get(part)
    if detail["type"].startswith("union_tag"):
        key += ".kind" if len(location) == 2 and location[0] == "stream" else ".type"
    return key.lstrip(".")


def _message(root: type[BaseModel], detail: ErrorDetails) -> str:
    if detail["type"] == "extra_forbidden":
        known = {name for model in models(root) for name in model.model_fields} - {detail["loc"][-1]}
        close = difflib.get_close_matches(str(detail["loc"][-1]).lower(), known, n=1, cutoff=_MIN_SIMILARITY)
        return f"unknown key; did you mean {close[0]}?" if close else "unknown key"
    if detail["type"] == "union_tag_invalid":
        return f"must be one of {detail['ctx']['expected_tags']}"
    if detail["type"] == "union_tag_not_found":
        return "is required"
    if detail["type"] in _PLAIN_WORDS:
        return _PLAIN_WORDS[detail["type"]]
    return detail["msg"].removeprefix("Value error, ").replace("Input should", "must")


def models(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield every pydantic model that a type holds, at any depth."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
        for field in annotation.model_fields.values():
            yield from models(field.annotation)
    for argument in get_args(annotation):
        yield from models(argument)
