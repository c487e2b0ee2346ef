"""This module holds `Expectation`, the base class of the physical models, and the data that goes in and comes out.

A model is given a `ModelContext` and makes an `Estimate` of some readings from their causes. `Expectation.compare` sets
what is left over against the node's peers, its recent past and its last day, and returns a `Comparison`. A *target* is
a sensor, or a bank of fans, that a model estimates.
"""

from collections.abc import Callable, Iterable, Sequence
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

STORED_FIELDS = "targets usual=baselines accepted movement replaced seen"
"""Every subclass of `Expectation` stores these fields."""
_IQR_PER_SIGMA = 1.35
"""A normal distribution's interquartile range is so many standard deviations."""

# The values below are tuned.
_SETTLED_SIGMAS = 3
"""A node has settled if its recent change of load moves the reading by less than so many `min_sigma`."""
_JOB_SIGMA_FRACTION = 0.75
"""Unless a model knows better, jobs at one load differ by this fraction of the peer sigma."""
_MAX_JOB_SIGMAS = 3
"""The difference between jobs widens the day sigma to at most so many `min_sigma`."""
_DAY_OVERRULES_SIGMAS, _PEERS_OVERRULE_SIGMAS = 3, 4
"""Beyond so many sigmas, the last day or the peers overrule the recent past as the source of an expected value."""

BaselineChange = Literal["rebase", "accept", "revoke"]
"""To rebase is to make the next reading the node's own baseline. To accept is to treat that reading as normal beside
the node's peers too, and to revoke is to undo an acceptance.
"""


@dataclass(frozen=True, slots=True)
class ModelContext:
    """A `ModelContext` holds what the models are shown of one peer group in one run."""

    seconds: float
    """The stream has been observed for this many seconds since the last run."""
    model_input: ModelInput
    periods: Floats
    """This gives the typical seconds between each sensor's readings."""
    causes: SensorCauses
    held: Mask
    """This marks the nodes under a degraded alert, whose baselines learn nothing."""
    alerting: Mask
    """This marks the nodes under any warning or critical alert."""
    frozen: Mask
    """This marks the nodes whose readings have all stood still for long, as a hung controller's do."""
    shared_fans: Ints
    """Nodes with the same number share their fans. A node that shares them with no other has -1."""
    sampling_errors: Floats | None = None
    """Where loads are sampled at an instant, this gives the standard error of each, as a fraction of the reading."""

    def if_healthy(self, readings: Floats) -> Floats:
        """Return one reading for each node, with NaN for the frozen and the alerting, from which no fit may learn.

        If those are most of the nodes, the group has no other nodes to learn from, and all readings are returned.
        """
        unfit = self.frozen | self.alerting
        return np.where(unfit, np.nan, readings) if 2 * unfit.sum() < len(unfit) else readings

    def total(self, columns: Columns) -> Floats:
        """Return each node's sum of these sensors, which is NaN if any of them is missing."""
        total: Floats = self.model_input.values[:, columns].sum(axis=1)
        return total

    def mean(self, columns: Columns) -> Floats:
        """Return each node's mean of these like sensors, corrected so that a missing sensor does not move the mean."""
        values = self.model_input.values[:, columns]
        if len(columns) < 2 or not np.isnan(values).any():
            mean: Floats = values.sum(axis=1) / max(len(columns), 1)
            return mean
        medians = filled(column_quantile(thinned(values)))
        return float(medians.mean()) + row_mean(values - medians)

    def key(self, *columns: Columns) -> str:
        """Return the key for state that was learned from these sensors, so that it is never used with other sensors."""
        return " | ".join(", ".join(self.causes.sensors[column].name for column in part) for part in columns)


@dataclass(slots=True)
class Estimate:
    """An `Estimate` says what a model expects of its targets.

    Its arrays are nodes by targets, in the model's unit, which is degrees Celsius or a natural logarithm.
    """

    targets: Sequence[Columns]
    """Each target stands for these sensors."""
    keys: list[str]
    """Each target's baselines are kept under this key, which lists the target's own sensors first."""
    readings: Floats
    expected: Floats
    fresh: Mask
    peer_sigma: Floats | None = None
    """Like nodes stray from the expected value by this standard deviation. None asks for it to be measured now."""
    tolerance: Floats | float = 0.0
    """The model may be wrong by this much, as at a load that it has hardly seen."""
    load: Floats | float = 0.0
    slopes: Floats | None = None
    """One unit of load raises each target by this much."""
    load_swing: Floats | float = 0.0
    """The load has lately moved by this much."""
    job_sigma: Floats | None = None
    """One job differs from another at the same load by this much. None stands for most of the peer sigma."""
    revised: Floats | None = None
    """A new fit in this run has raised the expected value by this much."""
    stale: Mask | bool = False
    """This marks readings that may be old ones, from which nothing is learned."""


