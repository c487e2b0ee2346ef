"""A sensor, or a whole controller, that repeats its last reading."""

import numpy as np

from oddwatch.fleet.detectors.base import GroupDetector, GroupView, clear_where
from oddwatch.fleet.expectations.heat import UNSEEN_WORK, heat_sign
from oddwatch.model.clock import JITTER, Wait
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.phrases import listed
from oddwatch.model.sensor import COOLING, HEATED, INERT, with_role
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, MINUTE_S, format_duration
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid
from oddwatch_scoring.robust import column_quantile

_STUCK = Wait(30 * MINUTE_S, 6)
_CACHED, _ALL_CACHED = Wait(30 * MINUTE_S, 3), Wait(90 * MINUTE_S, 6)
"""Some collectors serve old readings for a while, and then mostly for all of a node's temperatures."""
_DEGREES, _SHARE = 9.0, 0.2
_SETTLING = 10 * MINUTE_S
"""A part may settle sooner than the model does."""
_SMOOTHING = Wait(5 * MINUTE_S, 3)
_FROZEN = Wait(60 * MINUTE_S, 8)
_FROZEN_SENSORS = 4
_FROZEN_LUCK = 1e-9
"""The chance that a healthy node holds so still, if each report repeated the last as often as its earlier ones did."""


