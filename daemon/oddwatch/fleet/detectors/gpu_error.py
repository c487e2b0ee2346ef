"""This module holds the rule `gpu_error`, which reports a GPU's error codes (XIDs), flags and counters.

Such sensors are checked against the tables in `gpu_faults.py`, and never scored statistically. The module's own work is
to decide when a fault is new, for how long it pages, and when it has passed.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from oddwatch.fleet.detectors.base import StreamDetector, StreamView
from oddwatch.fleet.detectors.gpu_activity import Activity, GpuActivity
from oddwatch.fleet.detectors.gpu_faults import CHECKS, XIDS, Check, Count, Flag, GpuFault, Throttle
from oddwatch.model.clock import JITTER_FRACTION, Wait
from oddwatch.model.finding import RANK, Finding, RuleResult, Severity
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import DAY_S, HOUR_S, MINUTE_S, format_duration, format_time
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid

_LAST, _GAP, _LEVEL, _SHOWN, _AGE, _ONSET, _STAGE, _ACCEPTED, _STATE_COLUMNS = range(9)
"""Each check on each sensor has a table with a row for each node, and these columns:

`_LAST` is the last reading, and `_GAP` the seconds for which the GPU has answered without one. `_LEVEL` is a fading sum
of a counter's rises. `_SHOWN` is the code or the sum that the summary quotes. `_AGE` is the seconds since the fault was
found, or NaN if there is none. `_ONSET` is the time at which an XID appeared, and `_STAGE` is its stage. `_ACCEPTED` is
1 if an operator has accepted the fault.
"""
_NEW, _STOPPED, _OLD, _WORKS_AGAIN = range(4)
"""An XID is in one of these stages: it has just appeared; its GPU has stopped; it was there before the GPU was first
seen, or has paged for its time; or its GPU has worked since being stopped or old.
"""
_XID_CHECK = "NoneType"
"""This name of the check on XIDs is part of the keys in checkpoints, so it must never change."""
_XID_STRENGTH, _OTHER_STRENGTH = 2000, 1000
"""These strengths put a GPU's own errors before a node's other findings, and an XID first of all."""
_NANOSECONDS_PER_SECOND = 1e9

_FAULT_BY_CODE = [XIDS.get(code) for code in range(max(XIDS) + 2)]
_RANK_BY_CODE = np.array([RANK[fault.severity] if fault else 0 for fault in _FAULT_BY_CODE])
_STOPS_BY_CODE = np.array([bool(fault and fault.stops) for fault in _FAULT_BY_CODE])


@dataclass(frozen=True, slots=True)
class _Symptom:
    """A `_Symptom` is one sensor's report of one fault."""

    sensor: Sensor
    fault: GpuFault
    detail: str
    age_seconds: float
    pages: bool
    episode: str = ""
    throttles: bool = False

    @property
    def severity(self) -> Severity:
        return self.fault.severity if self.pages else "info"


