"""A stream's thread that decodes and journals its inputs, so that senders are answered while a step is scored."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from itertools import groupby
from typing import NamedTuple

from oddwatch.pipeline.inputs import Data, Input, Lost
from oddwatch.runtime.ingest.decoder import decoded
from oddwatch.runtime.ingest.queue import IngestQueue, Ready
from oddwatch.runtime.ingest.sinks import READING_BYTES
from oddwatch.runtime.stream.journal import Journal
from oddwatch_collectors.times import now_ms


class JournalEntry(NamedTuple):
    """An input that is in the journal, and waits to be scored."""

    number: int
    input: Input
    applied: Future[None] | None
    bytes: int


class JournalWriter:
    """It is ahead of the scoring by `most_bytes` at most. Then it waits, and so do the senders."""

    def __init__(
        self,
        inbox: IngestQueue,
        ledger: Journal,
        most_bytes: int,
        admit: Callable[[Input], Input],
        losses: Callable[[], dict[str, int]],
    ) -> None:
        self._inbox, self._ledger, self._most, self._admit, self._losses = inbox, ledger, most_bytes, admit, losses
        self._entered: deque[JournalEntry] = deque()
        self._changed = threading.Condition()
        self._entering = threading.Lock()
        self.bytes = 0
        self.beat = self.arrived = time.monotonic()
        """When its loop last came round, and when that last found an input."""
        self.finished = False
        """All that the closed inbox held has been entered."""

    def run(self) -> None:
        while not self.finished:
            with self._changed:
                room = self._changed.wait_for(lambda: self.bytes < self._most or self._inbox.closed, 0.2)
            closed = self._inbox.closed
            if room:
                self._inbox.wait(1.0)
                self._take_in()
            self.beat = time.monotonic()
            if closed and room:
                with self._changed:
                    self.finished = True
                    self._changed.notify_all()

    def wait(self, seconds: float) -> list[JournalEntry]:
        """What has been entered, as soon as there is some. It counts as waiting until it is `done`."""
        with self._changed:
            self._changed.wait_for(lambda: self._entered or self.finished, seconds)
            return list(self._entered)

    def done(self) -> None:
        """With the earliest input."""
        with self._changed:
            self.bytes -= self._entered.popleft().bytes
            self._changed.notify_all()

    def enter(self, given: Input) -> None:
        """For the scoring thread."""
        with self._entering:
            self._enter([Ready(given)])

    def when_idle(self, act: Callable[[], Input | None]) -> None:
        """For the scoring thread: act only if every input so far has been scored, and enter what that gives."""
        if self._entering.acquire(blocking=False):
            try:
                if not self._entered and not self._inbox.bytes and (given := act()):
                    self._enter([Ready(given)])
            finally:
                self._entering.release()

    def _take_in(self) -> None:
        with self._entering:
            entries = decoded(items := self._inbox.take())
            self.arrived = time.monotonic() if items else self.arrived
            if lost := self._losses():
                entries.insert(0, Ready(Lost(now_ms(), lost)))
            if entries:
                self._enter(entries)

    def _enter(self, entries: list[Ready]) -> None:
        admitted = [entry if entry.admitted else entry._replace(input=self._admit(entry.input)) for entry in entries]
        for only_if_stored, run in groupby(admitted, lambda entry: entry.only_if_stored):
            if only_if_stored:
                for entry in run:
                    self._enter_or_drop(entry)
            else:
                batch = list(run)
                memos = [entry.memo for entry in batch if entry.memo]
                self._pass_on(batch, *self._ledger.append([entry.input for entry in batch], memos))

    def _enter_or_drop(self, entry: Ready) -> None:
        if (number := self._ledger.try_append(entry.input)) is not None:
            self._pass_on([entry], number, True)
            return
        if entry.stored:
            entry.stored.set_result(False)
        if entry.applied:
            entry.applied.set_result(None)

    def _pass_on(self, entries: list[Ready], first: int, stored: bool) -> None:
        """Give journalled inputs to the scoring, and answer their senders."""
        with self._changed:
            for number, entry in enumerate(entries, first):
                size = 200 + (READING_BYTES * entry.input.batch.size() if isinstance(entry.input, Data) else 0)
                self._entered.append(JournalEntry(number, entry.input, entry.applied, size))
                self.bytes += size
            self._changed.notify_all()
        for entry in entries:
            if entry.stored:
                entry.stored.set_result(stored)
