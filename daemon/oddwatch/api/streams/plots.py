"""These routes compute the outliagnostics of any scatterplot, and each entity's baseline, from stored frames."""

from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from fastapi import HTTPException, Query

from oddwatch.api.parameters import STREAM_PREFIX, DaemonDep, FilterParam, TimeParam, WorkerDep, time_or
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.plots import BaselineJson, PlotJson, PlotPeriodJson, ThumbnailJson
from oddwatch.api.streams.frames import frame_at
from oddwatch.api.streams.plot_period import PlotSource, choose_tiles, outlying_scores
from oddwatch.model.frame import Frame
from oddwatch.model.name_index import NameIndex
from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.stream.encoded_frame import as_scored, significant
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch.store.history.frames import History
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import EARLIEST, LATEST, format_time
from oddwatch_scoring import outliagnostics, zscores
from oddwatch_scoring.arrays import Floats, Ints, regrid
from oddwatch_scoring.outlying import tree_without
from oddwatch_scoring.robust import resolution
from oddwatch_scoring.tree import scale_to_unit

router = make_router("plots", STREAM_PREFIX)

_SensorsParam = Annotated[list[str], Query(alias="sensor", min_length=1, max_length=32)]

_EUCLIDEAN_NORM = 2.0

# These limits are judgements, which trade detail for the time and the size of a reply.
_MAX_READ_VALUES = 10_000_000
"""One request reads about this many stored values at most, so a large fleet gets fewer steps."""
_MAX_TILE_VALUES, _FEWEST_TILES = 100_000_000, 12
"""The steps of a period's tiles hold about this many values at most, so a very large fleet gets wider intervals."""
_SCORING_BUDGET_S = 1.0
_MAX_THUMBNAILS = 240
_THUMBNAIL_SENSORS = 8
_BASELINE_STEPS = 48
_BASELINE_DIGITS = 5
_RESOLUTION_SAMPLE_ROWS = 2000


def _points(frame: Frame, sensors: tuple[str, ...], group: str | None) -> tuple[Ints, Floats]:
    """Return the rows of a peer group, or all rows, and their readings. A sensor that the frame lacks reads NaN."""
    rows = np.array([row for row, labels in enumerate(frame.labels) if group in (None, labels["group"])], np.int64)
    columns = NameIndex([sensor.name for sensor in frame.sensors]).positions(list(sensors))
    return rows, as_scored(regrid(frame.values, np.nan, rows, columns))


def _norm_for(sensor_count: int, configured_norm: float) -> float:
    """Return the exponent of a plot's distance. The stream's setting applies only to more than two sensors."""
    return configured_norm if sensor_count > 2 else _EUCLIDEAN_NORM