@dataclass(frozen=True, slots=True)
class Comparison:
    """A `Comparison` says how far each reading is from three references, after allowing for the reading's causes.

    Its arrays are nodes by targets, in the model's unit. Each sigma is the standard deviation of the field before it.
    """

    targets: Sequence[Columns]
    readings: Floats
    fresh: Mask
    vs_peers: Floats
    """The reading exceeds that of like nodes by this much. It is NaN with too few peers."""
    peer_sigma: Floats
    vs_recent: Floats
    """The reading exceeds the node's own in its present work by this much. It is NaN until that has been learned."""
    recent_sigma: Floats
    vs_day: Floats
    """The reading exceeds the node's own over the last day by this much."""
    day_sigma: Floats
    tolerance: Floats
    stale: Mask
    expected: Floats
    """This value follows the node's recent past, unless that has learned a fault which the other references show."""
    group_offset: Floats
    """By target, the group's median exceeds the model by this much."""


class Expectation:
    """An `Expectation` is one physical model with each node's baselines for it. A subclass implements `estimate`."""

    min_sigma: ClassVar[float]
    """No smaller standard deviation than this is believed. It is in the model's unit."""
    extrapolates: ClassVar[bool] = True
    """This is false for a model that expects only what another sensor reads now, which is never impossible."""

    def __init__(self) -> None:
        self.targets = NameIndex()
        self.baselines = Baselines(self.min_sigma)
        self.accepted = np.empty((0, 0), np.float32)
        """This holds each excess over the peers that an operator has accepted. NaN is replaced by the next excess."""
        self.replaced: dict[tuple[str, str], Floats] = {}
        """By node and target, this keeps the baseline that an acceptance replaced, so that it can be restored."""
        self.movement = np.empty(0)
        """By target, the whole group has moved by this much. The value is kept while too few nodes report."""
        self.seen = np.empty((0, 2))
        """By target, this holds the lowest and the highest reading that any node has shown."""
        self.fits: dict[str, Response] = {}
        self._earlier_fits: dict[str, Response] = {}

    def fit(self, key: str, new: Callable[[], Response]) -> Response:
        """Return the regression with this key, or a new one. A regression that a run does not ask for is dropped."""
        self.fits[key] = self._earlier_fits.get(key) or new()
        return self.fits[key]

    def estimate(self, context: ModelContext) -> Estimate | None:
        """Return what the model expects, or None if the group lacks the sensors for it."""
        raise NotImplementedError

    def net(self, deviation: Floats, context: ModelContext) -> Floats:
        """Return what is left of each deviation once the node's other readings have explained what they can."""
        return deviation

    def realign(self, rows: Ints, columns: Ints | None = None) -> None:
        """Rearrange the state after nodes have come or gone, or targets, whose old positions `columns` then gives."""
        columns = np.arange(len(self.targets)) if columns is None else columns
        self.baselines.realign(rows, columns)
        self.movement = regrid(self.movement, np.nan, columns)
        self.seen = regrid(self.seen, np.nan, columns)
        self.accepted = regrid(self.accepted, 0, rows, columns)

    def forget(self, rows: Mask) -> None:
        """Forget these nodes' baselines, so that whatever they read next becomes their baseline."""
        self.baselines.forget(rows)

    def change_baseline(self, change: BaselineChange, row: int, entity: str, sensors: Sequence[str]) -> None:
        """Apply the change to one node's baselines for the targets that stand for any of these sensors."""
        cells = self.baselines.cells
        for target, target_key in enumerate(self.targets.names):
            own_sensors, _, _ = target_key.partition(" | ")
            if not any(f", {sensor}, " in f", {own_sensors}, " for sensor in sensors):
                continue
            if change == "revoke":
                cells[row, target] = self.replaced.pop((entity, target_key), cells[row, target])
                self.accepted[row, target] = 0
                continue
            if change == "accept":
                self.replaced[entity, target_key] = cells[row, target].copy()
                self.accepted[row, target] = np.nan
            cells[row, target] = 0

    def compare(self, context: ModelContext) -> Comparison | None:
        """Compare this run's readings with the three references, and learn from them. Without targets, return None."""
        self._earlier_fits, self.fits = self.fits, {}
        estimate = self.estimate(context)
        keys = estimate.keys if estimate else []
        if keys != self.targets.names:
            self.realign(np.arange(len(self.accepted)), self.targets.reindex(keys))
        if estimate is None:
            return None
        residual = estimate.readings - estimate.expected
        fresh = estimate.fresh & ~np.isnan(residual)
        zero = np.zeros_like(residual)

        # First comes the comparison with the peers.
        has_peers = (~np.isnan(residual)).sum(axis=0) >= MIN_PEERS
        low, median, high = column_quantiles(thinned(residual), [0.25, 0.5, 0.75])
        group_offset = np.where(has_peers, median, 0)
        peer_sigma = estimate.peer_sigma
        if peer_sigma is None:
            peer_sigma = np.maximum((high - low) / _IQR_PER_SIGMA, self.min_sigma)
        vs_peers = self.net(residual - np.where(has_peers, median, np.nan), context)

        # Then come the comparisons with the node's own past, less the movement of the whole group.
        slopes = np.zeros(len(keys)) if estimate.slopes is None else estimate.slopes
        load_swing = zero + estimate.load_swing
        work = Work(zero + estimate.load, load_swing, slopes)
        if estimate.revised is not None:
            self.baselines.revise(-estimate.revised)
        past = self.baselines.predict(work)
        starts_afresh = np.isnan(self.movement) | (has_peers & np.isnan(past.recent).all(axis=0))
        self.movement = _group_movement(residual - past.recent, np.where(starts_afresh, group_offset, self.movement))
        residual = residual - self.movement
        vs_recent = self.net(residual - past.recent, context)
        vs_day = residual - past.long
        settled = slopes * load_swing < _SETTLED_SIGMAS * self.min_sigma
        vs_day = self.net(vs_day - _group_movement(np.where(settled, vs_day, np.nan), 0 * group_offset), context)

        periods = np.fmax(context.periods[[columns[0] for columns in estimate.targets]], context.seconds)
        to_learn = np.where(fresh & ~(estimate.stale | context.frozen[:, None]), residual, np.nan)
        self.baselines.learn(periods, work, to_learn, vs_recent, vs_day, context.held)
        if self.extrapolates:
            vs_peers, vs_recent, vs_day = self._within_seen(estimate.readings, vs_peers, vs_recent, vs_day)
        job_sigma = _JOB_SIGMA_FRACTION * peer_sigma if estimate.job_sigma is None else estimate.job_sigma
        day_sigma = np.maximum(past.sway, np.minimum(job_sigma, _MAX_JOB_SIGMAS * self.min_sigma))
        return Comparison(
            targets=estimate.targets,
            readings=estimate.readings,
            fresh=fresh,
            vs_peers=self._beyond_accepted(vs_peers, fresh),
            peer_sigma=zero + peer_sigma,
            vs_recent=vs_recent,
            recent_sigma=past.wobble,
            vs_day=vs_day,
            day_sigma=day_sigma,
            tolerance=zero + estimate.tolerance,
            stale=fresh & estimate.stale,
            expected=estimate.readings - _deviation_to_show(vs_peers, peer_sigma, vs_recent, vs_day, day_sigma),
            group_offset=group_offset,
        )

    def _within_seen(self, readings: Floats, *deviations: Floats) -> list[Floats]:
        """Return the deviations, cut so that none implies an expected value beyond all that the group has read."""
        self.seen[:, 0] = np.fmin(self.seen[:, 0], np.fmin.reduce(readings, axis=0))
        self.seen[:, 1] = np.fmax(self.seen[:, 1], np.fmax.reduce(readings, axis=0))
        least, most = readings - self.seen[:, 1], readings - self.seen[:, 0]
        return [np.minimum(np.maximum(deviation, least), most) for deviation in deviations]

    def _beyond_accepted(self, vs_peers: Floats, fresh: Mask) -> Floats:
        """Return each excess over the peers, less the part of it that an operator has accepted."""
        if not self.accepted.any():
            return vs_peers
        self.accepted = np.where(np.isnan(self.accepted) & fresh, vs_peers, self.accepted).astype(np.float32)
        beyond: Floats = vs_peers - np.clip(vs_peers, np.minimum(self.accepted, 0), np.maximum(self.accepted, 0))
        return beyond


