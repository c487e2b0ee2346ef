"""This module publishes rows in the `json` format to an MQTT broker, for `oddwatch publish` and `oddwatch agent`."""

import re
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, suppress
from itertools import islice

import aiomqtt

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.times import MINUTE_S
from oddwatch_collectors.transports.mqtt.broker import Broker
from oddwatch_collectors.transports.mqtt.client import DeniedError, MqttClient
from oddwatch_collectors.transports.retry import ReconnectLoop

ROWS_PER_MESSAGE = 250
_OUTAGE_TIMEOUT_S = 2 * MINUTE_S
_LONGEST_DELAY_S = 5


def step_messages(rows: Iterator[tuple[str, bytes]], topic: str) -> Iterator[tuple[str, bytes]]:
    """Yield topics and payloads for one step: a message for each node if the topic holds `{node}`, else arrays of rows.

    Arrays are the default because a broker's queue is counted in messages (1,000 in Mosquitto), and drops the excess.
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

    Unless `forever` is set, InputError is raised if the broker is not there at the start, stays away for two minutes,
    or denies a message.
    """
    sent = 0
    client: MqttClient | None = None
    async with AsyncExitStack() as connection:
        async for topic, payload in messages:
            deadline = time.monotonic() + (_OUTAGE_TIMEOUT_S if sent else 0)
            async for attempt in ReconnectLoop(longest_s=_LONGEST_DELAY_S, steady_s=None):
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
                    if attempt.number == 0:
                        warn(str(error) if denied else f"cannot reach {broker.describe()}: {error}; will retry")
                    client = None
                    with suppress(aiomqtt.MqttError):
                        await connection.aclose()
                    if denied:
                        break

    return sent
