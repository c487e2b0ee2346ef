"""This module defines the `mqtt` collector and its settings. `session` does the work."""

from itertools import accumulate
from typing import Literal

from pydantic import Field, field_validator

from oddwatch_collectors.collector import Collector, Reader, Sink
from oddwatch_collectors.formats import FormatName
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.transports.mqtt.broker import Broker
from oddwatch_collectors.transports.mqtt.session import MqttSession
from oddwatch_collectors.transports.mqtt.topic_filters import check_filter


class MqttCollector(Broker, Collector):
    """`MqttCollector` subscribes to topics on an MQTT broker."""

    type: Literal["mqtt"]
    """The type `mqtt` subscribes to topics on an MQTT broker."""
    topics: list[str] = Field(min_length=1)
    """The collector subscribes to these topic filters, with `+` and `#` as wildcards."""
    format: FormatName = "json"
    """The messages are in this format."""
    rules: Rules | None = None
    """These naming rules replace the stream's for this collector."""
    client_id: str | None = None
    """The broker knows the session by this id. By default it is made from the store, its directory and the machine."""
    persistent_session: bool = True
    """The broker keeps messages for up to 30 days while the daemon is away, unless this is false."""

    @field_validator("topics")
    @classmethod
    def _check_topics(cls, topics: list[str]) -> list[str]:
        return list(map(check_filter, topics))

    def subjects(self) -> set[str]:
        """Return the filters and their parents, so that a filter is still recognised once narrowed or widened."""
        return {parent for topic in self.topics for parent in accumulate(topic.split("/"), "{}/{}".format)}

    def prepare(self, reader: Reader) -> None:
        reader.decoder(self.format, self.rules)

    async def run(self, sink: Sink) -> None:
        decoder = sink.reader.decoder(self.format, self.rules)
        client_id = self.client_id or sink.identity
        await MqttSession(self, sink, decoder, self.topics, client_id, persistent=self.persistent_session).run()
