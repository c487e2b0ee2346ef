"""One collector's way into its stream, and its state for the API."""

import asyncio
import logging
import time
from collections import Counter
from concurrent.futures import Future
from typing import Any

from oddwatch.config.stream import Stream
from oddwatch.pipeline.inputs import Data
from oddwatch.runtime.ingest.collector_ids import CollectorIds
from oddwatch.runtime.ingest.queue import IngestQueue, Item, Parcel, Raw, Ready
from oddwatch.store.state.database import State
from oddwatch_collectors.collector import BOOKMARK, Collector, CollectorState, Columns, Decoder, Message, Reader
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.source_stats import SourceStats
from oddwatch_collectors.times import now_ms
from oddwatch_collectors.transports.mqtt.broker import back_off

log = logging.getLogger("oddwatch.input")

READING_BYTES = 24
_WARM_SECONDS = 300


class CollectorSink:
    """`collector` is None for the HTTP routes, which every stream has."""

    def __init__(
        self,
        stream: str,
        name: str,
        collector: Collector | None,
        reader: Reader,
        inbox: IngestQueue,
        identities: CollectorIds,
    ) -> None:
        self.name = name
        self.collector = collector
        self.reader = reader
        self.identity = identities.identity(name) if collector else ""
        self.predecessors = identities.predecessors(name) if collector else []
        self.tally = Counters(f"{stream}/{name}")
        self.state: CollectorState = "starting" if collector else "connected"
        self.detail = ""
        self.latest: int | None = None
        self.changed = -float("inf")
        self._decoders: dict[str, Decoder] = {}
        self._census = SourceStats()
        self._inbox = inbox
        self._identities = identities

    def decoder(self, format_name: str) -> Decoder:
        if format_name not in self._decoders:
            self._decoders[format_name] = self.reader.decoder(format_name)
        return self._decoders[format_name]

    def report(self, state: CollectorState, detail: str = "") -> None:
        if state == "disconnected":
            self.tally.error(f"{self._describe()}: {detail}; will retry")
        elif state != self.state:
            log.info("%s: %s: %s", self.tally.name, self._describe(), state)
        if state != self.state and "connected" in (state, self.state):
            self.changed = time.monotonic()
        self.state, self.detail = state, detail

    def offer(self, decoder: Decoder, message: Message) -> None:
        if not self._inbox.put(Raw(message, decoder, self), len(message.payload)):
            self.tally.refuse("overload", "messages come faster than they can be scored")

    async def deliver(self, decoder: Decoder, messages: list[Message], bookmark: str | None = None) -> bool:
        stored, size = Future[bool](), sum(len(message.payload) + 200 for message in messages)
        memo = (self._identities.memo_name(self.name, BOOKMARK), bookmark) if bookmark else None
        await self._put(Parcel(messages, decoder, self, now_ms(), stored, memo), size)
        return await asyncio.shield(asyncio.wrap_future(stored))

    async def send(self, batch: Columns, *, whole_step: bool = False) -> None:
        applied = Future[None]()
        await self._put(Ready(Data(now_ms(), batch, whole_step), applied=applied), batch.size() * READING_BYTES)
        self.delivered(batch)
        await asyncio.shield(asyncio.wrap_future(applied))

    async def recall(self, subject: str) -> str | None:
        return await asyncio.to_thread(self._identities.recall, self.name, subject)

    async def remember(self, subject: str, text: str) -> None:
        await asyncio.to_thread(self._identities.remember, self.name, subject, text)

    async def retire(self, identity: str) -> None:
        self.predecessors.remove(identity)
        await asyncio.to_thread(self._identities.retire, self.name, identity)

    def delivered(self, batch: Columns) -> None:
        self.tally.count(received=batch.size(), sent=batch.size())
        self._census.note(batch)

    async def warm(self) -> None:
        try:
            if self.collector:
                async with asyncio.timeout(_WARM_SECONDS):
                    await self.collector.warm(self)
        except Exception as error:
            self.tally.error(f"warming up ended early with {type(error).__name__}")

    async def run(self) -> None:
        """A collector that fails for a reason of its own is started again, and takes nothing else down."""
        delays = back_off(1)
        while self.collector and self.state != "finished":
            try:
                return await self.collector.run(self)
            except Exception as error:
                log.debug("%s failed", self.tally.name, exc_info=True)
                self.report("disconnected", f"{type(error).__name__}: {error}")
                await asyncio.sleep(next(delays))
        return None

    def status(self) -> dict[str, Any]:
        kind = self.collector.type if self.collector else "http"
        state = {"name": self.name, "type": kind, "source": self._describe(), "state": self.state}
        return state | {"detail": self.detail} | self._census.snapshot() | self.tally.snapshot()

    async def _put(self, item: Item, size: int) -> None:
        while not self._inbox.put(item, size):  # noqa: ASYNC110 - the other side is a thread.
            await asyncio.sleep(0.05)

    def _describe(self) -> str:
        return self.collector.describe() if self.collector else "HTTP ingest"


def make_sinks(
    stream: Stream, reader: Reader, inbox: IngestQueue, state: State
) -> tuple[list[CollectorSink], CollectorIds]:
    """Return the intakes, with that of the HTTP routes first, and their identities, which are yet to be saved."""
    collectors: dict[str, Collector] = {}
    seen: Counter[str] = Counter()
    for collector in stream.collector:
        seen[collector.type] += 1
        collectors[collector.type + (f"-{seen[collector.type]}" if seen[collector.type] > 1 else "")] = collector
    identities = CollectorIds(stream.name, collectors, state)
    intakes = [
        CollectorSink(stream.name, name, collector, reader, inbox, identities)
        for name, collector in [("http", None), *collectors.items()]
    ]
    return intakes, identities
