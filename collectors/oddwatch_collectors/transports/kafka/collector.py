"""Read topics from Kafka."""

import re
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from oddwatch_collectors.collector import Sink
from oddwatch_collectors.errors import quote
from oddwatch_collectors.transports.bus import Bus

_TOPIC = re.compile(r"([A-Za-z0-9._*?-]|\[!?[A-Za-z0-9._-]+\]){1,249}")


class KafkaCollector(Bus):
    schemes: ClassVar = "kafka", "kafkas"
    port: ClassVar = 9092

    type: Literal["kafka"]
    group: str | None = Field(None, min_length=1)
    start: Literal["latest", "earliest"] = "latest"
    sasl: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"

    @field_validator("topics")
    @classmethod
    def _check_topics(cls, topics: list[str]) -> list[str]:
        if wrong := [topic for topic in topics if not _TOPIC.fullmatch(topic)]:
            raise ValueError(f"{quote(wrong[0])} is no topic: use letters, digits, . _ and -, or *, ? and [...]")
        return topics

    @field_validator("sasl", mode="before")
    @classmethod
    def _any_case(cls, given: object) -> object:
        return given.upper() if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check_sasl(self) -> Self:
        login = self.address.username, self.address.password
        if (any(login) or "sasl" in self.model_fields_set) and not all(login):
            raise ValueError("SASL needs a username, and a password or password_file")
        return self

    async def run(self, sink: Sink) -> None:
        # It imports the extra.
        from oddwatch_collectors.transports.kafka.consumer import KafkaReader

        await KafkaReader(self, sink).run()
