"""What every expectation shares: a reading is set against like nodes, and against the node's own past."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from oddwatch.fleet.sensors.causes import Columns, SensorCauses
from oddwatch.model.name_index import NameIndex
from oddwatch.model.step import ModelInput
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid, row_mean
from oddwatch_scoring.baselines import Baselines, Work
from oddwatch_scoring.response import MIN_PEERS, Response
from oddwatch_scoring.robust import column_middle, column_quantile, column_quantiles, thinned

FIELDS = "targets usual accepted movement replaced"
_SETTLED = 3

BaselineChange = Literal["rebase", "accept", "revoke"]
"""To rebase is to take the next reading as the node's own normal. To accept is to take it as normal beside the node's
peers too, and to revoke is to undo that."""


@dataclass(frozen=True, slots=True)
class ModelContext:
    seconds: float
    """Since the last beat."""
    beat: ModelInput
    periods: Floats
    """By sensor: the usual seconds between its readings."""
    wiring: SensorCauses
    held: Mask
    """The entities under a degraded alert, which learn nothing."""

    def total(self, columns: Columns) -> Floats:
        """NaN where any is missing."""
        total: Floats = self.beat.values[:, columns].sum(axis=1)
        return total

    def level(self, columns: Columns) -> Floats:
        """The mean of like sensors, which one that is missing does not move."""
        values = self.beat.values[:, columns]
        if len(columns) < 2 or not np.isnan(values).any():
            level: Floats = values.sum(axis=1) / max(len(columns), 1)
            return level
        usual = filled(column_quantile(thinned(values)))
        return float(usual.mean()) + row_mean(values - usual)

    def name(self, *columns: Columns) -> str:
        """What a fit is kept under, so that it is never read with other sensors."""
        return " | ".join(", ".join(self.wiring.sensors[column].name for column in part) for part in columns)


@dataclass(slots=True)
class Estimate:
    """Arrays are entities by targets, in degrees or as natural logarithms."""

    targets: Sequence[Columns]
    """The sensors that each target stands for."""
    names: list[str]
    readings: Floats
    expected: Floats
    fresh: Mask
    spread: Floats | None = None
    """By default, that of the entities now."""
    slack: Floats | float = 0.0
    """What the model cannot vouch for, as at a load that it has hardly seen."""
    load: Floats | float = 0.0
    slopes: Floats | None = None
    """By target: what a unit of load does to the reading."""
    unrest: Floats | float = 0.0
    """How far the load has lately moved."""
    jobs: Floats | None = None
    """How much one job differs from another at the same load. By default, most of the spread."""
    revised: Floats | None = None
    """By how much a new fit has raised what is expected."""
    stale: Mask | bool = False
    """Readings that may be old ones, and teach nothing."""


@dataclass(frozen=True, slots=True)
class Comparison:
    targets: Sequence[Columns]
    readings: Floats
    fresh: Mask
    excess: Floats
    """Over what like nodes read. NaN with too few of them."""
    spread: Floats
    change: Floats
    """Over what this node has read in its present work. NaN until that is known."""
    wobble: Floats
    drift: Floats
    """Over what it has read in the last day."""
    sway: Floats
    slack: Floats
    stale: Mask
    expected: Floats
    """From the node's recent past, unless that has learned a fault which its peers or its longer past still show."""
    common: Floats
    """By target: how far the group as a whole is from the model."""


