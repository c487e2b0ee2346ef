"""Part of a group can move and leave the median alone, but not the entropy."""

import numpy as np

from oddwatch.fleet.detectors.base import GroupDetector, GroupView
from oddwatch.fleet.detectors.shift_tracker import NEW_NORMAL, ShiftTracker, covered
from oddwatch.model.ending import NEW_BASELINE
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.sensor import LOADS, with_role
from oddwatch.model.stored import stored
from oddwatch_scoring.arrays import Mask

_LEAST_BITS = 1.25
_MIN_NODES = 30


@stored("widening", "series rebased")
class EntropyShift(GroupDetector):
    rule, kinds = "widening", ("fleet_shift",)

    def __init__(self) -> None:
        self.series = ShiftTracker()
        self.rebased = False
        """Whether the last change has lasted until it was taken as usual."""

    def accept(self, finding: Finding, cells: Mask) -> None:
        self.series.accept("", finding.sensors)

    def judge(self, view: GroupView) -> RuleResult | None:
        if view.round is None:
            return None
        names = [sensor.name for sensor in view.sensors]
        counts = covered(view, view.beat.values, view.beat.period) & ~with_role(view.sensors, *LOADS)
        bits = np.where(
            counts & (len(view.entities) >= _MIN_NODES), [view.entropy.get(n, np.nan) for n in names], np.nan
        )
        least = np.full(len(names), _LEAST_BITS)
        moves = self.series.update(view, [""], bits[None], least, np.zeros(len(names), bool))
        self.rebased &= not moves
        for move in moves:
            if NEW_NORMAL.is_over(view.watched - move.shift.began, move.shift.steps):
                self.series.settle("", names[move.column], move.level)
                self.rebased = True
        findings = [
            Finding(
                rule=self.rule,
                kind="fleet_shift",
                subject=f"the spread of {view.title}",
                labels={"group": view.name},
                sensors=(names[move.column],),
                summary=f"Across {view.title}, {names[move.column]} has become {'more' if move.excess > 0 else 'less'} "
                f"varied: its entropy went from {move.shift.reference:.1f} to {move.level:.1f} bits.",
                severity="info",
                period=view.round,
            )
            for move in sorted(moves, key=lambda move: -abs(move.excess))[:1]
        ]
        ending = NEW_BASELINE if self.rebased else None
        return RuleResult(self.rule, findings, lambda f: f.labels["group"] == view.name, unrecovered=lambda _: ending)
