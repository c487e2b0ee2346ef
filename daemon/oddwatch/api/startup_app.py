"""What answers until the daemon is ready. It imports little, so that it is up long before."""

from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from oddwatch.api.middleware import RETRY, Guard
from oddwatch.api.static_files import page_routes
from oddwatch.runtime.startup import Startup
from oddwatch_collectors.counters import Counters


def starting_app(startup: Startup, requests: Counters) -> ASGIApp:
    async def ready(request: Request) -> PlainTextResponse:
        return PlainTextResponse(f"Not ready: {startup.doing}.\n", 503, RETRY)

    async def healthy(request: Request) -> PlainTextResponse:
        return PlainTextResponse("Healthy.\n")

    async def not_yet(scope: Scope, receive: Receive, send: Send) -> None:
        """For the other open routes. The guard refuses the rest in the same words."""
        if scope["type"] == "websocket":
            return await WebSocketClose(1008)(scope, receive, send)
        return await JSONResponse({"detail": startup.unready}, 503, RETRY)(scope, receive, send)

    routes = [Route("/-/ready", ready), Route("/-/healthy", healthy), *page_routes()]
    return Guard(ExceptionMiddleware(Router(routes, redirect_slashes=False, default=not_yet)), startup, requests)
