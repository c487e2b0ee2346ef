"""Within a job of several nodes, the one that lastingly runs slower or hotter than the rest.

The nodes of a job do like work, so they are compared as they read, with no model. Only like hardware is compared, and
only nodes that the job has to itself. Many jobs share their work unevenly, so heat or a low draw is only told. A low
clock on a part that is as busy as the others holds the whole job back, and pages.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oddwatch.fleet.detectors.base import StreamView
from oddwatch.model.clock import OVERDUE, Periodic, Wait
from oddwatch.model.finding import WEAK, Finding, RuleResult
from oddwatch.model.sensor import Sensor, with_role
from oddwatch.model.slurm import SlurmJob
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid

RULE = "straggler"
Sign = Literal["clock", "heat", "work"]
_SIGNS: tuple[Sign, ...] = ("clock", "heat", "work")

_LEAST_NODES = 3
"""Of two, either may be the odd one."""
_WAIT = Wait(25 * MINUTE_S, 4)
"""Longer than a job takes to load its data or write a checkpoint, and than the rules that name a cause."""
_SMOOTHING, _STALE = 4 * MINUTE_S, 10 * MINUTE_S
_DEGREES, _SLOWER, _LESS_WORK = 8.0, 0.1, 0.25
_SPREADS = 3
"""It must be this many times as far from the middle as the rest reach."""
_BUSY, _AS_BUSY, _MORE_POWER = 50.0, 0.8, 1.1
_WORKERS = ("cpu", "gpu", "")


def subject_of(entity: str, job: str) -> str:
    """Not the entity itself, so that what is only told never joins, hastens or prolongs an incident that pages."""
    return f"{entity} in job {job}"


class _Lag(NamedTuple):
    sign: Sign
    column: int
    strength: float
    usual: float


@stored("stragglers", "means age jobs cadence")
class Stragglers:
    def __init__(self) -> None:
        self.means: NDArray[np.float32] = np.empty((0, 0), np.float32)
        """Of the last minutes of each entity's job."""
        self.age: NDArray[np.float32] = np.empty((0, 0), np.float32)
        """Seconds since each was read."""
        self.jobs: list[str] = []
        """Each entity's, or nothing if it has none to itself."""
        self.cadence = Periodic(MINUTE_S)

    def realign(self, rows: Ints, columns: Ints) -> None:
        if self.jobs:
            self.means, self.age = regrid(self.means, np.nan, rows, columns), regrid(self.age, 0, rows, columns)
            self.jobs = [self.jobs[row] if row >= 0 else "" for row in rows.tolist()]

    def judge(self, view: StreamView, watched: float, running: dict[str, list[SlurmJob]]) -> RuleResult | None:
        """`running` has the jobs by entity."""
        own = {entity: jobs[0] for entity, jobs in running.items() if len(jobs) == 1}
        self._follow(view, [own[name].id if name in own else "" for name in view.entities.names] if own else [])
        if not own or (seconds := self.cadence.due(watched)) is None:
            return None
        wiring, lags, judged = _Columns(view.sensors), defaultdict[int, list[_Lag]](list), set[str]()
        for teams in self._teams(view):
            readings = self.means[teams].astype(np.float64)
            judged |= {view.entities.names[row] for row in teams[~np.isnan(readings).all(axis=2)].tolist()}
            for sign, strengths in _strengths(readings, wiring):
                for team, member, column in np.argwhere(strengths >= WEAK).tolist():
                    usual = float(np.nanmedian(np.delete(readings[team, :, column], member)))
                    lags[int(teams[team, member])].append(_Lag(sign, column, strengths[team, member, column], usual))
        findings = [self._finding(view, row, own, found, seconds) for row, found in sorted(lags.items())]
        return RuleResult(RULE, findings, lambda finding: finding.entities[0] in judged)

    def _follow(self, view: StreamView, jobs: list[str]) -> None:
        values: Floats = view.screened.values if jobs else np.empty((0, 0))
        if not (jobs and self.jobs):
            self.means, self.age = np.full(values.shape, np.nan, np.float32), np.zeros(values.shape, np.float32)
        elif jobs != self.jobs:
            self.means[np.array(jobs) != np.array(self.jobs)] = np.nan
        self.jobs, read = jobs, ~np.isnan(values)
        self.age += view.seconds
        moved = self.means + (values - self.means) * -np.expm1(-self.age / _SMOOTHING)
        np.copyto(self.means, np.where(np.isnan(moved), values, moved), where=read, casting="unsafe")
        self.age[read] = 0
        self.means[self.age > max(_STALE, OVERDUE * view.seconds)] = np.nan

    def _teams(self, view: StreamView) -> Iterator[Ints]:
        """The rows of each job's like nodes, with those of one size stacked to be judged at once."""
        teams, sizes = defaultdict(list), defaultdict(list)
        for row, job in enumerate(self.jobs):
            if job:
                teams[job, view.labels[row]["group"]].append(row)
        for rows in teams.values():
            sizes[len(rows)].append(rows)
        return (np.array(alike) for size, alike in sizes.items() if size >= _LEAST_NODES)

    def _finding(
        self, view: StreamView, row: int, jobs: dict[str, SlurmJob], lags: list[_Lag], period: float
    ) -> Finding:
        lag = min(lags, key=lambda lag: (lag.strength < 1, _SIGNS.index(lag.sign), -lag.strength))
        entity, sensor, reading = view.entities.names[row], view.sensors[lag.column], float(self.means[row, lag.column])
        job = jobs[entity]
        how = {"clock": "runs slower", "heat": "runs hotter", "work": "gets less done"}[lag.sign]
        proven = lag.sign == "clock" and not np.isnan(self.means[row, _loads(view.sensors, sensor)]).all()
        return Finding(
            rule=RULE,
            kind="outlier",
            subject=subject_of(entity, job.id),
            entities=(entity,),
            sensors=(sensor.name,),
            summary=f"{entity} is a straggler in job {job.task or job.id}{f' of {job.user}' * bool(job.user)}: "
            f"it {how} than the rest, with {sensor.name} at a mean of {sensor.show(reading)} "
            f"against {sensor.show(lag.usual)}.",
            severity="warning" if proven else "info",
            labels={key: view.labels[row][key] for key in ("group", "rack") if key in view.labels[row]},
            strength=float(lag.strength),
            wait=_WAIT,
            period=period,
            sensor_kind=sensor.kind,
            excess=reading - lag.usual,
            reading=reading,
            expected=float(lag.usual),
            lasting=True,
        )


