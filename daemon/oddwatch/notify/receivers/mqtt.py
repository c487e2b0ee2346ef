"""Publish each alert event to an MQTT topic."""

from collections.abc import Set
from contextlib import AsyncExitStack, suppress
from functools import partial

import aiomqtt

from oddwatch.config.notifiers import MqttNotifier
from oddwatch.notify.receiver import AmbiguousFailure, DeliveryError, Linker, Notification, Receiver, TooLarge
from oddwatch.notify.truncate import MAX_RECORD, record_of, send_fitted
from oddwatch_collectors.settings import digest_files
from oddwatch_collectors.transports.mqtt.client import Client

_PROBE_SECONDS = 2
_SMALL_BYTES = 2048
"""A broker may answer a message that is too large only by hanging up, so any failure of a larger one counts as that."""


def receivers(settings: MqttNotifier, link: Linker) -> list[Receiver]:
    return [_Topic(settings, link)]


class _Topic(Receiver):
    def __init__(self, settings: MqttNotifier, link: Linker) -> None:
        self._settings, self._link = settings, link
        self.address = f"{settings.url.get_secret_value().rstrip('/')}/{settings.topic}"
        self._connection = AsyncExitStack()
        self._client: Client | None = None
        self._digests: list[bytes | None] = []

    async def send(self, notice: Notification, down: Set[str] = frozenset()) -> None:
        topic, event = self._settings.topic, notice.event
        for name in ("stream", "kind", "severity"):
            topic = topic.replace(f"{{{name}}}", getattr(event, name))
        try:
            await send_fitted(record_of(event, self._link), MAX_RECORD, partial(self._publish, topic))
        except TooLarge as guess:
            raise AmbiguousFailure(str(guess)) from None

    async def close(self) -> None:
        self._client = None
        with suppress(aiomqtt.MqttError, OSError):
            await self._connection.aclose()

    async def _publish(self, topic: str, message: bytes) -> None:
        failure = DeliveryError
        try:
            client = await self._connected_client()
            failure = TooLarge if len(message) > _SMALL_BYTES else AmbiguousFailure
            await client.publish(topic, message, qos=self._settings.qos)
        except (aiomqtt.MqttError, OSError, ValueError) as error:
            await self.close()
            raise failure(str(error)) from None

    async def _connected_client(self) -> Client:
        """A kept connection is tested first: a dead one would lose a message at QoS 0, and look like a refusal at 1."""
        digests = digest_files(self._settings.credential_files())
        if self._client is None or digests != self._digests or not await self._client.answers(_PROBE_SECONDS):
            await self.close()
            self._client, self._digests = await self._connection.enter_async_context(self._settings.client()), digests
        return self._client
