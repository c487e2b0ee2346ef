"""How warm each part should be, from the power that heats it and the air and fans that cool it."""

from typing import NamedTuple

import numpy as np

from oddwatch.fleet.expectations.comparison import FIELDS, Estimate, Expectation, ModelContext, or_median, table
from oddwatch.fleet.sensors.causes import Columns, Heated
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, kernel, regrid, row_mean
from oddwatch_scoring.response import Response

_LAGS = np.array([1, 3, 9, 27]) * MINUTE_S
"""A die, a heatsink, a chassis and a loop of coolant warm at different paces. The fit finds the mixture."""
_FLOW_EXPONENT = -0.8
"""Of turbulent forced convection. A part that the fans cool less well is fitted as partly not cooled by them."""
_PEAK_KEEP, _STALE_KEEP = 0.7, 0.85
"""For each beat, or each ten minutes of a longer one: the load may have been at its recent peak for all but the
moments at which it was sampled."""
_STEADY, _MOVED, _FLICKER = 0.2, 0.1, 0.1
"""Shares of the load."""
_LIGHT = np.array([0.55, 0.8])
"""Over this part of the range of loads, a boost fades away."""
_JOBS_SHARE = {True: 0.8, False: 0.55}
"""Of the spread between nodes, what may be owed to their jobs. It is less where a part has a meter of its own."""
UNSEEN_WORK = 10.0
"""Degrees that traffic may add to a drive, a card or a memory module, and hardly show in the power."""
_RISE = 30.0
"""About how many degrees a load adds. Only its order matters."""


class _Causes(NamedTuple):
    inlet: Floats
    load: Floats
    effort: Floats
    all: Floats
    unrest: Floats
    stale: Mask
    """Where the temperatures repeat the last although the load has moved, as when they are served from a cache."""
    fallen: Floats
    """How much higher the load may have been between samples."""


class _Rise(NamedTuple):
    readings: Floats
    expected: Floats
    spread: Floats
    slack: Floats
    load: Floats
    effort: Floats
    unrest: Floats
    revised: Floats
    fit: Response


def heat_sign(sensor: Sensor) -> int:
    """-1 for a margin that falls as its part heats."""
    return -1 if sensor.role == "margin" and sensor.bad == "low" else 1


