"""The pages' own code."""

from pathlib import Path

from starlette.requests import Request
from starlette.responses import FileResponse
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles

from oddwatch_dashboards import pages


def page_routes() -> list[BaseRoute]:
    folder = pages()
    assets = Mount("/assets", StaticFiles(directory=folder / "assets"))
    return [assets, _page("/", folder / "index.html"), _page("/docs", folder / "docs.html")]


def _page(path: str, file: Path) -> Route:
    async def send(request: Request) -> FileResponse:
        return FileResponse(file)

    return Route(path, send)
