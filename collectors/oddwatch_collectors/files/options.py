"""What a user can say about a file where the file itself is ambiguous."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, ByteSize, Field, field_validator

from oddwatch_collectors.errors import quote
from oddwatch_collectors.settings import Settings


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"unknown time zone {quote(name)}; use a name like America/Chicago") from None
    return name


Zone = Annotated[str, AfterValidator(_known_zone)]


class FileOptions(Settings):
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    timezone: Zone = "UTC"
    """Of times that state no offset."""
    time_column: str | None = None
    entity_column: str | None = None
    max_unpacked: Annotated[ByteSize, Field(gt=0)] | None = None
    """Of one archive. If it is given, the archive may have been packed at any ratio."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {quote(name)}; try utf-8, cp1252 or shift_jis") from None
        return name