def _step_times(history: History, stream: str, last: Frame, limit: int) -> list[int]:
    """Return the times of up to `limit` steps that end with the frame `last`, or of fewer steps for a large fleet."""
    return history.times(stream, EARLIEST, last.time, min(limit, max(2, _MAX_READ_VALUES // last.values.size)))


@router.get("/plot")
def plot(
    daemon: DaemonDep,
    worker: WorkerDep,
    sensors: _SensorsParam,
    time: TimeParam = None,
    group: FilterParam = None,
    without: Annotated[str | None, Query(max_length=200, description="Also give the tree without this entity.")] = None,
) -> Json[PlotJson]:
    """Return one step's scatterplot of any sensors, with its bins, its spanning tree and each entity's influence."""
    frame = frame_at(daemon, worker, time)
    if unknown := set(sensors) - {sensor.name for sensor in frame.sensors}:
        raise HTTPException(404, f"this step has no sensor {quote(min(unknown))}")
    rows, points = _points(frame, tuple(sensors), group)
    names = [frame.entities[row] for row in rows]
    norm = _norm_for(len(sensors), worker.stream.norm)
    result = outliagnostics(points, worker.stream.fence, norm=norm)
    reply = {"time": format_time(frame.time), "names": names, "outlying": result.score, "bound": result.bound}
    reply |= {key: getattr(result, key).tolist() for key in ("influence", "bins", "leaders", "edges", "lengths")}
    if without in names:
        row = names.index(without)
        edges, lengths = tree_without(points, result, row, norm=norm)
        outlying = result.score + float(result.influence[row])
        reply["without"] = {"edges": edges.tolist(), "lengths": lengths.tolist(), "outlying": outlying}
    return untyped_json(reply | {"points": points.tolist()})


def _source(daemon: Daemon, worker: StreamWorker, sensors: list[str], group: str | None) -> PlotSource:
    history, stream = daemon.store.history, worker.stream
    norm = _norm_for(len(sensors), stream.norm)
    return PlotSource(history, history.redatings, stream.name, tuple(sensors), group, stream.fence, norm)


@lru_cache(maxsize=1024)
def _thumbnail(source: PlotSource, time: int, _patches: int) -> ThumbnailJson:
    """Return the small form of one step's plot. The plot is empty if the step has been deleted meanwhile.

    The count of the step's patches is only a key of the cache.
    """
    with source.reading() as reader:
        names, points = reader.points(time)
    result = source.score(points)
    bins = np.rint(100 * scale_to_unit(np.ascontiguousarray(as_scored(points[result.leaders, :_THUMBNAIL_SENSORS]))))
    influence = {names[row]: round(float(result.influence[row]), 5) for row in np.flatnonzero(result.influence)}
    return {
        "time": format_time(time),
        "outlying": result.score,
        "influence": influence,
        "bins": bins.astype(int).tolist(),
    }


def _thumbnails(source: PlotSource, times: list[int]) -> list[ThumbnailJson]:
    patches = source.history.patches(source.stream)
    return [_thumbnail(source, time, patches.get(time, 0)) for time in times]


@router.get("/outliagnostics")
def plot_timeline(
    daemon: DaemonDep,
    worker: WorkerDep,
    sensors: _SensorsParam,
    end: TimeParam = None,
    group: FilterParam = None,
    limit: Annotated[int, Query(ge=1, le=_MAX_THUMBNAILS)] = 60,
) -> Json[list[ThumbnailJson]]:
    """List the outlying score, the influences and the bins of one scatterplot at the latest steps, oldest first."""
    source = _source(daemon, worker, sensors, group)
    times = _step_times(source.history, source.stream, frame_at(daemon, worker, end), limit)
    return Json(_thumbnails(source, times))


@router.get("/outliagnostics/period")
def plot_period(
    daemon: DaemonDep,
    worker: WorkerDep,
    sensors: _SensorsParam,
    start: TimeParam = None,
    end: TimeParam = None,
    group: FilterParam = None,
    tiles: Annotated[int, Query(ge=2, le=_MAX_THUMBNAILS, description="At most this many steps are given.")] = 60,
) -> Json[PlotPeriodJson]:
    """Follow one scatterplot through any period, by the step of the highest outlying score in each interval.

    A request scores steps for about a second. While `scored` is less than `steps`, ask again for the rest.
    """
    source = _source(daemon, worker, sensors, group)
    times = np.array(source.history.times(source.stream, time_or(start, EARLIEST), time_or(end, LATEST), -1), np.int64)
    scores = outlying_scores(source, times, _SCORING_BUDGET_S)
    cells = latest.frame.values.size if (latest := worker.status.latest) else 0
    width, chosen = choose_tiles(times, scores, min(tiles, max(_MAX_TILE_VALUES // (cells + 1), _FEWEST_TILES)))
    return Json(
        {
            "steps": len(times),
            # A tile is scored as it is drawn, so no step is left unscored if each has its own.
            "scored": int(np.count_nonzero(~np.isnan(scores))) if width else len(times),
            "interval": width / 1000 if width else None,
            "tiles": [
                {**thumbnail, "steps": tile.steps, "first": format_time(tile.first), "last": format_time(tile.last)}
                for tile, thumbnail in zip(chosen, _thumbnails(source, [tile.time for tile in chosen]), strict=True)
            ],
        }
    )


@router.get("/baseline")
def baseline(
    daemon: DaemonDep, worker: WorkerDep, time: TimeParam = None, location: Literal["median", "mean", "mode"] = "median"
) -> Json[BaselineJson]:
    """Return the location and the scale of each entity's own readings over the 48 steps before a time."""
    history, stream = daemon.store.history, worker.stream.name
    last = frame_at(daemon, worker, time)
    sensors = [sensor.name for sensor in last.sensors]
    # The first table is empty, so that the arrays have their shape even if there is no earlier step.
    tables = [np.full(last.values.shape, np.nan)]
    for earlier in _step_times(history, stream, last, _BASELINE_STEPS + 1):
        if earlier < last.time and (frame := history.frame(stream, earlier)):
            rows = NameIndex(frame.entities).positions(last.entities)
            columns = NameIndex([sensor.name for sensor in frame.sensors]).positions(sensors)
            tables.append(regrid(frame.values.astype(float), np.nan, rows, columns))
    resolutions = resolution(as_scored(last.values[:_RESOLUTION_SAMPLE_ROWS]))
    scores = zscores(np.reshape(tables, (len(tables), -1)), location, floor=np.tile(resolutions, len(last.entities)))
    return Json(
        {
            "time": format_time(last.time),
            "steps": len(tables) - 1,
            "location": significant(scores.location, _BASELINE_DIGITS).tolist(),
            "scale": significant(scores.scale, _BASELINE_DIGITS).tolist(),
        }
    )
