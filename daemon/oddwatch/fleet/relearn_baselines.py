"""Learn baselines again from stored frames, where those of an earlier release are of no use."""

import numpy as np

from oddwatch.fleet.observer import Observer
from oddwatch.model.clock import Wait
from oddwatch.pipeline.inputs import FrameHistory
from oddwatch_collectors.times import DAY_S

_LOOK_BACK = Wait(1.25 * DAY_S, 48)
"""Longer than a change stays degraded by default, so that each that is firing has a time before it."""
_MOST_FRAMES, _LEAST_FRAMES = 360, 24
_MOST_READINGS = 20_000_000
"""Some seconds of work."""


def relearn(observer: Observer, past: FrameHistory, ill_since: dict[str, int]) -> None:
    """Nodes learn nothing from the time at which their alerts began. What is found on the way is not told."""
    clock, layout = observer.clock, observer.layout
    if clock.time is None:
        return
    times = past.times(clock.time - round(1000 * _LOOK_BACK.at(clock.interval or 0)), clock.time)
    affordable = _MOST_READINGS // max(len(layout.entities) * len(layout.columns), 1)
    stride = -(-len(times) // min(max(affordable, _LEAST_FRAMES), _MOST_FRAMES))
    for time in reversed(times[:: -max(stride, 1)]):
        if (frame := past.frame(time)) is None:
            continue
        rows = layout.entities.positions(frame.entities)
        columns = layout.columns.positions([sensor.name for sensor in frame.sensors])
        raw = np.full((len(layout.entities), len(layout.columns)), np.nan, order="F")
        raw[np.ix_(rows[rows >= 0], columns[columns >= 0])] = frame.values[np.ix_(rows >= 0, columns >= 0)]
        clock.watched = (time - times[0]) / 1000
        held = layout.mask({name for name, since in ill_since.items() if since <= time})
        observer.score_groups(time, clock.watched, observer.screened(clock.watched, raw), held, [], {})
