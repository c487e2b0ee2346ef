"""Tell generations of one build apart by how they behave: the watts that a degree takes, and the fans' speed."""

import numpy as np

from oddwatch.fleet.expectations.comparison import logarithm
from oddwatch.fleet.expectations.heat import heat_sign
from oddwatch.fleet.peers.hardware.build import MIN_KIND
from oddwatch.fleet.sensors.causes import SensorCauses
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled
from oddwatch_scoring.robust import MAD_TO_SIGMA, column_quantile

WATTS, FANS, RISE = range(3)
_ROOM_DEGREES, _JUNCTION_DEGREES = 20.0, 95.0
"""Stand in for an inlet that is not reported, and for what a margin counts from."""
_SUBLINEAR = 0.75
"""A node draws some power that heats no CPU, so its power grows more slowly than their rise."""
_SEPARATION = 5.0
_LEAST_SPREAD = 0.04
_LIKE_RISE = 0.1
_COMMON = 0.25
"""No illness is shared by so much of a fleet from the start."""


def traits(means: Floats, wiring: SensorCauses) -> Floats:
    """For each node, as logarithms: its power for its heat, its fans' speed, and that heat. NaN where not known."""
    found = np.full((len(means), 3), np.nan)
    sensors, rises = wiring.sensors, []
    # One family of parts stands for the node, or a job on its CPUs and one on its GPUs would look like two kinds.
    families = ([p for p in wiring.heated if sensors[p.column].part.family == family] for family in ("gpu", "cpu", ""))
    if parts := next(filter(None, families), None):
        for part in parts:
            degrees = heat_sign(sensors[part.column]) * means[:, part.column]
            inlet = means[:, part.inlets].mean(axis=1) if part.inlets else _ROOM_DEGREES
            rises.append(degrees + _JUNCTION_DEGREES * (sensors[part.column].role == "margin") - inlet)
        found[:, RISE] = logarithm(np.mean(rises, axis=0))
        power = means[:, sorted({column for part in parts for column in part.drivers})].sum(axis=1)
        found[:, WATTS] = logarithm(power) - _SUBLINEAR * found[:, RISE]
    if wiring.banks:
        found[:, FANS] = logarithm(np.fmax.reduce(means[:, wiring.banks[0].columns], axis=1))
    return found


def second_generation(traits: Floats) -> Mask | None:
    """The smaller of two generations among these nodes, if there are two."""
    for trait in (WATTS, FANS):
        known = np.flatnonzero(~np.isnan(traits[:, trait]))
        if len(known) >= 2 * MIN_KIND:
            few = _smaller_side(traits[known, trait])
            if _are_apart(traits[known[few], trait], traits[known[~few], trait]) and _is_no_illness(
                _at_like_heat(traits[known[few]], traits[known[~few]]), trait, float(few.mean())
            ):
                return nearest(traits, [traits[known[~few]], traits[known[few]]]).astype(bool)
    return None


def nearest(traits: Floats, generations: list[Floats]) -> Ints:
    """The generation that each node is most like."""
    distances = []
    for members in generations:
        middle = column_quantile(members[:, :RISE])
        spread = np.fmax(MAD_TO_SIGMA * column_quantile(np.abs(members[:, :RISE] - middle)), 2 * _LEAST_SPREAD)
        distances.append(filled(np.abs(traits[:, :RISE] - middle) / spread).sum(axis=1))
    closest: Ints = np.argmin(distances, axis=0)
    return closest


def _smaller_side(values: Floats) -> Mask:
    """Otsu's split, with a kind's worth of nodes on either side."""
    ranked, below = np.sort(values), np.arange(1, len(values))
    sums = np.cumsum(ranked - ranked.mean())[:-1]
    between = np.where(np.minimum(below, below[::-1]) >= MIN_KIND, sums**2 / (below * below[::-1]), -1)
    low: Mask = values <= ranked[between.argmax()]
    return low if 2 * low.sum() <= len(low) else ~low


def _are_apart(few: Floats, many: Floats) -> bool:
    if len(few) < MIN_KIND:
        return False
    spread = MAD_TO_SIGMA * np.median(np.abs(np.concatenate((few - np.median(few), many - np.median(many)))))
    # The nearest of the few count too, or four ill nodes and two ordinary ones would make six.
    gaps = np.sort(np.abs(few - np.median(many)))[::-1]
    return bool(min(np.median(gaps), gaps[MIN_KIND - 1]) >= _SEPARATION * max(spread, _LEAST_SPREAD))


def _at_like_heat(few: Floats, many: Floats) -> Floats:
    """How the few differ from the many that are as warm. Busy and idle nodes have none such, and differ by nothing."""
    if np.isnan(few[:, RISE]).all():
        return column_quantile(few) - column_quantile(many)
    many = many[np.argsort(many[:, RISE])[: max(int((~np.isnan(many[:, RISE])).sum()), 1)]]
    after = np.searchsorted(many[:, RISE], few[:, RISE]).clip(0, len(many) - 1)
    either = few - many[after], few - many[np.maximum(after - 1, 0)]
    gaps = np.where((np.abs(either[0][:, RISE]) <= np.abs(either[1][:, RISE]))[:, None], *either)
    matched = np.abs(gaps[:, RISE]) <= _LIKE_RISE
    return column_quantile(gaps[matched]) if matched.mean() >= 0.4 else np.zeros(3)


def _is_no_illness(gaps: Floats, trait: int, share: float) -> bool:
    """Ill nodes are hot for their power, or race their fans. A minority is a generation only if it differs by more
    than bad cooling could make it, or in a way that does no harm, as slower fans at the same heat do not.
    """
    if share >= _COMMON:
        return bool(abs(gaps[trait]) >= 0.25)
    if trait == FANS:
        return bool(gaps[FANS] <= -0.25 and not np.isnan(gaps[RISE]))
    return bool(abs(gaps[WATTS]) >= (0.7 if gaps[FANS] > 0.25 else 0.45))