@stored("gpu_error", "cells activity", version=2)
class GpuError(StreamDetector):
    """`GpuError` raises one finding for each fault of each GPU, however many sensors report the fault."""

    rule = "gpu_error"
    kinds = ("degraded",)
    description = "A GPU reports an error code (XID), a failure flag, a rising error counter or lasting throttling."
    advice = "Read the kernel's log for this GPU, and save `nvidia-bug-report.sh` or AMD's log before a reset."

    # These times are judgements, checked on simulated GPUs only. They trade a missed fault against a stale page.
    PAGES_FOR_S: ClassVar = {Flag: DAY_S, Count: 2 * HOUR_S, Throttle: 20 * MINUTE_S}
    XID_PAGES_FOR_S = 2 * HOUR_S
    XID_SHOWS_FOR_S = DAY_S
    """The exporter repeats the last XID until it is restarted, so an XID on a working GPU ends by these two times."""
    STOPPED_AFTER = Wait(seconds=2 * MINUTE_S, samples=1)
    """A GPU with a critical XID has stopped if its readings stand still for this long."""
    STOPPED_AGAIN_AFTER = Wait(seconds=30 * MINUTE_S, samples=3)
    """A GPU that has worked under that XID is given longer, since an idle GPU's readings may repeat for minutes."""
    OLD_XID_STEPS = 2
    """Under an XID of unknown age, so many steps without movement are enough, since the GPU may be long dead."""
    WITHDRAWN_AFTER = Wait(seconds=10 * MINUTE_S, samples=3)
    """An XID or a flag has cleared if the GPU has sent its other readings without it for this long."""
    COUNTER_MEMORY = Wait(seconds=10 * MINUTE_S, samples=4)
    """The sum of a counter's rises fades with this time constant."""
    MIN_THROTTLED_S = 2 * MINUTE_S
    """Throttling is a fault once it sums to this much within `COUNTER_MEMORY`."""
    MAX_THROTTLED_PER_SAMPLE_S = MINUTE_S

    def __init__(self) -> None:
        self.cells: dict[str, Floats] = {}
        """This holds the table of each check on each sensor, by the names of the two."""
        self.activity = GpuActivity()

    def realign(self, rows: Ints, columns: Ints) -> None:
        self.cells = {name: regrid(cells, np.nan, rows) for name, cells in self.cells.items()}
        self.activity.realign(rows)

    def accept(self, finding: Finding, row: Mask) -> None:
        for _, cells in self._tables_of(finding):
            cells[row, _ACCEPTED] = 1
            cells[row, _LEVEL] = 0

    def repair(self, finding: Finding, row: Mask) -> None:
        """Forget the finding. A flag that is still set pages again, and so does a stopping XID on a GPU that is
        dead.
        """
        for check_name, cells in self._tables_of(finding):
            if check_name.startswith(Flag.stored_name):
                cells[row, _LAST] = np.nan
            stops = row & _STOPS_BY_CODE[_code_index(cells[:, _SHOWN])] & check_name.startswith(_XID_CHECK)
            cells[stops, _STAGE] = _OLD
            cells[row & ~stops, _ACCEPTED] = 1
            cells[row, _LEVEL] = 0

    def revoke(self, finding: Finding, row: Mask) -> None:
        for _, cells in self._tables_of(finding):
            cells[row, _ACCEPTED] = 0
            cells[row, _STAGE] = _NEW

    def judge(self, view: StreamView) -> RuleResult:
        earlier, self.cells = self.cells, {}
        symptoms: dict[tuple[int, str, str], list[_Symptom]] = defaultdict(list)
        error_sensors = [(c, s) for c, s in enumerate(view.sensors) if s.role == "error" and s.bad != "none"]
        activities = self.activity.update(view) if error_sensors else {}
        none = np.zeros(len(view.entities), bool)
        unknown = Activity(answers=view.validated.reported, works=none, known=none, still=np.full(len(none), np.inf))
        for column, sensor in error_sensors:
            values, activity = view.validated.values[:, column], activities.get(sensor.component, unknown)
            for name, check in _checks(sensor):
                cells = earlier[name] if name in earlier else np.full((len(values), _STATE_COLUMNS), np.nan, order="F")
                self.cells[name] = cells
                _update(cells, sensor, check, values, activity, view)
                for row, symptom in _symptoms(cells, sensor, check):
                    symptoms[row, sensor.component, symptom.fault.what].append(symptom)

        def is_clear(finding: Finding) -> bool:
            # A fault has passed only on a GPU that works. Where that is unknown, a reading of the sensor is enough.
            if finding.subject not in view.entities:
                return False
            row, activity = view.entities[finding.subject], activities.get(finding.part, unknown)
            if activity.known[row]:
                return bool(activity.works[row])
            columns = [column for column, sensor in enumerate(view.sensors) if sensor.name in finding.sensors]
            return not np.isnan(view.validated.values[row, columns]).all()

        findings = [_finding(view.entities.names[row], of_fault) for (row, _, _), of_fault in symptoms.items()]
        return RuleResult(self.rule, findings, is_clear)

    def _tables_of(self, finding: Finding) -> Iterator[tuple[str, Floats]]:
        """Yield the name and the table of each check on a finding's sensors."""
        for name, cells in self.cells.items():
            sensor, _, check_name = name.rpartition(" ")
            if sensor in finding.sensors:
                yield check_name, cells


def _checks(sensor: Sensor) -> Iterator[tuple[str, Check | None]]:
    """Yield each check on a sensor, after the name of its table. Throughout this module, None is the check on XIDs."""
    if sensor.field.startswith("xid"):
        yield f"{sensor.name} {_XID_CHECK}0", None
        return
    for number, check in enumerate(CHECKS.get(sensor.field, ())):
        yield f"{sensor.name} {check.stored_name}{number}", check


