"""Hold back the node findings that a shift of the node's fleet or rack explains."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import msgspec

from oddwatch.model.finding import HEALTH, RANK, Finding, RuleResult


def inhibit(
    verdicts: list[RuleResult], firing: list[Finding], labels_of: Callable[[str], Mapping[str, str]]
) -> list[RuleResult]:
    """`firing` are the shifts under an alert. A held finding stays pending, and fires if it outlasts the shift."""
    found = (finding for verdict in verdicts for finding in verdict.findings if finding.kind == "fleet_shift")
    shifts = [shift for shift in {f.key: f for f in (*firing, *found)}.values() if shift.severity != "info"]
    under_alert = {shift.key for shift in firing}

    def marked(finding: Finding) -> Finding:
        if finding.kind not in HEALTH or finding.lasting:
            return finding
        place = labels_of(finding.subject)
        causes = [s for s in shifts if s.began is not None and _surrounds(s, place) and _explains(s, finding)]
        if not causes:
            return finding
        holder = max(causes, key=lambda shift: (shift.key in under_alert, RANK[shift.severity]))
        return msgspec.structs.replace(finding, held_since=min(s.began or 0 for s in causes), held_by=holder.key)

    if not shifts:
        return verdicts
    return [replace(verdict, findings=list(map(marked, verdict.findings))) for verdict in verdicts]


def _surrounds(shift: Finding, place: Mapping[str, str]) -> bool:
    """Groups share the room's air, and one may be too small to show a shift of its own."""
    shared = shift.sensor_kind == "ambient" or shift.labels["group"] == place.get("group")
    return shared and shift.labels.get("rack") in (None, place.get("rack"))


def _explains(shift: Finding, finding: Finding) -> bool:
    """Nodes feel a shift unequally, so one may show twice as much. A part at its limit is never held."""
    if finding.excess * shift.excess < 0 or (finding.kind == "limit" and finding.sensor_kind != "ambient"):
        return False
    if finding.sensors[0] == shift.sensors[0] or finding.sensor_kind == shift.sensor_kind == "ambient":
        return abs(finding.excess) <= 2 * abs(shift.excess)
    if finding.sensor_kind == "temperature" and shift.sensor_kind in ("ambient", "temperature"):
        return finding.excess <= shift.excess
    if finding.sensor_kind == "fan":
        return finding.rule == "odd_cooling"
    return finding.sensor_kind == "other" and (finding.sensors[0] in shift.sensors or len(finding.sensors) > 1)
