"""A fan or pump that does not turn, although it should."""

import numpy as np

from oddwatch.fleet.detectors.acceptable_rule import AcceptableRule
from oddwatch.fleet.detectors.base import GroupView, by_part, clear_where
from oddwatch.fleet.sensors.causes import Bank
from oddwatch.model.clock import Wait
from oddwatch.model.ending import not_recovered
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.phrases import listed
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Ints, Mask, regrid

_WAIT = Wait(7 * MINUTE_S, 2)
"""Fans stop some minutes before the other readings do when a node is switched off."""
_SPIN_UP = Wait(15 * MINUTE_S, 2)
"""And they start some minutes after."""
_COOL_DEGREES = 60
"""Cards that stop their fans start them again by about here."""
_IDLE = 0.6
"""Of the power of the peers whose fans turn."""
_OPTIONAL = 0.2
"""A bay that is empty in this share of the nodes is an option, and no fault."""


@stored("stopped_fan", "spun excused")
class StoppedFan(AcceptableRule):
    rule, kinds = "stopped_fan", ("degraded",)

    def __init__(self) -> None:
        super().__init__()
        self.spun = np.empty((0, 0), bool)

    def realign(self, rows: Ints, columns: Ints) -> None:
        super().realign(rows, columns)
        self.spun = regrid(self.spun, False, rows, columns)

    def judge(self, view: GroupView) -> RuleResult:
        values, findings = view.beat.values, []
        self.spun |= values > 0
        # A node that has been switched off starts afresh.
        self.spun &= ~(np.isnan(values) & (view.beat.age == 0))
        self.excused &= ~(values > 0)
        for bank in view.wiring.banks:
            columns = list(bank.columns)
            if (zero := (values[:, columns] == 0) & view.beat.fresh[:, columns]).any():
                stopped = zero & self._fitted(view, columns) & ~_resting(view, bank)[:, None]
                for row in np.flatnonzero(stopped.any(axis=1)).tolist():
                    dead = np.array(columns)[stopped[row]].tolist()
                    findings += by_part(view, _finding(view, row, bank, dead, self.spun[row, dead].all()), dead)
        # A fan at rest on an idle part is no finding, but only one that turns has recovered.
        turns, is_read = clear_where(view, view.beat.fresh & (values > 0)), clear_where(view, view.beat.fresh)
        at_rest = not_recovered("the fan has not recovered, and is still at rest")
        return RuleResult(self.rule, findings, turns, is_read, lambda finding: None if turns(finding) else at_rest)

    def _fitted(self, view: GroupView, columns: list[int]) -> Mask:
        """A fan is there if it has turned, or if it does on nearly all the node's peers."""
        spun, reporting = self.spun[:, columns], ~np.isnan(view.beat.age[:, columns])
        standard = (reporting & ~spun).sum(axis=0) < _OPTIONAL * reporting.sum(axis=0) + 1e-9
        fitted: Mask = (spun | standard) & ~self.excused[:, columns]
        return fitted


def _resting(view: GroupView, bank: Bank) -> Mask:
    """A controller may stop a whole bank while what it cools is idle and cool."""
    values = view.beat.values
    turning = (values[:, bank.columns] > 0).any(axis=1)
    degrees = values[:, [column for column in bank.cools if view.sensors[column].role != "margin"]]
    power = values[:, bank.drivers].sum(axis=1) if bank.drivers else np.full(len(values), np.nan)
    others = power[turning & ~np.isnan(power)]
    cool = ~(degrees >= _COOL_DEGREES).any(axis=1) & ~np.isnan(degrees).all(axis=1)
    idle = power < _IDLE * np.quantile(others, 0.75) if len(others) else np.zeros(len(values), bool)
    # A node's own fans stop far more seldom than a card's, so there it takes a low power to show a rest.
    card = view.sensors[bank.columns[0]].part.family in ("gpu", "psu")
    unproven = np.isnan(power) | (len(others) == 0)
    resting: Mask = ~turning & ((cool & (idle | (unproven & card))) | (np.isnan(degrees).all(axis=1) & idle & card))
    return resting


def _finding(view: GroupView, row: int, bank: Bank, columns: list[int], has_turned: np.bool_) -> Finding:
    entity, names, fan = view.entities.names[row], [view.sensors[c].name for c in columns], view.sensors[columns[0]]
    contrast, expected = "", None
    for whose, speeds in (
        ("its peers'", view.beat.values[:, columns[0]]),
        ("its other fans", view.beat.values[row, bank.columns]),
    ):
        if (speeds > 0).any():
            expected = float(np.median(speeds[speeds > 0]))
            contrast = f", while {whose} run at {fan.show(expected)}"
    return Finding(
        rule=StoppedFan.rule,
        kind="degraded",
        subject=entity,
        entities=(entity,),
        sensors=tuple(names),
        summary=f"{entity}: {listed(names)} {'has' if len(names) == 1 else 'have'} stopped ({fan.show(0)}){contrast}.",
        severity="critical",
        strength=100,
        wait=_WAIT if has_turned else _SPIN_UP,
        period=float(np.nan_to_num(view.beat.period[row, columns[0]])),
        sensor_kind="fan",
        excess=-1,
        reading=0.0,
        expected=expected,
        lasting=True,
        broken=True,
    )