@stored("stuck_sensor", "smooth low high")
class StuckSensor(GroupDetector):
    """Steady work gives steady readings for hours. A sensor is stuck only if what should move it has moved."""

    rule, kinds = "stuck_sensor", ("sensor_fault",)

    def __init__(self) -> None:
        self.smooth, self.low, self.high = np.empty((3, 0, 0), np.float32)
        """What was expected, and its range since the reading last changed."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.smooth, self.low, self.high = (
            regrid(a, np.nan, rows, columns) for a in (self.smooth, self.low, self.high)
        )

    def judge(self, view: GroupView) -> RuleResult:
        beat, due = view.beat, _due(view).astype(np.float32)
        changed = beat.still < max(view.seconds, _SETTLING)
        rate = np.float32(min(view.seconds / _SMOOTHING.at(max(view.seconds, 1)), 1))
        moved = self.smooth + rate * (due - self.smooth)
        self.smooth = np.where(changed | np.isnan(self.smooth), due, np.where(np.isnan(due), self.smooth, moved))
        self.low = np.where(changed, self.smooth, np.fmin(self.low, self.smooth))
        self.high = np.where(changed, self.smooth, np.fmax(self.high, self.smooth))
        least = np.where(with_role(view.sensors, *COOLING), _SHARE * np.abs(beat.values), _DEGREES)
        least[:, [part.column for part in view.wiring.heated if not part.main]] += UNSEEN_WORK
        stuck = (self.high - self.low >= least) & beat.fresh & (beat.values != 0)
        findings = []
        for row, column in np.argwhere(stuck).tolist():
            if beat.still[row, column] >= _STUCK.at(beat.period[row, column]) and _others_move(view, row):
                findings.append(self._finding(view, row, column))
        has_moved = beat.fresh & (beat.still < _STUCK.at(beat.period))
        return RuleResult(self.rule, findings, clear_where(view, has_moved), clear_where(view, beat.fresh))

    def _finding(self, view: GroupView, row: int, column: int) -> Finding:
        entity, sensor = view.entities.names[row], view.sensors[column]
        return Finding(
            rule=self.rule,
            kind="sensor_fault",
            subject=entity,
            entities=(entity,),
            part=sensor.name,
            sensors=(sensor.name,),
            summary=f"{entity}: {sensor.name} is stuck: it has read {sensor.show(view.beat.values[row, column])} for "
            f"{format_duration(view.beat.still[row, column])}, while it should have ranged from "
            f"{sensor.show(float(self.low[row, column]))} to {sensor.show(float(self.high[row, column]))}.",
            wait=_CACHED if _other_parts_move(view, row, column) else _ALL_CACHED,
            period=float(view.beat.period[row, column]),
        )


def _due(view: GroupView) -> Floats:
    """Only where the causes are known. A bank of fans may sit at its floor whatever the heat, but not one fan of it."""
    due = np.full(view.beat.values.shape, np.nan, order="F")
    for seen in filter(None, (view.expected.heat, view.expected.inlet)):
        columns = [column for (column,) in seen.targets]
        signs = [heat_sign(view.sensors[column]) for column in columns]
        due[:, columns] = (seen.readings - seen.excess) * signs
    if balance := view.expected.fan_balance:
        due[:, [column for (column,) in balance.targets]] = np.exp(balance.expected)
    return due


def _other_parts_move(view: GroupView, row: int, column: int) -> bool:
    still = view.beat.still[row]
    return bool((still[with_role(view.sensors, *HEATED)] < still[column] / 2).any())


def _others_move(view: GroupView, row: int) -> bool:
    return bool(np.nanmin(view.beat.still[row]) < _STUCK.at(view.seconds) / 2)


@stored("frozen_controller", "reports repeats")
class FrozenController(GroupDetector):
    """Live readings flicker. How much differs by hardware and by node, so each node's own habit is the measure."""

    rule, kinds = "frozen_controller", ("sensor_fault",)

    def __init__(self) -> None:
        self.reports, self.repeats = np.empty(0), np.empty(0)
        """Fading counts of each node's reports, and of those that repeated the last in every sensor."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.reports, self.repeats = regrid(self.reports, 0, rows), regrid(self.repeats, 0, rows)

    def judge(self, view: GroupView) -> RuleResult | None:
        """It counts in rounds, since readings that are seconds apart repeat by nature."""
        if view.round is None:
            return None
        beat = view.beat
        # A sensor that missed this beat still speaks for the node.
        counted = (beat.age <= np.fmax(_FROZEN.seconds, 3 * beat.period)) & ~with_role(view.sensors, *INERT)
        still = np.where(counted, beat.still, np.inf).min(axis=1)
        lately = np.fmin.reduce(beat.age, axis=1) < max(view.round, 1)
        heard = lately & (counted.sum(axis=1) >= _FROZEN_SENSORS)
        period = np.fmax(np.fmin.reduce(beat.period, axis=1), max(view.round, 1))
        long = heard & (still >= _FROZEN.at(period))
        findings = []
        if long.any():
            habit = (self.repeats + 1) / (self.reports + 2)
            habit = np.maximum(np.where(self.reports > 2 * _FROZEN.samples, habit, 0), column_quantile(habit[:, None]))
            unlikely = long & (still / period * np.log(habit) < np.log(_FROZEN_LUCK))
            if unlikely.sum() > max(len(still) / 2, 4):
                unlikely[:] = False
            findings = [self._finding(view, row, counted[row], still[row]) for row in np.flatnonzero(unlikely).tolist()]
        # A run of repeats counts once it has ended, or a frozen node would soon have that as its habit.
        keep = np.exp(-view.round / Wait(DAY_S, 200).at(view.round))
        short = heard & (still < _FROZEN.at(period) / 2)
        self.reports = keep * self.reports + short
        self.repeats = keep * self.repeats + (short & (filled(still) >= JITTER * period))
        moves = heard & ~long
        return RuleResult(self.rule, findings, lambda f: f.subject in view.entities and moves[view.entities[f.subject]])

    def _finding(self, view: GroupView, row: int, columns: Mask, still: float) -> Finding:
        entity, names = view.entities.names[row], [view.sensors[column].name for column in np.flatnonzero(columns)]
        return Finding(
            rule=self.rule,
            kind="sensor_fault",
            subject=entity,
            entities=(entity,),
            sensors=tuple(names),
            summary=f"{entity}: its controller seems frozen: {listed(names)} have not changed for "
            f"{format_duration(still)}.",
            period=view.round or 0,
        )
