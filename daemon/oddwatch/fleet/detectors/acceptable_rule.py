"""This module holds the base class for rules that have no baseline to reset when an operator accepts a finding."""

import numpy as np

from oddwatch.fleet.detectors.base import GroupDetector
from oddwatch.model.finding import Finding
from oddwatch_scoring.arrays import Ints, Mask, regrid


class AcceptableRule(GroupDetector):
    """An `AcceptableRule` remembers the readings that an operator has accepted, so that a subclass can skip them."""

    def __init__(self) -> None:
        self.accepted = np.empty((0, 0), bool)
        """This mask of nodes by sensors marks what an operator has accepted."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.accepted = regrid(self.accepted, False, rows, columns)

    def accept(self, finding: Finding, cells: Mask) -> None:
        self.accepted |= cells

    def revoke(self, finding: Finding, cells: Mask) -> None:
        self.accepted &= ~cells
