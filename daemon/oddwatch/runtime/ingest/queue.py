"""`IngestQueue` is the only way into a stream's journal, and it bounds the memory of all that waits to be journalled.

The decode worker queues readings. The API, the Slurm poller and the scoring loop queue inputs that need no decoding.
The journal writer pops them all, in order.
"""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

from oddwatch.pipeline.inputs import Data, Input

ITEM_BYTES = 200
"""Each message or input is charged this much beyond its content, as an estimate of its Python objects."""
_READING_BYTES = 24
"""A reading takes this much in a batch's columns."""
_SHARED_COMMIT_S = 0.004
"""The writer waits this long for inputs that are on their way, so that one commit answers all their senders.

The value is a judgement: a longer wait saves commits and delays each acknowledgement.
"""
FULL_RETRY_S = 0.05
"""A source that waits for room tries again after this long."""


class QueueItem(NamedTuple):
    """A `QueueItem` is one input that is ready for the journal, with the futures that its sender waits on."""

    input: Input
    stored: Future[bool] | None = None
    """The writer sets this future after the commit. Its result says whether the input is on disk."""
    applied: Future[None] | None = None
    """This future is set once the scoring loop is done with the input, or the input has been dropped."""
    memo: tuple[str, str] | None = None
    """This name and text, such as a Kafka offset, are written in one transaction with the input."""
    only_if_stored: bool = False
    """If this is set and the journal cannot be written, the input is dropped instead of being applied in memory."""


def input_bytes(item: Input) -> int:
    """Estimate the bytes of memory that an input takes while it waits."""
    readings = item.batch.size() if isinstance(item, Data) else 0
    return ITEM_BYTES + _READING_BYTES * readings


class IngestQueue:
    """`IngestQueue` holds `QueueItem`s, and may be used from any thread.

    Its limit covers three things: the items, messages that wait to be decoded (`reserve`), and the bodies of HTTP
    requests that are still being read (`hold`). The last addition may cross the limit.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._items: list[QueueItem] = []
        self._changed = threading.Condition(threading.Lock())
        self._item_bytes = self._reserved_bytes = self._held_bytes = 0
        self.closed = False

    @property
    def bytes(self) -> int:
        """Return the size of the items and of the messages that wait to be decoded."""
        # A reservation becomes items before it is released, so this order of reading cannot miss both.
        return self._reserved_bytes + self._item_bytes

    @property
    def full(self) -> bool:
        """Return whether the queue refuses more, because it is at its limit or closed."""
        return self.closed or self.bytes + self._held_bytes >= self._max_bytes

    @property
    def is_empty(self) -> bool:
        """Return whether no item waits for the journal writer. Messages may still wait to be decoded."""
        return not self._items

    @property
    def drained(self) -> bool:
        """Return whether the queue is closed and no further item can come from the decode worker."""
        return self.closed and not self._reserved_bytes

    def hold(self, size: int) -> None:
        """Count `size` bytes of a request's body against the limit. A negative size releases them."""
        with self._changed:
            self._held_bytes += size

    def put(self, item: QueueItem, size: int = 0) -> bool:
        """Queue an input that needs no decoding and holds about `size` bytes. Return False if the queue is full."""
        with self._changed:
            if self.full:
                return False
            self._extend([item], size + ITEM_BYTES)
        return True

    def put_first(self, item: QueueItem) -> None:
        """Queue an input of the scoring loop ahead of all that waits, even if the queue is full but not if closed."""
        with self._changed:
            if not self.closed:
                self._items.insert(0, item)
                self._item_bytes += ITEM_BYTES
                self._changed.notify()

    def reserve(self, size: int, *, even_if_full: bool = False) -> bool:
        """Claim room for messages that are yet to be decoded. Return False if the queue is closed or has no room."""
        with self._changed:
            if self.closed or (self.full and not even_if_full):
                return False
            self._reserved_bytes += size
        return True

    def has_room_for(self, reserved: int) -> bool:
        """Return whether the queue is open, and would be below its limit without this reservation."""
        return not self.closed and self.bytes + self._held_bytes - reserved < self._max_bytes

    def put_reserved(self, items: Sequence[QueueItem], reserved: int) -> None:
        """Exchange a reservation of `reserved` bytes for the items that were decoded, whatever their size."""
        size = sum(input_bytes(item.input) for item in items)
        with self._changed:
            self._extend(items, size)
            self._reserved_bytes -= reserved

    def wait(self, timeout_s: float) -> None:
        """Block until there are items worth a commit, the queue is drained, or the timeout has passed."""
        with self._changed:
            self._changed.wait_for(lambda: self._items or self.drained, timeout_s)
        if self._items and (self._held_bytes or self._reserved_bytes):
            time.sleep(_SHARED_COMMIT_S)

    def pop_all(self) -> list[QueueItem]:
        """Remove and return every item, the oldest first."""
        with self._changed:
            items = self._items
            self._items = []
            self._item_bytes = 0
        return items

    def close(self) -> None:
        """Refuse everything new. What has been queued or reserved still reaches the journal."""
        with self._changed:
            self.closed = True
            self._changed.notify()

    def reopen(self) -> None:
        """Accept inputs again, for a stream that is restarted after a failed reload."""
        with self._changed:
            self.closed = False

    def _extend(self, items: Sequence[QueueItem], size: int) -> None:
        self._items += items
        self._item_bytes += size
        self._changed.notify()
