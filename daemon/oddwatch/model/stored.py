"""How a part declares what it saves.

The stored format is these declarations and nothing else. To rename an attribute, write `stored=attribute` and no
file changes. To add a field that may start at its initial value, add it. For any other change, raise the version
and add a step to `store/upgrades.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)

Maker = Callable[[dict[str, Any], Any], Any]
"""Makes a blank object from its stored fields and the object that owns it."""


@dataclass(frozen=True, slots=True)
class Record:
    tag: str
    version: int
    cls: type
    fields: dict[str, str]
    """From the stored name to the attribute."""
    make: Maker | None


class RemoteRecord:
    """Stands for a record that another process holds, and is loaded as that record."""

    def dumped(self) -> memoryview:
        raise NotImplementedError


RECORDS: dict[str, Record] = {}
BY_CLASS: dict[type, Record] = {}


def stored(tag: str, fields: str = "", *, version: int = 1, make: Maker | None = None) -> Callable[[_Class], _Class]:
    """Declare a class's record.

    A struct or dataclass is loaded through its constructor. Any other object is filled in place where its owner's
    constructor has made one, so that it keeps its link to the config, and otherwise comes from `make`.
    """

    def declare(cls: _Class) -> _Class:
        if tag in RECORDS:
            raise ValueError(f"two records are tagged {tag}")
        names = {field.partition("=")[0]: field.rpartition("=")[2] for field in fields.split()}
        RECORDS[tag] = BY_CLASS[cls] = Record(tag, version, cls, names, make)
        return cls

    return declare
