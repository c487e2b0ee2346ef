"""This module defines the settings of an MQTT broker and connects to it, for subscribers and publishers alike."""

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, Literal
from urllib.parse import unquote, urlsplit

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from pydantic import SecretStr, field_validator

from oddwatch_collectors.login import Login
from oddwatch_collectors.times import DAY_S
from oddwatch_collectors.transports.mqtt.client import MqttClient, VersionError

_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}
_RECEIVE_MAXIMUM = 65_535
"""This is the most unacknowledged messages that MQTT allows. Unless it is asked for more, Mosquitto sends 20."""
_SESSION_EXPIRY_S = int(30 * DAY_S)
_KEEPALIVE_S = 30

# The client logs each failure that it also raises, and callers report those at a limited rate.
_quiet = logging.getLogger("oddwatch.mqtt.client")
_quiet.setLevel(logging.CRITICAL)


def plain_topic(topic: str) -> str:
    """Return the topic unchanged. Raises ValueError if it cannot be published to."""
    if not topic or any(character in topic for character in "+#\0"):
        raise ValueError("a topic to publish to cannot be empty or hold + or #")
    return topic


class Broker(Login):
    """`Broker` holds the address and login of an MQTT broker, and opens connections to it."""

    url: SecretStr
    """This is the broker's address, as `mqtt://host:1883`, or `mqtts://host:8883` for TLS. It may hold a login."""
    qos: Literal[0, 1] = 1
    """At quality of service 1, each message is acknowledged. At 0, messages may be lost."""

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
        """Return the broker's address without any login."""
        parts = urlsplit(self.url.get_secret_value())
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"

    @asynccontextmanager
    async def client(
        self, identifier: str | None = None, *, persistent: bool = False, try_v5: bool = True, **options: Any
    ) -> AsyncIterator[MqttClient]:
        """Connect with MQTT 5, which says when a message is refused, or else with 3.1.1, and yield the client.

        With `persistent`, the broker keeps the session of `identifier` after the connection ends.
        """
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.ReceiveMaximum = _RECEIVE_MAXIMUM
        properties.SessionExpiryInterval = _SESSION_EXPIRY_S if persistent else 0
        options |= {"identifier": identifier}
        v5_options = {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": not persistent, "properties": properties}
        async with AsyncExitStack() as connection:
            client = None
            if try_v5:
                with suppress(VersionError):
                    client = await connection.enter_async_context(self._client(**v5_options, **options))
            yield client or await connection.enter_async_context(self._client(clean_session=not persistent, **options))

    def _client(self, **options: Any) -> MqttClient:
        parts = urlsplit(self.url.get_secret_value())
        secure = _PORTS[parts.scheme] == _PORTS["mqtts"] or self.ca_file or self.cert_file
        return MqttClient(
            parts.hostname or "",
            parts.port or _PORTS[parts.scheme],
            username=self.username or unquote(parts.username or "") or None,
            password=self.secret() or unquote(parts.password or "") or None,
            tls_context=self.tls_context() if secure else None,
            keepalive=_KEEPALIVE_S,
            logger=_quiet,
            **options,
        )
