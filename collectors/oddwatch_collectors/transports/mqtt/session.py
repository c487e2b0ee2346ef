"""This module runs an `mqtt` collector: it connects, keeps the subscriptions as configured, and reconnects."""

import asyncio
import logging
import math
from collections.abc import Coroutine
from contextlib import suppress
from itertools import count, islice
from typing import Any

import aiomqtt
import msgspec

from oddwatch_collectors.collector import Decoder, Sink
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import format_duration, now_ms
from oddwatch_collectors.transports.mqtt.ack_batcher import AckBatcher
from oddwatch_collectors.transports.mqtt.backlog_times import BacklogTimes, Pace
from oddwatch_collectors.transports.mqtt.broker import Broker
from oddwatch_collectors.transports.mqtt.client import TAKEN_OVER, UNSPECIFIED, LostError, MqttClient, RefusedError
from oddwatch_collectors.transports.mqtt.topic_filters import filters_matching
from oddwatch_collectors.transports.retry import ReconnectLoop

log = logging.getLogger("oddwatch.input")

# These are judgements, except where a constant gives its reason.
_RESUBSCRIBE_INTERVAL_S = 10
_RIVAL_RETURN_S = 150
"""A client that we evict is back within this time, if it backs off as we or paho do."""
_RIVAL_EVICTIONS = 2
"""This many short connections in a row suggest that another client uses our id."""
_ANSWER_TIMEOUT_S = 120
"""The broker's answer to a request can take this long, since it comes behind the backlog."""
_SHUTDOWN_TIMEOUT_S = 0.3
"""A collector that is stopped waits this long for the messages in hand to reach the journal."""
_MAX_SAVE_INTERVAL_S = 60
# A filter on which nothing has come is reported after so many steps and seconds more.
_SILENT_STEPS = 3
_SILENT_MARGIN_S = 2
# On one connection, so many stray topics are each met by unsubscribing from so many guessed filters.
_MAX_STRAY_TOPICS = 100
_MAX_GUESSES = 2000


class _SavedSession(msgspec.Struct):
    """`_SavedSession` is stored as JSON, so that a restart knows the session's filters and the senders' pace."""

    topics: list[str]
    pace: Pace


