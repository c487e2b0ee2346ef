"""This module defines a step, which is a table of a fleet's readings at one time, and the models' view of steps."""

from dataclasses import dataclass

import numpy as np

from oddwatch_scoring.arrays import Floats, Mask


def count_readings(values: Floats) -> int:
    """Return the number of values that are not NaN."""
    return values.size - int(np.count_nonzero(np.isnan(values)))


@dataclass(frozen=True, slots=True)
class Step:
    """A `Step` holds the readings of one time window, with a row for each entity and a column for each sensor.

    Entities and sensors are in code point order, and `time` is in milliseconds since the epoch.
    """

    time: int
    entities: list[str]
    sensors: list[str]
    values: Floats
    labels: dict[str, dict[str, str]]
    units: dict[str, str]
    skew: dict[str, float]
    """This gives the seconds by which an entity's clock is ahead of the fleet's, where the difference is noticeable."""


@dataclass(frozen=True, slots=True)
class ModelInput:
    """A `ModelInput` holds the readings for one run of the models. They run once a step, but at most once a minute.

    The arrays are entities by sensors. They must not be changed, and are valid only until the next step.
    """

    values: Floats
    """This is the mean since the last run. A slowly polled sensor keeps its last reading until the next is overdue."""
    fresh: Mask
    """This marks the cells that have had a new reading since the last run."""
    period: Floats
    """These are the typical seconds between readings, or NaN until they are known."""
    age: Floats
    """These are the seconds since the sensor last reported, or NaN if it never has."""
    still: Floats
    """These are the seconds for which the sensor has reported the same value."""
    latest: Floats
    """This is the last reading itself, which a finding's summary quotes."""
