"""This module reads some entities' history over any period, in about as many points as a chart has room for.

A short period is read step by step, and a long period from the rollups. The history API and tickets use it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oddwatch.model.sensor import Sensor
from oddwatch.store.history.frames import History
from oddwatch.store.history.schema import BUCKET_WIDTHS_MS
from oddwatch.store.rollup import summary_stats
from oddwatch.store.rollup.align import PEER_QUANTILES, AlignedReader
from oddwatch.store.rollup.segments import HistorySnapshot, Segment, snapshot, thinned
from oddwatch_collectors.times import HOUR_MS, SECOND_MS
from oddwatch_scoring.arrays import Floats, Ints

# These values are judgements. Larger ones give a finer chart, and read more of the store.
POINTS = 600
"""A trend has at most about this many points by default."""
_SEGMENTS_PER_POINT = 1.5
"""A rollup level may be read if it has at most this many segments for each point."""
_EXTRA_SEGMENTS = 50
"""This many more segments are allowed, since the newest bucket of each level is still in parts."""
_MAX_SEGMENTS = 5000
_MAX_CELLS = 500_000
"""A trend has fewer points if its points times its entities times its sensors would exceed this."""
_GAP_MULTIPLE = 2.5
"""Two points have a gap between them if they are more than this many times the median distance apart."""
_ROUND_STEPS_MS = [
    *(1, 10, 100),
    *(SECOND_MS * seconds for seconds in (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1200, 1800)),
    *(HOUR_MS * hours for hours in (1, 2, 3, 6, 12)),
]
_LIMITS = ("warning_above", "critical_above", "warning_below", "critical_below")


@dataclass(frozen=True, slots=True)
class Trend:
    """A `Trend` holds the lines of a chart, in which NaN is a gap. A gap in the whole stream gets its own point."""

    step: int = 0
    """Each point covers this many milliseconds from its time on. The value is 0 if each point is one step."""
    times: list[int] = field(default_factory=list)
    sensors: list[Sensor] = field(default_factory=list)
    series: dict[tuple[str, str], dict[str, Floats]] = field(default_factory=dict)
    """This maps an entity and a sensor to the lines `mean`, `min`, `max` and `expected`."""
    peers: dict[str, dict[str, Floats]] = field(default_factory=dict)
    """This maps a sensor to `low`, `middle` and `high`: the mean 5, 50 and 95% quantiles of the first entity's group.
    """
    sampled: bool = False
    """This is true if steps were left out because their rollups are still being built."""

    def record(self) -> dict[str, Any]:
        """Return the trend as JSON fields, with `step` in seconds."""
        return {
            "step": self.step / 1000,
            "times": self.times,
            "sensors": [
                {key: getattr(sensor, key) for key in ("name", "unit", "kind", "role")}
                | {"limits": {key: v if math.isfinite(v := getattr(sensor, key)) else None for key in _LIMITS}}
                for sensor in self.sensors
            ],
            "series": [
                {"entity": entity, "sensor": sensor} | _listed(lines) for (entity, sensor), lines in self.series.items()
            ],
            "peers": {sensor: _listed(lines) for sensor, lines in self.peers.items()},
            "sampled": self.sampled,
        }


def trend(
    history: History,
    stream: str,
    entities: list[str],
    sensors: list[str],
    start: int,
    end: int,
    points: int = POINTS,
    known: Iterable[Sensor] = (),
) -> Trend:
    """Return the entities' trend from `start` to `end`, which are in milliseconds since the epoch.

    With no `sensors`, the trend has every sensor that the entities reported. History keeps no limits, so the limits
    come from the sensors in `known`.
    """
    entities, sensors = list(dict.fromkeys(entities)), list(dict.fromkeys(sensors))
    with snapshot(history, stream) as past:
        first, _, last = past.span()
        if first is None or last is None:
            return Trend()
        start, end = max(start, first), min(end, last)
        if start > end:
            return Trend()
        step, whole = _choose(past, start, end, points)
        if not (segments := thinned(whole, _MAX_SEGMENTS)):
            return Trend()
        reader = AlignedReader(past, segments, entities, sensors)
        if (fewer := max(_MAX_CELLS // max(len(entities) * len(reader.sensors), 1), 2)) < min(points, len(segments)):
            return trend(history, stream, entities, sensors, start, end, fewer, known)
        point_times = np.array([segment.time // step * step if step else segment.time for segment in segments])
        times = _with_gaps(np.unique(point_times), step)
        readings = summary_stats.empty(len(times), len(entities), len(reader.sensors))
        peers = np.zeros((1 + len(PEER_QUANTILES), len(times), len(reader.sensors)))
        for segment, place in zip(segments, np.searchsorted(times, point_times).tolist(), strict=True):
            summary_stats.add(readings[:, place], reader.summary_stats(segment))
            if (group := reader.group(segment, 0)) is not None:
                peers[:, place] += reader.peers(segment).get(group, 0)
    lines, bands = summary_stats.lines(readings), peers[1:] / np.where(peers[0] > 0, peers[0], np.nan)
    current = {sensor.name: sensor for sensor in known}
    shown = {c: s for c, s in enumerate(reader.sensors) if sensors or readings[summary_stats.COUNT, :, :, c].any()}
    return Trend(
        step,
        times.tolist(),
        [current.get(sensor.name, sensor) for sensor in shown.values()],
        {
            (entity, sensor.name): {name: line[:, row, column] for name, line in lines.items()}
            for row, entity in enumerate(entities)
            for column, sensor in shown.items()
        },
        {sensor.name: dict(zip(PEER_QUANTILES, bands[:, :, column], strict=True)) for column, sensor in shown.items()},
        len(segments) < len(whole),
    )


def _choose(past: HistorySnapshot, start: int, end: int, points: int) -> tuple[int, list[Segment]]:
    """Return the milliseconds for each point, or 0 for single steps, and the segments to read.

    Where the finer levels have been deleted, the points are as wide as the level that is left needs.
    """
    max_segments = round(_SEGMENTS_PER_POINT * points)
    single = past.count(start, end + 1, max_segments + 1)
    units = [1] if single <= max_segments and (end - start) // BUCKET_WIDTHS_MS[0] <= max_segments else []
    units += [width for width in BUCKET_WIDTHS_MS[:-1] if (end - start) // width <= max_segments] + [
        BUCKET_WIDTHS_MS[-1]
    ]
    # The second unit serves steps that are too long to have the first rollup level, and yet too many to read.
    for unit in units[:2]:
        step, segments = _whole_points(past, start, end, _round_step(start, end, points, unit))
        if len(segments) <= max_segments + _EXTRA_SEGMENTS:
            break
    if single <= points and sum(len(segment.times) for segment in segments) <= 2 * points + _EXTRA_SEGMENTS:
        steps = past.cover(start, end + 1, 0)
        if not any(segment.width for segment in steps):
            return 0, steps
    while step % (widest := max([1, *(segment.width for segment in segments)])):
        step, segments = _whole_points(past, start, end, _round_step(start, end, points, widest))
    return step, segments


def _whole_points(past: HistorySnapshot, start: int, end: int, step: int) -> tuple[int, list[Segment]]:
    """Return the step, and the segments of the period widened to whole points, which then stay put as a chart moves."""
    level = max((width for width in BUCKET_WIDTHS_MS if step % width == 0), default=0)
    return step, past.cover(start // step * step, (end // step + 1) * step, level)


def _round_step(start: int, end: int, points: int, unit: int) -> int:
    """Return the shortest round multiple of `unit` milliseconds that fits the period into `points`, or whole days."""
    day = BUCKET_WIDTHS_MS[-1]
    days = max(-((start - end) // (day * max(points - 1, 1))), 1)
    fitting = (step for step in _ROUND_STEPS_MS if step % unit == 0 and end // step - start // step < points)
    return next(fitting, days * day)


def _with_gaps(times: Ints, step: int) -> Ints:
    """Return the times with one more at the start of each gap, where a chart's line is to break."""
    if len(times) < 3:
        return times
    gaps = np.diff(times)
    median = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    return np.union1d(times, times[:-1][gaps > _GAP_MULTIPLE * median] + (step or median))


def _listed(lines: dict[str, Floats]) -> dict[str, list[float]]:
    """Return the lines as lists, rounded to the seven significant digits that history keeps."""
    table = np.array(list(lines.values()))
    scale = 10 ** (6 - np.floor(np.log10(np.abs(table), where=table != 0, out=np.zeros_like(table)))).clip(0, 20)
    return dict(zip(lines, (np.rint(table * scale) / scale).tolist(), strict=True))
