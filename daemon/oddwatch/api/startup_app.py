"""This module builds the small application that answers requests while the daemon is starting.

The application serves the probes and the dashboard's files, and answers 503 to everything else. It must import neither
NumPy nor FastAPI, so that it listens long before the daemon is ready.
"""

from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse
from starlette.routing import Route, Router
from starlette.status import WS_1008_POLICY_VIOLATION
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from oddwatch.api.middleware import RETRY_SOON, AccessMiddleware
from oddwatch.api.static_files import page_routes
from oddwatch.runtime.startup import Startup
from oddwatch_collectors.counters import Counters


def starting_app(startup: Startup, requests: Counters) -> ASGIApp:
    """Return the application for the time of start-up. Its readiness probe says how far the start has got."""

    async def ready(request: Request) -> PlainTextResponse:
        return PlainTextResponse(f"Not ready: {startup.stage}.\n", 503, RETRY_SOON)

    async def healthy(request: Request) -> PlainTextResponse:
        return PlainTextResponse("Healthy.\n")

    async def not_ready(scope: Scope, receive: Receive, send: Send) -> None:
        """Refuse the other routes that need no token. The middleware refuses the rest with the same words."""
        if scope["type"] == "websocket":
            return await WebSocketClose(WS_1008_POLICY_VIOLATION)(scope, receive, send)
        return await JSONResponse({"detail": startup.unready}, 503, RETRY_SOON)(scope, receive, send)

    routes = [Route("/-/ready", ready), Route("/-/healthy", healthy), *page_routes()]
    router = Router(routes, redirect_slashes=False, default=not_ready)
    return AccessMiddleware(ExceptionMiddleware(router), startup, requests)
