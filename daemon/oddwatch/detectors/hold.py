"""Hold back the node findings that a shift of the node's fleet or rack explains."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import msgspec

from oddwatch.terms.finding import Finding, Verdict


def hold_back(verdicts: list[Verdict], labels_of: Callable[[str], Mapping[str, str]]) -> list[Verdict]:
    """A held finding stays pending, and fires if it outlasts the shift."""
    shifts = {
        (finding.labels["group"], finding.labels.get("rack")): finding
        for verdict in verdicts
        if verdict.kind == "fleet_shift"
        for finding in verdict.findings
        if finding.severity != "info"
    }

    def marked(finding: Finding) -> Finding:
        place = labels_of(finding.subject)
        around = (shifts.get((place.get("group", ""), rack)) for rack in {None, place.get("rack")})
        began = [shift.began for shift in around if shift and shift.began is not None and _explains(shift, finding)]
        return msgspec.structs.replace(finding, held_since=min(began)) if began else finding

    if not shifts:
        return verdicts
    return [
        replace(v, findings=[marked(f) for f in v.findings]) if v.kind in ("degraded", "outlier", "limit") else v
        for v in verdicts
    ]


def _explains(shift: Finding, finding: Finding) -> bool:
    """Nodes feel a shift unequally, so one may show twice as much. A part at its limit is never held."""
    if finding.excess * shift.excess < 0 or (finding.kind == "limit" and finding.sensor_kind != "ambient"):
        return False
    if finding.sensors[0] == shift.sensors[0]:
        return abs(finding.excess) <= 2 * abs(shift.excess)
    if finding.sensor_kind == "temperature" and shift.sensor_kind in ("ambient", "temperature"):
        return finding.excess <= shift.excess
    if finding.sensor_kind == "fan":
        return len(finding.sensors) > 1
    return finding.sensor_kind == "other" and (finding.sensors[0] in shift.sensors or len(finding.sensors) > 1)
