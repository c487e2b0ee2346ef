"""These routes report the status of the daemon and of each of its streams."""

from oddwatch import __version__
from oddwatch.api.parameters import STREAM_PREFIX, DaemonDep, WorkerDep
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.service import DaemonStatusJson
from oddwatch.api.schemas.streams import StreamStatusJson

router = make_router("service")


@router.get("/api/v1/status")
async def daemon_status(daemon: DaemonDep) -> Json[DaemonStatusJson]:
    """Return the daemon's version, any error of the store or of the last reload, and each notifier's queue."""
    return untyped_json(
        {
            "version": __version__,
            "store_error": daemon.store.error,
            "reload_error": daemon.reload_error,
            "notifiers": [route.status() for route in daemon.delivery.routes.values()],
        }
    )


@router.get("/api/v1/streams")
async def list_streams(daemon: DaemonDep) -> Json[list[StreamStatusJson]]:
    """Return the status of every stream."""
    return untyped_json([daemon.status(name) for name in daemon.workers])


@router.get(STREAM_PREFIX)
async def stream_status(daemon: DaemonDep, worker: WorkerDep) -> Json[StreamStatusJson]:
    """Return the status of one stream, with its collectors, its sensor table and its peer groups."""
    return untyped_json(daemon.status(worker.stream.name))
