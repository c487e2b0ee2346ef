"""This module reads the two columns that make a flight's record an update: its status, and when it was seen."""

import math

import numpy as np

from oddwatch_collectors.files.cells.numbers import is_missing
from oddwatch_collectors.files.cells.whitespace import clean
from oddwatch_collectors.records.cells import Cells, Floats

SCHEDULED, CANCELLED, DEPARTED, DIVERTED, ARRIVED = range(5)
"""The statuses are in order of progress. Of two updates that were seen at once, the higher status wins."""
STATUSES = ["scheduled", "cancelled", "departed", "diverted", "arrived"]
_SPELLINGS = {name: number for number, name in enumerate(STATUSES)} | {"canceled": CANCELLED, "landed": ARRIVED}


def read_status(cells: Cells) -> Floats:
    """Return each row's status number, or NaN for none. In a feed, a row with an unknown status is dropped."""
    status = cells.parsed("status", lambda cell: math.nan if is_missing(cell) else _SPELLINGS.get(_word(cell), -1))
    # A file of finished flights may have a column of that name with words of its own.
    if "seen" in cells or not cells.from_file:
        cells.drop(status < 0, "malformed", "status", f"is not one of {', '.join(STATUSES)}")
    return np.where(status < 0, np.nan, status)


def read_seen(cells: Cells) -> Floats:
    """Return when each update was seen, in milliseconds since the epoch, or NaN. A row with a bad time is dropped."""
    seen = cells.time("seen")
    if "seen" in cells and np.isnan(seen).any():
        cells.drop(np.isnan(seen) & ~cells.missing("seen"), "bad_time", "seen", "is not a time")
    return seen


def _word(cell: str) -> str:
    return clean(cell).lower().removesuffix(".")
