"""The form of a rule that has no baseline to reset, and so remembers what an operator has accepted."""

import numpy as np

from oddwatch.fleet.detectors.base import GroupDetector
from oddwatch.model.finding import Finding
from oddwatch_scoring.arrays import Ints, Mask, regrid


class AcceptableRule(GroupDetector):
    def __init__(self) -> None:
        self.excused = np.empty((0, 0), bool)

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.excused = regrid(self.excused, False, rows, columns)

    def accept(self, finding: Finding, cells: Mask) -> None:
        self.excused |= cells

    def revoke(self, finding: Finding, cells: Mask) -> None:
        self.excused &= ~cells