class _Columns:
    """The sensors that tell of the parts that do a job's work, and those that explain them."""

    def __init__(self, sensors: list[Sensor]) -> None:
        working = np.array([sensor.part.family in _WORKERS for sensor in sensors], bool)
        self.clocks, self.degrees = with_role(sensors, "clock"), with_role(sensors, "temperature") & working
        self.watts, self.inlets = with_role(sensors, "power") & working, with_role(sensors, "inlet")
        self.gauges = np.array(list(map(_is_gauge, sensors)), bool)
        self.loads = {c: _loads(sensors, sensors[c]) for c in np.flatnonzero(self.clocks).tolist()}
        self.powers = {c: _nearest(sensors, sensors[c], self.watts) for c in np.flatnonzero(self.degrees).tolist()}


def _is_gauge(sensor: Sensor) -> bool:
    return sensor.role == "load" and sensor.unit in ("%", "") and sensor.part.family in _WORKERS


def _loads(sensors: list[Sensor], clock: Sensor) -> list[int]:
    return _nearest(sensors, clock, np.array(list(map(_is_gauge, sensors)), bool))


def _nearest(sensors: list[Sensor], sensor: Sensor, among: Mask) -> list[int]:
    """Those on the sensor's own part, or else those of all such parts, or of the node."""
    parts = {column: sensors[column].part for column in np.flatnonzero(among).tolist()}
    shared = [c for c, part in parts.items() if part.number is None and part.family in (sensor.part.family, "")]
    return [column for column, part in parts.items() if part == sensor.part] or shared


def _strengths(readings: Floats, columns: _Columns) -> Iterator[tuple[Sign, Floats]]:
    """In multiples of the threshold. Arrays are teams by members by sensors."""
    usual = _ranked(readings)[0]
    percent = np.where(readings <= 100, readings, np.nan)

    slow = _beyond(-readings, _SLOWER * usual) * columns.clocks
    for column, loads in columns.loads.items():
        # A part that waits for work slows its clock by itself.
        busy = np.fmax.reduce(percent[..., loads], axis=2, keepdims=True, initial=np.nan)
        slow[..., column] *= ~(busy < np.fmax(_BUSY, _AS_BUSY * _ranked(busy)[0]))[..., 0]
    yield "clock", slow

    hot = _beyond(readings, _DEGREES) * columns.degrees
    inlet = np.fmax.reduce(readings[..., columns.inlets], axis=2, keepdims=True, initial=np.nan)
    hot = np.where(np.isnan(inlet), hot, np.minimum(hot, _beyond(readings - inlet, _DEGREES)))
    for column, powers in columns.powers.items():
        hot[..., column] *= ~(readings[..., powers] > _MORE_POWER * usual[..., powers]).any(axis=2)
    yield "heat", hot

    working = columns.watts | (columns.gauges & (usual >= _BUSY) & (usual <= 100))
    yield "work", _beyond(-readings, _LESS_WORK * usual) * working


def _ranked(readings: Floats) -> tuple[Floats, Floats]:
    """Each team's median, and how high its readings reach without the highest eighth. NaN for too few."""
    ordered, count = np.sort(readings, axis=1), (~np.isnan(readings)).sum(axis=1, keepdims=True)
    low, high, reach = (
        np.take_along_axis(ordered, np.maximum(place, 0), axis=1)
        for place in ((count - 1) // 2, count // 2, count - 1 - np.maximum(count // 8, 1))
    )
    return np.where(count >= _LEAST_NODES, (low + high) / 2, np.nan), reach


def _beyond(readings: Floats, margin: Floats | float) -> Floats:
    middle, reach = _ranked(readings)
    threshold = np.maximum(margin, _SPREADS * (reach - middle))
    strengths = np.divide(readings - middle, threshold, out=np.zeros_like(readings), where=np.asarray(margin) > 0)
    return np.where(strengths > 0, strengths, 0.0)