def _deviation_to_show(
    vs_peers: Floats, peer_sigma: Floats, vs_recent: Floats, vs_day: Floats, day_sigma: Floats
) -> Floats:
    """Return the deviation from the recent past, or from another reference where that is larger and significant."""
    day_overrules = np.abs(vs_day) > np.maximum(np.abs(vs_recent), _DAY_OVERRULES_SIGMAS * day_sigma)
    vs_past = np.where(day_overrules, vs_day, vs_recent)
    peers_overrule = np.abs(vs_peers) > np.maximum(np.abs(vs_past), _PEERS_OVERRULE_SIGMAS * peer_sigma)
    return np.where(np.isnan(vs_past) | peers_overrule, vs_peers, vs_past)


def _group_movement(changes: Floats, otherwise: Floats) -> Floats:
    """Return how far the whole group has moved in each target, or `otherwise` where too few nodes show that.

    The movement is taken from the nodes' changes, which differ less than the nodes' readings do.
    """
    changes = thinned(changes)
    return np.where((~np.isnan(changes)).sum(axis=0) >= MIN_PEERS, column_middle(changes), otherwise)


def keep_only(keys: Iterable[str], *states: dict[str, Floats]) -> None:
    """Remove from each of these states all that was learned under any other key, whose sensors are gone."""
    kept = set(keys)
    for state in states:
        for key in state.keys() - kept:
            del state[key]


def stack_columns(columns: Sequence[Floats]) -> Floats:
    """Return the columns side by side, in column-major order, which is quickest for thousands of nodes."""
    return np.array(columns).T


def fill_with_median(values: Floats) -> Floats:
    """Return the values with their median in place of each NaN. A node that lacks a minor cause is like its peers."""
    missing = np.isnan(values)
    return np.where(missing, filled(column_quantile(thinned(values[:, None])))[0], values) if missing.any() else values


def logarithm(values: Floats) -> Floats:
    """Return the natural logarithm of each value, or NaN for a value that is not positive."""
    return np.log(np.where(values > 0, values, np.nan))
