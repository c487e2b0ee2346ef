"""A whole fleet, or one rack, that moves together."""

from typing import NamedTuple

import msgspec
import numpy as np

from oddwatch.detectors.view import GroupDetector, GroupView, listed
from oddwatch.engine.topology import DEFAULT_GROUP
from oddwatch.sensors.screening import of_kind
from oddwatch.sensors.table import Sensor
from oddwatch.terms.finding import RANK, Finding, Severity, Verdict
from oddwatch_scoring.arrays import Floats, Ints, regrid
from oddwatch_scoring.drift import has_drifted
from oddwatch_scoring.robust import column_quantile

MIN_NODES = 5
MIN_RACK = 8
_WINDOW, _WARM_STEPS = 48, 4
_LEAST_DEGREES = {"ambient": 3.0, "temperature": 8.0}
_LEAST_SHARE = 0.15
_LEAST_BITS = 1.0
_INFO_STEPS = 12
"""A shift that pages no one is the new normal after this many steps."""


class Shift(msgspec.Struct):
    reference: float
    least: float
    since: int
    steps: int = 0


class Move(NamedTuple):
    column: int
    level: float
    shift: Shift

    @property
    def excess(self) -> float:
        return self.level - self.shift.reference


class Series:
    """One statistic of each sensor over the last steps, and the shifts now open in it."""

    def __init__(self) -> None:
        self.sensors: list[str] = []
        self.history = np.empty((0, 0))
        """A row for each sensor."""
        self.shifts: dict[str, Shift] = {}

    def update(self, time: int, sensors: list[str], levels: Floats, least: Floats) -> list[Move]:
        if sensors != self.sensors:
            before = np.array([self.sensors.index(s) if s in self.sensors else -1 for s in sensors], np.int64)
            self.history, self.sensors = regrid(self.history, np.nan, before), sensors
            self.shifts = {name: shift for name, shift in self.shifts.items() if name in sensors}
        past = self.history
        self.history = np.column_stack((past[:, -_WINDOW:], levels))
        reference = column_quantile(past.T)
        moves = []
        for column in np.flatnonzero(np.abs(levels - reference) >= least).tolist():
            if sensors[column] not in self.shifts:
                self._test(time, column, reference[column], least[column])
        for name, shift in list(self.shifts.items()):
            column = sensors.index(name)
            if abs(levels[column] - shift.reference) < shift.least / 2:
                self.settle(name, shift.reference)
            elif not np.isnan(levels[column]):
                shift.steps += 1
                moves.append(Move(column, float(levels[column]), shift))
        return moves

    def settle(self, name: str, level: float) -> None:
        """Close a shift. Its steps are overwritten, or the way back would look like another."""
        self.shifts.pop(name, None)
        self.history[self.sensors.index(name)] = level

    def _test(self, time: int, column: int, reference: float, least: float) -> None:
        series = self.history[column][~np.isnan(self.history[column])]
        if len(series) > _WARM_STEPS:
            least = max(least, 4 * float(np.median(np.abs(np.diff(series[:-1])))))
            if abs(series[-1] - reference) >= least and has_drifted((series - reference) / least):
                self.shifts[self.sensors[column]] = Shift(float(reference), float(least), time)


