"""This module describes how stored steps must be dated again after the clocks of a fleet have gone back."""

from dataclasses import dataclass

import numpy as np

NEVER = np.iinfo(np.int64).min // 2
"""This time or window number comes before all others, and leaves room for arithmetic without overflow."""


@dataclass(frozen=True, slots=True)
class Rewind:
    """A `Rewind` says that the steps from `start` on were dated too late by `by`, which is 0 if their dates stand.

    Steps that would move to before `floor` have no free place in history.
    """

    start: int
    by: int
    floor: int

    def in_milliseconds(self, width: int) -> "Rewind":
        """Convert a rewind that counts in windows, each `width` milliseconds long, to milliseconds."""
        return Rewind(self.start * width, self.by * width, max(self.floor * width, NEVER))
