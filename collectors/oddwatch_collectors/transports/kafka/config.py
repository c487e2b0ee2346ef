"""This module defines and checks the settings of a `kafka` collector. It imports nothing of the Kafka client."""

import re
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from oddwatch_collectors.errors import quote
from oddwatch_collectors.transports.bus import BusCollector

_TOPIC = re.compile(r"([A-Za-z0-9._*?-]|\[!?[A-Za-z0-9._-]+\]){1,249}")


class KafkaSettings(BusCollector):
    """`KafkaSettings` holds the keys of a `kafka` collector's table."""

    schemes: ClassVar = "kafka", "kafkas"
    port: ClassVar = 9092

    type: Literal["kafka"]
    """The type `kafka` reads topics from a Kafka cluster."""
    group: str | None = Field(None, min_length=1)
    """Offsets are also committed to this consumer group, whose members share out the partitions."""
    start: Literal["latest", "earliest"] = "latest"
    """A topic for which no offset is known is read from its latest or its earliest message."""
    sasl: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    """This SASL mechanism is used when there is a username."""

    @field_validator("topics")
    @classmethod
    def _check_topics(cls, topics: list[str]) -> list[str]:
        if wrong := [topic for topic in topics if not _TOPIC.fullmatch(topic)]:
            raise ValueError(f"{quote(wrong[0])} is no topic: use letters, digits, . _ and -, or *, ? and [...]")
        return topics

    @field_validator("sasl", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.upper() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_sasl(self) -> Self:
        login = self.address.username, self.address.password
        if (any(login) or "sasl" in self.model_fields_set) and not all(login):
            raise ValueError("SASL needs a username, and a password or password_file")
        return self
