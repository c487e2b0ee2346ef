"""This module defines the options with which a user settles what a file itself leaves ambiguous."""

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
"""A zone is the name of a time zone in the IANA database, such as `America/Chicago`."""


class FileOptions(Settings):
    """`FileOptions` holds the keys of a `file` collector that say how to read its files.

    The commands that read files have a flag for each key, such as `--date-order`.
    """

    encoding: str | None = None
    """This names the text encoding of the files, such as `shift_jis`.

    By default UTF-8, UTF-16 and Windows-1252 are recognised, so only another code page needs it.
    """
    decimal: Literal["point", "comma"] | None = None
    """This says whether the decimal mark is a `point` or a `comma`, which settles a number such as 1,234. By default
    the file's other numbers and its delimiter decide, and the reading stops if they cannot.
    """
    date_order: Literal["dmy", "mdy"] | None = None
    """This says whether the day (`dmy`) or the month (`mdy`) comes first in a date such as 03/04/2019. By default the
    file's other dates decide, and the reading stops if they cannot.
    """
    timezone: Zone = "UTC"
    """This names the time zone, such as `America/Chicago`, of times that have no offset or only an abbreviation such as
    CST.
    """
    time_column: str | None = None
    """This names the column that holds the time in a fleet's files, in any letter case.

    By default the column is found from the headings and the cells.
    """
    entity_column: str | None = None
    """This names the column that holds the node's name in a fleet's files, in any letter case.

    By default the column is found from the headings and the cells.
    """
    max_unpacked: Annotated[ByteSize, Field(gt=0)] | None = None
    """This is the size to which one archive may unpack, such as `"50GB"`.

    It replaces both default limits: 16 GB, and, past 100 MB, 100 times the archive's own size.
    """

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {quote(name)}; try utf-8, cp1252 or shift_jis") from None
        return name
