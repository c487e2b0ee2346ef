"""`Compactor` is the background thread that builds the rollups of history and deletes data past its retention."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from oddwatch.config.server import Server
from oddwatch.ray.rollup_tasks import RollupTasks
from oddwatch.runtime.retention import Retention
from oddwatch.store.directory import Store
from oddwatch.store.rollup.compact import Rollups
from oddwatch_collectors.times import MINUTE_S, SECOND_MS, now_ms

log = logging.getLogger("oddwatch.store")

# These values are judgements. They trade how fresh the rollups are against the processor time left for scoring.
_POLL_INTERVAL_S = 2
_PRUNE_INTERVAL_S = 30
_REBUILD_INTERVAL_S = 5 * MINUTE_S
"""A bucket is built again only this often, since a node that is always late would make it stale at every step."""
_BURST_S = 0.004
"""The thread rests after this much work, since scoring needs the same interpreter."""
_REST_RATIO, _BUSY_REST_RATIO = 4, 50
"""A rest lasts this many times as long as the work before it, normally and while readings wait to be scored."""


class _Stopped(BaseException):
    """A pause raises this to end the thread in the middle of its work."""


class Compactor:
    """`Compactor` works in short bursts between rests, so that it does not slow the scoring."""

    def __init__(
        self, store: Store, settings: Callable[[], Server], busy: Callable[[], bool], tasks: RollupTasks | None
    ) -> None:
        """`busy` returns whether readings wait to be scored. With `tasks`, Ray aggregates the buckets."""
        self._settings, self._busy = settings, busy
        self._rollups = Rollups(store.history, self._pause, tasks.aggregate if tasks else None)
        self._retention = Retention(store, self._rollups)
        self._stopping = threading.Event()
        self._pruned_at: float | None = None
        self._rebuilt_at = -float("inf")
        self._rested_at = 0.0
        self._thread = threading.Thread(target=self._run, name="compactor", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self, timeout_s: float) -> None:
        """Ask the thread to end at its next pause, and wait for that up to the timeout."""
        self._stopping.set()
        if self._thread.ident is not None:
            self._thread.join(timeout_s)

    def _run(self) -> None:
        with suppress(_Stopped):
            while not self._stopping.wait(self._round()):
                pass  # The loop's condition runs a round, and then waits until the next is due.

    def _round(self) -> float:
        """Prune, build the stale buckets, and return the seconds until the next round."""
        try:
            self._prune()
            if again := time.monotonic() - self._rebuilt_at > _REBUILD_INTERVAL_S:
                self._rebuilt_at = time.monotonic()
            for _ in self._rollups.catch_up(again=again):
                self._prune()
        except sqlite3.OperationalError as error:
            log.warning("building the rollups of history failed, and will be tried again: %s", error)
        except Exception:
            log.exception("building rollups or deleting old history failed")
        else:
            return _POLL_INTERVAL_S
        return _PRUNE_INTERVAL_S

    def _prune(self) -> None:
        now, server = time.monotonic(), self._settings()
        if self._pruned_at is None or now - self._pruned_at >= _PRUNE_INTERVAL_S:
            elapsed = round(SECOND_MS * (now - (self._pruned_at or now)))
            self._pruned_at = now
            self._retention.prune(now_ms(), elapsed, server.retention, server.retention_size, server.trend_retention)

    def _pause(self, urgent: bool) -> None:
        if (worked := time.thread_time() - self._rested_at) >= _BURST_S:
            if not urgent:
                self._stopping.wait(worked * (_BUSY_REST_RATIO if self._busy() else _REST_RATIO))
            self._rested_at = time.thread_time()
        if self._stopping.is_set():
            raise _Stopped
