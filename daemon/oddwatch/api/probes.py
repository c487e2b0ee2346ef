"""These routes tell a load balancer or a supervisor whether the daemon is ready and healthy, as Prometheus's do."""

from fastapi.responses import PlainTextResponse

from oddwatch.api.parameters import DaemonDep
from oddwatch.api.replies import make_router
from oddwatch.runtime.daemon import STUCK_TIMEOUT_S

router = make_router("service")


@router.head("/-/ready", include_in_schema=False)
@router.get("/-/ready", response_class=PlainTextResponse)
async def ready(daemon: DaemonDep) -> PlainTextResponse:
    """Answer 200 once the daemon has started and while its delivery tasks run, and otherwise 503 with the reason.

    A receiver that is down leaves the daemon ready, since readings must still be sent to the daemon.
    """
    problem = daemon.delivery.problem if daemon.ready else "stopping"
    return PlainTextResponse(f"Not ready: {problem}.\n", 503) if problem else PlainTextResponse("Ready.\n")


@router.head("/-/healthy", include_in_schema=False)
@router.get("/-/healthy", response_class=PlainTextResponse)
async def healthy(daemon: DaemonDep) -> PlainTextResponse:
    """Answer 200, or 503 if the scoring loop of a stream has hung."""
    stuck = daemon.stuck(STUCK_TIMEOUT_S)
    return PlainTextResponse("Scoring makes no progress.\n", 503) if stuck else PlainTextResponse("Healthy.\n")
