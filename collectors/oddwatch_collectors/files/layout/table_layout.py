"""This module defines `TableLayout`, the result of layout inference, which says what each column of a table holds."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from oddwatch_collectors.batch import is_name
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.layout.sensor_names import SensorNamer
from oddwatch_collectors.units import Unit

ONE_SERVER = "server"
"""This is the node's name in one server's own log, which names no node."""


class ValueColumn(NamedTuple):
    """A `ValueColumn` is a column of readings.

    Where `entity` or `sensor` is None, other columns of each row give it.
    """

    column: int
    entity: str | None = None
    sensor: str | None = None
    unit: Unit | None = None


@dataclass(frozen=True)
class TableLayout:
    """A `TableLayout` says how a table's rows become readings. Columns are given by their index in the header."""

    value_columns: list[ValueColumn]
    description: str
    """This phrase tells the user how the table was understood."""
    node_column: int | None = None
    name_node: Callable[[str], str] = str
    """This function turns a cell of the node column into the node's name."""
    key: list[int] = field(default_factory=list)
    """These columns tell apart a node's rows of one time. `namer` makes the start of a sensor's name from them."""
    namer: SensorNamer | None = None
    unit_column: int | None = None
    label_columns: dict[str, int] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)
    """These are the headings of the columns that are left out."""
    anonymous: bool = False
    """This says whether the table is one server's own log, which does not name that server."""


def check_names(columns: list[ValueColumn]) -> list[ValueColumn]:
    """Return the columns, or raise `InputError` if two have the same node and sensor, or a name is not valid."""
    for pair, count in Counter((column.entity, column.sensor) for column in columns).items():
        names = [name for name in pair if name is not None]
        if count > 1:
            raise InputError(f"the header has the column {quote(' '.join(names))} {count} times")
        if not all(map(is_name, names)):
            raise InputError(f"the heading {quote(' '.join(names))} must be 1 to 200 printable characters")
    return columns
