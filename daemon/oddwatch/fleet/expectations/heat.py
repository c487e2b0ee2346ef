"""This module models how warm each part should be, from the power that heats it and the inlet and fans that cool it.

The rules `hot_part` and `stuck_sensor` use it. A *pool* is a set of like parts, such as sockets, that share one reading
of power.
"""

from typing import NamedTuple

import numpy as np

from oddwatch.fleet.expectations.comparison import (
    STORED_FIELDS,
    Estimate,
    Expectation,
    ModelContext,
    fill_with_median,
    stack_columns,
)
from oddwatch.fleet.sensors.causes import Columns, HeatedPart
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, kernel, regrid, row_mean
from oddwatch_scoring.response import Response

_LAGS_S = np.array([1, 3, 9, 27]) * MINUTE_S
"""A die, a heatsink, a chassis and a loop of coolant warm at different paces. The fit finds the mixture."""
_FLOW_EXPONENT = -0.8
"""Thermal resistance goes with this power of the flow in turbulent forced convection. A part that the fans cool less
well is fitted as partly not cooled by them.
"""
_TINY = 1e-9
"""This keeps a divisor from being zero."""

# All the values below are tuned.
UNMETERED_WORK_CELSIUS = 10.0
"""Traffic may warm a drive, a card or a memory module by this much, and hardly show in the power."""
_TYPICAL_RISE_CELSIUS = 30.0
"""A full load warms a part by about this much. Only the order of magnitude matters."""
_MIN_FLOW_FRACTION = 0.3
"""Fans count as turning at no less than this fraction of the group's mean speed."""
_PEAK_KEPT_FRACTION, _STALE_PEAK_KEPT_FRACTION = 0.7, 0.85
"""The load may have been at its recent peak except when it was sampled. This fraction of the peak's excess is kept in
each run, and more while the temperatures repeat.
"""
_PEAK_FADING_S = 10 * MINUTE_S
"""A longer run than this fades the peak once for each such time."""
_STEADY_LOAD_FRACTION = 0.2
"""A node whose load has swung by at most this fraction is steady enough to shape the fitted curve."""
_MOVED_LOAD_FRACTION = 0.1
"""Temperatures that repeat although the load has swung by more than this fraction are stale."""
_FLICKER_FRACTION, _MAX_FLICKER_DISCOUNT = 0.1, 0.7
"""A change of load below `_FLICKER_FRACTION` is discounted as a meter's flicker, by up to `_MAX_FLICKER_DISCOUNT`."""
_BOOST_FADES_BETWEEN = np.array([0.55, 0.8])
"""The extra heat of boosting cores fades away between these fractions of the range of loads."""
_FULL_BOOST_FACTOR = 3
"""A bulge in the fitted curve counts in full once this many times the bulge is as large as the whole rise."""
_BOOST_PER_SIGMA = 5
"""Boosting widens the peer sigma by the boost divided by this number."""
_SAMPLING_SIGMAS = 1.5
"""A load that is sampled at an instant may really be higher by so many standard errors."""
_SLOWER_POLL_FACTOR = 1.5
"""A power whose polling period is over this many times the temperature's is polled more slowly."""
_SHARED_JOB_FRACTION, _METERED_JOB_FRACTION = 0.8, 0.55
"""This fraction of the peer sigma may be owed to jobs. It is less where a part has a power meter of its own."""


class _ThermalCauses(NamedTuple):
    """`_ThermalCauses` holds, for each node, what heats and cools one part."""

    inlet: Floats
    load: Floats
    """The load is the power or the work, lagged by three minutes."""
    load_per_flow: Floats
    """This is the load, scaled up on a node whose fans are slower than the group's."""
    regressors: Floats
    """This table of nodes by causes is what the temperature is fitted to."""
    load_swing: Floats
    stale: Mask
    """This marks temperatures that repeat although the load has moved, as when they are served from a cache."""
    unseen_load: Floats
    """The load may have been higher by this much between samples."""


