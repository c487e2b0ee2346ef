"""A stream's fingerprint tells a reload whether the stream has changed and must be built again."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from oddwatch.config.any_stream import AnyStream
from oddwatch_collectors.login import digest_files

_NOT_READ_AT_START: dict[str, Any] = {"slurm": {"token_file"}, "collector": {"__all__": {"paths"}}}
"""These files are left out: Slurm's token is read for each request, and recordings are data."""

Fingerprint = tuple[dict[str, Any], list[bytes | None]]


def fingerprint_of(stream: AnyStream) -> Fingerprint:
    """Return the stream's settings, and a digest of each file that they name. This blocks on the disk."""
    return stream.model_dump(), digest_files(_paths_in(stream.model_dump(exclude=_NOT_READ_AT_START)))


def _paths_in(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(item)
