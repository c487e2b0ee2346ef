"""Put the routes, the pages and the guard together."""

import sqlite3

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.types import ASGIApp

from oddwatch import __version__
from oddwatch.api import service
from oddwatch.api.alerting import alerts, decisions, incidents, node_health, silences
from oddwatch.api.ingest import influx, native, otlp, quarantine
from oddwatch.api.metrics import make_registry
from oddwatch.api.middleware import RETRY, Guard
from oddwatch.api.parameters import Json
from oddwatch.api.static_files import page_routes
from oddwatch.api.streams import frames, live, plots, records, slurm
from oddwatch.model.errors import TransientError
from oddwatch.notify.firing_alert import UnseenNews
from oddwatch.runtime.daemon import Daemon
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.errors import InputError

ROUTERS = [
    # Routes are tried in turn, and these are asked for most.
    influx.router,
    native.router,
    otlp.router,
    service.router,
    alerts.router,
    incidents.router,
    decisions.router,
    silences.router,
    node_health.router,
    frames.router,
    slurm.router,
    quarantine.router,
    plots.router,
    records.router,
    live.router,
]


def make_app(daemon: Daemon, requests: Counters | None = None) -> ASGIApp:
    # FastAPI's own /docs would load its script from another host.
    app = FastAPI(
        title="Oddwatch",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        servers=[{"url": "."}],
        redirect_slashes=False,
    )
    requests = requests or Counters("server")
    app.state.daemon, app.state.registry = daemon, make_registry(daemon, requests)
    for router in ROUTERS:
        app.include_router(router)

    app.router.routes += page_routes()

    @app.exception_handler(InputError)
    async def bad_input(request: Request, error: InputError) -> Json:
        return Json({"detail": str(error)}, 400)

    @app.exception_handler(UnseenNews)
    async def unseen(request: Request, error: UnseenNews) -> Json:
        return Json({"detail": "the alert has worsened or spread since you read it; read it again"}, 409)

    @app.exception_handler(TransientError)
    async def unavailable(request: Request, error: TransientError) -> Json:
        return Json({"detail": str(error)}, 503, RETRY)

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
