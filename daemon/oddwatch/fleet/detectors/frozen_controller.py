"""This module holds the rule `frozen_controller`, which finds a node whose management controller repeats every one of
its last readings.
"""

import numpy as np

from oddwatch.fleet.detectors.base import GroupDetector, GroupView
from oddwatch.model.clock import JITTER_FRACTION, Wait
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.phrases import listed
from oddwatch.model.sensor import INERT, with_role
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, MINUTE_S, format_duration
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid
from oddwatch_scoring.robust import column_quantile


@stored("frozen_controller", "reports repeats")
class FrozenController(GroupDetector):
    """`FrozenController` asks how likely a healthy node is to repeat all its readings for so long.

    Live readings flicker, by an amount that differs by hardware and by node, so each node's own rate of repeats is the
    measure. The rule looks only in slow updates, since readings that are seconds apart repeat by nature.
    """

    rule = "frozen_controller"
    kinds = ("sensor_fault",)
    description = "Every reading of a node has repeated for an hour or more."
    advice = "Reset the management controller. Until then, nothing is known of this node's health."

    # These values are tuned.
    MIN_STILL = Wait(seconds=60 * MINUTE_S, samples=8)
    MIN_SENSORS = 4
    """A reading of power counts twice, since a live meter flickers even while its node is idle."""
    MAX_CHANCE = 1e-9
    """A node is frozen if, at its earlier rate of repeats, the chance of so many repeats in a row is below this."""
    RATE_MEMORY = Wait(seconds=DAY_S, samples=200)
    OWN_RATE_MIN_REPORTS = 16
    """A node's own rate of repeats counts after so many reports. The group's median rate is always the least."""
    LIVE_SENSOR_PERIODS = 3
    """A sensor counts if it has reported within so many of its polling periods, or within `MIN_STILL`."""
    MAX_FROZEN_FRACTION = 0.5
    MAX_FROZEN_NODES = 4
    """If more than this fraction of the group, and more than so many nodes, seem frozen, none is reported."""

    def __init__(self) -> None:
        self.reports, self.repeats = np.empty(0), np.empty(0)
        """These are fading counts of each node's reports, and of the reports that repeated the last in every sensor."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.reports, self.repeats = regrid(self.reports, 0, rows), regrid(self.repeats, 0, rows)

    def judge(self, view: GroupView) -> RuleResult | None:
        if view.slow_seconds is None:
            return None
        inputs = view.model_input
        max_age = np.fmax(self.MIN_STILL.seconds, self.LIVE_SENSOR_PERIODS * inputs.period)
        counted = (inputs.age <= max_age) & ~with_role(view.sensors, *INERT)
        still = np.where(counted, inputs.still, np.inf).min(axis=1)
        reported = np.fmin.reduce(inputs.age, axis=1) < max(view.slow_seconds, 1)
        judged = reported & (counted @ (1 + with_role(view.sensors, "power")) >= self.MIN_SENSORS)
        period = np.fmax(np.fmin.reduce(inputs.period, axis=1), max(view.slow_seconds, 1))
        long_still = judged & (still >= self.MIN_STILL.at(period))
        findings = []
        if long_still.any():
            frozen = self._frozen_rows(long_still, still / period)
            findings = [self._finding(view, row, counted[row], still[row]) for row in frozen]

        # Only a short run of repeats is learned, or a frozen node would soon have repeats as its baseline.
        keep = np.exp(-view.slow_seconds / self.RATE_MEMORY.at(view.slow_seconds))
        learned = judged & (still < self.MIN_STILL.at(period) / 2)
        self.reports = keep * self.reports + learned
        self.repeats = keep * self.repeats + (learned & (filled(still) >= JITTER_FRACTION * period))
        moves = judged & ~long_still
        return RuleResult(self.rule, findings, lambda f: f.subject in view.entities and moves[view.entities[f.subject]])

    def _frozen_rows(self, long_still: Mask, repeats_in_a_row: Floats) -> list[int]:
        """Return the rows, among the nodes that have long been still, whose repeats are too many to be chance."""
        # This is Laplace's rule of succession.
        rate = (self.repeats + 1) / (self.reports + 2)
        rate = np.maximum(np.where(self.reports > self.OWN_RATE_MIN_REPORTS, rate, 0), column_quantile(rate[:, None]))
        frozen = long_still & (repeats_in_a_row * np.log(rate) < np.log(self.MAX_CHANCE))
        if frozen.sum() > max(self.MAX_FROZEN_FRACTION * len(frozen), self.MAX_FROZEN_NODES):
            return []
        rows: list[int] = np.flatnonzero(frozen).tolist()
        return rows

    def _finding(self, view: GroupView, row: int, columns: Mask, still: float) -> Finding:
        entity = view.entities.names[row]
        names = [view.sensors[column].name for column in np.flatnonzero(columns)]
        return Finding(
            rule=self.rule,
            kind="sensor_fault",
            subject=entity,
            entities=(entity,),
            sensors=tuple(names),
            summary=f"{entity}: its controller seems frozen: {listed(names)} have not changed for "
            f"{format_duration(still)}.",
            period=view.slow_seconds or 0,
        )
