"""Error codes, flags and counters. Each is a rule, and none is ever scored."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oddwatch.fleet.detectors.base import StreamDetector, StreamView
from oddwatch.fleet.detectors.gpu_activity import Activity, GpuActivity
from oddwatch.fleet.detectors.gpu_faults import RULES, XIDS, Count, Flag, GpuFault, Rule, Throttle
from oddwatch.model.clock import JITTER, Wait
from oddwatch.model.finding import RANK, Finding, RuleResult, Severity
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S, format_duration, format_time
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid

_LAST, _GAP, _LEVEL, _SHOWN, _AGE, _ONSET, _STAGE, _ACCEPTED, _FIELDS = range(9)
_NEW, _STOPPED, _OLD, _WORKS_AGAIN = range(4)
"""The stages of a code: it has just appeared, its GPU has stopped, it was there before the GPU was first seen, and
its GPU has worked since it stopped or the code was old."""

_PAGES_FOR = {Flag: DAY_S, Count: 2 * HOUR_S, Throttle: 20 * MINUTE_S}
_XID_PAGES_FOR, _XID_SHOWS_FOR = 2 * HOUR_S, DAY_S
"""The exporter repeats the last code until it is restarted, so these times apply while the GPU works."""
_STOPPED_AFTER, _STOPPED_AGAIN_AFTER = Wait(2 * MINUTE_S, 1), Wait(30 * MINUTE_S, 3)
"""A GPU under a fatal code has stopped if its readings stand still for this long. One that has been seen to work under
that code is given longer, since an idle GPU's readings may repeat for some minutes."""
_OLD_CODE_STEPS = 2
"""Under a code of unknown age, so many steps without movement are enough, since the GPU may be long dead."""
_WITHDRAWN = Wait(10 * MINUTE_S, 3)
"""A code or flag that a GPU has not sent for this long, while it sent its other readings, has cleared."""
_MEMORY = Wait(10 * MINUTE_S, 4)
_THROTTLED = 2 * MINUTE_S
"""Within that memory. One sample vouches for a minute at most."""
_CODES = [XIDS.get(code) for code in range(max(XIDS) + 2)]
_GRADES = np.array([RANK[fault.severity] if fault else 0 for fault in _CODES])
_STOPS = np.array([bool(fault and fault.stops) for fault in _CODES])


@dataclass(frozen=True, slots=True)
class _Sign:
    sensor: Sensor
    fault: GpuFault
    evidence: str
    age: float
    pages: bool
    episode: str = ""
    throttles: bool = False

    @property
    def severity(self) -> Severity:
        return self.fault.severity if self.pages else "info"


