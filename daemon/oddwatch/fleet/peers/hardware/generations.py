"""This module tells the generations of one build apart, by the power that a degree of heat takes and by fan speed."""

import numpy as np

from oddwatch.fleet.expectations.comparison import logarithm
from oddwatch.fleet.expectations.heat import heat_sign
from oddwatch.fleet.peers.hardware.build import MIN_KIND_NODES
from oddwatch.fleet.sensors.causes import ROOM_CELSIUS, SensorCauses
from oddwatch_scoring.arrays import Floats, Ints, Mask, filled
from oddwatch_scoring.robust import MAD_TO_SIGMA, column_quantile

WATTS, FANS, RISE = range(3)
"""These are the columns of a table of traits."""

# The constants below are judgements, which are tested on the project's simulated rooms. Lower margins find closer
# generations, and risk hiding a shared fault in a group of its own. `_LOG` marks a difference of logarithms.
_JUNCTION_CELSIUS = 95.0
"""This stands in for the temperature that a thermal margin counts down from."""
_POWER_EXPONENT = 0.75
"""A node draws some power that heats no CPU, so its power grows more slowly than its CPUs' temperature rise."""
_SEPARATION_SIGMAS = 5.0
_REUNION_SIGMAS, _REUNION_GAP_LOG = 3.0, 0.2
"""Two generations become one again unless some trait still differs by both of these."""
_MIN_SPREAD_LOG = 0.04
_SIMILAR_RISE_LOG = 0.1
_COMMON_FRACTION = 0.25
"""No fault is assumed to be shared by this fraction of a fleet from the start."""
_MIN_MATCHED_FRACTION = 0.4
"""This fraction of the minority must have an equally warm node in the majority, or the two cannot be compared."""
_MIN_GAP_LOG = 0.25
"""A trait must differ by this much to count as different."""
_MINORITY_POWER_GAP_LOG = 0.45
_RACING_MINORITY_POWER_GAP_LOG = 0.7
"""A small minority's power must differ by the first margin, or by the second if its fans are also faster."""


def traits(means: Floats, causes: SensorCauses) -> Floats:
    """Return for each node the logarithms of its power for its heat, its fan speed, and its rise over the inlet.

    `means` are the nodes' mean readings. A trait that the sensors do not show is NaN.
    """
    found = np.full((len(means), 3), np.nan)
    sensors, rises = causes.sensors, []
    # One family of parts stands for the node, or a job on its CPUs and one on its GPUs would look like two kinds.
    families = ([p for p in causes.heated if sensors[p.column].part.family == family] for family in ("gpu", "cpu", ""))
    if parts := next(filter(None, families), None):
        for part in parts:
            degrees = heat_sign(sensors[part.column]) * means[:, part.column]
            inlet = means[:, part.inlets].mean(axis=1) if part.inlets else ROOM_CELSIUS
            if sensors[part.column].role == "margin":
                degrees = degrees + _JUNCTION_CELSIUS
            rises.append(degrees - inlet)
        found[:, RISE] = logarithm(np.mean(rises, axis=0))
        power = means[:, sorted({column for part in parts for column in part.drivers})].sum(axis=1)
        found[:, WATTS] = logarithm(power) - _POWER_EXPONENT * found[:, RISE]
    if causes.banks:
        found[:, FANS] = logarithm(np.fmax.reduce(means[:, causes.banks[0].columns], axis=1))
    return found


def second_generation(traits: Floats) -> Mask | None:
    """Return a mask of the smaller of two generations among these nodes, or None if there is only one generation."""
    for trait in (WATTS, FANS):
        known = np.flatnonzero(~np.isnan(traits[:, trait]))
        if len(known) >= 2 * MIN_KIND_NODES:
            few = _smaller_side(traits[known, trait])
            if _are_apart(traits[known[few], trait], traits[known[~few], trait]) and _is_no_fault(
                _gaps_at_similar_heat(traits[known[few]], traits[known[~few]]), trait, float(few.mean())
            ):
                second = nearest(traits, [traits[known[~few]], traits[known[few]]]).astype(bool)
                return None if are_one_generation(traits[second], traits[~second]) else second
    return None


