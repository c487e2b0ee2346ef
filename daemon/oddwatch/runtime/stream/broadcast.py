"""Fan a stream's frames and alerts out to its websocket clients. Used on the event loop only."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from oddwatch.runtime.stream.encoded_frame import EncodedFrame

MAX_FRAME_BYTES = 8 << 20
MAX_MESSAGES = 2000


class Subscription:
    """A client that falls behind skips frames. If even its alerts pile up, it gets a new snapshot."""

    def __init__(self) -> None:
        self._queue: deque[EncodedFrame | str] = deque()
        self._bytes = 0
        self._ready = asyncio.Event()
        self._stale = True

    def push(self, message: EncodedFrame | str) -> int:
        """Returns how many frames were skipped."""
        skipped = 0
        if isinstance(message, EncodedFrame):
            if self._bytes and self._bytes + message.size > MAX_FRAME_BYTES:
                texts = deque[EncodedFrame | str](m for m in self._queue if isinstance(m, str))
                skipped, self._queue, self._bytes = len(self._queue) - len(texts), texts, 0
            self._bytes += message.size
        self._queue.append(message)
        if len(self._queue) > MAX_MESSAGES:
            self._queue.clear()
            self._bytes, self._stale = 0, True
        self._ready.set()
        return skipped

    async def next(self) -> EncodedFrame | str | None:
        """None asks for a snapshot."""
        while not self._queue and not self._stale:
            self._ready.clear()
            await self._ready.wait()
        if self._stale:
            self._stale = False
            return None
        message = self._queue.popleft()
        self._bytes -= message.size if isinstance(message, EncodedFrame) else 0
        return message


class Broadcaster:
    def __init__(self) -> None:
        self.subscriptions: set[Subscription] = set()
        self.latest: EncodedFrame | None = None
        self.skipped = 0

    def push(self, message: EncodedFrame | str) -> None:
        if isinstance(message, EncodedFrame):
            self.latest = message
        self.skipped += sum(subscription.push(message) for subscription in self.subscriptions)

    @contextmanager
    def subscribe(self) -> Iterator[Subscription]:
        subscription = Subscription()
        self.subscriptions.add(subscription)
        try:
            yield subscription
        finally:
            self.subscriptions.discard(subscription)
