"""This module serves the dashboard's built files: its page at /, the API's documentation at /docs, and their assets."""

from pathlib import Path

from starlette.requests import Request
from starlette.responses import FileResponse
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles

from oddwatch_dashboards import pages


def page_routes() -> list[BaseRoute]:
    """Return the routes for the dashboard's files. Raises FileNotFoundError if the dashboard has not been built."""
    folder = pages()
    assets = Mount("/assets", StaticFiles(directory=folder / "assets"))
    return [assets, _file_route("/", folder / "index.html"), _file_route("/docs", folder / "docs.html")]


def _file_route(path: str, file: Path) -> Route:
    async def send(request: Request) -> FileResponse:
        return FileResponse(file)

    return Route(path, send)
