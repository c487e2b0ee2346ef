"""Put the routes, the pages and the guard together."""

import sqlite3

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from starlette.types import ASGIApp

from oddwatch import __version__
from oddwatch.api import alerts, aside, ingest, live, plots, records, service, streams, writes
from oddwatch.api.guard import Guard
from oddwatch.api.metrics import make_registry
from oddwatch.api.parameters import Json
from oddwatch.runtime.daemon import Daemon
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.tally import Tally
from oddwatch_dashboards import pages

ROUTERS = [
    service.router,
    alerts.router,
    streams.router,
    aside.router,
    plots.router,
    records.router,
    ingest.router,
    writes.router,
    live.router,
]


def make_app(daemon: Daemon) -> ASGIApp:
    # FastAPI's own /docs would load its script from another host.
    app = FastAPI(
        title="Oddwatch",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        servers=[{"url": "."}],
        redirect_slashes=False,
    )
    requests = Tally("server")
    app.state.daemon, app.state.registry = daemon, make_registry(daemon, requests)
    for router in ROUTERS:
        app.include_router(router)

    folder = pages()
    app.mount("/assets", StaticFiles(directory=folder / "assets"))

    @app.get("/", include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(folder / "index.html")

    @app.get("/docs", include_in_schema=False)
    async def docs() -> FileResponse:
        return FileResponse(folder / "docs.html")

    @app.exception_handler(InputError)
    async def bad_input(request: Request, error: InputError) -> Json:
        return Json({"detail": str(error)}, 400)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Json:
        # The default reply repeats the input, which may be a token.
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:10])
        return Json({"detail": "; ".join(faults).encode(errors="replace").decode()}, 422)

    @app.exception_handler(sqlite3.Error)
    async def unreadable(request: Request, error: sqlite3.Error) -> Json:
        requests.error(f"cannot read the store: {error}")
        return Json({"detail": f"cannot read the store: {error}"}, 503)

    return Guard(app, daemon, requests)
