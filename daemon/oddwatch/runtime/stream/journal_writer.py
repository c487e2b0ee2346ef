"""`JournalWriter` is the thread that moves inputs from a stream's queue into its journal, and answers their senders.

It runs ahead of the scoring loop, so that a sender does not wait while a step is scored. Inputs that wait together
share one commit.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from itertools import groupby
from typing import NamedTuple

from oddwatch.pipeline.inputs import GraceElapsed, Input, Lost, Stall
from oddwatch.runtime.ingest.queue import IngestQueue, QueueItem, input_bytes
from oddwatch.runtime.stream.journal import Journal
from oddwatch_collectors.times import now_ms

_ROOM_POLL_S = 0.2
_IDLE_POLL_S = 1.0
"""The thread renews its heartbeat this often while it waits for the scoring, and while it waits for inputs."""


class JournalEntry(NamedTuple):
    """A `JournalEntry` is an input that is in the journal and waits to be scored."""

    number: int
    input: Input
    applied: Future[None] | None
    bytes: int


class JournalWriter:
    """`JournalWriter` stops once `max_ahead_bytes` of inputs wait to be scored. The queue then fills, and senders wait.

    `losses` returns what has been dropped before the journal since its last call. That is journalled as an input too.
    """

    def __init__(
        self, queue: IngestQueue, journal: Journal, max_ahead_bytes: int, losses: Callable[[], dict[str, int]]
    ) -> None:
        self._queue, self._journal, self._max_ahead_bytes, self._losses = queue, journal, max_ahead_bytes, losses
        self._unscored: deque[JournalEntry] = deque()
        self._changed = threading.Condition()
        self._writing = threading.Lock()
        """This lock is held while items have left the queue but are not yet among the unscored entries."""
        self.bytes = 0
        """The entries that wait to be scored have this size."""
        self.heartbeat = time.monotonic()
        """The thread's loop last turned at this time, by `time.monotonic`."""
        self.last_arrival = self.heartbeat
        """The thread last found an input from outside the stream at this time."""
        self.finished = False
        """This becomes True when the queue is closed and all that it held has been journalled."""

    def reset(self) -> None:
        """Prepare for `run`, for the first time or after the writer has finished."""
        self.finished = False
        self.heartbeat = self.last_arrival = time.monotonic()

    def run(self) -> None:
        """Journal what is queued until the queue is closed and empty."""
        while not self.finished:
            with self._changed:
                has_room = self._changed.wait_for(self._has_room, _ROOM_POLL_S)
            drained = self._queue.drained
            if has_room:
                self._queue.wait(_IDLE_POLL_S)
                self._write_queued()
            self.heartbeat = time.monotonic()
            if drained and has_room:
                with self._changed:
                    self.finished = True
                    self._changed.notify_all()

    def unscored(self, timeout_s: float) -> list[JournalEntry]:
        """Wait for entries, and return all of them. Each is returned again until `mark_scored` has removed it."""
        with self._changed:
            self._changed.wait_for(lambda: self._unscored or self.finished, timeout_s)
            return list(self._unscored)

    def mark_scored(self) -> None:
        """Remove the oldest entry, which makes room for more."""
        with self._changed:
            self.bytes -= self._unscored.popleft().bytes
            self._changed.notify_all()

    def when_idle(self, action: Callable[[], None]) -> None:
        """Call `action` if every queued input has been scored. Nothing is journalled while the action runs."""
        if self._writing.acquire(blocking=False):
            try:
                if not self._unscored and self._queue.is_empty:
                    action()
            finally:
                self._writing.release()

    def _has_room(self) -> bool:
        return self.bytes < self._max_ahead_bytes or self._queue.closed

    def _write_queued(self) -> None:
        with self._writing:
            items = self._queue.pop_all()
            if any(not isinstance(item.input, GraceElapsed | Stall) for item in items):
                self.last_arrival = time.monotonic()
            if lost := self._losses():
                items.insert(0, QueueItem(Lost(now_ms(), lost)))
            for only_if_stored, run in groupby(items, lambda item: item.only_if_stored):
                self._commit(list(run), only_if_stored=only_if_stored)

    def _commit(self, items: list[QueueItem], *, only_if_stored: bool) -> None:
        """Write the items in one transaction, pass them to the scoring loop, and answer their senders."""
        memos = [item.memo for item in items if item.memo]
        first, stored = self._journal.append([item.input for item in items], memos, only_if_stored=only_if_stored)
        dropped = only_if_stored and not stored
        if not dropped:
            with self._changed:
                for number, item in enumerate(items, first):
                    entry = JournalEntry(number, item.input, item.applied, input_bytes(item.input))
                    self._unscored.append(entry)
                    self.bytes += entry.bytes
                self._changed.notify_all()
        for item in items:
            if item.stored:
                item.stored.set_result(stored)
            if item.applied and dropped:
                item.applied.set_result(None)
