"""The state and history of streams."""

from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query, Response

from oddwatch.api.parameters import Json, Moment, TheDaemon, TheSpan, Worker, moment
from oddwatch.api.streams import history
from oddwatch.model.frame import Frame
from oddwatch.runtime.daemon import Daemon
from oddwatch.runtime.stream.encoded_frame import EncodedFrame
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.times import EARLIEST, LATEST

router = APIRouter(prefix="/api/v1/streams", tags=["streams"])
router.include_router(history.router)

Name = Annotated[str, Query(min_length=1, max_length=200)]


def frame_at(daemon: Daemon, worker: StreamWorker, time: str | None) -> Frame:
    at, latest = moment(time, LATEST), worker.latest
    frame = latest.frame if latest and latest.frame.time <= at else daemon.store.history.frame(worker.stream.name, at)
    if frame is None:
        raise HTTPException(404, "no step is stored at or before that time" if latest else "no step has closed yet")
    return frame


@router.get("")
async def streams(daemon: TheDaemon) -> Json:
    """Every stream's state, with the counts of its collectors."""
    return Json(list(map(daemon.status, daemon.workers)))


@router.get("/{name}")
async def stream(daemon: TheDaemon, worker: Worker) -> Json:
    return Json(daemon.status(worker.stream.name))


@router.get("/{name}/frame")
def frame(
    daemon: TheDaemon, worker: Worker, time: Moment = None, format: Literal["json", "binary"] = "json"
) -> Response:
    """The last frame at or before a time, as the websocket sends it."""
    encoded = EncodedFrame(worker.stream.name, frame_at(daemon, worker, time)).encode(binary=format == "binary")
    return Response(encoded, media_type="application/octet-stream" if format == "binary" else "application/json")


@router.get("/{name}/times")
def times(daemon: TheDaemon, worker: Worker, start: Moment = None, end: Moment = None) -> Json:
    """The times of the latest 50,000 stored steps, in milliseconds since the epoch."""
    return Json(daemon.store.history.times(worker.stream.name, moment(start, EARLIEST), moment(end, LATEST), 50_000))


@router.get("/{name}/steps")
def steps(daemon: TheDaemon, worker: Worker, span: TheSpan, brief: bool = False) -> Json:
    """Each step's plots, entropy, quantiles and scagnostics, oldest first. `brief` leaves the long parts out."""
    summaries = daemon.store.history.summaries(worker.stream.name, span.start, span.end, span.limit)
    for summary in summaries if brief else ():
        summary["scagnostics"] = summary["surprising"] = None
        for part in (*summary["plots"], *summary.get("qcats", {}).values()):
            part.pop("influence", None)
            part.pop("busiest", None)
    return Json(summaries)


@router.get("/{name}/series")
def series(daemon: TheDaemon, worker: Worker, entity: Name, span: TheSpan) -> Json:
    """One entity's readings, z-scores and expected values, with its peers' 5, 25, 50, 75 and 95% quantiles."""
    return Json(daemon.store.history.series(worker.stream.name, entity, span.start, span.end, span.limit))