def _update(
    cells: Floats, sensor: Sensor, check: Check | None, values: Floats, gpu: Activity, view: StreamView
) -> None:
    """Bring the table of one check on one sensor up to this step."""
    last, gap, _, _, age, _, _, accepted = cells.T
    read = ~np.isnan(values)
    gap[:] = filled(gap) + view.seconds * (read | gpu.answers)
    age += view.seconds
    withdrawn = ~read & (gap >= GpuError.WITHDRAWN_AFTER.at(view.seconds))
    if check is None:
        new = _update_xid(cells, sensor, values, gpu, view)
        if sensor.field == "xid":
            age[(values == 0) | withdrawn] = np.nan
        last[withdrawn] = np.nan
    elif isinstance(check, Flag):
        was_set = ~np.isnan(last) & check.is_set(last)
        new = read & check.is_set(values) & ~was_set
        age[new] = 0
        age[(read & ~check.is_set(values)) | withdrawn] = np.nan
        last[withdrawn] = np.nan
    else:
        new = _update_counter(cells, check, values, view.seconds)
    accepted[new] = 0
    last[read] = values[read]
    gap[read] = 0


def _update_counter(cells: Floats, check: Count | Throttle, values: Floats, seconds: float) -> Mask:
    """Add each node's new errors or throttled seconds to its fading sum, and return the nodes that have a new fault."""
    last, gap, level, shown, age, _, _, _ = cells.T
    # A counter that has fallen was reset, or its card was swapped, and counts on from there.
    rise = np.fmax(values - last, 0)
    if isinstance(check, Count):
        threshold = check.min_rise
    else:
        threshold = GpuError.MIN_THROTTLED_S
        throttled = (~np.isnan(values) & check.is_set(values)) * gap if check.is_set else rise / _NANOSECONDS_PER_SECOND
        rise = np.minimum(throttled, GpuError.MAX_THROTTLED_PER_SAMPLE_S)
    level[:] = filled(level) * np.exp(-seconds / GpuError.COUNTER_MEMORY.at(seconds)) + rise
    new: Mask = (rise > 0) & (level >= threshold)
    shown[:] = np.where(np.isnan(age), level, shown + rise)
    age[new] = 0
    age[age >= GpuError.PAGES_FOR_S[type(check)]] = np.nan
    return new


def _update_xid(cells: Floats, sensor: Sensor, values: Floats, gpu: Activity, view: StreamView) -> Mask:
    """Record each node's new XID, and return the nodes that have one, or whose GPU has stopped again."""
    last, _, _, shown, age, onset, stage, _ = cells.T
    code, new = _read_codes(sensor, values, last)
    # A lesser code, such as that of a clean-up, follows many a critical code and does not replace it.
    in_force = ~np.isnan(age) & ((stage == _STOPPED) | ((age < GpuError.XID_PAGES_FOR_S) & ~(stage >= _OLD)))
    new &= (_rank(code) > 0) & ((_rank(code) >= _rank(shown)) | ~in_force)
    onset[new & ~(in_force & (code == shown))] = view.time
    age[new] = 0
    shown[new] = code[new]
    was_there = ~gpu.known & np.isnan(last) & (sensor.field == "xid")
    stage[new] = np.where(_STOPS_BY_CODE[_code_index(shown)] & was_there, _OLD, _NEW)[new]
    return new | _advance_stages(cells, gpu, view)


