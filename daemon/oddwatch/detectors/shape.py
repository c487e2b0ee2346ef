"""A pair of sensors whose scatterplot changes shape sharply."""

import msgspec
import numpy as np

from oddwatch.detectors.view import WEAK, GroupDetector, GroupView
from oddwatch.engine.shapes import Pair
from oddwatch.terms.finding import Finding, Verdict
from oddwatch_scoring.arrays import Floats
from oddwatch_scoring.shape import MEASURES

MIN_NODES = 50
_LEAST_CHANGE = 0.5
_WARM_STEPS, _MEMORY_STEPS, _SETTLE_STEPS = 8, 24, 12


class Usual(msgspec.Struct):
    level: Floats
    wobble: Floats
    steps: int = 1
    away: int = 0


class ShapeChange(GroupDetector):
    """One finding for a group, since one cause changes every plot of a sensor."""

    kind = "shape"

    def __init__(self) -> None:
        self.usual: dict[Pair, Usual] = {}

    def accept(self, finding: Finding) -> None:
        self.usual = {pair: usual for pair, usual in self.usual.items() if not usual.away}

    def judge(self, view: GroupView) -> Verdict:
        if (~np.isnan(view.values)).any(axis=1).sum() < max(MIN_NODES, 0.7 * len(view.values)):
            return Verdict(self.kind, [], lambda _: False)
        self.usual = {pair: usual for pair, usual in self.usual.items() if pair in view.shapes}
        changes = []
        for pair, measures in view.shapes.items():
            now = np.array(measures)
            usual = self.usual.setdefault(pair, Usual(now, np.zeros(len(now))))
            strength = np.abs(now - usual.level) / np.maximum(_LEAST_CHANGE, 6 * usual.wobble)
            if usual.steps > _WARM_STEPS and strength.max() >= (WEAK if usual.away else 1):
                usual.away += 1
                index = int(strength.argmax())
                changes.append((float(strength[index]), pair, MEASURES[index], usual.level[index], now[index]))
                if usual.away >= _SETTLE_STEPS:
                    del self.usual[pair]
            elif pair in view.fresh_shapes:
                usual.steps, usual.away = usual.steps + 1, 0
                rate = 1 / min(usual.steps, _MEMORY_STEPS)
                usual.wobble = usual.wobble + rate * (np.abs(now - usual.level) - usual.wobble)
                usual.level = usual.level + rate * (now - usual.level)
        findings = []
        if changes:
            most, (x, y), measure, before, after = max(changes)
            others = f", and {len(changes) - 1} other pairs changed too" if len(changes) > 2 else ""
            summary = (
                f"Across {view.title}, the plot of {y} against {x} has changed shape: "
                f"its {measure} measure went from {before:.2f} to {after:.2f}{others}."
            )
            findings.append(
                Finding(
                    kind=self.kind,
                    subject=view.title,
                    labels={"group": view.name},
                    sensors=(x, y),
                    summary=summary,
                    severity="info",
                    strength=most,
                    patience=3,
                )
            )
        return Verdict(self.kind, findings, lambda finding: finding.subject == view.title)