@stored("gpu_error", "cells activity", version=2)
class GpuError(StreamDetector):
    rule, kinds = "gpu_error", ("degraded",)

    def __init__(self) -> None:
        self.cells: dict[str, Floats] = {}
        """By sensor and rule, a row for each entity: the last reading, the seconds without one, a fading sum of
        rises, the code or sum that was found, and the seconds since then, which are NaN while nothing is. Then come
        the time at which a code appeared, its stage, and 1 if a person has accepted what was found."""
        self.activity = GpuActivity()

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.cells = {name: regrid(cells, np.nan, rows) for name, cells in self.cells.items()}
        self.activity.realign(rows)

    def accept(self, finding: Finding, row: Mask) -> None:
        for _, cells in self._cells_of(finding):
            cells[row, _ACCEPTED], cells[row, _LEVEL] = 1, 0

    def repair(self, finding: Finding, row: Mask) -> None:
        """A flag that is still set is news again. So is an XID that is still shown, but only if its GPU is dead."""
        for rule, cells in self._cells_of(finding):
            if rule.startswith("Flag"):
                cells[row, _LAST] = np.nan
            stops = row & _STOPS[_code_index(cells[:, _SHOWN])] & rule.startswith("NoneType")
            cells[stops, _STAGE] = _OLD
            cells[row & ~stops, _ACCEPTED], cells[row, _LEVEL] = 1, 0

    def revoke(self, finding: Finding, row: Mask) -> None:
        for _, cells in self._cells_of(finding):
            cells[row, _ACCEPTED], cells[row, _STAGE] = 0, _NEW

    def judge(self, view: StreamView) -> RuleResult:
        earlier, self.cells = self.cells, {}
        signs: dict[tuple[int, str, str], list[_Sign]] = defaultdict(list)
        watched = [(c, s) for c, s in enumerate(view.sensors) if s.role == "error" and s.bad != "none"]
        activities = self.activity.update(view) if watched else {}
        nobody = np.zeros(len(view.entities), bool)
        unknown = Activity(view.screened.heard, nobody, nobody, np.full(len(nobody), np.inf))
        for column, sensor in watched:
            values, activity = view.screened.values[:, column], activities.get(sensor.component, unknown)
            rules: list[Rule | None] = [None] if sensor.field.startswith("xid") else [*RULES.get(sensor.field, ())]
            for number, rule in enumerate(rules):
                name = f"{sensor.name} {rule.stored_name if rule else 'NoneType'}{number}"
                cells = earlier[name] if name in earlier else np.full((len(values), _FIELDS), np.nan, order="F")
                self.cells[name] = cells
                _follow(cells, sensor, rule, values, activity, view)
                for row, sign in _signs(cells, sensor, rule):
                    signs[row, sensor.component, sign.fault.what].append(sign)

        def is_clear(finding: Finding) -> bool:
            """A fault has passed only on a GPU that works, or by a reading of its own where that cannot be told."""
            if finding.subject not in view.entities:
                return False
            row, activity = view.entities[finding.subject], activities.get(finding.part, unknown)
            if activity.known[row]:
                return bool(activity.works[row])
            columns = [column for column, sensor in enumerate(view.sensors) if sensor.name in finding.sensors]
            return not np.isnan(view.screened.values[row, columns]).all()

        findings = [_finding(view.entities.names[row], own) for (row, _, _), own in signs.items()]
        return RuleResult(self.rule, findings, is_clear)

    def _cells_of(self, finding: Finding) -> Iterator[tuple[str, Floats]]:
        """Yield the name of each rule on a finding's sensors, with its cells."""
        for name, cells in self.cells.items():
            sensor, _, rule = name.rpartition(" ")
            if sensor in finding.sensors:
                yield rule, cells


def _follow(cells: Floats, sensor: Sensor, rule: Rule | None, values: Floats, gpu: Activity, view: StreamView) -> None:
    """Bring the cells of one sensor and rule up to this step. `rule` is None for XIDs."""
    last, gap, level, shown, age, _, _, accepted = cells.T
    read, seconds = ~np.isnan(values), view.seconds
    gap[:], age[:] = filled(gap) + seconds * (read | gpu.answers), age + seconds
    withdrawn = ~read & (gap >= _WITHDRAWN.at(seconds))
    if isinstance(rule, Flag):
        new = read & rule.is_set(values) & ~(~np.isnan(last) & rule.is_set(last))
        age[new] = 0
        age[(read & ~rule.is_set(values)) | withdrawn] = np.nan
    elif rule is None:
        new = _follow_code(cells, sensor, values, gpu, view)
        age[(sensor.field == "xid") & ((values == 0) | withdrawn)] = np.nan
    else:
        # A counter that has fallen was reset, or its card swapped, and counts on from there.
        rise = np.fmax(values - last, 0)
        if isinstance(rule, Throttle):
            rise = np.minimum(read * rule.is_set(values) * gap if rule.is_set else rise / 1e9, MINUTE_S)
        level[:] = filled(level) * np.exp(-seconds / _MEMORY.at(seconds)) + rise
        new = (rise > 0) & (level >= (rule.enough if isinstance(rule, Count) else _THROTTLED))
        shown[:] = np.where(np.isnan(age), level, shown + rise)
        age[new] = 0
        age[age >= _PAGES_FOR[type(rule)]] = np.nan
        withdrawn[:] = False
    accepted[new] = 0
    last[read], last[withdrawn], gap[read] = values[read], np.nan, 0


