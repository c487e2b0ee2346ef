"""The daemon's own routes: probes, metrics, status and the dashboard's login."""

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import generate_latest
from pydantic import BaseModel, Field

from oddwatch import __version__
from oddwatch.api.middleware import COOKIE, granted, scope_of, session_value
from oddwatch.api.parameters import Json, TheDaemon
from oddwatch.runtime.daemon import STUCK_SECONDS

router = APIRouter(tags=["service"])

_SESSION_SECONDS = 30 * 86_400


class LoginRequest(BaseModel):
    token: str = Field(max_length=1000)


@router.head("/-/ready", include_in_schema=False)
@router.get("/-/ready")
async def ready(daemon: TheDaemon) -> PlainTextResponse:
    """200 once the daemon has started, and while its delivery tasks run. Otherwise 503 with the reason.

    A receiver that is down leaves it ready, since readings must still be sent here.
    """
    problem = daemon.delivery.problem if daemon.ready else "stopping"
    return PlainTextResponse(f"Not ready: {problem}.\n", 503) if problem else PlainTextResponse("Ready.\n")


@router.head("/-/healthy", include_in_schema=False)
@router.get("/-/healthy")
async def healthy(daemon: TheDaemon) -> PlainTextResponse:
    """200 unless a stream's scoring loop has hung."""
    stuck = daemon.stuck(STUCK_SECONDS)
    return PlainTextResponse("Scoring makes no progress.\n", 503) if stuck else PlainTextResponse("Healthy.\n")


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(request: Request) -> Response:
    return Response(generate_latest(request.app.state.registry), media_type="text/plain; version=0.0.4; charset=utf-8")


@router.get("/api/v1/status")
async def status(daemon: TheDaemon) -> Json:
    """The version, the state of the store and the configuration, and each notifier's queue."""
    return Json(
        {
            "version": __version__,
            "store_error": daemon.store.error,
            "reload_error": daemon.reload_error,
            "notifiers": [route.status() for route in daemon.delivery.routes.values()],
        }
    )


@router.get("/api/v1/session")
async def session(request: Request, daemon: TheDaemon) -> Json:
    """What the caller may do: read, ingest, admin, or null."""
    return Json({"scope": granted(daemon, request), "protected": bool(daemon.tokens)})


@router.post("/api/v1/session")
async def log_in(request: Request, daemon: TheDaemon, login: LoginRequest) -> Json:
    """Trade the read or admin token for a cookie."""
    scope = scope_of(daemon, login.token.strip())
    if scope is None or scope == "ingest":
        raise HTTPException(401, "that is not the read or admin token")
    response = Json({"scope": scope, "protected": True})
    secure = request.headers.get("origin", request.url.scheme).startswith("https")
    response.set_cookie(
        COOKIE, session_value(daemon.tokens[scope]), _SESSION_SECONDS, secure=secure, httponly=True, samesite="strict"
    )
    return response


@router.delete("/api/v1/session", status_code=204)
async def log_out() -> Response:
    response = Response(status_code=204)
    response.delete_cookie(COOKIE)
    return response
