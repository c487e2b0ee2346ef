"""`RunningStream` starts and stops the threads and tasks of one stream, from its collectors to its scoring loop."""

import asyncio
import logging
import os
import threading
import time
from collections.abc import Callable
from functools import partial

from oddwatch.runtime.fingerprint import Fingerprint
from oddwatch.runtime.slurm_poller import SlurmPoller
from oddwatch.runtime.stream.parts import StreamParts
from oddwatch.runtime.stream.recovery import StreamRecovery
from oddwatch.runtime.stream.worker import StreamWorker

log = logging.getLogger("oddwatch.stream")

_CANCEL_TIMEOUT_S = 0.5
"""A stop waits this long for cancelled collectors, one of which may hang on a dead peer."""
_JOIN_MARGIN_S = 1
"""A stop waits this long past its deadline for the step that is being scored."""


class RunningStream:
    """`RunningStream` is started and stopped on the event loop, and may be started again after a stop."""

    def __init__(self, parts: StreamParts, fingerprint: Fingerprint) -> None:
        self.parts, self.fingerprint = parts, fingerprint
        self.worker = StreamWorker(parts)
        self.recovery = StreamRecovery(self.worker)
        self.slurm_poller = SlurmPoller(parts.kind.slurm, self.worker) if parts.kind.slurm else None
        self._tasks: list[asyncio.Task[None]] = []
        self._threads: list[threading.Thread] = []
        self._stopped = threading.Event()

    def start_scoring(self) -> None:
        """Start the Slurm poller and the threads. The stream must have been recovered."""
        parts = self.parts
        if self.slurm_poller:
            self._tasks.append(self.slurm_poller.start())
        self._stopped = threading.Event()
        self.worker.deadline = float("inf")
        self.worker.status.reset_timers()
        parts.journal_writer.reset()
        parts.queue.reopen()
        loops = {"score": self.worker.run, "journal": parts.journal_writer.run, "decode": parts.decode_worker.run}
        self._threads = [self._start_thread(role, partial(self._run_or_exit, loop)) for role, loop in loops.items()]
        if parts.qcats:
            self._start_thread("qcats", partial(parts.qcats.follow, self._stopped.is_set))

    def start_collecting(self) -> None:
        """Start the collectors. Those that read past data do so before any collector reads the present."""
        self._tasks.append(asyncio.create_task(self._collect()))

    async def stop(self, timeout_s: float | None) -> None:
        """Stop the collectors, journal all that waits, and score what fits into the timeout, or with None all of it.

        The next start replays what was not scored.
        """
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=_CANCEL_TIMEOUT_S)
        if timeout_s is not None:
            self.worker.deadline = time.monotonic() + timeout_s
        self._stopped.set()
        self.parts.queue.close()
        self.parts.decode_worker.wake()
        await asyncio.to_thread(self._join, None if timeout_s is None else timeout_s + _JOIN_MARGIN_S)

    async def _collect(self) -> None:
        status, sinks = self.worker.status, self.parts.collector_sinks
        try:
            if status.reading_past_data:
                await asyncio.gather(*(sink.read_past_data() for sink in sinks))
        finally:
            status.reading_past_data = False
        await asyncio.gather(*(sink.run() for sink in sinks))

    def _start_thread(self, role: str, target: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=target, name=f"{role} {self.parts.stream.name}", daemon=True)
        thread.start()
        return thread

    def _run_or_exit(self, loop: Callable[[], None]) -> None:
        try:
            loop()
        except BaseException:
            # What is in memory may be half changed. The journal has all that was acknowledged.
            log.critical("%s: scoring cannot go on, so the daemon stops", self.parts.stream.name, exc_info=True)
            os._exit(1)

    def _join(self, timeout_s: float | None) -> None:
        if not self._threads:
            return
        scoring, *others = self._threads
        scoring.join(timeout_s)
        if not scoring.is_alive():
            for thread in others:
                thread.join()
        # An input that a stop cuts short has not crashed the daemon.
        self.parts.journal.crash_marker.set()
