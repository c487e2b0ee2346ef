"""The thread that builds the coarse levels of history and deletes what is old, without getting in scoring's way."""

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
from oddwatch_collectors.times import now_ms

log = logging.getLogger("oddwatch.store")

_LOOK_SECONDS, _PRUNE_SECONDS = 2, 30
_REBUILD_SECONDS = 300
"""A node that is always late would otherwise have the same buckets built again at every step."""
_BURST_SECONDS, _REST = 0.004, 4
"""After so much work it rests so many times as long, since scoring needs the same interpreter."""
_REST_WHEN_BUSY = 50


class _Stopped(BaseException):
    pass


class Compactor:
    def __init__(
        self, store: Store, settings: Callable[[], Server], busy: Callable[[], bool], errands: RollupTasks | None
    ) -> None:
        """`busy` is whether readings wait to be scored."""
        self._settings, self._busy = settings, busy
        self._levels = Rollups(store.history, self._pause, errands.sum_up if errands else None)
        self._retention = Retention(store, self._levels)
        self._stopping = threading.Event()
        self._pruned: float | None = None
        self._rebuilt = -float("inf")
        self._rested = 0.0
        self._thread = threading.Thread(target=self._run, name="upkeep", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self, seconds: float) -> None:
        self._stopping.set()
        if self._thread.ident is not None:
            self._thread.join(seconds)

    def _run(self) -> None:
        with suppress(_Stopped):
            while not self._stopping.wait(self._round()):
                pass

    def _round(self) -> float:
        """Returns the seconds until the next."""
        try:
            self._prune()
            if again := time.monotonic() - self._rebuilt > _REBUILD_SECONDS:
                self._rebuilt = time.monotonic()
            for _ in self._levels.catch_up(again=again):
                self._prune()
        except sqlite3.OperationalError as error:
            log.warning("the coarse levels of history must wait: %s", error)
        except Exception:
            log.exception("housekeeping failed")
        else:
            return _LOOK_SECONDS
        return _PRUNE_SECONDS

    def _prune(self) -> None:
        now, server = time.monotonic(), self._settings()
        if self._pruned is None or now - self._pruned >= _PRUNE_SECONDS:
            elapsed, self._pruned = round(1000 * (now - (self._pruned or now))), now
            self._retention.prune(now_ms(), elapsed, server.retention, server.retention_size, server.trend_retention)

    def _pause(self, urgent: bool) -> None:
        if (worked := time.thread_time() - self._rested) >= _BURST_SECONDS:
            self._stopping.wait(0 if urgent else worked * (_REST_WHEN_BUSY if self._busy() else _REST))
            self._rested = time.thread_time()
        if self._stopping.is_set():
            raise _Stopped
