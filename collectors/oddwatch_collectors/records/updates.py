"""What makes a flight's record an update: how far the flight has got, and when that became known."""

import math

import numpy as np

from oddwatch_collectors.files.cells.numbers import is_missing
from oddwatch_collectors.files.sheets.base import clean
from oddwatch_collectors.records.schema import Cells, Floats

SCHEDULED, CANCELLED, DEPARTED, DIVERTED, ARRIVED = range(5)
"""Of two updates that were seen at once, the one further along stands."""
STATUSES = ["scheduled", "cancelled", "departed", "diverted", "arrived"]
_SPELLINGS = {name: number for number, name in enumerate(STATUSES)} | {"canceled": CANCELLED, "landed": ARRIVED}


def read_status(cells: Cells) -> Floats:
    status = cells.parsed("status", lambda cell: math.nan if is_missing(cell) else _SPELLINGS.get(_word(cell), -1))
    # A file of finished flights may have a column of that name with words of its own.
    if "seen" in cells or not cells.final:
        cells.drop(status < 0, "malformed", "status", f"is not one of {', '.join(STATUSES)}")
    return np.where(status < 0, np.nan, status)


def read_seen(cells: Cells) -> Floats:
    seen = cells.time("seen")
    if "seen" in cells and np.isnan(seen).any():
        cells.drop(np.isnan(seen) & ~cells.missing("seen"), "bad_time", "seen", "is not a time")
    return seen


def _word(cell: str) -> str:
    return clean(cell).lower().removesuffix(".")
