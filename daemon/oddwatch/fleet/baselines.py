"""This module changes what counts as normal: after an operator's decision, a lasting change, or a gap in the data."""

from oddwatch.alerts.decisions import Decision
from oddwatch.fleet.detectors.silent import Silent
from oddwatch.fleet.expectations.comparison import BaselineChange
from oddwatch.fleet.state import FleetState
from oddwatch.model.clock import Wait
from oddwatch.model.finding import Finding
from oddwatch_collectors.times import HOUR_S, SECOND_MS

_LONG_GAP = Wait(6 * HOUR_S, 24)
"""After a gap of this length, baselines describe other jobs and another time of day. The length is a judgement."""


def forget_after_gap(state: FleetState, time: int, degraded: set[str]) -> None:
    """Restart the nodes' baselines if the step at `time` follows a long gap. The `degraded` nodes keep theirs."""
    clock = state.clock
    if clock.interval and clock.time and time - clock.time > SECOND_MS * _LONG_GAP.at(clock.interval):
        healthy = ~state.registry.mask(degraded)
        for group, rows in state.groups.each():
            group.forget(healthy[rows])


def rebase(state: FleetState, findings: list[Finding]) -> None:
    """Make the present readings of these findings' parts their baselines, because the change has lasted."""
    _change_in_groups(state, "rebase", findings)


def accept(state: FleetState, findings: list[Finding]) -> None:
    """Treat what these findings describe as normal from now on. No other baseline of their nodes changes."""
    for finding in findings:
        if detector := state.detectors.get(finding.rule):
            detector.accept(finding, state.registry.mask({finding.subject}))
    _change_in_groups(state, "accept", findings)


def repair(state: FleetState, findings: list[Finding]) -> None:
    """Make the detectors forget these findings. The baselines stay, so a repair that has not helped pages again."""
    for finding in findings:
        if detector := state.detectors.get(finding.rule):
            detector.repair(finding, state.registry.mask({finding.subject}))


def revoke(state: FleetState, decision: Decision) -> None:
    """Undo `accept` or `repair`, and put back the silent nodes that an acceptance removed from the fleet."""
    for finding in decision.findings:
        if detector := state.detectors.get(finding.rule):
            detector.revoke(finding, state.registry.mask({finding.subject}))
    if decision.ending.outcome != "accepted":
        return
    _change_in_groups(state, "revoke", decision.findings)
    silent = state.detectors[Silent.rule]
    for condition in decision.conditions:
        rows = state.membership.readmit(silent_nodes([condition.finding]), condition.since)
        if rows is not None and isinstance(silent, Silent):
            silent.expect(rows, condition.since)


def silent_nodes(findings: list[Finding]) -> set[str]:
    """Return the nodes that these findings report as silent, alone or in an outage."""
    return {node for finding in findings if finding.kind == "silent" for node in (*finding.entities, *finding.nodes)}


def _change_in_groups(state: FleetState, change: BaselineChange, findings: list[Finding]) -> None:
    for finding in findings:
        for group in state.groups.members.values():
            if finding.subject in group.entities or not finding.entities:
                group.change_baseline(change, finding, state.registry.columns.names)