class _PartEstimate(NamedTuple):
    """A `_PartEstimate` holds one part's column of an `Estimate`, with the fit that made it."""

    readings: Floats
    expected: Floats
    peer_sigma: Floats
    tolerance: Floats
    revised: Floats
    fit: Response


def heat_sign(sensor: Sensor) -> int:
    """Return -1 for a thermal margin that falls as its part heats, and 1 for any other sensor."""
    return -1 if sensor.role == "margin" and sensor.bad == "low" else 1


@stored("heat", f"{STORED_FIELDS} fits loads")
class Heat(Expectation):
    """`Heat` fits each part's rise over its inlet, across the group, to the part's lagged load and its cooling."""

    min_sigma = 1.0

    def __init__(self) -> None:
        super().__init__()
        self.loads: dict[str, Floats] = {}
        """Each load has a row for each node: its value now and at each lag, its recent peak and its last change."""

    def realign(self, rows: Ints, columns: Ints | None = None) -> None:
        super().realign(rows, columns)
        self.loads = {key: regrid(lagged, np.nan, rows) for key, lagged in self.loads.items()}

    def estimate(self, context: ModelContext) -> Estimate | None:
        parts, sensors = context.causes.heated, context.causes.sensors
        by_load = {context.key(part.drivers, part.metered_elsewhere): part for part in parts}
        self.loads = {key: self._lag_load(context, key, part) for key, part in by_load.items()}
        if not parts:
            return None
        # Parts that have the same causes share one calculation of them.
        by_causes = {_causes_key(part): part for part in parts}
        distinct = {key: self._causes(context, part) for key, part in by_causes.items()}
        causes = [distinct[_causes_key(part)] for part in parts]
        keys, fitted = [], []
        for part, of_part in zip(parts, causes, strict=True):
            sign = heat_sign(sensors[part.column])
            key = context.key((part.column,), part.drivers, part.inlets, part.cooling) + ("-" if sign < 0 else "")
            keys.append(key)
            fitted.append(self._fit_part(context, key, sign * context.model_input.values[:, part.column], of_part))
        readings, expected, peer_sigma, tolerance, revised = map(
            stack_columns, zip(*(one[:-1] for one in fitted), strict=True)
        )
        job_sigma = peer_sigma * [_SHARED_JOB_FRACTION if part.shared else _METERED_JOB_FRACTION for part in parts]
        fits = [one.fit for one in fitted]

        for pool in context.causes.pools:
            # The sockets' mean is the same however a job is spread over them, so it is fitted far more closely.
            residuals = readings[:, pool] - expected[:, pool]
            mean = expected[:, pool].mean(axis=1) + row_mean(residuals)
            whole = self._fit_part(context, f"{keys[pool[0]]} | pool", mean, causes[pool[0]])
            expected[:, pool] += (whole.expected - expected[:, pool].mean(axis=1))[:, None]
            revised[:, pool] += (whole.revised - revised[:, pool].mean(axis=1))[:, None]
            for index in pool:
                fits[index] = whole.fit
            job_sigma[:, pool] = np.minimum(job_sigma[:, pool], _SHARED_JOB_FRACTION * whole.peer_sigma[:, None])
            hot = np.fmax(readings[:, pool] - expected[:, pool], 0) + _TINY
            share = np.maximum(hot / hot.mean(axis=1, keepdims=True), 1)
            peer_sigma[:, pool] = np.minimum(peer_sigma[:, pool], share * whole.peer_sigma[:, None])
            # With no reading from one socket, the other may be the one that has the job.
            half_missing = 2 * np.isnan(residuals).sum(axis=1) >= len(pool)
            tolerance[:, pool] += np.where(half_missing, _TYPICAL_RISE_CELSIUS / 2, 0.0)[:, None]

        for index, part in enumerate(parts):
            if sensors[part.column].part.family in ("cpu", ""):
                boost, lightness = _boost(fits[index], causes[index].load)
                tolerance[:, index] += boost * lightness
                # Full power does not then bound the heat, since one job packs its work more tightly than another.
                peer_sigma[:, index] += boost / _BOOST_PER_SIGMA

        return Estimate(
            targets=[(part.column,) for part in parts],
            keys=keys,
            readings=readings,
            expected=expected,
            fresh=np.column_stack([_fresh(context, part) for part in parts]),
            peer_sigma=peer_sigma,
            tolerance=tolerance,
            load=stack_columns([of_part.load_per_flow for of_part in causes]),
            slopes=np.array([one.fit.slope for one in fitted]),
            load_swing=stack_columns([of_part.load_swing for of_part in causes]),
            job_sigma=job_sigma,
            revised=revised,
            stale=np.column_stack([of_part.stale for of_part in causes]),
        )

    def net(self, deviation: Floats, context: ModelContext) -> Floats:
        """Cancel, in place, the heat of a pool's hot parts against the coolness of its cool parts, and return the rest.

        A job on one socket leaves the others cooler than expected by as much as it is hotter. Bad cooling leaves no
        other part cooler.
        """
        for pool in context.causes.pools:
            _net_pool(deviation.T, np.array(pool))
        return deviation

    def _causes(self, context: ModelContext, part: HeatedPart) -> _ThermalCauses:
        now, quick, load, slow, slowest, peak, jump = self.loads[context.key(part.drivers, part.metered_elsewhere)].T
        inlet = fill_with_median(context.mean(part.inlets))
        # The rise takes off the whole inlet. As a cause, the inlet gives back what does not count, as under water.
        regressors = [-inlet, now, quick, load, slow, slowest, fill_with_median(context.total(part.preheat))]
        load_per_flow = load
        if part.cooling:
            speed = fill_with_median(context.mean(part.cooling))
            resistance = np.maximum(speed, _MIN_FLOW_FRACTION * speed.mean() + _TINY) ** _FLOW_EXPONENT
            regressors += [resistance, now * resistance, quick * resistance, load * resistance]
            load_per_flow = load * resistance / resistance.mean()
        load_swing = np.maximum(np.maximum(peak, slow) - np.minimum(now, slow), jump)
        unseen_load = _PEAK_KEPT_FRACTION * (peak - np.minimum(now, load))
        if context.sampling_errors is not None:
            unseen_load = np.maximum(unseen_load, _SAMPLING_SIGMAS * context.sampling_errors[:, part.drivers[0]] * load)
        return _ThermalCauses(
            inlet=inlet,
            load=load,
            load_per_flow=load_per_flow,
            regressors=stack_columns(regressors),
            load_swing=load_swing,
            stale=_temperatures_repeat(context, part) & (load_swing > _MOVED_LOAD_FRACTION * load),
            unseen_load=unseen_load,
        )

    def _fit_part(self, context: ModelContext, key: str, readings: Floats, causes: _ThermalCauses) -> _PartEstimate:
        """Learn from one part's readings in every node, and return what is expected of the part."""
        fit = self.fit(key, lambda: Response(effect=_TYPICAL_RISE_CELSIUS, floor=self.min_sigma))
        load = causes.load
        rise = before = fit.predict(load, causes.regressors)
        measured_rise = np.where(causes.stale, np.nan, context.if_healthy(readings - causes.inlet))
        steady = causes.load_swing <= _STEADY_LOAD_FRACTION * load
        if fit.learn(context.seconds, measured_rise, load, causes.regressors, steady):
            rise = fit.predict(load, causes.regressors)
        # The tolerance widens at loads that few peers have shown, and where the load may have been higher unseen.
        tolerance = np.maximum(fit.slope * np.maximum(rise.short, causes.unseen_load) - self.min_sigma, 0)
        tolerance += 2 * _TYPICAL_RISE_CELSIUS * rise.beyond / np.maximum(load - rise.beyond, _TINY)
        revised = rise.expected - before.expected
        return _PartEstimate(readings, causes.inlet + rise.expected, rise.spread, tolerance, revised, fit)

    def _lag_load(self, context: ModelContext, key: str, part: HeatedPart) -> Floats:
        """Return the table in `loads` for the load on this part, brought up to this run."""
        now = context.total(part.drivers) - context.total(part.metered_elsewhere)
        before = self.loads.get(key, np.full((len(now), len(_LAGS_S) + 3), np.nan))
        last, last_lagged, last_peak = before[:, 0], before[:, 1:-2], before[:, -2]
        # A meter's flicker heats nothing, so a small change is only partly believed.
        moved = filled(now - last)
        now -= moved * np.clip(1 - np.abs(moved) / (_FLICKER_FRACTION * np.abs(now) + _TINY), 0, _MAX_FLICKER_DISCOUNT)
        lagged = now[:, None] + filled(last_lagged - now[:, None]) * np.exp(-context.seconds / _LAGS_S)
        # A temperature that has not changed since the peak may be an old reading, served again.
        kept = np.where(_temperatures_repeat(context, part), _STALE_PEAK_KEPT_FRACTION, _PEAK_KEPT_FRACTION)
        kept **= max(context.seconds / _PEAK_FADING_S, 1)
        # What a node did before it was first seen is not known, so its load may have been a third higher.
        peak = now + np.maximum(kept * np.where(np.isnan(last_peak), now / 3, last_peak - now), 0)
        updated = stack_columns([now, *lagged.T, peak, np.abs(filled(now - last))])
        # A missing sample leaves a part as warm as it was.
        updated[:, 1:] = np.where(np.isnan(now)[:, None], before[:, 1:], updated[:, 1:])
        return updated


