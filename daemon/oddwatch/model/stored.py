"""This module provides `@stored`, with which a class declares the fields that it saves in a checkpoint.

The stored format is these declarations and nothing else. To rename an attribute, write `storedname=attribute`, and no
file changes. To add a field that may start at its initial value, add it. For any other change, raise the version and
add a step to `store/migrate/upgrades.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)

Maker = Callable[[dict[str, Any], Any], Any]
"""A maker returns a blank object, given the object's stored fields and the object that owns it."""


@dataclass(frozen=True, slots=True)
class Record:
    """A `Record` is one `@stored` declaration, which ties a tag in the stored format to a class."""

    tag: str
    version: int
    cls: type
    fields: dict[str, str]
    """This maps each stored name to the name of the attribute."""
    make: Maker | None


class RemoteRecord:
    """A `RemoteRecord` stands in for a record that another process holds. It is saved and loaded as that record."""

    def dumped(self) -> memoryview:
        """Return the record as the other process has encoded it."""
        raise NotImplementedError


RECORDS: dict[str, Record] = {}
BY_CLASS: dict[type, Record] = {}


def stored(tag: str, fields: str = "", *, version: int = 1, make: Maker | None = None) -> Callable[[_Class], _Class]:
    """Return a class decorator that declares the class's tag, and its stored fields, which are separated by spaces.

    A struct or dataclass is loaded through its constructor. Any other object is filled in place if its owner's
    constructor has already made it, so that it keeps its link to the config. Otherwise the object comes from `make`.
    """

    def declare(cls: _Class) -> _Class:
        if tag in RECORDS:
            raise ValueError(f"two records are tagged {tag}")
        names = {field.partition("=")[0]: field.rpartition("=")[2] for field in fields.split()}
        RECORDS[tag] = BY_CLASS[cls] = Record(tag, version, cls, names, make)
        return cls

    return declare
