"""This module fits how a reading depends on its causes, such as a temperature on power, across like entities."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel
from oddwatch_scoring.robust import MAD_TO_SIGMA

# Unless a line says otherwise, these values were tuned on the project's simulated rooms and on the recordings in
# docs/benchmarks.md.
MIN_PEERS = 5
"""The curve is trusted only at loads at which this many entities have been seen."""
_MAX_ROWS, _ROWS_PER_ENTITY = 2048, 48
"""The sample that is fitted holds at most this many rows, in all and for each entity."""
_MEMORY_SECONDS, _MEMORY_STEPS = 12 * 3600.0, 48
"""The sample spans this long, or this many steps if they are longer."""
_REFIT_SECONDS, _REFIT_AGE_FRACTION = 1800.0, 0.25
"""The model is fitted again after this long, or after this fraction of its age while it is young."""
_KNOTS = 9
"""The curve is linear between this many loads."""
_REWEIGHTINGS = 6
_CAUCHY_SIGMAS = 2.4
"""The fit is reweighted with Cauchy weights of this width, which is about the usual one for 95% efficiency."""
_DESCENT_SWEEPS = 300
_MIN_STEADY_FRACTION = 0.3
"""If a smaller fraction of the sample is at a steady load, all of it is used for the curve."""
_MAX_RISING_SPREADS = 1.5
"""On a rising curve, the spread at one load is at most this many times the spread of the whole fit."""

# These are the columns of the sample. It is stored, so their order must not change.
_OWNER, _STEADY, _LOAD, _READING, _CAUSES = range(5)


@dataclass(frozen=True, slots=True)
class Prediction:
    """`Prediction` holds what each entity is expected to read, and how far that can be trusted."""

    expected: Floats
    spread: Floats
    """This is the standard deviation of like entities about the expectation, at this load."""
    short: Floats
    """The load is this far below the nearest load at which enough entities have been seen."""
    beyond: Floats
    """The load is this far above the highest load at which enough entities have been seen."""


class Response:
    """`Response` is a robust regression with no negative weights, plus a curve in the load for what is left.

    No entity has a term of its own, so a fault cannot be learned away, however slowly it comes. The signs are fixed
    because fans follow heat: a free fit would find that fast fans make a part hot, and excuse it. `effect` is about
    how much the causes can move the reading, and `floor` is the least spread to assume. The spread is taken at the
    quantile `tail`: a larger share of the entities than lies beyond it is normal. With `rising`, the curve never falls:
    entities that crowd one low load with high readings are then not taken for its norm.

    Cost: O(n * causes) a step, and a fit to at most 2,048 rows of the last 12 hours every half hour.
    Blind spots: a fault that most entities share, and loads at which under five have been seen.

    >>> watts = np.linspace(100, 300, 40)
    >>> degrees = 20 + 0.2 * watts
    >>> degrees[7] += 15
    >>> model = Response(effect=30, floor=0.5)
    >>> model.learn(0, degrees, watts, watts[:, None])
    True
    >>> round(float((degrees - model.predict(watts, watts[:, None]).expected)[7]))
    15
    """

    def __init__(self, effect: float, floor: float, tail: float = 0.8, *, rising: bool = False) -> None:
        self.effect, self.floor, self.tail, self.rising = effect, floor, tail, rising
        self.sample = np.empty((0, 0), np.float32)
        self.age = self.fitted_at = 0.0
        self.taken = 0
        self.weights = np.empty(0)
        self.curve = np.empty((0, 0))
        """The curve's rows are the loads, and at each the offset, the spread and the distance to a well-known load."""
        self.slope = 0.0
        """The reading rises by this much for a unit of load, through all causes together."""
        self.bulge = 0.0
        """The curve rises this far above a straight line."""

    def learn(
        self,
        seconds: float,
        readings: Floats,
        load: Floats,
        causes: Floats,
        steady: Mask | None = None,
        *,
        max_weights: Floats | None = None,
    ) -> bool:
        """Learn from one step, `seconds` after the last, and return whether the model has changed.

        Rows with a NaN are passed over. Rows that are not `steady` count for the weights, but not the curve.
        `max_weights` gives the most that one unit of each cause can move the reading, where that is known.
        """
        self.age += seconds
        rows = np.flatnonzero(np.isfinite(readings + load + causes.sum(axis=1)))
        if len(rows) == 0:
            return False
        room = min(_MAX_ROWS, _ROWS_PER_ENTITY * len(readings))
        share = seconds / min(self.age, max(_MEMORY_SECONDS, _MEMORY_STEPS * seconds)) if self.age else 1
        count = min(len(rows), max(int(np.ceil(room * share)), room - len(self.sample)))
        # Multiples of the golden ratio spread evenly, and need no generator to be saved.
        turns = (self.taken + np.arange(count)) * 0.6180339887498949 % 1
        rows = rows if count == len(rows) else rows[(turns * len(rows)).astype(np.int64)]
        settled = np.ones(count) if steady is None else steady[rows]
        new = (
            np.column_stack((rows, settled, load[rows], readings[rows], causes[rows]))
            .clip(-1e30, 1e30)
            .astype(np.float32)
        )
        if len(self.sample) < room:
            self.sample = np.concatenate((self.sample, new)) if len(self.sample) else new
        else:
            self.sample[((self.taken + np.arange(count)) * 0.41421356237 % 1 * len(self.sample)).astype(np.int64)] = new
        self.taken += count
        refit_seconds = min(self.age * _REFIT_AGE_FRACTION, _REFIT_SECONDS)
        due = not len(self.weights) or self.age - self.fitted_at >= refit_seconds
        if due:
            self._fit(min(MIN_PEERS, (len(readings) + 1) // 2), max_weights)
        return due

    def predict(self, load: Floats, causes: Floats) -> Prediction:
        """Return each entity's expected reading, given its load and its causes. All is NaN before the first fit."""
        if not len(self.weights):
            return Prediction(*np.full((4, len(load)), np.nan))
        offset, *rest = _along(np.ascontiguousarray(self.curve), np.ascontiguousarray(load, np.float64))
        return Prediction(causes @ self.weights + offset, *rest)

    def _fit(self, needed: int, max_weights: Floats | None) -> None:
        sample, self.fitted_at = self.sample.astype(np.float64), self.age
        owners = len(np.unique(sample[:, _OWNER]))
        load, readings, causes = sample[:, _LOAD], sample[:, _READING], sample[:, _CAUSES:]
        scale = np.maximum(np.abs(causes).mean(axis=0), 1e-9)
        scaled, weights, trust = causes / scale, np.zeros(len(scale)), np.ones(len(sample))
        bounds = scale * (np.inf if max_weights is None else max_weights)
        spread = max(float(readings.std()), self.floor)
        for _ in range(_REWEIGHTINGS):
            trust /= trust.sum()
            centred = scaled - trust @ scaled
            weighted = centred.T * trust
            # Rows of one entity are no independent evidence, so the ridge is scaled by the entities.
            ridge = (spread / self.effect) ** 2 / owners * np.eye(len(scale))
            _solve_nonnegative(weighted @ centred + ridge, weighted @ readings, weights, bounds)
            left = readings - scaled @ weights
            middle = _middle(left)
            spread = max(MAD_TO_SIGMA * _middle(np.abs(left - middle)), self.floor)
            trust = 1 / (1 + ((left - middle) / (_CAUCHY_SIGMAS * spread)) ** 2)
        self.weights = weights / scale
        steady = (sample[:, _STEADY] > 0) | (sample[:, _STEADY].mean() < _MIN_STEADY_FRACTION)
        self.curve = _curve(sample[steady, _OWNER], load[steady], left[steady] - middle, needed, self.tail)
        self.curve[1] += middle
        self.curve[2] = np.maximum(self.curve[2] / NormalDist().inv_cdf(self.tail), self.floor)
        about = load - load.mean()
        self.slope = max(float(about @ (scaled @ weights) / max(about @ about, 1e-12)), 0)
        offset = self.curve[1]
        self.bulge = float((offset - np.linspace(offset[0], offset[-1], _KNOTS)).max())
        if self.rising:
            line = self.slope * self.curve[0]
            self.curve[1] = np.minimum.accumulate((line + self.curve[1])[::-1])[::-1] - line
            self.curve[2] = np.minimum(self.curve[2], _MAX_RISING_SPREADS * spread)


def _middle(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


@kernel
def _along(curve: Floats, loads: Floats) -> Floats:
    """Return the curve's three rows at each load, as `np.interp` would, and how far the load is past its end."""
    found, last = np.empty((4, len(loads))), curve.shape[1] - 1
    slopes = np.zeros(curve.shape)
    for row in range(1, 4):
        for knot in range(last):
            slopes[row, knot] = (curve[row, knot + 1] - curve[row, knot]) / (curve[0, knot + 1] - curve[0, knot])
    for index in range(len(loads)):
        load, knot = loads[index], 0
        for later in range(1, last + 1):
            knot += load >= curve[0, later]
        short = 0.0 if load >= curve[0, 0] else curve[0, 0] - load
        beyond = 0.0 if load <= curve[0, last] else load - curve[0, last]
        past = 0.0 if short > 0 or beyond > 0 else load - curve[0, knot]
        for row in range(1, 4):
            found[row - 1, index] = slopes[row, knot] * past + curve[row, knot]
        found[2, index], found[3, index] = found[2, index] + short, beyond
    return found


@kernel
def _solve_nonnegative(gram: Floats, target: Floats, weights: Floats, bounds: Floats) -> None:
    """Solve a least-squares problem in place, for weights between 0 and `bounds`, by coordinate descent."""
    for _ in range(_DESCENT_SWEEPS):
        for i in range(len(weights)):
            rest = target[i]
            for j in range(len(weights)):
                rest -= gram[i, j] * weights[j]
            weights[i] = min(max(weights[i] + rest / gram[i, i], 0.0), bounds[i])


def _curve(rows_of: Floats, load: Floats, left: Floats, needed: int, tail: float) -> Floats:
    """Fit the curve to the residuals. Each entity has the same weight at a load, however long it ran there."""
    owners: Ints = np.unique(rows_of, return_inverse=True)[1]
    count = int(owners.max()) + 1
    needed = min(needed, count)
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(lowest, owners, load)
    np.maximum.at(highest, owners, load)
    low, high = sorted((np.sort(lowest)[needed - 1], np.sort(highest)[-needed]))
    knots = np.linspace(low, max(high, low + 1e-9 * abs(low) + 1e-9), _KNOTS)
    knot = np.rint((load.clip(knots[0], knots[-1]) - low) / (knots[1] - low)).astype(np.int64)
    rows = np.bincount(knot * count + owners, minlength=_KNOTS * count)
    seen = (rows.reshape(_KNOTS, count) > 0).sum(axis=1)

    order = np.lexsort((left, knot))
    cumulative_weight = np.cumsum(1 / rows[knot * count + owners][order])
    middle, upper = (
        left[order][
            np.searchsorted(cumulative_weight, np.cumsum(seen) - (1 - share) * seen - 1e-9).clip(0, len(left) - 1)
        ]
        for share in (0.5, tail)
    )
    known = seen >= needed
    known[-1] = True
    # A load with few entities is shrunk towards the estimate from all loads.
    offset = np.interp(knots, knots[known], (middle * seen / (seen + needed))[known])
    own = upper - middle
    spread = np.sqrt((own**2 * seen + 2 * needed * _middle(np.repeat(own, seen)) ** 2) / (seen + 2 * needed))
    return np.stack((knots, offset, spread, knots[known][np.searchsorted(knots[known], knots)] - knots))
