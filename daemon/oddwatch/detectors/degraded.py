"""A node that its own baseline, its other sensors and the fleet's movement no longer explain."""

import numpy as np

from oddwatch.detectors.margins import NEVER, Margin, Margins, strengths
from oddwatch.detectors.view import WEAK, GroupDetector, GroupView, clear_where, listed, reads
from oddwatch.sensors.screening import of_kind
from oddwatch.terms.finding import Finding, Verdict
from oddwatch_scoring.arrays import Floats, Ints, filled
from oddwatch_scoring.residuals import JUMP

ALONE: Margins = {
    "temperature": Margin(4.5, 7, NEVER),
    "ambient": Margin(5, 4.5, NEVER),
    "fan": Margin(5, 0.5, 0.15),
    "other": Margin(5.5, 0.12, 0.15),
}
JOINTLY: Margins = {
    # A chassis's fans also answer jobs on its other nodes, which this node's sensors do not show.
    "fan": Margin(10, 0.33, 0.45),
    "temperature": Margin(6, 10, NEVER),
    "other": Margin(15, 0.33, 0.45),
}
LONE_FAN: Margins = {"fan": Margin(10, 0.7, 0.55)}
CRITICAL_DEGREES = 25
SURGE_STEPS = 5
"""Healthy fans race for a few steps now and then, as when a node in their chassis boots."""


class Degraded(GroupDetector):
    kind = "degraded"

    def judge(self, view: GroupView) -> Verdict:
        model, values, sensors = view.residuals, view.values, view.sensors
        alone, blame = self._single_strengths(view), filled(model.blame)
        jointly = self._joint_strengths(view)
        stopped = (values == 0) & of_kind(sensors, "fan")

        # A change of job widens the tolerance, which is no sign that a fault has passed.
        lingering = (
            strengths(ALONE, sensors, values, model.expected, np.where(view.held[:, None], np.inf, 0 * values)) >= 1
        )
        findings = []
        strongest = np.maximum(alone, jointly).max(axis=1)
        for row in np.flatnonzero((strongest >= WEAK) | stopped.any(axis=1)).tolist():
            if stopped[row].any():
                findings.append(_stopped(view, row, np.flatnonzero(stopped[row])))
            elif alone[row].max() >= min(strongest[row], 1):
                column = int(np.where(alone[row] >= min(strongest[row], 1), blame[row], -1).argmax())
                findings.append(_unexplained(view, row, np.array([column]), model.expected, alone[row, column]))
            else:
                family = view.peers.siblings == view.peers.siblings[jointly[row].argmax()]
                columns = np.flatnonzero(family & ~np.isnan(values[row]))
                findings.append(_unexplained(view, row, columns, model.joint_expected, strongest[row]))
        return Verdict(self.kind, findings, clear_where(view, ~np.isnan(model.z) & ~lingering))

    def _single_strengths(self, view: GroupView) -> Floats:
        model, values = view.residuals, view.values
        each = strengths(ALONE, view.sensors, values, model.expected, model.z)
        # A node's only fan has no sibling to show what its controller asked for.
        fans = of_kind(view.sensors, "fan")
        lone = np.ix_((~np.isnan(values[:, fans])).sum(axis=1) == 1, fans)
        if lone[0].size:
            each[lone] = strengths(LONE_FAN, view.sensors, values, model.expected, model.z)[lone]
        # One sensor's move also shows, reversed, in those predicted from it. A residual counts where it
        # best explains the rest, or fairly well and the sensor itself has moved that way.
        excess, blame = values - model.expected, filled(model.blame)
        top = blame.max(axis=1, keepdims=True)
        own = ((model.change * excess >= 0.5 * excess**2) & (blame >= 0.5 * top)) | (blame == top)
        # A new job can turn an unusual node into an ordinary one, which is no fault either.
        jumped = np.abs(model.change) > JUMP * view.peers.floor
        others_moved = jumped.sum(axis=1, keepdims=True) > jumped
        ordinary = (values - view.peers.expected) * excess < 0.3 * excess**2
        counts = (own & ~(others_moved & ordinary)) | of_kind(view.sensors, "ambient")
        # Where names say nothing, a sensor that no other predicts may be the air, and a restless one the load.
        unnamed = of_kind(view.sensors, "other")
        counts |= unnamed & (np.abs(model.change - excess) < 0.35 * np.abs(excess))
        load = unnamed & model.restless & (len(view.sensors) > 2 and not of_kind(view.sensors, "load").any())
        strength: Floats = each * (counts & ~load)
        return strength

    def _joint_strengths(self, view: GroupView) -> Floats:
        """Siblings count as moving together by as much as the least of them has moved."""
        model, siblings = view.residuals, view.peers.siblings
        each = strengths(JOINTLY, view.sensors, view.values, model.joint_expected, model.joint_z)
        # Without a reading of load, parts that all run hot are just a job.
        loaded = (~np.isnan(model.z) & of_kind(view.sensors, "load")).any(axis=1)
        each[np.ix_(~loaded, of_kind(view.sensors, "temperature"))] = 0
        known = ~np.isnan(view.values)
        jointly = np.zeros_like(each)
        for label in np.flatnonzero(np.bincount(siblings) > 1):
            family = siblings == label
            least = np.where(known[:, family], each[:, family], np.inf).min(axis=1)
            jointly[:, family] = np.where(known[:, family].sum(axis=1) > 1, least, 0)[:, None]
        return jointly


def _stopped(view: GroupView, row: int, columns: Ints) -> Finding:
    entity, names = view.entities.names[row], [view.sensors[column].name for column in columns]
    others = view.values[row, of_kind(view.sensors, "fan")]
    fan, spinning = view.sensors[columns[0]], others[others > 0]
    if len(spinning):
        contrast = f"its other fans run at {fan.show(float(np.median(spinning)))}"
    else:
        contrast = f"its peers' run at {fan.show(float(view.peers.median[columns[0]]))}"
    return Finding(
        kind="degraded",
        subject=entity,
        entities=(entity,),
        sensors=tuple(names),
        summary=f"{entity}: {listed(names)} {'has' if len(names) == 1 else 'have'} stopped ({fan.show(0)}), "
        f"while {contrast}.",
        severity="critical",
        strength=100,
        patience=2,
        sensor_kind="fan",
        excess=-1,
        lasting=True,
    )


def _unexplained(view: GroupView, row: int, columns: Ints, expected: Floats, strength: float) -> Finding:
    entity, sensor = view.entities.names[row], view.sensors[columns[0]]
    due = float(np.median(expected[row, columns]))
    excess = float(np.median(view.values[row, columns])) - due
    others = ", its other sensors" if (~np.isnan(view.values[row])).sum() > len(columns) else ""
    surge = excess > 0 and (sensor.kind == "fan" or len(columns) > 1)
    return Finding(
        kind="degraded",
        subject=entity,
        entities=(entity,),
        sensors=tuple(view.sensors[column].name for column in columns),
        summary=f"{entity}: {reads(view.sensors, columns, view.values[row])}, where {sensor.show(due)} is "
        f"expected from its own baseline{others} and the fleet's movement.",
        severity="critical" if sensor.kind == "temperature" and excess >= CRITICAL_DEGREES else "warning",
        strength=float(strength),
        patience=SURGE_STEPS - (strength >= 2) if surge else 3 - (strength >= 1.5),
        sensor_kind=sensor.kind,
        excess=excess,
    )
