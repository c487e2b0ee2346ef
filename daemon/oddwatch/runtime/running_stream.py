"""One configured stream: its worker, its watch on Slurm, and the tasks that feed them."""

import asyncio
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from oddwatch.config.root import AnyStream
from oddwatch.runtime.slurm_poller import SlurmPoller
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch_collectors.settings import digest_files

_CANCEL_SECONDS = 0.5
_NOT_READ_AT_START: dict[str, Any] = {"slurm": {"token_file"}, "collector": {"__all__": {"paths"}}}
"""Slurm's token is read for each request, and recordings are data."""

Fingerprint = tuple[dict[str, Any], list[bytes | None]]


def fingerprint_of(stream: AnyStream) -> Fingerprint:
    """Return what tells whether a stream has changed: its settings, and the files that they name. It blocks."""
    return stream.model_dump(), digest_files(_paths_in(stream.model_dump(exclude=_NOT_READ_AT_START)))


def _paths_in(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(item)


class RunningStream:
    """It is used on the event loop, and may be started again after it has been stopped."""

    def __init__(self, worker: StreamWorker, scheduler: SlurmPoller | None, fingerprint: Fingerprint) -> None:
        self.worker, self.scheduler, self.fingerprint = worker, scheduler, fingerprint
        self._tasks: list[asyncio.Task[None]] = []

    def start_scoring(self) -> None:
        if self.scheduler:
            self._tasks.append(self.scheduler.start())
        self.worker.start()

    def start_collecting(self) -> None:
        self._tasks.append(asyncio.create_task(self.worker.collect()))

    async def stop(self, seconds: float | None) -> None:
        """Stop the collectors, and score what waits for so long. With no limit, all of it is scored."""
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=_CANCEL_SECONDS)
        self.worker.stop(float("inf") if seconds is None else seconds)
        await asyncio.to_thread(self.worker.join, None if seconds is None else seconds + 1)
