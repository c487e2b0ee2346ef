"""A node unlike its peers now: far from them on some sensor, and cut off from them in the spanning tree."""

import numpy as np

from oddwatch.detectors.degraded import CRITICAL_DEGREES, SURGE_STEPS
from oddwatch.detectors.margins import NEVER, Margin, Margins, strengths
from oddwatch.detectors.view import WEAK, GroupDetector, GroupView, clear_where, reads
from oddwatch.sensors.screening import of_kind
from oddwatch.terms.finding import Finding, Severity, Verdict
from oddwatch_scoring import outliagnostics
from oddwatch_scoring.arrays import Floats, Mask, filled

FROM_MEDIAN: Margins = {
    "temperature": Margin(6, 20, NEVER),
    "ambient": Margin(6, 14, NEVER),
    "fan": Margin(6, 0.7, 0.7),
    "other": Margin(8, 0.7, 0.6),
}
FROM_LIKE_PEERS: Margins = {
    "temperature": Margin(7, 20, NEVER),
    "fan": Margin(8, NEVER, 0.2),
    "other": Margin(9, 0.45, 0.2),
}
MIN_PEERS = 5
_FEW_BINS = 12
"""Under this, the quartiles of the tree's edges are too rough for a fence."""


class Outlier(GroupDetector):
    kind = "outlier"

    def judge(self, view: GroupView) -> Verdict:
        peers, values, sensors = view.peers, view.values, view.sensors
        known = ~np.isnan(values)
        judged = known & (known.sum(axis=0) >= MIN_PEERS)
        median = np.broadcast_to(peers.median, values.shape)
        plain = strengths(FROM_MEDIAN, sensors, values, median, peers.z)
        like = strengths(FROM_LIKE_PEERS, sensors, values, peers.expected, peers.expected_z)
        blame = filled(peers.blame)
        like *= (blame == blame.max(axis=1, keepdims=True)) & (peers.z * peers.expected_z > 0)
        # A busy node among idle ones is hot without being ill, and an idle one's fans may rest.
        load = filled(peers.z[:, of_kind(sensors, "load")])
        busy, idle = (load > 3).any(axis=1, keepdims=True), (load < -3).any(axis=1, keepdims=True)
        excused = busy & of_kind(sensors, "temperature")
        excused |= of_kind(sensors, "fan") & np.where(peers.z > 0, busy & (plain < 2), idle)
        plain = _isolated(view, plain * (judged & ~excused), median)
        like = _isolated(view, like * (judged & ~(busy & of_kind(sensors, "temperature"))), peers.expected)

        findings = []
        for row in np.flatnonzero(np.maximum(plain, like).max(axis=1) >= WEAK).tolist():
            strength = np.maximum(plain[row], like[row])
            hot = of_kind(sensors, "temperature") & (strength >= 1)
            column = int((strength * hot if hot.any() else strength).argmax())
            together = (peers.siblings == peers.siblings[column]) & (plain[row] >= WEAK)
            alone = plain[row, column] < min(strength[column], 1)
            columns = np.arange(len(sensors)) == column if alone or hot.any() else together
            findings.append(_finding(view, row, columns, alone, float(strength[column])))
        return Verdict(self.kind, findings, clear_where(view, judged))


def _isolated(view: GroupView, strength: Floats, expected: Floats) -> Floats:
    """Weaken each finding that the tree does not confirm, so that it can keep an alert but start none.

    Influence is taken for the whole piece beyond a long edge, since two bad nodes side by side would each
    have none alone. The piece must be small, and its edge a fair part of its distance from the rest.
    """
    for column in np.flatnonzero((strength >= 1).any(axis=0)):
        deviation = view.values[:, column] - expected[:, column]
        tree = outliagnostics(np.column_stack((deviation, view.peers.expected[:, column])), view.fence)
        count = int((tree.bins >= 0).sum())
        confirmed = (
            ((tree.gap > tree.bound) | (tree.n_bins < _FEW_BINS))
            & (tree.company <= min(max(8, 0.05 * count), count / 3))
            & (tree.gap * (np.nanmax(deviation) - np.nanmin(deviation)) >= 0.25 * np.abs(deviation))
        )
        strength[~confirmed, column] = np.minimum(strength[~confirmed, column], WEAK)
    return strength


def _finding(view: GroupView, row: int, chosen: Mask, like_peers: bool, strength: float) -> Finding:
    columns, peers = np.flatnonzero(chosen), view.peers
    entity, sensor = view.entities.names[row], view.sensors[columns[0]]
    due = float(np.median((peers.expected[row] if like_peers else peers.median)[columns]))
    excess = float(np.median(view.values[row, columns])) - due
    if like_peers:
        contrast = f"peers that are otherwise like it read {sensor.show(due)}"
    else:
        count = int((~np.isnan(view.values[:, columns[0]])).sum()) - 1
        contrast = f"the median of its {count:,} peers is {sensor.show(due)}"
    # With no names to tell load from heat, a node that differs in many ways at once may just run another job.
    other_ways = len(set(peers.siblings[np.abs(peers.z[row]) > 3]) - {peers.siblings[columns[0]]})
    severity: Severity
    if sensor.kind == "other" and other_ways >= 2 and abs(excess) < abs(due):
        severity = "info"
    else:
        severity = "critical" if sensor.kind == "temperature" and excess >= 1.6 * CRITICAL_DEGREES else "warning"
    if np.isnan(view.residuals.z[row, columns]).all():
        patience = 3 if like_peers else 2
    else:
        # It has a baseline, so `degraded` can tell a sudden fault better, and should speak first.
        patience = SURGE_STEPS if excess > 0 and sensor.kind != "temperature" else 3
    return Finding(
        kind="outlier",
        subject=entity,
        entities=(entity,),
        sensors=tuple(view.sensors[column].name for column in columns),
        summary=f"{entity}: {reads(view.sensors, columns, view.values[row])}, while {contrast}.",
        severity=severity,
        strength=strength,
        patience=patience,
        patience_to_join=2,
        sensor_kind=sensor.kind,
        excess=excess,
    )
