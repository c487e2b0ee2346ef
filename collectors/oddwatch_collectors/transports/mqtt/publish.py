"""Send recorded steps to an MQTT broker in the `json` format."""

import asyncio
import itertools
import re
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, suppress
from itertools import islice

import aiomqtt

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.transports.mqtt.broker import Broker, back_off
from oddwatch_collectors.transports.mqtt.client import Client, DeniedError

ROWS_PER_MESSAGE = 250
PATIENCE_SECONDS = 120


def step_messages(rows: Iterator[tuple[str, bytes]], topic: str) -> Iterator[tuple[str, bytes]]:
    """One message a node if the topic holds `{node}`, and otherwise arrays of many.

    Arrays are the default because a broker queues by the message (Mosquitto: 1,000) and then drops.
    """
    if "{node}" in topic:
        for entity, row in rows:
            yield topic.replace("{node}", re.sub(r"[/+#]", "_", entity)), row
    while part := [row for _, row in islice(rows, ROWS_PER_MESSAGE)]:
        yield topic, b"[" + b",".join(part) + b"]"


async def publish(
    broker: Broker, messages: AsyncIterator[tuple[str, bytes]], warn: Callable[[str], None], *, forever: bool = False
) -> int:
    """Send each message in turn, again after a lost connection, and return how many were sent.

    Unless `forever`, a broker that is not there at the start, or stays away for two minutes, is an InputError, and so
    is a message that it denies.
    """
    sent = 0
    client: Client | None = None
    async with AsyncExitStack() as connection:
        async for topic, payload in messages:
            delays, deadline = back_off(longest=5), time.monotonic() + PATIENCE_SECONDS * bool(sent)
            for attempt in itertools.count():
                try:
                    client = client or await connection.enter_async_context(broker.client())
                    await client.publish(topic, payload, qos=broker.qos)
                    sent += 1
                    break
                except aiomqtt.MqttError as error:
                    denied = isinstance(error, DeniedError)
                    if not forever and (denied or time.monotonic() >= deadline):
                        done = f" after {sent:,} messages" if sent else ""
                        raise InputError(f"cannot publish to {broker.describe()}{done}: {error}") from None
                    if attempt == 0:
                        warn(str(error) if denied else f"cannot reach {broker.describe()}: {error}; will retry")
                    client = None
                    with suppress(aiomqtt.MqttError):
                        await connection.aclose()
                    if denied:
                        break
                    await asyncio.sleep(next(delays))
    return sent
