"""`Broadcaster` passes a stream's frames and alert messages to its websocket clients, on the event loop only."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from oddwatch.runtime.stream.encoded_frame import EncodedFrame

# These limits are judgements, which bound the memory that one slow client can take.
MAX_FRAME_BYTES = 8 << 20
MAX_MESSAGES = 2000


class Subscription:
    """A `Subscription` is one client's queue. A slow client skips frames, and gets a snapshot if alerts pile up too."""

    def __init__(self) -> None:
        self._queue: deque[EncodedFrame | str] = deque()
        self._bytes = 0
        self._ready = asyncio.Event()
        self._needs_snapshot = True

    def push(self, message: EncodedFrame | str) -> int:
        """Queue a frame or a JSON text, and return how many waiting frames were dropped to make room."""
        skipped = 0
        if isinstance(message, EncodedFrame):
            if self._bytes and self._bytes + message.size > MAX_FRAME_BYTES:
                texts = deque[EncodedFrame | str](queued for queued in self._queue if isinstance(queued, str))
                skipped = len(self._queue) - len(texts)
                self._queue = texts
                self._bytes = 0
            self._bytes += message.size
        self._queue.append(message)
        if len(self._queue) > MAX_MESSAGES:
            self._queue.clear()
            self._bytes = 0
            self._needs_snapshot = True
        self._ready.set()
        return skipped

    async def next(self) -> EncodedFrame | str | None:
        """Wait for the next message. Return None if the client, such as a new one, first needs a snapshot."""
        while not self._queue and not self._needs_snapshot:
            self._ready.clear()
            await self._ready.wait()
        if self._needs_snapshot:
            self._needs_snapshot = False
            return None
        message = self._queue.popleft()
        self._bytes -= message.size if isinstance(message, EncodedFrame) else 0
        return message


class Broadcaster:
    """A `Broadcaster` has one stream's subscriptions, its latest frame, and a count of the frames that were skipped."""

    def __init__(self) -> None:
        self.subscriptions: set[Subscription] = set()
        self.latest: EncodedFrame | None = None
        self.skipped = 0

    def push(self, message: EncodedFrame | str) -> None:
        """Queue a frame or a JSON text for every client."""
        if isinstance(message, EncodedFrame):
            self.latest = message
        self.skipped += sum(subscription.push(message) for subscription in self.subscriptions)

    @contextmanager
    def subscribe(self) -> Iterator[Subscription]:
        """Yield a new subscription, which receives messages until the block ends."""
        subscription = Subscription()
        self.subscriptions.add(subscription)
        try:
            yield subscription
        finally:
            self.subscriptions.discard(subscription)
