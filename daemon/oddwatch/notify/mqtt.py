"""Publish each alert event to an MQTT topic."""

from collections.abc import Set
from dataclasses import dataclass
from functools import partial

import aiomqtt

from oddwatch.config.notifiers import MqttNotifier
from oddwatch.notify.fitting import MAX_RECORD, record_of, send_fitted
from oddwatch.notify.receiver import DeliveryError, Linker, Notice, Receiver, Refused, TooLarge

_SMALL = 2048
"""A broker may answer a message that is too large only by hanging up, so any failure of a larger one counts as that."""


def receivers(settings: MqttNotifier, link: Linker) -> list[Receiver]:
    return [_Topic(settings, link)]


@dataclass
class _Topic(Receiver):
    settings: MqttNotifier
    link: Linker

    async def send(self, notice: Notice, down: Set[str] = frozenset()) -> None:
        topic, event = self.settings.topic, notice.event
        for name in ("stream", "kind", "severity"):
            topic = topic.replace(f"{{{name}}}", getattr(event, name))
        try:
            await send_fitted(record_of(event, self.link), MAX_RECORD, partial(self._publish, topic))
        except TooLarge as guess:
            raise Refused(str(guess)) from None

    async def _publish(self, topic: str, message: bytes) -> None:
        failure = DeliveryError
        try:
            async with self.settings.client() as client:
                failure = TooLarge if len(message) > _SMALL else Refused
                await client.publish(topic, message, qos=self.settings.qos)
                failure = DeliveryError
        except (aiomqtt.MqttError, OSError, ValueError) as error:
            raise failure(str(error)) from None