class Expectation:
    floor: ClassVar[float]
    """The least spread worth believing."""

    def __init__(self) -> None:
        self.targets = NameIndex()
        self.usual = Baselines(self.floor)
        self.accepted = np.empty((0, 0), np.float32)
        """An excess that an operator has called normal. NaN asks for the next one."""
        self.replaced: dict[tuple[str, str], Floats] = {}
        """By entity and target: the baseline that an acceptance has replaced, so that the acceptance can be undone."""
        self.movement = np.empty(0)
        """By target: what is taken off every reading, as the group's. It stands while too few report to show it."""
        self.fits: dict[str, Response] = {}
        self._earlier: dict[str, Response] = {}

    def fit(self, name: str, new: Callable[[], Response]) -> Response:
        """One that no estimate asks for is dropped."""
        self.fits[name] = self._earlier.get(name) or new()
        return self.fits[name]

    def estimate(self, scene: ModelContext) -> Estimate | None:
        raise NotImplementedError

    def net(self, deviation: Floats, scene: ModelContext) -> Floats:
        """What is left of each deviation once the node's other readings have explained what they can."""
        return deviation

    def realign(self, rows: Ints, columns: Ints | None = None) -> None:
        columns = np.arange(len(self.targets)) if columns is None else columns
        self.usual.realign(rows, columns)
        self.movement = regrid(self.movement, np.nan, columns)
        self.accepted = regrid(self.accepted, 0, rows, columns)

    def forget(self, rows: Mask) -> None:
        """Take whatever these entities read next as their own normal."""
        self.usual.forget(rows)

    def change_baseline(self, change: BaselineChange, row: int, entity: str, sensors: Sequence[str]) -> None:
        for index in self._targets_of(sensors):
            key, cells = (entity, self.targets.names[index]), self.usual.cells
            if change == "revoke":
                cells[row, index], self.accepted[row, index] = self.replaced.pop(key, cells[row, index]), 0
                continue
            if change == "accept":
                self.replaced[key], self.accepted[row, index] = cells[row, index].copy(), np.nan
            cells[row, index] = 0

    def _targets_of(self, sensors: Sequence[str]) -> list[int]:
        """Return the targets that stand for any of these sensors. A target's name lists its sensors first."""
        listed = (f", {name.partition(' | ')[0]}, " for name in self.targets.names)
        return [index for index, own in enumerate(listed) if any(f", {sensor}, " in own for sensor in sensors)]

    def compare(self, scene: ModelContext) -> Comparison | None:
        self._earlier, self.fits = self.fits, {}
        estimate = self.estimate(scene)
        names = estimate.names if estimate else []
        if names != self.targets.names:
            self.realign(np.arange(len(self.accepted)), self.targets.become(names))
        if estimate is None:
            return None
        left = estimate.readings - estimate.expected
        enough = (~np.isnan(left)).sum(axis=0) >= MIN_PEERS
        low, middle, high = column_quantiles(thinned(left), [0.25, 0.5, 0.75])
        common = np.where(enough, middle, 0)
        spread = np.maximum((high - low) / 1.35, self.floor) if estimate.spread is None else estimate.spread
        excess = self.net(left - np.where(enough, middle, np.nan), scene)

        zero = np.zeros_like(left)
        load, slack, fresh = zero + estimate.load, zero + estimate.slack, estimate.fresh & ~np.isnan(left)
        work = Work(
            load,
            zero + estimate.unrest,
            np.zeros(len(names)) if estimate.slopes is None else estimate.slopes,
        )
        if estimate.revised is not None:
            self.usual.revise(-estimate.revised)
        usual = self.usual.predict(work)
        before = np.where(
            np.isnan(self.movement) | (enough & np.isnan(usual.recent).all(axis=0)), common, self.movement
        )
        self.movement = _movement(left - usual.recent, before)
        left = left - self.movement
        change, drift = self.net(left - usual.recent, scene), left - usual.long
        settled = work.slopes * work.unrest < _SETTLED * self.floor
        drift = self.net(drift - _movement(np.where(settled, drift, np.nan), 0 * common), scene)
        periods = np.fmax(scene.periods[[columns[0] for columns in estimate.targets]], scene.seconds)
        self.usual.learn(
            periods, work, np.where(fresh & np.logical_not(estimate.stale), left, np.nan), change, drift, scene.held
        )
        sway = np.maximum(
            usual.sway, np.minimum(0.75 * spread if estimate.jobs is None else estimate.jobs, 3 * self.floor)
        )
        return Comparison(
            targets=estimate.targets,
            readings=estimate.readings,
            fresh=fresh,
            excess=self._beyond_accepted(excess, fresh),
            spread=zero + spread,
            change=change,
            wobble=usual.wobble,
            drift=drift,
            sway=sway,
            slack=slack,
            stale=fresh & estimate.stale,
            expected=estimate.readings - _telling(excess, spread, change, drift, sway),
            common=common,
        )

    def _beyond_accepted(self, excess: Floats, fresh: Mask) -> Floats:
        if not self.accepted.any():
            return excess
        self.accepted = np.where(np.isnan(self.accepted) & fresh, excess, self.accepted).astype(np.float32)
        beyond: Floats = excess - np.clip(excess, np.minimum(self.accepted, 0), np.maximum(self.accepted, 0))
        return beyond


def _telling(excess: Floats, spread: Floats, change: Floats, drift: Floats, sway: Floats) -> Floats:
    own = np.where(np.abs(drift) > np.maximum(np.abs(change), 3 * sway), drift, change)
    return np.where(np.isnan(own) | (np.abs(excess) > np.maximum(np.abs(own), 4 * spread)), excess, own)


def _movement(changes: Floats, otherwise: Floats) -> Floats:
    """How far the group as a whole has moved. It is taken from the nodes' changes, which differ less than they do."""
    changes = thinned(changes)
    return np.where((~np.isnan(changes)).sum(axis=0) >= MIN_PEERS, column_middle(changes), otherwise)


def table(columns: list[Floats]) -> Floats:
    """Columns side by side, in the order that is quickest for thousands of entities."""
    return np.array(columns).T


def or_median(values: Floats) -> Floats:
    """A node that lacks a minor cause is taken to be like its peers in that."""
    missing = np.isnan(values)
    return np.where(missing, filled(column_quantile(thinned(values[:, None])))[0], values) if missing.any() else values


def logarithm(values: Floats) -> Floats:
    return np.log(np.where(values > 0, values, np.nan))
