"""This module delivers an MQTT connection's messages to the journal in batches, and only then acknowledges them."""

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
from oddwatch_collectors.transports.mqtt.client import MqttClient
from oddwatch_collectors.transports.mqtt.topic_filters import TopicFilters

_MAX_PENDING_BYTES = 32 << 20
"""Beyond this size of unacknowledged messages the socket is left unread, since not every broker keeps to a window."""
_MAX_BATCH = 5000
_LINGER_S = 0.05
"""A batch waits this long for more messages, since each delivery is a write to the disk."""
_GAUGE_INTERVAL_S = 1.0
"""This often, a batch waits for the whole of `_LINGER_S`, to learn how many messages can be expected."""
_MESSAGE_OVERHEAD_BYTES = 300


class _Pending(NamedTuple):
    """`_Pending` is a message that has been received and not yet acknowledged."""

    mid: int
    qos: int
    size: int
    message: Message | None
    """This is None for an unwanted message, which must still be acknowledged in its turn."""


class AckBatcher:
    """`AckBatcher` holds one connection's QoS 1 messages until they are in the journal, and then acknowledges them.

    The caller awaits `catch_up` for the broker's backlog, and then `keep_up` for live messages. The broker's window is
    the number of messages that it sends before it waits for acknowledgements.
    """

    def __init__(self, sink: Sink, decoder: Decoder, topics: list[str], backlog_times: BacklogTimes) -> None:
        self.filters = TopicFilters(topics)
        self.stray: str | None = None
        """This is the latest topic that came although no filter asks for it."""
        self.caught_up = False
        self._sink = sink
        self._decoder = decoder
        self._backlog_times = backlog_times
        self._pending: list[_Pending] = []
        self._bytes = 0
        self._wake_at_count = 1
        self._wake = asyncio.Event()
        self._finishing = False
        self._copies: tuple[str, bytes, int] = "", b"", 0
        """This holds the last topic and payload that several filters matched, and which copy of the message that was.
        """

    def receive(self, client: MqttClient, item: MQTTMessage) -> None:
        """Accept a message from the client. A message of QoS 0 goes straight to the sink."""
        topic, payload = item.topic, bytes(item.payload)
        message = Message(payload, now_ms(), topic) if self._accept(topic, payload, item.retain) else None
        if item.qos:
            self._pending.append(_Pending(item.mid, item.qos, len(payload) + _MESSAGE_OVERHEAD_BYTES, message))
            self._bytes += self._pending[-1].size
            if self._bytes > _MAX_PENDING_BYTES:
                client.pause()
            if client.paused or (self.caught_up and len(self._pending) >= self._wake_at_count):
                self._wake.set()
        elif message:
            self._sink.offer(self._decoder, message)

    async def catch_up(self, client: MqttClient) -> None:
        """Deliver the backlog that the broker kept while the collector was away, with estimated times.

        The broker sends only one window of the backlog, and one more message for each that is acknowledged. So when
        fewer come than were acknowledged, the rest is in hand. The parts start small, so that as many messages as
        possible are dated once the backlog's length is known.
        """
        self._backlog_times.interrupt()
        part = 0
        while client.resumed:
            before = len(self._pending)
            whole = await self._await_window(client) and len(self._pending) - before < max(part, 1)
            part = len(self._pending) if whole else min(max(2 * part, 1), len(self._pending), _MAX_BATCH)
            topics = [pending.message.topic for pending in self._pending if pending.message]
            await self._deliver(client, part, self._backlog_times.spread(topics, now_ms(), whole=whole))
            if whole:
                break

    async def keep_up(self, client: MqttClient) -> None:
        """Deliver live messages in batches, until `finish` is called.

        A broker whose window is full sends no more, so waiting for a larger batch would only hold it up. The broker
        does not state its window, but a batch that waited in full shows how many messages can be expected.
        """
        self.caught_up = True
        self._backlog_times.pace.reached = now_ms()
        expected = 1
        gauged_at = 0.0
        while self._pending or not self._finishing:
            await self._wait_for_count(client, 1, None)
            if time.monotonic() - gauged_at > _GAUGE_INTERVAL_S:
                gauged_at = time.monotonic()
                expected = _MAX_BATCH
            await self._wait_for_count(client, expected, _LINGER_S)
            last = self._finishing
            expected = len(self._pending)
            topics = [pending.message.topic for pending in self._pending if pending.message]
            now = now_ms()
            await self._deliver(client, expected)
            self._backlog_times.observe(topics, now)
            if last:
                return

    @property
    def idle(self) -> bool:
        """Return whether the backlog has been delivered and no message is pending."""
        return self.caught_up and not self._pending

    def finish(self) -> None:
        """Make `keep_up` return after it has delivered what is pending."""
        self._finishing = True
        self._wake.set()

    def offer_rest(self) -> None:
        """Queue the pending messages without waiting, for a session in which the broker will not send them again."""
        for pending in self._pending:
            if pending.message:
                self._sink.offer(self._decoder, pending.message)

    def _accept(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Return whether to deliver a message. Retained messages, strays and repeated copies are left out."""
        matches = self.filters[topic]
        if retained:
            # The broker replays retained messages on each subscription, however long their sender has been dead.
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
        self._sink.counters.refuse(reason, detail)
        return False

    async def _wait_for_count(self, client: MqttClient, count: int, seconds: float | None) -> None:
        if len(self._pending) < count and not client.paused and not self._finishing:
            self._wake_at_count = count
            self._wake.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._wake.wait()

    async def _await_window(self, client: MqttClient) -> bool:
        """Wait for all that the broker will send unacknowledged. Return False if there is no room for it all."""
        if client.paused:
            return False
        self._wake.clear()
        answered, full = asyncio.create_task(client.round_trip()), asyncio.create_task(self._wake.wait())
        try:
            await asyncio.wait([answered, full], return_when=asyncio.FIRST_COMPLETED)
            if answered.done():
                answered.result()
            return answered.done()
        finally:
            answered.cancel()
            full.cancel()

    async def _deliver(self, client: MqttClient, count: int, times: Iterator[int | None] | None = None) -> None:
        """Deliver and acknowledge the first `count` pending messages, dated by `times` if that is given."""
        for start in range(0, count, _MAX_BATCH):
            batch = self._pending[: min(_MAX_BATCH, count - start)]
            messages = [pending.message for pending in batch if pending.message]
            if times:
                now = now_ms()
                messages = [
                    message._replace(arrived=at or now, unplaced=at is None)
                    for message, at in zip(messages, times, strict=False)
                ]
            if messages and not await self._sink.deliver(self._decoder, messages):
                # Were they left unacknowledged, the broker would soon send no more, and alerting would stop.
                self._sink.counters.error("messages are scored and acknowledged, but cannot be written to disk")
            del self._pending[: len(batch)]
            for pending in batch:
                client.acknowledge(pending.mid, pending.qos)
                self._bytes -= pending.size
            if client.paused and self._bytes <= _MAX_PENDING_BYTES:
                client.resume()
