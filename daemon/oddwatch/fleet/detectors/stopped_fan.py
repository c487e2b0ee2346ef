"""This module holds the rule `stopped_fan`, which finds a fan or a pump that reads zero although it should turn."""

import numpy as np

from oddwatch.fleet.detectors.acceptable_rule import AcceptableRule
from oddwatch.fleet.detectors.base import GroupView, clear_where, split_by_part
from oddwatch.fleet.sensors.causes import FanBank
from oddwatch.model.clock import Wait
from oddwatch.model.ending import not_recovered
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.phrases import listed
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Ints, Mask, regrid

_STRENGTH = 100
"""This strength is far above any deviation's, so that a stopped fan comes before the heat that it causes."""


@stored("stopped_fan", "spun=has_turned excused=accepted")
class StoppedFan(AcceptableRule):
    """`StoppedFan` reports a fan at zero, unless its bay is empty by design or its whole bank rests on an idle part."""

    rule = "stopped_fan"
    kinds = ("degraded",)
    description = "A fan or a pump is at rest although it should turn."
    advice = "Reseat the fan or replace it. Keep jobs off the node until then."

    # These values are tuned.
    WAIT = Wait(seconds=7 * MINUTE_S, samples=2)
    """When a node is switched off, its fans stop some minutes before its other readings do."""
    NEVER_TURNED_WAIT = Wait(seconds=15 * MINUTE_S, samples=2)
    """When a node is switched on, its fans start some minutes after its other readings do."""
    COOL_CELSIUS = 60
    """Cards that stop their fans while cool start them again by about this temperature."""
    IDLE_POWER_FRACTION = 0.6
    """A part is idle below this fraction of the upper quartile of the power of the peers whose fans turn."""
    ORDINARY_QUANTILE = 0.9
    """A node that is no hotter than the peer at this quantile is being cooled."""
    EMPTY_BAY_FRACTION = 0.2
    """A bay that is empty in more than this fraction of the nodes is an option, and no fault."""

    def __init__(self) -> None:
        super().__init__()
        self.has_turned = np.empty((0, 0), bool)

    def realign(self, rows: Ints, columns: Ints) -> None:
        super().realign(rows, columns)
        self.has_turned = regrid(self.has_turned, False, rows, columns)

    def judge(self, view: GroupView) -> RuleResult:
        values, fresh = view.model_input.values, view.model_input.fresh
        self.has_turned |= values > 0
        # A node that has been switched off starts afresh.
        self.has_turned &= ~(np.isnan(values) & (view.model_input.age == 0))
        self.accepted &= ~(values > 0)
        findings = []
        for bank in view.causes.banks:
            columns = list(bank.columns)
            zero = (values[:, columns] == 0) & fresh[:, columns]
            if zero.any():
                stopped = zero & self._is_fitted(view, columns) & ~self._is_resting(view, bank)[:, None]
                for row in np.flatnonzero(stopped.any(axis=1)).tolist():
                    dead = np.array(columns)[stopped[row]].tolist()
                    findings += split_by_part(view, self._finding(view, row, bank, dead), dead)
        # A fan at rest on an idle part is no finding, but only a fan that turns has recovered.
        turns = clear_where(view, fresh & (values > 0))
        at_rest = not_recovered("the fan has not recovered, and is still at rest")
        return RuleResult(
            self.rule,
            findings,
            is_clear=turns,
            is_hidden=clear_where(view, fresh),
            unrecovered=lambda finding: None if turns(finding) else at_rest,
        )

    def _is_fitted(self, view: GroupView, columns: list[int]) -> Mask:
        """Return the fans that have turned, or that turn in nearly all peers, less those that an operator accepted."""
        has_turned, reporting = self.has_turned[:, columns], ~np.isnan(view.model_input.age[:, columns])
        standard = (reporting & ~has_turned).sum(axis=0) < self.EMPTY_BAY_FRACTION * reporting.sum(axis=0) + 1e-9
        fitted: Mask = (has_turned | standard) & ~self.accepted[:, columns]
        return fitted

    def _is_resting(self, view: GroupView, bank: FanBank) -> Mask:
        """Return the nodes whose controller has stopped this whole bank because what it cools is idle and cool."""
        values = view.model_input.values
        turning = (values[:, bank.columns] > 0).any(axis=1)
        degrees = values[:, [column for column in bank.cools if view.sensors[column].role != "margin"]]
        no_degrees = np.isnan(degrees).all(axis=1)
        cool = ~(degrees >= self.COOL_CELSIUS).any(axis=1) & ~no_degrees
        power = values[:, bank.drivers].sum(axis=1) if bank.drivers else np.full(len(values), np.nan)
        peer_power = power[turning & ~np.isnan(power)]
        idle = np.zeros(len(values), bool)
        if len(peer_power):
            idle = power < self.IDLE_POWER_FRACTION * np.quantile(peer_power, 0.75)
        resting: Mask = cool & idle
        # A card stops its fans far more often than a node does, so for a card one sign is enough if the other is
        # unknown.
        if view.sensors[bank.columns[0]].part.family in ("gpu", "psu"):
            no_power = np.isnan(power) | (len(peer_power) == 0)
            resting |= (cool & no_power) | (idle & no_degrees)
        return resting & ~turning

    def _is_cooled_unseen(self, view: GroupView, row: int, bank: FanBank) -> bool:
        """Return whether a node's whole bank has never turned, while its parts are no hotter than its peers' are.

        The fans then turn, and only their tachometers are dead.
        """
        values, columns = view.model_input.values, list(bank.columns)
        degrees = values[:, [column for column in bank.cools if view.sensors[column].role == "temperature"]]
        if self.has_turned[row, columns].any() or np.isnan(degrees[row]).all():
            return False
        hottest = np.fmax.reduce(degrees, axis=1)
        peers = hottest[(values[:, columns] > 0).any(axis=1) & ~np.isnan(hottest)]
        return len(peers) > 0 and bool(hottest[row] <= np.quantile(peers, self.ORDINARY_QUANTILE))

    def _finding(self, view: GroupView, row: int, bank: FanBank, columns: list[int]) -> Finding:
        entity, fan = view.entities.names[row], view.sensors[columns[0]]
        names = [view.sensors[column].name for column in columns]
        contrast, expected = "", None
        for whose, speeds in (
            ("its other fans", view.model_input.values[row, bank.columns]),
            ("its peers'", view.model_input.values[:, columns[0]]),
        ):
            if (speeds > 0).any():
                expected = float(np.median(speeds[speeds > 0]))
                contrast = f", while {whose} run at {fan.show(expected)}"
                break
        verb = "has" if len(names) == 1 else "have"
        return Finding(
            rule=self.rule,
            kind="degraded",
            subject=entity,
            entities=(entity,),
            sensors=tuple(names),
            summary=f"{entity}: {listed(names)} {verb} stopped ({fan.show(0)}){contrast}.",
            severity="warning" if self._is_cooled_unseen(view, row, bank) else "critical",
            strength=_STRENGTH,
            wait=self.WAIT if self.has_turned[row, columns].all() else self.NEVER_TURNED_WAIT,
            period=float(np.nan_to_num(view.model_input.period[row, columns[0]])),
            sensor_kind="fan",
            excess=-1,
            reading=0.0,
            expected=expected,
            never_baselined=True,
            broken=True,
        )
