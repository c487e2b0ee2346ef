"""What a fleet reported, at one step and over the last few."""

from dataclasses import dataclass

import numpy as np

from oddwatch_scoring.arrays import Floats, Mask


def count_readings(values: Floats) -> int:
    return values.size - int(np.count_nonzero(np.isnan(values)))


@dataclass(frozen=True, slots=True)
class Step:
    """What was heard in one step. Entities and sensors are in code point order."""

    time: int
    entities: list[str]
    sensors: list[str]
    values: Floats
    labels: dict[str, dict[str, str]]
    units: dict[str, str]
    skew: dict[str, float]
    """Seconds by which an entity's clock is ahead of the fleet's, where that is noticeable."""


@dataclass(frozen=True, slots=True)
class ModelInput:
    """What the models are shown: once a step, but at most once a minute.

    Arrays are entities by sensors. They are to be read only, and only until the next step.
    """

    values: Floats
    """The mean since the last beat. A sensor that is polled more slowly keeps its last reading until it is overdue."""
    fresh: Mask
    """Where there has been a new reading since the last beat."""
    period: Floats
    """The usual seconds between readings, or NaN until that is known."""
    age: Floats
    """Seconds since the sensor last reported, or NaN if it never has."""
    still: Floats
    """Seconds for which it has reported the same value."""
    latest: Floats
    """The last reading itself, which is what a sentence quotes."""