def are_one_generation(few: Floats, many: Floats) -> bool:
    """Return whether two generations' traits have come together, so that only their first work had told them apart."""
    gaps = np.abs(column_quantile(few) - column_quantile(many))[:RISE]
    spreads = np.fmax(_spread(few[:, :RISE]), _spread(many[:, :RISE]))
    at_similar_heat = np.abs(_gaps_at_similar_heat(few, many))[:RISE]
    return not ((gaps >= _REUNION_SIGMAS * spreads) & (at_similar_heat >= _REUNION_GAP_LOG)).any()


def _spread(values: Floats) -> Floats:
    """Return the robust standard deviation of each column."""
    return MAD_TO_SIGMA * column_quantile(np.abs(values - column_quantile(values)))


def nearest(traits: Floats, generations: list[Floats]) -> Ints:
    """Return the index of the generation that each node is most like. A generation is its members' traits."""
    distances = []
    for members in generations:
        middle = column_quantile(members[:, :RISE])
        spread = np.fmax(_spread(members[:, :RISE]), 2 * _MIN_SPREAD_LOG)
        distances.append(filled(np.abs(traits[:, :RISE] - middle) / spread).sum(axis=1))
    closest: Ints = np.argmin(distances, axis=0)
    return closest


def _smaller_side(values: Floats) -> Mask:
    """Split the values by Otsu's method, with enough nodes for a kind on either side, and mask the smaller side."""
    ranked, below = np.sort(values), np.arange(1, len(values))
    sums = np.cumsum(ranked - ranked.mean())[:-1]
    between = np.where(np.minimum(below, below[::-1]) >= MIN_KIND_NODES, sums**2 / (below * below[::-1]), -1)
    low: Mask = values <= ranked[between.argmax()]
    return low if 2 * low.sum() <= len(low) else ~low


def _are_apart(few: Floats, many: Floats) -> bool:
    """Return whether the minority's values lie far from the majority's, measured by the wider spread of the two."""
    if len(few) < MIN_KIND_NODES:
        return False
    # Fans at their floor are all alike, and say nothing of the spread among fans that work.
    spread = max(_spread(few[:, None])[0], _spread(many[:, None])[0])
    # The minority's nearest members count too, or four faulty nodes and two healthy nodes would make six.
    gaps = np.sort(np.abs(few - np.median(many)))[::-1]
    return bool(min(np.median(gaps), gaps[MIN_KIND_NODES - 1]) >= _SEPARATION_SIGMAS * max(spread, _MIN_SPREAD_LOG))


def _gaps_at_similar_heat(few: Floats, many: Floats) -> Floats:
    """Return how the traits of the minority differ from those of equally warm nodes in the majority.

    Busy and idle nodes have no equally warm counterparts, so their gaps are 0.
    """
    if np.isnan(few[:, RISE]).all():
        return column_quantile(few) - column_quantile(many)
    many = many[np.argsort(many[:, RISE])[: max(int((~np.isnan(many[:, RISE])).sum()), 1)]]
    after = np.searchsorted(many[:, RISE], few[:, RISE]).clip(0, len(many) - 1)
    either = few - many[after], few - many[np.maximum(after - 1, 0)]
    gaps = np.where((np.abs(either[0][:, RISE]) <= np.abs(either[1][:, RISE]))[:, None], *either)
    matched = np.abs(gaps[:, RISE]) <= _SIMILAR_RISE_LOG
    return column_quantile(gaps[matched]) if matched.mean() >= _MIN_MATCHED_FRACTION else np.zeros(3)


def _is_no_fault(gaps: Floats, trait: int, share: float) -> bool:
    """Return whether a fault cannot explain the gaps of a minority, which is the fraction `share` of the nodes.

    Faulty nodes are hot for their power, or race their fans. A small minority is a generation only if it differs by
    more than bad cooling could cause, or in a harmless way, such as slower fans at the same heat.
    """
    if share >= _COMMON_FRACTION:
        return bool(abs(gaps[trait]) >= _MIN_GAP_LOG)
    if trait == FANS:
        return bool(gaps[FANS] <= -_MIN_GAP_LOG and not np.isnan(gaps[RISE]))
    margin = _RACING_MINORITY_POWER_GAP_LOG if gaps[FANS] > _MIN_GAP_LOG else _MINORITY_POWER_GAP_LOG
    return bool(abs(gaps[WATTS]) >= margin)