def _follow_code(cells: Floats, sensor: Sensor, values: Floats, gpu: Activity, view: StreamView) -> Mask:
    """Follow each node's XID through its stages, and return the nodes on which it is news."""
    last, _, _, shown, age, onset, stage, _ = cells.T
    code, new = _codes(sensor, values, last)
    # A clean-up's code follows many a fatal one, and does not undo it.
    in_force = ~np.isnan(age) & ((stage == _STOPPED) | ((age < _XID_PAGES_FOR) & ~(stage >= _OLD)))
    new &= (_grade(code) > 0) & ((_grade(code) >= _grade(shown)) | ~in_force)
    onset[new & ~(in_force & (code == shown))] = view.time
    age[new], shown[new] = 0, code[new]
    stops, fatal = _STOPS[_code_index(shown)], _grade(shown) == RANK["critical"]
    was_there = ~gpu.known & np.isnan(last) & (sensor.field == "xid")
    stage[new] = np.where(stops & was_there, _OLD, _NEW)[new]

    stage[gpu.works & ((stage == _STOPPED) | (stage == _OLD))] = _WORKS_AGAIN
    stage[stops & (age >= _XID_PAGES_FOR) & ~(stage > _NEW)] = _OLD
    long_enough = np.where(
        stage == _WORKS_AGAIN, _STOPPED_AGAIN_AFTER.at(view.seconds), _STOPPED_AFTER.at(view.seconds)
    )
    long_enough[stage == _OLD] = min(_STOPPED_AFTER.at(view.seconds), _OLD_CODE_STEPS * max(view.seconds, 1))
    stopped = fatal & ~np.isnan(age) & (gpu.still >= JITTER * long_enough) & (stops | np.isfinite(gpu.still))
    again = stopped & (stage == _WORKS_AGAIN)
    stage[stopped], onset[again] = _STOPPED, view.time
    age[(age >= _XID_SHOWS_FOR) & ~stops & (stage != _STOPPED)] = np.nan
    news: Mask = new | again
    return news


def _codes(sensor: Sensor, values: Floats, last: Floats) -> tuple[Floats, Mask]:
    """Each node's code, and whether it is new. It is the reading, or else the reading counts the code in its name."""
    if sensor.field == "xid":
        return values, ~np.isnan(values) & (values != last)
    return np.full(len(values), float(re.findall(r"xid(\d+)", sensor.name.lower())[-1])), values > filled(last)


def _code_index(codes: Floats) -> Ints:
    return filled(codes).clip(0, len(_CODES) - 1).astype(np.int64)


def _grade(codes: Floats) -> Ints:
    grades: Ints = _GRADES[_code_index(codes)]
    return grades


def _signs(cells: Floats, sensor: Sensor, rule: Rule | None) -> Iterator[tuple[int, _Sign]]:
    for row in np.flatnonzero(~np.isnan(cells[:, _AGE]) & (cells[:, _ACCEPTED] != 1)).tolist():
        shown, age, onset, stage = cells[row, [_SHOWN, _AGE, _ONSET, _STAGE]].tolist()
        if rule is not None:
            evidence = f" (new {rule.noun}: {round(shown):,})" if isinstance(rule, Count) else ""
            pages = age < _PAGES_FOR[type(rule)] or rule.fault.severity == "critical"
            yield row, _Sign(sensor, rule.fault, evidence, age, pages, throttles=isinstance(rule, Throttle))
            continue
        fault = XIDS[int(shown)]
        # A code that stops a GPU says nothing of one that works.
        if not (fault.stops and stage >= _OLD):
            episode = format_time(int(onset)) if fault.stops and not np.isnan(onset) else ""
            pages = stage == _STOPPED or age < _XID_PAGES_FOR
            yield row, _Sign(sensor, fault, f" (XID {int(shown)})", age, pages, episode)


def _finding(entity: str, signs: list[_Sign]) -> Finding:
    """Return the finding for one fault of one GPU, of which several sensors may tell. An XID says the most."""
    signs.sort(key=lambda sign: (-RANK[sign.severity], not sign.sensor.field.startswith("xid"), -sign.age))
    first = signs[0]
    told = f"{_name(first.sensor)} {first.fault.what}{first.evidence}"
    if first.pages:
        summary = f"{told}: {first.fault.action}"
    else:
        summary = f"{told}, as first reported {format_duration(first.age)} ago; that has not cleared, and pages no more"
    return Finding(
        rule=GpuError.rule,
        kind="degraded",
        subject=entity,
        part=first.sensor.component,
        episode=first.episode,
        entities=(entity,),
        sensors=tuple(dict.fromkeys(sign.sensor.name for sign in signs)),
        summary=f"{entity}: {summary}.",
        severity=first.severity,
        # Among a node's faults an XID comes first.
        strength=2000 if first.sensor.field.startswith("xid") else 1000,
        sensor_kind="load" if first.throttles else "error",
        cause=first.fault.what,
        lasting=True,
        broken=first.severity == "critical",
    )


def _name(sensor: Sensor) -> str:
    if sensor.part.family != "gpu":
        return sensor.name
    return "a GPU" if sensor.part.number is None else f"GPU {sensor.part.number}"
