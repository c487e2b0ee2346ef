"""This module predicts what each entity should read from its own past, its other sensors and the fleet's movement.

It serves sensors whose physical causes are not known.
"""

from dataclasses import dataclass

import numpy as np

from oddwatch_scoring.arrays import Floats, Ints, Mask, filled, regrid, take_rows
from oddwatch_scoring.conditional import RIDGE, unexplained
from oddwatch_scoring.peers import Peers
from oddwatch_scoring.robust import column_middle, column_quantile

# Unless a line says otherwise, these values were tuned on the recordings in docs/benchmarks.md, at five-minute steps.
# A floor is a sensor's noise floor; see `conditional.noise_floor`.
WARM_STEPS = 4
"""A reading gets a z-score only after its baseline has learned from this many steps."""
MIN_FLEET = 5
"""Fewer entities than this cannot show a movement of the fleet."""
_BASELINE_STEPS = 24
_VARIANCE_STEPS = 48
"""A baseline and a variance fade over these many steps."""
_COVARIANCE_KEEP_FRACTION = 0.99
"""Each step keeps this fraction of the covariance that was learned before it."""
_PEER_WEIGHT = 0.05
"""The peers' covariance gets this weight, since idle and busy peers show what a job does before one has started."""
_SUSPECT_Z = 2.5
"""An entity with a larger z-score is suspect, and learns nothing."""
_SUSPECT_STEPS = 24
"""A change too small to alert on is learned after this long."""
_CLIP_Z = 3
"""A larger z-score counts as a surprise, and is clipped to this size when the variances are learned."""
_RESTLESS_RATE = 0.0005
_RESTLESS_SURPRISES = 3
"""A sensor is restless if it surprises in each direction in this fraction of the samples, and at least this often."""
JUMP = 6.0
"""An explained change of this many floors is a new job, and becomes the baseline once the readings are stable."""
_REPEATS = 2
"""Readings that repeat exactly count as stable only after this many steps, since a controller may cache them."""
_SETTLING_KEEP_FRACTION = 0.6
"""After a jump, each step keeps this fraction of the extra tolerance."""
_PREDICTION_ERROR_FRACTION = 0.5
"""Entities differ in how they respond to a job, so the tolerance grows by this fraction of the predicted change."""
_NORMAL_ABSOLUTE_Q75 = 1.15
"""Three quarters of a normal distribution lie within this many standard deviations of its mean."""


@dataclass(frozen=True, slots=True)
class Residuals:
    """`Residuals` is the result of one step, in arrays of shape (n, d). A z is NaN if missing or warming up."""

    change: Floats
    """This is the change from the entity's baseline, less the fleet's movement."""
    expected: Floats
    z: Floats
    joint_expected: Floats
    """This expectation is formed without the sensor's siblings."""
    joint_z: Floats
    blame: Floats
    """The sensor with an entity's largest value here best explains the entity's residuals."""
    learned: Mask
    """This is true where there is a baseline, whether or not there is a reading now."""
    restless: Mask
    """This marks the sensor, if any, that surprises most often in both directions, as load does and faults do not."""