class MqttSession:
    """`MqttSession` maintains one client id's session on the broker, from one connection to the next.

    It also takes over the queued messages of the collector's earlier ids, and reports what looks wrong.
    """

    def __init__(
        self, broker: Broker, sink: Sink, decoder: Decoder, topics: list[str], client_id: str, *, persistent: bool
    ) -> None:
        self._broker = broker
        self._sink = sink
        self._decoder = decoder
        self._topics = topics
        self._id = client_id
        self._persistent = persistent
        self._step = sink.reader.step
        self._saved = _SavedSession([], Pace(now_ms()))
        self._backlog_times = BacklogTimes(self._saved.pace, self._step)
        self._evictions = 0
        """This counts the connections in a row that the broker closed soon after accepting them."""

    async def run(self) -> None:
        await self._load()
        async for attempt in ReconnectLoop():
            try:
                for identity in list(self._sink.predecessors):
                    await self._drain_predecessor(identity)
                await self._listen()
            except (aiomqtt.MqttError, OSError, ValueError) as error:
                self._sink.report("disconnected", self._explain(error, attempt.elapsed_s))

    async def _load(self) -> None:
        now = now_ms()
        known = [self._sink.latest]
        if text := await self._sink.recall("session"):
            self._saved = msgspec.json.decode(text, type=_SavedSession)
            known.append(round(self._saved.pace.reached))
        # The session is saved only now and then, so the last step may be later.
        self._saved.pace.reached = max((at for at in known if at is not None and at <= now), default=now)
        self._backlog_times = BacklogTimes(self._saved.pace, self._step)

    async def _save(self) -> None:
        if self._persistent:
            await self._sink.remember("session", msgspec.json.encode(self._saved).decode())

    async def _drain_predecessor(self, identity: str) -> None:
        """Empty and end the session of an earlier id. Ours starts first, so that no message falls between the two."""
        async with self._broker.client(self._id, persistent=self._persistent) as client:
            await _until_first_ends(client.until_lost(), self._subscribe(client, self._topics))
        batcher = AckBatcher(self._sink, self._decoder, self._topics, self._backlog_times)
        # If the broker has just accepted our id and refuses the earlier one, that session is out of reach.
        with suppress(RefusedError):
            async with self._broker.client(identity, persistent=True, receive=batcher.receive) as client:

                async def leave() -> None:
                    await client.unsubscribe(self._topics, timeout=math.inf)
                    await client.until_lost()

                await _until_first_ends(leave(), client.until_lost(), batcher.catch_up(client))
            async with self._broker.client(identity):
                pass
        await self._sink.retire(identity)

    async def _listen(self) -> None:
        """Connect once, and deliver messages until the connection is lost."""
        batcher = AckBatcher(self._sink, self._decoder, self._topics, self._backlog_times)

        async def deliver() -> None:
            await batcher.catch_up(client)
            await batcher.keep_up(client)

        # At QoS 0 there is no window to widen, and paho takes a third longer over each message of MQTT 5.
        connection = self._broker.client(
            self._id, persistent=self._persistent, try_v5=self._broker.qos > 0, receive=batcher.receive
        )
        try:
            async with connection as client:
                delivering = asyncio.create_task(deliver())
                timeout_s = _SHUTDOWN_TIMEOUT_S
                try:
                    await _until_first_ends(
                        client.until_lost(), self._maintain(client, batcher), _await_shielded(delivering)
                    )
                except aiomqtt.MqttError:
                    # The broker may have lost its copies too, so the messages in hand are worth a long wait.
                    timeout_s = _ANSWER_TIMEOUT_S
                    raise
                finally:
                    batcher.finish()
                    try:
                        await asyncio.wait([delivering], timeout=timeout_s if batcher.caught_up else 0)
                    finally:
                        _cancel_all([delivering])
        finally:
            if not self._persistent:
                batcher.offer_rest()

    async def _subscribe(self, client: MqttClient, topics: list[str]) -> dict[str, str]:
        """Subscribe to the topics. Return those that the broker refused, each with the reason."""
        codes = await client.subscribe([(topic, int(self._broker.qos)) for topic in topics], timeout=_ANSWER_TIMEOUT_S)
        answers = zip(topics, codes, strict=False)
        return {topic: str(code) for topic, code in answers if getattr(code, "is_failure", False)}

    async def _maintain(self, client: MqttClient, batcher: AckBatcher) -> None:
        """Keep the session's filters those of the config, save the session, and report its state every second."""
        refused = await self._subscribe(client, self._topics)
        if client.resumed and (dropped := [topic for topic in self._saved.topics if topic not in self._topics]):
            await client.unsubscribe(dropped, timeout=_ANSWER_TIMEOUT_S)
        self._saved.topics = self._topics
        swept: set[str] = set()
        for second in count():
            if second % min(math.ceil(self._step), _MAX_SAVE_INTERVAL_S) == 0:
                if batcher.idle:
                    self._backlog_times.observe([], now_ms())
                await self._save()
            if not refused:
                self._sink.report("connected", self._warning(batcher, second))
            elif second % _RESUBSCRIBE_INTERVAL_S == 0:
                # The topics that were granted carry on meanwhile.
                topic, why = next(iter(refused.items()))
                self._sink.report("disconnected", f"the broker refused the subscription to {quote(topic)}: {why}")
                refused = await self._subscribe(client, list(refused))
            if batcher.stray and batcher.stray not in swept and len(swept) < _MAX_STRAY_TOPICS:
                # The session has a filter that the store does not know, as after a restore. MQTT cannot list a
                # session's filters, so those that could match are guessed.
                swept.add(batcher.stray)
                guesses = list(islice(filters_matching(batcher.stray), _MAX_GUESSES))
                await client.unsubscribe(guesses, timeout=_ANSWER_TIMEOUT_S)
            await asyncio.sleep(1)

    def _warning(self, batcher: AckBatcher, seconds: int) -> str:
        """Return what may be wrong with a connection that has been up for `seconds`, or an empty string."""
        if self._evictions >= _RIVAL_EVICTIONS and seconds < _RIVAL_RETURN_S:
            return self._rival_warning()
        silent_s = math.ceil(_SILENT_STEPS * self._step) + _SILENT_MARGIN_S
        if seconds < silent_s or not batcher.filters.unmatched:
            return ""
        warning = (
            f"nothing has come on {quote(batcher.filters.unmatched[0])} in {format_duration(seconds)}; "
            "if it is being sent, the broker's ACL may be withholding it"
        )
        if seconds == silent_s:
            self._sink.counters.error(warning)
        return warning

    def _explain(self, error: Exception, seconds: float) -> str:
        """Return why a connection ended after `seconds`, and count the signs that another client uses our id.

        Only some brokers say why they evict a client. With the others, eviction shows as one short connection after
        another.
        """
        code = error.code if isinstance(error, LostError) else None
        before = self._evictions
        if code == TAKEN_OVER:
            self._evictions = _RIVAL_EVICTIONS
        elif code == UNSPECIFIED and seconds < _RIVAL_RETURN_S:
            self._evictions += 1
        else:
            self._evictions = 0
        if self._evictions < _RIVAL_EVICTIONS:
            return str(error)
        if before < _RIVAL_EVICTIONS:
            # The counters log one error a minute, and have just logged the first loss.
            log.warning("%s: %s", self._sink.counters.name, self._rival_warning())
        return self._rival_warning()

    def _rival_warning(self) -> str:
        return f"another client seems to use the client_id {quote(self._id, 200)}, and each evicts the other"


async def _until_first_ends(*work: Coroutine[Any, Any, object]) -> None:
    """Run the coroutines until one ends, cancel the others, and raise its error if it failed."""
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        errors = _cancel_all(tasks)
    if errors:
        raise errors[0]


def _cancel_all(tasks: list[asyncio.Task[Any]]) -> list[BaseException]:
    """Cancel the tasks that still run, and return the errors of those that have failed."""
    errors = []
    for task in tasks:
        was_running = task.cancel()
        if not was_running and not task.cancelled() and (error := task.exception()):
            errors.append(error)
    return errors


async def _await_shielded(task: asyncio.Task[None]) -> None:
    await asyncio.shield(task)