@stored("heat", f"{FIELDS} fits loads")
class Heat(Expectation):
    floor = 1.0

    def __init__(self) -> None:
        super().__init__()
        self.loads: dict[str, Floats] = {}
        """By driver: a row for each entity, with the load now and at each lag, its recent peak and its last change."""

    def realign(self, rows: Ints, columns: Ints | None = None) -> None:
        super().realign(rows, columns)
        self.loads = {name: regrid(lagged, np.nan, rows) for name, lagged in self.loads.items()}

    def estimate(self, scene: ModelContext) -> Estimate | None:
        parts, sensors = scene.wiring.heated, scene.wiring.sensors
        drivers = {scene.name(part.drivers, part.elsewhere): part for part in parts}
        self.loads = {name: self._follow(scene, name, part) for name, part in drivers.items()}
        if not parts:
            return None
        causes = {key: self._causes(scene, part) for key, part in {_circuit(part): part for part in parts}.items()}
        names, rises = [], []
        for part in parts:
            sign = heat_sign(sensors[part.column])
            names.append(scene.name((part.column,), part.drivers, part.inlets, part.cooling) + "-" * (sign < 0))
            rises.append(self._rise(scene, names[-1], sign * scene.beat.values[:, part.column], causes[_circuit(part)]))
        readings, expected, spread, slack, load, effort, unrest, revised = (
            table(list(column)) for column in zip(*(rise[:-1] for rise in rises), strict=True)
        )
        jobs = spread * [_JOBS_SHARE[part.shared] for part in parts]
        fits = [rise.fit for rise in rises]
        for pool in scene.wiring.pools:
            # The sockets' mean is the same however a job is spread over them, so it is fitted far more closely.
            left = readings[:, pool] - expected[:, pool]
            mean = expected[:, pool].mean(axis=1) + row_mean(left)
            whole = self._rise(scene, f"{names[pool[0]]} | pool", mean, causes[_circuit(parts[pool[0]])])
            expected[:, pool] += (whole.expected - expected[:, pool].mean(axis=1))[:, None]
            revised[:, pool] += (whole.revised - revised[:, pool].mean(axis=1))[:, None]
            fits = [whole.fit if index in pool else fit for index, fit in enumerate(fits)]
            jobs[:, pool] = np.minimum(jobs[:, pool], _JOBS_SHARE[True] * whole.spread[:, None])
            hot = np.fmax(readings[:, pool] - expected[:, pool], 0) + 1e-9
            share = np.maximum(hot / hot.mean(axis=1, keepdims=True), 1)
            spread[:, pool] = np.minimum(spread[:, pool], share * whole.spread[:, None])
            # With no reading from one socket, the other may be the one that has the job.
            slack[:, pool] += (_RISE / 2 * (2 * np.isnan(left).sum(axis=1) >= len(pool)))[:, None]
        for index, part in enumerate(parts):
            if sensors[part.column].part.family in ("cpu", ""):
                boost, light = _boost(fits[index], load[:, index])
                slack[:, index] += boost * light
                # Nor does full power then bound the heat, since one job packs its work more tightly than another.
                spread[:, index] += boost / 5
        fresh = np.column_stack([_fresh(scene, part) for part in parts])
        stale = np.column_stack([causes[_circuit(part)].stale for part in parts])
        targets, slopes = [(part.column,) for part in parts], np.array([rise.fit.slope for rise in rises])
        return Estimate(
            targets, names, readings, expected, fresh, spread, slack, effort, slopes, unrest, jobs, revised, stale
        )

    def net(self, deviation: Floats, scene: ModelContext) -> Floats:
        """Where sockets share one power reading, a job on one leaves the others cooler by as much as it is hotter.
        Bad cooling leaves no other part cooler.
        """
        for pool in scene.wiring.pools:
            _net(deviation.T, np.array(pool))
        return deviation

    def _causes(self, scene: ModelContext, part: Heated) -> _Causes:
        now, quick, load, slow, slowest, peak, jump = self.loads[scene.name(part.drivers, part.elsewhere)].T
        inlet = or_median(scene.level(part.inlets))
        # The inlet is taken to count in full. As a cause it gives back the share that does not, as under water.
        causes = [-inlet, now, quick, load, slow, slowest, or_median(scene.total(part.preheat))]
        effort = load
        if part.cooling:
            speed = or_median(scene.level(part.cooling))
            flow = np.maximum(speed, 0.3 * speed.mean() + 1e-9) ** _FLOW_EXPONENT
            causes += [flow, now * flow, quick * flow, load * flow]
            effort = load * flow / flow.mean()
        unrest = np.maximum(np.maximum(peak, slow) - np.minimum(now, slow), jump)
        stale = _repeated(scene, part) & (unrest > _MOVED * load)
        return _Causes(inlet, load, effort, table(causes), unrest, stale, _PEAK_KEEP * (peak - np.minimum(now, load)))

    def _rise(self, scene: ModelContext, name: str, readings: Floats, causes: _Causes) -> _Rise:
        fit, load = self.fit(name, lambda: Response(_RISE, self.floor)), causes.load
        rise = before = fit.predict(load, causes.all)
        if fit.learn(
            scene.seconds,
            np.where(causes.stale, np.nan, readings - causes.inlet),
            load,
            causes.all,
            causes.unrest <= _STEADY * load,
        ):
            rise = fit.predict(load, causes.all)
        slack = np.maximum(fit.slope * np.maximum(rise.short, causes.fallen) - self.floor, 0)
        slack += 2 * _RISE * rise.beyond / np.maximum(load - rise.beyond, 1e-9)
        revised = rise.expected - before.expected
        return _Rise(
            readings, causes.inlet + rise.expected, rise.spread, slack, load, causes.effort, causes.unrest, revised, fit
        )

    def _follow(self, scene: ModelContext, name: str, part: Heated) -> Floats:
        now = scene.total(part.drivers) - scene.total(part.elsewhere)
        before = self.loads.get(name, np.full((len(now), len(_LAGS) + 3), np.nan))
        # A meter's flicker heats nothing, so a small change is only partly believed.
        moved = filled(now - before[:, 0])
        now -= moved * np.clip(1 - np.abs(moved) / (_FLICKER * np.abs(now) + 1e-9), 0, 0.7)
        lagged = now[:, None] + filled(before[:, 1:-2] - now[:, None]) * np.exp(-scene.seconds / _LAGS)
        # A temperature that has not changed since may be an old one, served again.
        keep = np.where(_repeated(scene, part), _STALE_KEEP, _PEAK_KEEP)
        keep **= max(scene.seconds / (10 * MINUTE_S), 1)
        # What a node did before it was first seen is not known.
        peak = now + np.maximum(keep * np.where(np.isnan(before[:, -2]), now / 3, before[:, -2] - now), 0)
        followed = table([now, *lagged.T, peak, np.abs(filled(now - before[:, 0]))])
        # A missed sample leaves a part as warm as it was.
        followed[:, 1:] = np.where(np.isnan(now)[:, None], before[:, 1:], followed[:, 1:])
        return followed


def _boost(fit: Response, load: Floats) -> tuple[float, Floats]:
    """Where a few busy cores boost, a socket is nearly as hot at a light load as at a full one, and the group's curve
    bulges. Returns the degrees that this may add, and how far each load is a light one.
    """
    if not len(fit.curve):
        return 0.0, load
    knots, offsets = fit.curve[:2]
    whole = fit.slope * (knots[-1] - knots[0]) + offsets[-1] - offsets[0]
    light = np.interp(load, knots[0] + _LIGHT * (knots[-1] - knots[0]), (1, 0))
    return fit.bulge * min(3 * fit.bulge / max(whole, 1), 1) ** 2, light


def _repeated(scene: ModelContext, part: Heated) -> Mask:
    """Whether no part that these drivers heat has changed its reading."""
    columns = [other.column for other in scene.wiring.heated if other.drivers == part.drivers]
    repeated: Mask = scene.beat.still[:, columns].min(axis=1) > 0
    return repeated


def _circuit(part: Heated) -> tuple[Columns, ...]:
    return part.drivers, part.elsewhere, part.preheat, part.inlets, part.cooling


@kernel
def _net(deviations: Floats, pool: Ints) -> None:
    for row in range(deviations.shape[1]):
        above = below = 0.0
        for column in pool:
            if deviations[column, row] > 0:
                above += deviations[column, row]
            elif deviations[column, row] < 0:
                below -= deviations[column, row]
        for column in pool:
            side = above if deviations[column, row] > 0 else below
            deviations[column, row] *= 1 - min(above, below) / max(side, 1e-9)


def _fresh(scene: ModelContext, part: Heated) -> Mask:
    """A new temperature says little beside a power that is minutes old, so the slower of the two sets the pace."""
    beat, driver = scene.beat, part.drivers[0]
    slower = beat.period[:, driver] > 1.5 * beat.period[:, part.column]
    return np.where(slower, beat.fresh[:, driver], beat.fresh[:, part.column])
