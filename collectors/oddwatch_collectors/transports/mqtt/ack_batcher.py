"""Carry one connection's messages to the journal, and only then acknowledge them."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage

from oddwatch_collectors.collector import Decoder, Message, Sink
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import now_ms
from oddwatch_collectors.transports.mqtt.backlog_times import BacklogTimes
from oddwatch_collectors.transports.mqtt.client import Client
from oddwatch_collectors.transports.mqtt.topic_filters import Filters

_MAX_BYTES = 32 << 20
"""Of unacknowledged messages. Beyond it the socket is left unread, since not every broker keeps to a window."""
_MAX_BATCH = 5000
_LINGER_SECONDS = 0.05
_GAUGE_SECONDS = 1.0


class _Held(NamedTuple):
    mid: int
    qos: int
    size: int
    message: Message | None
    """None for one that is not wanted, which must still be acknowledged in its turn."""


class AckBatcher:
    def __init__(self, sink: Sink, decoder: Decoder, topics: list[str], timeline: BacklogTimes) -> None:
        self.filters = Filters(topics)
        self.stray: str | None = None
        """The latest topic that came though no filter asks for it."""
        self.caught_up = False
        self._sink, self._decoder, self._timeline = sink, decoder, timeline
        self._held: list[_Held] = []
        self._bytes = 0
        self._enough = 1
        self._stirred = asyncio.Event()
        self._finishing = False
        self._copies: tuple[str, bytes, int] = "", b"", 0

    def receive(self, client: Client, item: MQTTMessage) -> None:
        topic, payload = item.topic, bytes(item.payload)
        message = Message(payload, now_ms(), topic) if self._wanted(topic, payload, item.retain) else None
        if item.qos:
            self._held.append(_Held(item.mid, item.qos, len(payload) + 300, message))
            self._bytes += self._held[-1].size
            if self._bytes > _MAX_BYTES:
                client.pause()
            if client.paused or (self.caught_up and len(self._held) >= self._enough):
                self._stirred.set()
        elif message:
            self._sink.offer(self._decoder, message)

    async def catch_up(self, client: Client) -> None:
        """Take what the broker kept while we were away.

        It shows only a window of that, and sends one more for each that is acknowledged. So when fewer come, the
        rest is in hand. The parts start small, to leave as much as can be until its length is known.
        """
        self._timeline.interrupt()
        part = 0
        while client.resumed:
            before = len(self._held)
            whole = await self._all_shown(client) and len(self._held) - before < max(part, 1)
            part = len(self._held) if whole else min(max(2 * part, 1), len(self._held), _MAX_BATCH)
            topics = [held.message.topic for held in self._held if held.message]
            await self._carry(client, part, self._timeline.spread(topics, now_ms(), whole=whole))
            if whole:
                break

    async def keep_up(self, client: Client) -> None:
        """Carry messages in batches, until `finish`.

        A broker whose window is full sends no more, so waiting for company would only hold it up. The window is not
        told, but a batch that waited in full shows how many can be hoped for.
        """
        self.caught_up, self._timeline.pace.reached = True, now_ms()
        hoped, gauged = 1, 0.0
        while self._held or not self._finishing:
            await self._gather(client, 1, None)
            if gauging := time.monotonic() - gauged > _GAUGE_SECONDS:
                gauged = time.monotonic()
            await self._gather(client, _MAX_BATCH if gauging else hoped, _LINGER_SECONDS)
            last, hoped = self._finishing, len(self._held)
            topics, now = [held.message.topic for held in self._held if held.message], now_ms()
            await self._carry(client, hoped)
            self._timeline.follow(topics, now)
            if last:
                return

    @property
    def idle(self) -> bool:
        return self.caught_up and not self._held

    def finish(self) -> None:
        self._finishing = True
        self._stirred.set()

    def hand_over(self) -> None:
        """Queue what is left without waiting, for when the broker will not send it again."""
        for held in self._held:
            if held.message:
                self._sink.offer(self._decoder, held.message)

    def _wanted(self, topic: str, payload: bytes, retained: bool) -> bool:
        matches = self.filters[topic]
        if retained:
            # The broker replays these on each subscription, however long their sender has been dead.
            return self._drop("retained", f"a retained message on {quote(topic)}")
        if not matches:
            self.stray = topic
            return self._drop("unsubscribed", f"the broker kept a message on {quote(topic)}, which is not in topics")
        if matches > 1:
            # Under MQTT 5, Mosquitto sends a copy for each filter that matches.
            copy = (self._copies[2] + 1) % matches if self._copies[:2] == (topic, payload) else 0
            self._copies = topic, payload, copy
            return copy == 0
        return True

    def _drop(self, reason: str, detail: str) -> bool:
        self._sink.tally.refuse(reason, detail)
        return False

    async def _gather(self, client: Client, count: int, seconds: float | None) -> None:
        if len(self._held) < count and not client.paused and not self._finishing:
            self._enough = count
            self._stirred.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._stirred.wait()

    async def _all_shown(self, client: Client) -> bool:
        """Wait for all that the broker will send unacknowledged. False if that is more than there is room for."""
        if client.paused:
            return False
        self._stirred.clear()
        answered, full = asyncio.create_task(client.round_trip()), asyncio.create_task(self._stirred.wait())
        try:
            await asyncio.wait([answered, full], return_when=asyncio.FIRST_COMPLETED)
            if answered.done():
                answered.result()
            return answered.done()
        finally:
            answered.cancel()
            full.cancel()

    async def _carry(self, client: Client, count: int, times: Iterator[int | None] | None = None) -> None:
        for start in range(0, count, _MAX_BATCH):
            batch = self._held[: min(_MAX_BATCH, count - start)]
            messages = [held.message for held in batch if held.message]
            if times:
                now = now_ms()
                messages = [
                    message._replace(arrived=at or now, unplaced=at is None)
                    for message, at in zip(messages, times, strict=False)
                ]
            if messages and not await self._sink.deliver(self._decoder, messages):
                # Were they left unacknowledged, the broker would soon send no more, and alerting would stop.
                self._sink.tally.error("messages are scored and acknowledged, but cannot be written to disk")
            del self._held[: len(batch)]
            for held in batch:
                client.acknowledge(held.mid, held.qos)
                self._bytes -= held.size
            if client.paused and self._bytes <= _MAX_BYTES:
                client.resume()
