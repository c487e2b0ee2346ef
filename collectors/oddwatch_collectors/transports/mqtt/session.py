"""An MQTT collector at work: its session on the broker, from one connection to the next."""

import asyncio
import logging
import math
import time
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
from oddwatch_collectors.transports.mqtt.broker import Broker, back_off
from oddwatch_collectors.transports.mqtt.client import TAKEN_OVER, UNSPECIFIED, Client, LostError, RefusedError
from oddwatch_collectors.transports.mqtt.topic_filters import filters_matching

log = logging.getLogger("oddwatch.input")

_STEADY_SECONDS = _RETRY_SECONDS = 10
_RIVAL_SECONDS = 150
"""A client that we evict is back within this time, if it backs off as we or paho do."""
_ANSWER_SECONDS = 120
"""An answer comes behind the backlog."""
_PARTING_SECONDS = 0.3
_MAX_SWEEPS, _MAX_GUESSES = 100, 2000


class _Memo(msgspec.Struct):
    topics: list[str]
    pace: Pace


class MqttSession:
    def __init__(
        self, broker: Broker, sink: Sink, decoder: Decoder, topics: list[str], client_id: str, *, persistent: bool
    ) -> None:
        self._broker, self._sink, self._decoder = broker, sink, decoder
        self._topics, self._id, self._persistent = topics, client_id, persistent
        self._step = sink.reader.step
        self._memo = _Memo([], Pace(now_ms()))
        self._timeline = BacklogTimes(self._memo.pace, self._step)
        self._cut_short = 0
        """How many connections in a row the broker has closed soon after it took them."""

    async def run(self) -> None:
        await self._recall()
        delays = back_off()
        while True:
            began = time.monotonic()
            try:
                for identity in list(self._sink.predecessors):
                    await self._succeed(identity)
                await self._listen()
            except (aiomqtt.MqttError, OSError, ValueError) as error:
                self._sink.report("disconnected", self._explain(error, time.monotonic() - began))
            if time.monotonic() - began > _STEADY_SECONDS:
                delays = back_off()
            await asyncio.sleep(next(delays))

    async def _recall(self) -> None:
        now, known = now_ms(), [self._sink.latest]
        if text := await self._sink.recall("session"):
            self._memo = msgspec.json.decode(text, type=_Memo)
            known.append(round(self._memo.pace.reached))
        # The memo is written only now and then, so the last step may be later.
        self._memo.pace.reached = max((at for at in known if at is not None and at <= now), default=now)
        self._timeline = BacklogTimes(self._memo.pace, self._step)

    async def _remember(self) -> None:
        if self._persistent:
            await self._sink.remember("session", msgspec.json.encode(self._memo).decode())

    async def _succeed(self, identity: str) -> None:
        """Empty and end the session of an earlier id. Our own starts first, so that nothing falls between the two."""
        async with self._broker.client(self._id, persistent=self._persistent) as client:
            await _first(client.until_lost(), self._subscribe(client, self._topics))
        courier = AckBatcher(self._sink, self._decoder, self._topics, self._timeline)
        # A broker that has just taken our id and refuses that one keeps nothing for it that we can reach.
        with suppress(RefusedError):
            async with self._broker.client(identity, persistent=True, receive=courier.receive) as client:

                async def leave() -> None:
                    await client.unsubscribe(self._topics, timeout=math.inf)
                    await client.until_lost()

                await _first(leave(), client.until_lost(), courier.catch_up(client))
            async with self._broker.client(identity):
                pass
        await self._sink.retire(identity)

    async def _listen(self) -> None:
        courier = AckBatcher(self._sink, self._decoder, self._topics, self._timeline)

        async def carry() -> None:
            await courier.catch_up(client)
            await courier.keep_up(client)

        # At QoS 0 there is no window to widen, and paho takes a third longer over each message of MQTT 5.
        connection = self._broker.client(
            self._id, persistent=self._persistent, modern=self._broker.qos > 0, receive=courier.receive
        )
        try:
            async with connection as client:
                carrying, patience = asyncio.create_task(carry()), _PARTING_SECONDS
                try:
                    await _first(client.until_lost(), self._tend(client, courier), _outcome(carrying))
                except aiomqtt.MqttError:
                    # The broker may have lost them too, so what is in hand is worth the wait.
                    patience = _ANSWER_SECONDS
                    raise
                finally:
                    courier.finish()
                    try:
                        await asyncio.wait([carrying], timeout=patience * courier.caught_up)
                    finally:
                        _stop([carrying])
        finally:
            if not self._persistent:
                courier.hand_over()

    async def _subscribe(self, client: Client, topics: list[str]) -> dict[str, str]:
        """Those that are refused, and why."""
        codes = await client.subscribe([(topic, int(self._broker.qos)) for topic in topics], timeout=_ANSWER_SECONDS)
        return {t: str(code) for t, code in zip(topics, codes, strict=False) if getattr(code, "is_failure", False)}

    async def _tend(self, client: Client, courier: AckBatcher) -> None:
        """Keep the session's filters those of the config, and its state reported."""
        refused = await self._subscribe(client, self._topics)
        if client.resumed and (dropped := [topic for topic in self._memo.topics if topic not in self._topics]):
            await client.unsubscribe(dropped, timeout=_ANSWER_SECONDS)
        self._memo.topics, swept = self._topics, set[str]()
        for second in count():
            if second % min(math.ceil(self._step), 60) == 0:
                if courier.idle:
                    self._timeline.follow([], now_ms())
                await self._remember()
            if not refused:
                self._sink.report("connected", self._doubt(courier, second))
            elif second % _RETRY_SECONDS == 0:
                # The topics that were granted carry on meanwhile.
                topic, why = next(iter(refused.items()))
                self._sink.report("disconnected", f"the broker refused the subscription to {quote(topic)}: {why}")
                refused = await self._subscribe(client, list(refused))
            if courier.stray and courier.stray not in swept and len(swept) < _MAX_SWEEPS:
                # A filter that the store does not know of, as after a restore. MQTT cannot list them.
                swept.add(courier.stray)
                guesses = list(islice(filters_matching(courier.stray), _MAX_GUESSES))
                await client.unsubscribe(guesses, timeout=_ANSWER_SECONDS)
            await asyncio.sleep(1)

    def _doubt(self, courier: AckBatcher, seconds: int) -> str:
        """What may be wrong with a connection that looks well."""
        if self._cut_short > 1 and seconds < _RIVAL_SECONDS:
            return self._rivalry()
        patience = math.ceil(3 * self._step) + 2
        if seconds < patience or not courier.filters.unheard:
            return ""
        doubt = (
            f"nothing has come on {quote(courier.filters.unheard[0])} in {format_duration(seconds)}; "
            "if it is being sent, the broker's ACL may be withholding it"
        )
        if seconds == patience:
            self._sink.tally.error(doubt)
        return doubt

    def _explain(self, error: Exception, seconds: float) -> str:
        """Only some brokers say why they evict. With the others, it shows as one short connection after another."""
        code, before = error.code if isinstance(error, LostError) else None, self._cut_short
        if code == TAKEN_OVER:
            self._cut_short = 2
        else:
            self._cut_short = before + 1 if code == UNSPECIFIED and seconds < _RIVAL_SECONDS else 0
        if self._cut_short < 2:
            return str(error)
        if before < 2:
            # The tally logs one error a minute, and has just logged the first loss.
            log.warning("%s: %s", self._sink.tally.name, self._rivalry())
        return self._rivalry()

    def _rivalry(self) -> str:
        return f"another client seems to use the client_id {quote(self._id, 200)}, and each evicts the other"


async def _first(*work: Coroutine[Any, Any, object]) -> None:
    """Run them all until one ends, and raise what that one does."""
    tasks = [asyncio.create_task(one) for one in work]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        errors = _stop(tasks)
    if errors:
        raise errors[0]


def _stop(tasks: list[asyncio.Task[Any]]) -> list[BaseException]:
    """Cancel those that still run, and return the errors of those that have failed."""
    return [error for task in tasks if not task.cancel() and not task.cancelled() and (error := task.exception())]


async def _outcome(task: asyncio.Task[None]) -> None:
    await asyncio.shield(task)
