"""Connecting to an MQTT broker, for subscribing and publishing alike."""

import logging
import random
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, Literal
from urllib.parse import unquote, urlsplit

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from pydantic import SecretStr, field_validator

from oddwatch_collectors.settings import Login
from oddwatch_collectors.transports.mqtt.client import Client, VersionError

_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}
_WINDOW = 65_535
"""The most unacknowledged messages that MQTT allows. Unless it is asked for more, Mosquitto sends 20."""
_SESSION_SECONDS = 30 * 86_400

# The client logs each failure that it also raises, and callers report those at a limited rate.
_quiet = logging.getLogger("oddwatch.mqtt.client")
_quiet.setLevel(logging.CRITICAL)


def back_off(first: float = 0.25, longest: float = 30.0) -> Iterator[float]:
    """Doubling delays, with jitter so that many clients do not return at one moment."""
    delay = first
    while True:
        yield delay * random.uniform(0.75, 1.0)
        delay = min(2 * delay, longest)


def plain_topic(topic: str) -> str:
    if not topic or any(character in topic for character in "+#\0"):
        raise ValueError("a topic to publish to cannot be empty or hold + or #")
    return topic


class Broker(Login):
    url: SecretStr
    """Secret because it may hold a password."""
    qos: Literal[0, 1] = 1

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        try:
            parts = urlsplit(url.get_secret_value())
            usable = parts.scheme in _PORTS and parts.hostname and parts.hostname.encode("idna") and parts.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise ValueError("expected a URL such as mqtt://host:1883, or mqtts://host:8883 for TLS")
        return url

    def describe(self) -> str:
        parts = urlsplit(self.url.get_secret_value())
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"

    @asynccontextmanager
    async def client(
        self, identifier: str | None = None, *, persistent: bool = False, modern: bool = True, **options: Any
    ) -> AsyncIterator[Client]:
        """Connect with MQTT 5, which says when a message is refused, or else with 3.1.1."""
        wishes = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        wishes.ReceiveMaximum, wishes.SessionExpiryInterval = _WINDOW, _SESSION_SECONDS * persistent
        options |= {"identifier": identifier}
        new = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": not persistent, "properties": wishes}
        async with AsyncExitStack() as connection:
            client = None
            if modern:
                with suppress(VersionError):
                    client = await connection.enter_async_context(self._client(**new, **options))
            yield client or await connection.enter_async_context(self._client(clean_session=not persistent, **options))

    def _client(self, **options: Any) -> Client:
        parts = urlsplit(self.url.get_secret_value())
        secure = _PORTS[parts.scheme] == _PORTS["mqtts"] or self.ca_file or self.cert_file
        return Client(
            parts.hostname or "",
            parts.port or _PORTS[parts.scheme],
            username=self.username or unquote(parts.username or "") or None,
            password=self.secret() or unquote(parts.password or "") or None,
            tls_context=self.tls_context() if secure else None,
            keepalive=30,
            logger=_quiet,
            **options,
        )
