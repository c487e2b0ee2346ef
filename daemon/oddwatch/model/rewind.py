"""A rewind describes how stored steps must be dated again after the clocks of a fleet have gone back."""

from dataclasses import dataclass

import numpy as np

NEVER = np.iinfo(np.int64).min // 2


@dataclass(frozen=True, slots=True)
class Rewind:
    """Steps from `start` on were dated too late by `by`, which is 0 where they are thought right.

    Those that would fall before `floor` have no free place.
    """

    start: int
    by: int
    floor: int

    def in_milliseconds(self, width: int) -> "Rewind":
        return Rewind(self.start * width, self.by * width, max(self.floor * width, NEVER))
