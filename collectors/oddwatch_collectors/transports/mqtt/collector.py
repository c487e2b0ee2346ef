"""Subscribe to an MQTT broker."""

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
    type: Literal["mqtt"]
    topics: list[str] = Field(min_length=1)
    format: FormatName = "json"
    rules: Rules | None = None
    client_id: str | None = None
    persistent_session: bool = True

    @field_validator("topics")
    @classmethod
    def _check_topics(cls, topics: list[str]) -> list[str]:
        return list(map(check_filter, topics))

    def subjects(self) -> set[str]:
        """With their parents, so that a filter is still known once it is narrowed or widened."""
        return {parent for topic in self.topics for parent in accumulate(topic.split("/"), "{}/{}".format)}

    def prepare(self, reader: Reader) -> None:
        reader.decoder(self.format, self.rules)

    async def run(self, sink: Sink) -> None:
        decoder, client_id = sink.reader.decoder(self.format, self.rules), self.client_id or sink.identity
        await MqttSession(self, sink, decoder, self.topics, client_id, persistent=self.persistent_session).run()
