"""Some entities' readings over any length of time, in about as many points as a chart has room for."""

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
from oddwatch_scoring.arrays import Floats, Ints

POINTS = 600
_READ_FOR_EACH = 1.5
"""A level is fine enough to read if it has at most so many pieces for each point."""
_EDGES = 50
"""Further pieces, since the newest bucket of each level is still in parts."""
_MOST_STEPS, _MOST_CELLS = 5000, 500_000
_GAP = 2.5
"""In usual distances between points."""
_ROUND_STEPS = [1, 10, 100, *(1000 * n for n in (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1200, 1800))]
_ROUND_STEPS += [3_600_000 * n for n in (1, 2, 3, 6, 12)]
_LIMITS = ("warning_above", "critical_above", "warning_below", "critical_below")


@dataclass(frozen=True, slots=True)
class Trend:
    """NaN is a gap. Where the whole stream has one, a point is put in to hold it."""

    step: int = 0
    """The milliseconds that a point stands for from its time on, or 0 if each is a step."""
    times: list[int] = field(default_factory=list)
    sensors: list[Sensor] = field(default_factory=list)
    series: dict[tuple[str, str], dict[str, Floats]] = field(default_factory=dict)
    """By entity and sensor: `mean`, `min`, `max` and `expected`."""
    peers: dict[str, dict[str, Floats]] = field(default_factory=dict)
    """By sensor: `low`, `middle` and `high`, the means of the 5, 50 and 95% quantiles of the first entity's group."""
    sampled: bool = False
    """Whether steps were left out, because their coarse levels are still being built."""

    def record(self) -> dict[str, Any]:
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
    """With no `sensors`, all that the entities have read. History keeps no limits, so those come from `known`."""
    entities, sensors = list(dict.fromkeys(entities)), list(dict.fromkeys(sensors))
    with snapshot(history, stream) as past:
        first, _, last = past.span()
        if first is None or last is None or (start := max(start, first)) > (end := min(end, last)):
            return Trend()
        step, whole = _choose(past, start, end, points)
        if not (pieces := thinned(whole, _MOST_STEPS)):
            return Trend()
        grid = AlignedReader(past, pieces, entities, sensors)
        if (fewer := max(_MOST_CELLS // max(len(entities) * len(grid.sensors), 1), 2)) < min(points, len(pieces)):
            return trend(history, stream, entities, sensors, start, end, fewer, known)
        own = np.array([piece.time // step * step if step else piece.time for piece in pieces])
        times = _with_gaps(np.unique(own), step)
        readings = summary_stats.empty(len(times), len(entities), len(grid.sensors))
        peers = np.zeros((1 + len(PEER_QUANTILES), len(times), len(grid.sensors)))
        for piece, place in zip(pieces, np.searchsorted(times, own).tolist(), strict=True):
            summary_stats.add(readings[:, place], grid.summary_stats(piece))
            if (group := grid.group(piece, 0)) is not None:
                peers[:, place] += grid.peers(piece).get(group, 0)
    lines, bands = summary_stats.lines(readings), peers[1:] / np.where(peers[0] > 0, peers[0], np.nan)
    current = {sensor.name: sensor for sensor in known}
    shown = {c: s for c, s in enumerate(grid.sensors) if sensors or readings[summary_stats.COUNT, :, :, c].any()}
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
        len(pieces) < len(whole),
    )


def _choose(past: HistorySnapshot, start: int, end: int, points: int) -> tuple[int, list[Segment]]:
    """The step, and the pieces to read. Where the finer levels are gone, the step is that of what is left."""
    most = round(_READ_FOR_EACH * points)
    single = past.count(start, end + 1, most + 1)
    units = [1] if single <= most and (end - start) // BUCKET_WIDTHS_MS[0] <= most else []
    units += [width for width in BUCKET_WIDTHS_MS[:-1] if (end - start) // width <= most] + [BUCKET_WIDTHS_MS[-1]]
    # The second is for steps so long that the first level was left out, and yet too many to read.
    for unit in units[:2]:
        step, pieces = _whole_points(past, start, end, _round_step(start, end, points, unit))
        if len(pieces) <= most + _EDGES:
            break
    if single <= points and sum(len(piece.times) for piece in pieces) <= 2 * points + _EDGES:
        steps = past.cover(start, end + 1, 0)
        if not any(piece.width for piece in steps):
            return 0, steps
    while step % (widest := max([1, *(piece.width for piece in pieces)])):
        step, pieces = _whole_points(past, start, end, _round_step(start, end, points, widest))
    return step, pieces


def _whole_points(past: HistorySnapshot, start: int, end: int, step: int) -> tuple[int, list[Segment]]:
    """The period is widened, so that its first and last points do not change as a chart is moved."""
    level = max((width for width in BUCKET_WIDTHS_MS if step % width == 0), default=0)
    return step, past.cover(start // step * step, (end // step + 1) * step, level)


def _round_step(start: int, end: int, points: int, unit: int) -> int:
    day = BUCKET_WIDTHS_MS[-1]
    days = max(-((start - end) // (day * max(points - 1, 1))), 1)
    fitting = (step for step in _ROUND_STEPS if step % unit == 0 and end // step - start // step < points)
    return next(fitting, days * day)


def _with_gaps(times: Ints, step: int) -> Ints:
    if len(times) < 3:
        return times
    gaps = np.diff(times)
    usual = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    return np.union1d(times, times[:-1][gaps > _GAP * usual] + (step or usual))


def _listed(lines: dict[str, Floats]) -> dict[str, list[float]]:
    """In the seven digits that history has."""
    table = np.array(list(lines.values()))
    scale = 10 ** (6 - np.floor(np.log10(np.abs(table), where=table != 0, out=np.zeros_like(table)))).clip(0, 20)
    return dict(zip(lines, (np.rint(table * scale) / scale).tolist(), strict=True))
