"""This module inhibits the node findings that a shift of the node's whole peer group or rack explains, and the
fast fans that a hot node in the same chassis explains.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace

import msgspec

from oddwatch.model.finding import HEALTH_KINDS, RANK, Finding, RuleResult

_MAX_EXCESS_FACTOR = 2
"""Nodes feel a shift unequally, so a shift explains up to this multiple of its own size. This is a judgement."""


def inhibit(
    results: list[RuleResult], firing: list[Finding], labels_of: Callable[[str], Mapping[str, str]]
) -> list[RuleResult]:
    """Return the results with `held_since` and `held_by` set on each finding that a fleet shift explains.

    `firing` are the shifts that are already firing. An inhibited finding stays pending, and fires if it outlasts the
    shift.
    """
    found = (finding for result in results for finding in result.findings if finding.kind == "fleet_shift")
    shifts = [shift for shift in {shift.key: shift for shift in (*firing, *found)}.values() if shift.severity != "info"]
    under_alert = {shift.key for shift in firing}

    def marked(finding: Finding) -> Finding:
        if finding.kind not in HEALTH_KINDS or finding.never_baselined:
            return finding
        place = labels_of(finding.subject)
        causes = [
            shift for shift in shifts if shift.began is not None and _covers(shift, place) and _explains(shift, finding)
        ]
        if not causes:
            return finding
        holder = max(causes, key=lambda shift: (shift.key in under_alert, RANK[shift.severity]))
        return msgspec.structs.replace(
            finding, held_since=min(shift.began or 0 for shift in causes), held_by=holder.key
        )

    if not shifts:
        return results
    return [replace(result, findings=list(map(marked, result.findings))) for result in results]


def without_answering_fans(
    results: list[RuleResult], paging: list[Finding], shared_parts: Callable[[str], Iterable[Hashable]]
) -> list[RuleResult]:
    """Return the results without the new findings of fast fans that a node shares with a node that is too hot.

    `paging` are the firing findings of severity warning or critical. Such fans are doing their job.
    """
    hot = {finding.subject for finding in paging if finding.sensor_kind == "temperature"}
    fast = [own for result in results for own in result.findings if own.rule == "odd_cooling" and own.excess > 0]
    cooling_heat = {part for finding in fast if finding.subject in hot for part in shared_parts(finding.subject)}
    answering = {finding.key for finding in fast if not cooling_heat.isdisjoint(shared_parts(finding.subject))}
    answering -= {finding.key for finding in paging}
    if not answering:
        return results
    return [
        replace(result, findings=[own for own in result.findings if own.key not in answering]) for result in results
    ]


def _covers(shift: Finding, place: Mapping[str, str]) -> bool:
    """Return whether a shift covers the node with these labels.

    A shift of the inlet air covers every group, since groups share the room, and a small group shows no shift itself.
    """
    shared = shift.sensor_kind == "ambient" or shift.labels["group"] == place.get("group")
    return shared and shift.labels.get("rack") in (None, place.get("rack"))


def _explains(shift: Finding, finding: Finding) -> bool:
    """Return whether a shift can account for a finding's direction and size. It never explains a part at its limit."""
    if finding.excess * shift.excess < 0 or (finding.kind == "limit" and finding.sensor_kind != "ambient"):
        return False
    if finding.sensors[0] == shift.sensors[0] or finding.sensor_kind == shift.sensor_kind == "ambient":
        return abs(finding.excess) <= _MAX_EXCESS_FACTOR * abs(shift.excess)
    if finding.sensor_kind == "temperature" and shift.sensor_kind in ("ambient", "temperature"):
        return finding.excess <= shift.excess
    if finding.sensor_kind == "fan":
        return finding.rule == "odd_cooling"
    return finding.sensor_kind == "other" and (finding.sensors[0] in shift.sensors or len(finding.sensors) > 1)
