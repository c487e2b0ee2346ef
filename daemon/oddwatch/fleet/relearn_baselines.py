"""This module reads the stored frames from which `FleetScorer` learns its baselines again after an upgrade.

Relearning is needed once, for a checkpoint of the first release, whose baselines this release cannot use.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oddwatch.fleet.nodes.registry import NodeRegistry
from oddwatch.model.clock import Clock, Wait
from oddwatch.pipeline.inputs import FrameHistory
from oddwatch_collectors.times import DAY_S, SECOND_MS
from oddwatch_scoring.arrays import Floats

_LOOK_BACK = Wait(1.25 * DAY_S, 48)
"""This is longer than the default `accept_after`, so every degraded alert that is firing has frames from before it."""
_MAX_READINGS = 20_000_000
"""Scoring this many readings takes some seconds, by which the start is delayed."""
_MIN_FRAMES, _MAX_FRAMES = 24, 360
"""The frames are thinned to fit `_MAX_READINGS`, within these bounds. The bounds are judgements."""


class PastStep(NamedTuple):
    """A `PastStep` holds the readings of a stored frame, in the registry's present rows and columns."""

    time: int
    observed_seconds: float
    """These seconds are counted from the first frame of the look-back."""
    values: Floats


def past_steps(history: FrameHistory, clock: Clock, registry: NodeRegistry) -> Iterator[PastStep]:
    """Yield evenly spaced steps from the look-back before the clock's last step, the oldest first."""
    if clock.time is None:
        return
    times = history.times(clock.time - round(SECOND_MS * _LOOK_BACK.at(clock.interval or 0)), clock.time)
    shape = len(registry.entities), len(registry.columns)
    affordable = _MAX_READINGS // max(math.prod(shape), 1)
    count = min(max(affordable, _MIN_FRAMES), _MAX_FRAMES)
    stride = max(math.ceil(len(times) / count), 1)
    # The stride is counted from the end, so that the latest frame is always used.
    for time in reversed(times[::-stride]):
        frame = history.frame(time)
        if frame is None:
            continue
        rows = registry.entities.positions(frame.entities)
        columns = registry.columns.positions([sensor.name for sensor in frame.sensors])
        values = np.full(shape, np.nan, order="F")
        values[np.ix_(rows[rows >= 0], columns[columns >= 0])] = frame.values[np.ix_(rows >= 0, columns >= 0)]
        yield PastStep(time, (time - times[0]) / SECOND_MS, values)
