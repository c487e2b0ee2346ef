"""Outliagnostics and baselines, worked out on request from stored frames."""

from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, HTTPException, Query

from oddwatch.api.parameters import Json, Moment, TheDaemon, Worker
from oddwatch.api.streams.frames import frame_at
from oddwatch.model.frame import Frame
from oddwatch.model.name_index import NameIndex
from oddwatch.runtime.stream.encoded_frame import significant
from oddwatch.store.history.frames import History
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import EARLIEST, format_time
from oddwatch_scoring import outliagnostics, zscores
from oddwatch_scoring.arrays import Floats, Ints, regrid
from oddwatch_scoring.outlying import tree_without
from oddwatch_scoring.robust import resolution
from oddwatch_scoring.tree import scale_to_unit

router = APIRouter(prefix="/api/v1/streams/{name}", tags=["plots"])

Sensors = Annotated[list[str], Query(alias="sensor", min_length=1, max_length=32)]
Name = Annotated[str | None, Query(max_length=200)]
_MAX_CELLS = 10_000_000
"""Stored values that one request may read. A large fleet gets fewer steps."""


def _points(frame: Frame, sensors: tuple[str, ...], group: str | None) -> tuple[Ints, Floats]:
    """The group's rows, and their readings as the engine had them; NaN for a sensor that the frame lacks."""
    rows = np.array([row for row, labels in enumerate(frame.labels) if group in (None, labels["group"])], np.int64)
    columns = NameIndex([sensor.name for sensor in frame.sensors]).positions(list(sensors))
    return rows, significant(regrid(frame.values, np.nan, rows, columns), 7)


def _step_times(history: History, stream: str, last: Frame, limit: int) -> list[int]:
    return history.times(stream, EARLIEST, last.time, min(limit, max(2, _MAX_CELLS // last.values.size)))


@router.get("/plot")
def plot(
    daemon: TheDaemon, worker: Worker, sensors: Sensors, time: Moment = None, group: Name = None, without: Name = None
) -> Json:
    """One step's bins and tree, and the tree without one entity. Edges are pairs of bins."""
    frame = frame_at(daemon, worker, time)
    if unknown := set(sensors) - {sensor.name for sensor in frame.sensors}:
        raise HTTPException(404, f"this step has no sensor {quote(min(unknown))}")
    rows, points = _points(frame, tuple(sensors), group)
    names = [frame.entities[row] for row in rows]
    norm = worker.stream.norm if len(sensors) > 2 else 2.0
    result = outliagnostics(points, worker.stream.fence, norm=norm)
    reply = {"time": format_time(frame.time), "names": names, "outlying": result.score, "bound": result.bound}
    reply |= {key: getattr(result, key).tolist() for key in ("influence", "bins", "leaders", "edges", "lengths")}
    if without in names:
        row = names.index(without)
        edges, lengths = tree_without(points, result, row, norm=norm)
        outlying = result.score + float(result.influence[row])
        reply["without"] = {"edges": edges.tolist(), "lengths": lengths.tolist(), "outlying": outlying}
    return Json(reply | {"points": points.tolist()})


@lru_cache(maxsize=1024)
def _thumbnail(
    history: History, stream: str, time: int, sensors: tuple[str, ...], group: str | None, fence: float, norm: float
) -> dict[str, Any]:
    frame = history.frame(stream, time)
    rows, points = _points(frame, sensors, group) if frame else (np.empty(0, np.int64), np.empty((0, 1)))
    result = outliagnostics(points, fence, norm=norm if len(sensors) > 2 else 2.0)
    scaled = np.rint(100 * scale_to_unit(np.ascontiguousarray(points[result.leaders][:, :8]))).astype(int)
    found = np.flatnonzero(result.influence).tolist()
    influence = {frame.entities[rows[row]]: round(float(result.influence[row]), 5) for row in found if frame}
    return {"time": format_time(time), "outlying": result.score, "influence": influence, "bins": scaled.tolist()}


@router.get("/outliagnostics")
def timeline(
    daemon: TheDaemon,
    worker: Worker,
    sensors: Sensors,
    end: Moment = None,
    group: Name = None,
    limit: Annotated[int, Query(ge=1, le=240)] = 60,
) -> Json:
    """Any sensors as one plot, step by step: the score, the influences, and the bins from 0 to 100."""
    history, stream = daemon.store.history, worker.stream
    times = _step_times(history, stream.name, frame_at(daemon, worker, end), limit)
    return Json([_thumbnail(history, stream.name, t, tuple(sensors), group, stream.fence, stream.norm) for t in times])


@router.get("/baseline")
def baseline(
    daemon: TheDaemon, worker: Worker, time: Moment = None, location: Literal["median", "mean", "mode"] = "median"
) -> Json:
    """The location and scale of each entity's own last 48 steps, laid out like the frame at that time."""
    history, last = daemon.store.history, frame_at(daemon, worker, time)
    names = [sensor.name for sensor in last.sensors]
    past = [np.full(last.values.shape, np.nan)]
    for earlier in _step_times(history, worker.stream.name, last, 49):
        if earlier < last.time and (frame := history.frame(worker.stream.name, earlier)):
            columns = NameIndex([sensor.name for sensor in frame.sensors]).positions(names)
            past.append(
                regrid(frame.values.astype(float), np.nan, NameIndex(frame.entities).positions(last.entities), columns)
            )
    floor = np.tile(resolution(significant(last.values[:2000], 7)), len(last.entities))
    scores = zscores(np.reshape(past, (len(past), -1)), location, floor=floor)
    arrays = {key: significant(getattr(scores, key), 5).tolist() for key in ("location", "scale")}
    return Json({"time": format_time(last.time), "steps": len(past) - 1} | arrays)
