"""This module names the union of the two kinds of stream, and tells which kind a `[[stream]]` table is."""

from typing import Annotated, Any

from pydantic import Discriminator, Tag

from oddwatch.config.fleet import FleetStream
from oddwatch.config.records import RecordStream

AnyStream = FleetStream | RecordStream


def _kind(stream: Any) -> Any:
    """Return the `kind` of a table or of parsed settings. A table with only a `preset` is a records stream."""
    if not isinstance(stream, dict):
        return getattr(stream, "kind", "fleet")
    return stream.get("kind", "records" if "preset" in stream else "fleet")


TaggedStream = Annotated[
    Annotated[FleetStream, Tag("fleet")] | Annotated[RecordStream, Tag("records")], Discriminator(_kind)
]
"""This is `AnyStream` for a pydantic field: a table is validated only as its own kind, so errors are of that kind."""
