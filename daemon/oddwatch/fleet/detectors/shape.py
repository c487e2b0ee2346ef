"""A pair of sensors whose scatterplot changes shape sharply."""

import msgspec
import numpy as np

from oddwatch.fleet.detectors.base import GroupDetector, GroupView, Pair
from oddwatch.model.clock import Wait
from oddwatch.model.ending import NEW_BASELINE
from oddwatch.model.finding import WEAK, Finding, RuleResult
from oddwatch.model.stored import stored
from oddwatch_collectors.times import HOUR_S, MINUTE_S
from oddwatch_scoring.arrays import Floats, Mask
from oddwatch_scoring.shape import MEASURES

MIN_NODES = 50
_LEAST_CHANGE = 0.5
_WARM_ROUNDS, _MEMORY_ROUNDS = 8, 24
_NEW_NORMAL = Wait(HOUR_S, 12)


@stored("usual_shape", "level wobble steps away")
class ShapeBaseline(msgspec.Struct):
    level: Floats
    wobble: Floats
    steps: int = 1
    away: int = 0


@stored("shape_change", "usual rebased")
class ShapeChange(GroupDetector):
    """One finding for a group, since one cause changes every plot of a sensor."""

    rule, kinds = "shape", ("shape",)

    def __init__(self) -> None:
        self.usual: dict[Pair, ShapeBaseline] = {}
        self.rebased = False
        """Whether the last change has lasted until it was taken as usual."""

    def accept(self, finding: Finding, cells: Mask) -> None:
        self.usual = {pair: usual for pair, usual in self.usual.items() if not usual.away}

    def judge(self, view: GroupView) -> RuleResult | None:
        if view.round is None:
            return None
        if (~np.isnan(view.beat.values)).any(axis=1).sum() < max(MIN_NODES, 0.7 * len(view.beat.values)):
            return RuleResult(self.rule, [], lambda _: False)
        self.usual = {pair: usual for pair, usual in self.usual.items() if pair in view.shapes}
        changes, rebased = [], False
        for pair, measures in view.shapes.items():
            now = np.array(measures)
            usual = self.usual.setdefault(pair, ShapeBaseline(now, np.zeros(len(now))))
            strength = np.abs(now - usual.level) / np.maximum(_LEAST_CHANGE, 6 * usual.wobble)
            if usual.steps > _WARM_ROUNDS and strength.max() >= (WEAK if usual.away else 1):
                usual.away += 1
                index = int(strength.argmax())
                changes.append((float(strength[index]), pair, MEASURES[index], usual.level[index], now[index]))
                if usual.away * view.round >= _NEW_NORMAL.at(view.round):
                    del self.usual[pair]
                    rebased = True
            elif pair in view.fresh_shapes:
                usual.steps, usual.away = usual.steps + 1, 0
                rate = 1 / min(usual.steps, _MEMORY_ROUNDS)
                usual.wobble = usual.wobble + rate * (np.abs(now - usual.level) - usual.wobble)
                usual.level = usual.level + rate * (now - usual.level)
        findings = []
        if changes:
            self.rebased = rebased
            most, (x, y), measure, before, after = max(changes)
            others = f", and {len(changes) - 1} other pairs changed too" if len(changes) > 2 else ""
            summary = (
                f"Across {view.title}, the plot of {y} against {x} has changed shape: "
                f"its {measure} measure went from {before:.2f} to {after:.2f}{others}."
            )
            findings.append(
                Finding(
                    rule=self.rule,
                    kind="shape",
                    subject=view.title,
                    labels={"group": view.name},
                    sensors=(x, y),
                    summary=summary,
                    severity="info",
                    strength=most,
                    period=view.round,
                    wait=Wait(10 * MINUTE_S, 3),
                )
            )
        ending = NEW_BASELINE if self.rebased else None
        return RuleResult(self.rule, findings, lambda f: f.subject == view.title, unrecovered=lambda _: ending)