def _advance_stages(cells: Floats, gpu: Activity, view: StreamView) -> Mask:
    """Move each node's XID through its stages, and return the nodes whose GPU has stopped after working again."""
    _, _, _, shown, age, onset, stage, _ = cells.T
    stops, critical = _STOPS_BY_CODE[_code_index(shown)], _rank(shown) == RANK["critical"]
    stage[gpu.works & ((stage == _STOPPED) | (stage == _OLD))] = _WORKS_AGAIN
    stage[stops & (age >= GpuError.XID_PAGES_FOR_S) & ~(stage > _NEW)] = _OLD

    stopped_after = GpuError.STOPPED_AFTER.at(view.seconds)
    min_still = np.where(stage == _WORKS_AGAIN, GpuError.STOPPED_AGAIN_AFTER.at(view.seconds), stopped_after)
    min_still[stage == _OLD] = min(stopped_after, GpuError.OLD_XID_STEPS * max(view.seconds, 1))
    stopped = critical & ~np.isnan(age) & (gpu.still >= JITTER_FRACTION * min_still) & (stops | np.isfinite(gpu.still))
    stopped_again: Mask = stopped & (stage == _WORKS_AGAIN)
    stage[stopped] = _STOPPED
    onset[stopped_again] = view.time
    age[(age >= GpuError.XID_SHOWS_FOR_S) & ~stops & (stage != _STOPPED)] = np.nan
    return stopped_again


def _read_codes(sensor: Sensor, values: Floats, last: Floats) -> tuple[Floats, Mask]:
    """Return each node's XID, and whether it is new. A sensor either reads the code, or counts the code in its name."""
    if sensor.field == "xid":
        return values, ~np.isnan(values) & (values != last)
    return np.full(len(values), float(re.findall(r"xid(\d+)", sensor.name.lower())[-1])), values > filled(last)


def _code_index(codes: Floats) -> Ints:
    return filled(codes).clip(0, len(_FAULT_BY_CODE) - 1).astype(np.int64)


def _rank(codes: Floats) -> Ints:
    """Return the rank of each XID's severity, which is 0 for a code that needs no action."""
    ranks: Ints = _RANK_BY_CODE[_code_index(codes)]
    return ranks


def _symptoms(cells: Floats, sensor: Sensor, check: Check | None) -> Iterator[tuple[int, _Symptom]]:
    """Yield the row and the symptom of each node on which this check shows a fault that has not been accepted."""
    for row in np.flatnonzero(~np.isnan(cells[:, _AGE]) & (cells[:, _ACCEPTED] != 1)).tolist():
        shown, age, onset, stage = cells[row, [_SHOWN, _AGE, _ONSET, _STAGE]].tolist()
        if check is not None:
            detail = f" (new {check.noun}: {round(shown):,})" if isinstance(check, Count) else ""
            pages = age < GpuError.PAGES_FOR_S[type(check)] or check.fault.severity == "critical"
            yield row, _Symptom(sensor, check.fault, detail, age, pages, throttles=isinstance(check, Throttle))
            continue
        fault = XIDS[int(shown)]
        # An XID that stops a GPU is no fault on a GPU that has not been seen to stand still.
        if not (fault.stops and stage >= _OLD):
            episode = format_time(int(onset)) if fault.stops and not np.isnan(onset) else ""
            pages = stage == _STOPPED or age < GpuError.XID_PAGES_FOR_S
            yield row, _Symptom(sensor, fault, f" (XID {int(shown)})", age, pages, episode)


def _finding(entity: str, symptoms: list[_Symptom]) -> Finding:
    """Return the finding for one fault of one GPU. The summary quotes the worst symptom, and prefers an XID."""
    symptoms.sort(key=lambda s: (-RANK[s.severity], not s.sensor.field.startswith("xid"), -s.age_seconds))
    first = symptoms[0]
    what = f"{_gpu_name(first.sensor)} {first.fault.what}{first.detail}"
    if first.pages:
        summary = f"{what}: {first.fault.action}"
    else:
        age = format_duration(first.age_seconds)
        summary = f"{what}, as first reported {age} ago; that has not cleared, and pages no more"
    return Finding(
        rule=GpuError.rule,
        kind="degraded",
        subject=entity,
        part=first.sensor.component,
        episode=first.episode,
        entities=(entity,),
        sensors=tuple(dict.fromkeys(symptom.sensor.name for symptom in symptoms)),
        summary=f"{entity}: {summary}.",
        severity=first.severity,
        strength=_XID_STRENGTH if first.sensor.field.startswith("xid") else _OTHER_STRENGTH,
        sensor_kind="load" if first.throttles else "error",
        cause=first.fault.what,
        never_baselined=True,
        broken=first.severity == "critical",
    )


def _gpu_name(sensor: Sensor) -> str:
    if sensor.part.family != "gpu":
        return sensor.name
    return "a GPU" if sensor.part.number is None else f"GPU {sensor.part.number}"
