"""The bounded queue between the event loop and a stream's clerk."""

import threading
import time
from concurrent.futures import Future
from typing import NamedTuple, Protocol

from oddwatch.pipeline.inputs import Input
from oddwatch_collectors.collector import Columns, Decoder, Message, Reader
from oddwatch_collectors.counters import Counters

_LINGER_SECONDS = 0.05
"""Single messages wait this long for company, so that they are decoded and written in bulk."""
_COMPANY_SECONDS = 0.004
"""A request waits this long for others that are being read, so that one commit answers them all."""


class Producer(Protocol):
    """Who is told what became of a message."""

    tally: Counters
    reader: Reader

    def delivered(self, batch: Columns) -> None: ...


class Raw(NamedTuple):
    message: Message
    decoder: Decoder
    intake: Producer


class Parcel(NamedTuple):
    """Messages whose sender waits until they are in the journal."""

    messages: list[Message]
    decoder: Decoder
    intake: Producer
    now: int
    stored: Future[bool]
    memo: tuple[str, str] | None = None


class Ready(NamedTuple):
    input: Input
    stored: Future[bool] | None = None
    """Set once the input is in the journal, to whether that is on disk."""
    applied: Future[None] | None = None
    memo: tuple[str, str] | None = None
    """A name and a text, to be written in one transaction with the input."""
    admitted: bool = False
    only_if_stored: bool = False
    """If the journal cannot be written, the input is dropped instead of being applied in memory."""


Item = Raw | Parcel | Ready


class IngestQueue:
    def __init__(self, most_bytes: int) -> None:
        self._most = most_bytes
        self._items: list[Item] = []
        self._lock = threading.Lock()
        self._waiting, self._urgent = threading.Event(), threading.Event()
        self.bytes = 0
        self._held = 0
        """Bytes of requests that are still being read or decoded."""
        self.closed = False

    @property
    def full(self) -> bool:
        return self.closed or self.bytes + self._held >= self._most

    def hold(self, size: int) -> None:
        """A negative size lets go."""
        with self._lock:
            self._held += size

    def put(self, item: Item, size: int) -> bool:
        with self._lock:
            if self.full:
                return False
            self._items.append(item)
            self.bytes += size + 200
            if len(self._items) == 1:
                self._waiting.set()
            if not isinstance(item, Raw):
                self._urgent.set()
        return True

    def wait(self, seconds: float) -> None:
        if self._waiting.wait(seconds):
            self._urgent.wait(_LINGER_SECONDS)
            if self._held:
                time.sleep(_COMPANY_SECONDS)

    def take(self) -> list[Item]:
        with self._lock:
            items, self._items, self.bytes = self._items, [], 0
            if not self.closed:
                self._waiting.clear()
                self._urgent.clear()
        return items

    def close(self) -> None:
        with self._lock:
            self.closed = True
            self._waiting.set()
            self._urgent.set()

    def reopen(self) -> None:
        with self._lock:
            self.closed = False
