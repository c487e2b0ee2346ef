"""The `[[notifier]]` tables: which alerts go where."""

import logging
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from oddwatch.config.stream import Name
from oddwatch.model.event import Evidence
from oddwatch.model.finding import RANK, Kind, RuleName, Severity
from oddwatch_collectors.http_client import HttpUrl, WebLogin
from oddwatch_collectors.settings import Duration, ReadableFile, Settings, read_secret
from oddwatch_collectors.transports.mqtt.broker import Broker, plain_topic

# Apprise logs addresses and replies, which can hold keys.
logging.getLogger("apprise").setLevel(logging.CRITICAL + 1)


class Notifier(Settings):
    type: str
    name: Name | None = None
    streams: list[str] = []
    kinds: list[Kind] = []
    rules: list[RuleName] = []
    min_severity: Severity = "warning"
    repeats: ClassVar[bool] = False
    """Whether the receiver goes on paging for an alert until it is ended there."""

    @property
    def title(self) -> str:
        return self.name or self.type

    def wants(self, stream: str, finding: Evidence) -> bool:
        """Return whether a finding of this stream fits the notifier's route."""
        return (
            RANK[finding.severity] >= RANK[self.min_severity]
            and (not self.streams or stream in self.streams)
            and (not self.kinds or finding.kind in self.kinds)
            and (not self.rules or finding.rule in self.rules)
        )


class AlertmanagerNotifier(Notifier, WebLogin):
    type: Literal["alertmanager"]
    urls: list[HttpUrl] = Field(min_length=1)
    labels: dict[str, str] = {}
    resend: Duration = 60.0
    repeats = True


class WebhookNotifier(Notifier, WebLogin):
    type: Literal["webhook"]
    url: HttpUrl


class MqttNotifier(Notifier, Broker):
    type: Literal["mqtt"]
    topic: Annotated[str, AfterValidator(plain_topic)] = "oddwatch/alerts/{stream}"


class AppriseNotifier(Notifier):
    type: Literal["apprise"]
    urls: list[SecretStr] = []
    urls_file: ReadableFile | None = None

    @model_validator(mode="after")
    def _check_urls(self) -> Self:
        from apprise import Apprise  # Slow to import, and most configs never need it.

        if not self.addresses():
            raise ValueError("give urls, or a urls_file with one on each line")
        for number, url in enumerate(self.addresses(), 1):
            if not Apprise().add(url):
                raise ValueError(f"Apprise cannot use URL number {number}")
        return self

    def addresses(self) -> list[str]:
        lines = (read_secret(None, self.urls_file) or "").splitlines()
        listed = [line.strip() for line in lines if line.strip() and not line.startswith("#")]
        return [url.get_secret_value() for url in self.urls] + listed


AnyNotifier = Annotated[
    AlertmanagerNotifier | WebhookNotifier | AppriseNotifier | MqttNotifier, Field(discriminator="type")
]