class ResidualModel:
    """`ResidualModel` keeps a slow baseline for each entity, and one regression between sensors for the fleet.

    Each reading's change from its baseline, less the fleet's movement, is predicted from the changes in
    the entity's other sensors. What is left is divided by the entity's own usual residual. An entity
    learns nothing while it is suspect or held.

    Cost: O(n * d²) a step, and six (n, d) arrays.
    Blind spots: an entity that was ill from the start, a drift of under about a degree in ten steps, and
    a small fault that begins together with a job.
    """

    def __init__(self) -> None:
        self.baseline = np.empty((0, 0))
        self.previous = np.empty((0, 0))
        self.age = np.empty((0, 0), np.int32)
        self.variance = np.empty((0, 0, 2))
        """These are the variances of the residuals with and without each sensor's siblings."""
        self.unsettled = np.empty((0, 0))
        """This extra tolerance follows a jump to a new baseline. Heat follows a job late, so it narrows slowly."""
        self.settled = np.empty(0, np.int32)
        """This counts the steps since each entity's baseline was last reset."""
        self.suspect_for = np.empty(0, np.int32)
        self.repeats = np.empty(0, np.int32)
        self.products = np.empty((0, 0))
        self.weight = 0.0
        self.surprises = np.empty((0, 2))
        """This is a fading count of the times that each sensor was to blame for a large residual, below and above."""

    def realign(self, rows: Ints, columns: Ints) -> None:
        """Follow entities and sensors that come and go; see `regrid`."""
        self.baseline = regrid(self.baseline, np.nan, rows, columns)
        self.previous = regrid(self.previous, np.nan, rows, columns)
        self.age = regrid(self.age, 0, rows, columns)
        self.variance = regrid(self.variance, 0, rows, columns)
        self.unsettled = regrid(self.unsettled, 0, rows, columns)
        self.settled = regrid(self.settled, 0, rows)
        self.suspect_for = regrid(self.suspect_for, 0, rows)
        self.repeats = regrid(self.repeats, 0, rows)
        self.products = regrid(self.products, 0, columns, columns)
        self.surprises = regrid(self.surprises, 0, columns)

    def forget(self, rows: Mask) -> None:
        """Take whatever these entities read next as their baseline."""
        self.baseline[rows] = np.nan
        self.age[rows] = self.settled[rows] = self.suspect_for[rows] = 0

    def update(self, values: Floats, peers: Peers, hold: Mask) -> Residuals:
        """Score one step, then learn from it. `hold` marks the entities under an alert."""
        floor = peers.floor
        change = values - self.baseline
        movement = np.where((~np.isnan(change)).sum(axis=0) >= MIN_FLEET, column_middle(change), 0)
        self.baseline += movement
        change -= movement

        units = change / floor
        covariance = self.products / max(self.weight, 1) / np.outer(floor, floor) + _PEER_WEIGHT * peers.covariance
        left = unexplained(units, covariance, peers.siblings)
        doubt = left.spread / np.sqrt(np.diag(covariance) + RIDGE)
        warm = np.where(self.age >= WARM_STEPS, 1, np.nan)
        z = warm * _score(
            left.alone, self.variance[..., 0] / floor**2, doubt * np.hypot(units - left.alone, self.unsettled)
        )
        joint_z = warm * _score(
            left.jointly, self.variance[..., 1] / floor**2, np.hypot(units - left.jointly, self.unsettled)
        )

        worst = filled(np.fmax(np.abs(z), np.abs(joint_z))).max(axis=1)
        reported = ~np.isnan(values).all(axis=1)
        self.suspect_for = np.where(worst > _SUSPECT_Z, self.suspect_for + 1, np.where(reported, 0, self.suspect_for))
        learning = reported & ~hold & ((self.suspect_for == 0) | (self.suspect_for >= _SUSPECT_STEPS))
        self._learn_variance(np.stack((left.alone, left.jointly), axis=2), floor, learning)
        self._learn_baseline(values, change, floor, learning)
        # Suspect rows count for less rather than nothing, or a new kind of job could never be learned.
        sample = take_rows(filled(change) / np.maximum(worst[:, None] / _CLIP_Z, 1), np.flatnonzero(reported & ~hold))
        self.products = _COVARIANCE_KEEP_FRACTION * self.products + sample.T @ sample
        self.weight = _COVARIANCE_KEEP_FRACTION * self.weight + len(sample)
        blame = np.abs(left.alone) / left.spread
        blamed = (blame == filled(blame).max(axis=1, keepdims=True)) & (self.suspect_for == 1)[:, None]
        self.surprises *= _COVARIANCE_KEEP_FRACTION
        self.surprises += np.column_stack([(blamed & (side * z > _CLIP_Z)).sum(axis=0) for side in (-1, 1)])
        both_ways = self.surprises.min(axis=1)
        return Residuals(
            change=change,
            expected=values - left.alone * floor,
            z=z,
            joint_expected=values - left.jointly * floor,
            joint_z=joint_z,
            blame=blame,
            restless=(both_ways >= max(_RESTLESS_SURPRISES, _RESTLESS_RATE * self.weight))
            & (both_ways == both_ways.max()),
            learned=self.age > 0,
        )

    def _learn_variance(self, residuals: Floats, floor: Floats, learning: Mask) -> None:
        least = floor[:, None] ** 2
        squared = np.minimum(residuals**2 * least, _CLIP_Z**2 * np.maximum(self.variance, least))
        rate = learning[:, None] / np.clip(self.age, 1, _VARIANCE_STEPS)
        self.variance += filled(rate[..., None] * (squared - self.variance))

    def _learn_baseline(self, values: Floats, change: Floats, floor: Floats, learning: Mask) -> None:
        known = ~np.isnan(values)
        jumped = (np.abs(change) > JUMP * floor).any(axis=1)
        # A controller that repeats its last readings has not shown that they hold still.
        moved = filled(np.abs(values - self.previous) / floor).max(axis=1)
        anew = learning & jumped & (moved <= JUMP) & ((moved > 0) | (self.repeats >= _REPEATS))
        self.repeats = np.where(moved > 0, 0, np.minimum(self.repeats + 1, _REPEATS))
        self.unsettled = (
            np.where(anew[:, None], filled(np.abs(change) / floor), self.unsettled) * _SETTLING_KEEP_FRACTION
        )
        drifting = learning & ~jumped
        self.baseline += filled(change) * (drifting / np.minimum(self.settled + 1, _BASELINE_STEPS))[:, None]
        # A sensor that misses a new baseline would later be compared with the job before.
        self.baseline = np.where(anew[:, None] | np.isnan(self.baseline), values, self.baseline)
        self.settled = np.where(anew, 1, np.minimum(self.settled + drifting, _BASELINE_STEPS)).astype(np.int32)
        self.age += known & learning[:, None] & (self.age < _VARIANCE_STEPS)
        self.previous = values


def _score(residuals: Floats, variance: Floats, predicted: Floats) -> Floats:
    """Return z-scores from inputs in noise floors. They shrink when the whole fleet is hard to predict."""
    enough = (~np.isnan(residuals)).sum(axis=0) >= MIN_FLEET
    fleet = np.where(enough, column_quantile(np.abs(residuals), 0.75) / _NORMAL_ABSOLUTE_Q75, 0)
    z: Floats = residuals / np.sqrt(
        np.maximum(variance, np.maximum(fleet**2, 1)) + (_PREDICTION_ERROR_FRACTION * predicted) ** 2
    )
    return z