def _boost(fit: Response, load: Floats) -> tuple[float, Floats]:
    """Return the degrees that boosting cores may add, and how far each node's load is a light one, from 0 to 1.

    Where a few busy cores boost, a socket is nearly as hot at a light load as at a full one, and the group's curve
    bulges.
    """
    if not len(fit.curve):
        return 0.0, load
    knots, offsets = fit.curve[:2]
    whole = fit.slope * (knots[-1] - knots[0]) + offsets[-1] - offsets[0]
    lightness = np.interp(load, knots[0] + _BOOST_FADES_BETWEEN * (knots[-1] - knots[0]), (1, 0))
    return fit.bulge * min(_FULL_BOOST_FACTOR * fit.bulge / max(whole, 1), 1) ** 2, lightness


def _temperatures_repeat(context: ModelContext, part: HeatedPart) -> Mask:
    """Return the nodes on which every part that shares this part's load has repeated its last reading."""
    columns = [other.column for other in context.causes.heated if other.drivers == part.drivers]
    repeated: Mask = context.model_input.still[:, columns].min(axis=1) > 0
    return repeated


def _causes_key(part: HeatedPart) -> tuple[Columns, ...]:
    return part.drivers, part.metered_elsewhere, part.preheat, part.inlets, part.cooling


@kernel
def _net_pool(deviations: Floats, pool: Ints) -> None:
    """Scale down each node's deviations within a pool, in place, by as much as their positives and negatives cancel."""
    for row in range(deviations.shape[1]):
        above = below = 0.0
        for column in pool:
            if deviations[column, row] > 0:
                above += deviations[column, row]
            elif deviations[column, row] < 0:
                below -= deviations[column, row]
        for column in pool:
            side = above if deviations[column, row] > 0 else below
            deviations[column, row] *= 1 - min(above, below) / max(side, _TINY)


def _fresh(context: ModelContext, part: HeatedPart) -> Mask:
    """Return the nodes that have a new reading for this part.

    A new temperature says little beside a power that is minutes old, so a much slower power sets the pace.
    """
    inputs, driver = context.model_input, part.drivers[0]
    power_is_slower = inputs.period[:, driver] > _SLOWER_POLL_FACTOR * inputs.period[:, part.column]
    return np.where(power_is_slower, inputs.fresh[:, driver], inputs.fresh[:, part.column])
