"""This package holds the dashboard's built pages, which `dashboards/build_hook.py` puts in its folder `static`."""

from pathlib import Path


def pages() -> Path:
    """Return the folder that holds index.html, docs.html and assets/. Raises FileNotFoundError before a build."""
    folder = Path(__file__).parent / "static"
    if not (folder / "index.html").exists():
        raise FileNotFoundError(f"the dashboard is not built in {folder}; run `make setup`")
    return folder
