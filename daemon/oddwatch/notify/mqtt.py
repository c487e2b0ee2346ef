"""Publish each alert event to an MQTT topic."""

from dataclasses import dataclass

import aiomqtt
import msgspec

from oddwatch.config.notifiers import MqttNotifier
from oddwatch.notify.receiver import DeliveryError, Linker, Notice, Receiver, outgoing


def receivers(settings: MqttNotifier, link: Linker) -> list[Receiver]:
    return [_Topic(settings, link)]


@dataclass
class _Topic(Receiver):
    settings: MqttNotifier
    link: Linker

    async def send(self, notice: Notice) -> None:
        topic, event = self.settings.topic, notice.event
        for name in ("stream", "kind", "severity"):
            topic = topic.replace(f"{{{name}}}", getattr(event, name))
        try:
            async with self.settings.client() as client:
                await client.publish(topic, msgspec.json.encode(outgoing(event, self.link)), qos=self.settings.qos)
        except (aiomqtt.MqttError, OSError, ValueError) as error:
            raise DeliveryError(str(error)) from None
