"""How large a deviation must be before it matters to an operator, whatever its z-score."""

import math
from typing import NamedTuple

import numpy as np

from oddwatch.config.fleet import SensorKind
from oddwatch.detectors.view import WEAK
from oddwatch.sensors.table import Sensor
from oddwatch_scoring.arrays import Floats

NEVER = math.inf


class Margin(NamedTuple):
    """In degrees for a temperature, and otherwise as a share of the expected reading."""

    z: float
    above: float
    below: float


Margins = dict[SensorKind, Margin]
_HARMLESS = Margin(1, NEVER, NEVER)


def strengths(margins: Margins, sensors: list[Sensor], values: Floats, expected: Floats, z: Floats) -> Floats:
    """The lesser of the z-score and the deviation, each over its threshold; 0 where there is no reading.

    A kind with no margin never alerts: load is what jobs do.
    """
    least_z, above, below = np.array([margins.get(sensor.kind, _HARMLESS) for sensor in sensors]).T
    degrees = np.array([sensor.kind in ("temperature", "ambient") for sensor in sensors])
    # Nearly every reading is far from a finding, and is left at 0.
    columns, rows = np.divmod(np.flatnonzero((np.abs(z) >= WEAK / 2 * least_z).T), max(len(z), 1))
    due = expected[rows, columns]
    excess = values[rows, columns] - due
    size = np.abs(excess) / np.where(degrees[columns], 1, np.maximum(np.abs(due), 1e-9))
    margin = np.where(excess > 0, above[columns], below[columns])
    strength = np.zeros_like(values)
    strength[rows, columns] = np.nan_to_num(np.minimum(np.abs(z[rows, columns]) / least_z[columns], size / margin))
    return strength