class FleetShift(GroupDetector):
    kind = "fleet_shift"

    def __init__(self) -> None:
        self.medians: dict[str, Series] = {}
        """By subject: the fleet, or a rack."""
        self.spread = Series()

    def accept(self, finding: Finding) -> None:
        if finding.subject not in self.medians:
            return
        for series in (self.medians[finding.subject], *([] if "rack" in finding.labels else [self.spread])):
            for name in list(series.shifts):
                series.settle(name, np.nan)

    def judge(self, view: GroupView) -> Verdict:
        fleet = view.title
        scopes: dict[str, tuple[dict[str, str], Ints | slice]] = {fleet: ({"group": view.name}, slice(None))}
        for rack, rows in view.racks.items():
            if MIN_RACK <= len(rows) < len(view.values):
                name = f"rack {rack}" if view.name == DEFAULT_GROUP else f"rack {rack} of {fleet}"
                scopes[name] = {"group": view.name, "rack": rack}, rows
        self.medians = {subject: self.medians.get(subject) or Series() for subject in scopes}
        names = [sensor.name for sensor in view.sensors]
        least = _least_shifts(view)
        findings, judged = [], {}
        for subject, (labels, members) in scopes.items():
            values, series = view.values[members], self.medians[subject]
            # A median over other nodes than before would move although no node had.
            covered = (~np.isnan(values)).sum(axis=0) >= np.maximum(MIN_NODES, 0.7 * self._usual(view, members))
            judged[subject] = {name for name, enough in zip(names, covered, strict=True) if enough}
            moves = series.update(view.time, names, np.where(covered, column_quantile(values), np.nan), least)
            if "rack" in labels:
                moves = [move for move in moves if self._rack_alone(view, move, fleet)]
            finding = _median_finding(view, subject, labels, moves, len(values))
            _settle(view, series, moves)
            if "rack" not in labels:
                finding = (
                    self._widened(view, subject, labels, np.where(covered, 1, np.nan)) if finding is None else finding
                )
            if finding and ("rack" not in labels or finding.severity != "info"):
                findings.append(finding)
        return Verdict(
            self.kind, findings, lambda f: f.subject in judged and judged[f.subject] >= {*f.sensors} & {*names}
        )

    @staticmethod
    def _usual(view: GroupView, members: Ints | slice) -> Ints:
        """How many of these nodes have a baseline for each sensor."""
        usual: Ints = view.residuals.learned[members].sum(axis=0)
        return usual

    def _rack_alone(self, view: GroupView, move: Move, fleet: str) -> bool:
        """Whether a rack has moved further than a shift of its whole fleet accounts for."""
        return view.sensors[move.column].name not in self.medians[fleet].shifts

    def _widened(self, view: GroupView, subject: str, labels: dict[str, str], gate: Floats) -> Finding | None:
        """Part of a fleet can move and leave the median alone, but not the entropy."""
        names = [sensor.name for sensor in view.sensors]
        bits = gate * [view.entropy.get(name, np.nan) for name in names]
        bits[of_kind(view.sensors, "load") | (len(view.values) < 30)] = np.nan
        moves = self.spread.update(view.time, names, bits, np.full(len(names), _LEAST_BITS))
        for move in moves:
            if move.shift.steps >= _INFO_STEPS:
                self.spread.settle(names[move.column], move.level)
        if not moves:
            return None
        move = max(moves, key=lambda move: abs(move.excess))
        return Finding(
            kind=self.kind,
            subject=subject,
            labels=labels,
            sensors=(names[move.column],),
            summary=f"Across {subject}, {names[move.column]} has become {'more' if move.excess > 0 else 'less'} "
            f"varied: its entropy went from {move.shift.reference:.1f} to {move.level:.1f} bits.",
            severity="info",
        )


def _settle(view: GroupView, series: Series, moves: list[Move]) -> None:
    """Take lasting shifts as normal. A new load takes with it the heat and fan speeds that follow it."""
    for move in moves:
        sensor, old = view.sensors[move.column], view.time - move.shift.since >= view.accept_after
        if move.shift.steps >= _INFO_STEPS and (old or _severity(view, move, moves) == "info"):
            following = of_kind(view.sensors, "temperature", "fan", "other") & (sensor.kind == "load")
            for column in (move.column, *np.flatnonzero(following).tolist()):
                series.settle(view.sensors[column].name, series.history[column, -1])


def _least_shifts(view: GroupView) -> Floats:
    relative = np.maximum(_LEAST_SHARE * np.abs(np.nan_to_num(view.peers.median)), 3.75 * view.peers.floor)
    return np.array([_LEAST_DEGREES.get(s.kind, least) for s, least in zip(view.sensors, relative, strict=True)])


def _severity(view: GroupView, move: Move, moves: list[Move]) -> Severity:
    """Warmer air is a warning. Hotter parts and faster fans are one only where the load has not risen."""
    sensor: Sensor = view.sensors[move.column]
    if sensor.kind == "ambient":
        return "info" if move.excess < 0 else "critical" if move.excess >= 10 else "warning"
    load = of_kind(view.sensors, "load") & ~np.isnan(view.peers.median)
    if sensor.kind == "load" or any(load[other.column] for other in moves):
        return "info"
    if sensor.kind == "other":
        return "warning"
    return "warning" if load.any() and move.excess > 0 else "info"


def _median_finding(
    view: GroupView, subject: str, labels: dict[str, str], moves: list[Move], count: int
) -> Finding | None:
    if not moves:
        return None
    moves = sorted(
        moves,
        key=lambda m: (
            -RANK[_severity(view, m, moves)],
            view.sensors[m.column].kind != "ambient",
            -abs(m.excess) / m.shift.least,
        ),
    )
    lead, sensor = moves[0], view.sensors[moves[0].column]
    names = [view.sensors[move.column].name for move in moves]
    return Finding(
        kind="fleet_shift",
        subject=subject,
        labels=labels,
        sensors=tuple(names),
        summary=f"Across {subject} ({count:,} nodes), the median {sensor.name} has "
        f"{'risen' if lead.excess > 0 else 'fallen'} from {sensor.show(lead.shift.reference)} to "
        f"{sensor.show(lead.level)}{f', and {listed(names[1:])} moved too' if names[1:] else ''}.",
        severity=_severity(view, lead, moves),
        patience=1 if "rack" not in labels and sensor.kind in ("ambient", "other") else 2,
        sensor_kind=sensor.kind,
        excess=lead.excess,
        began=lead.shift.since,
    )
