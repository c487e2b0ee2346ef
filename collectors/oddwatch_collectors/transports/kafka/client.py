"""aiokafka's consumer, made to say why it cannot connect, and who committed an offset."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable, Collection
from typing import TYPE_CHECKING, Any

import aiokafka
from aiokafka import errors
from aiokafka.conn import collect_hosts, create_conn

if TYPE_CHECKING:
    from oddwatch_collectors.transports.kafka.collector import KafkaCollector

_SESSION_MS = 10_000
_REQUEST_MS = 15_000
"""Longer than a session, for which a group may wait before it answers one that joins."""
_METADATA_MS = 10_000
_CLOSING_SECONDS = 1
_LOGIN_REFUSED = 58
_DENIALS = (errors.TopicAuthorizationFailedError, errors.GroupAuthorizationFailedError)

# It logs each failure many times a second, and the collector reports those at a limited rate.
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)


class Listener(aiokafka.ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, revoked: Callable[[], Awaitable[None]]) -> None:
        self._revoked = revoked

    async def on_partitions_revoked(self, revoked: object) -> None:
        await self._revoked()

    def on_partitions_assigned(self, assigned: object) -> None:
        """Each is placed by the loop that reads."""


class Consumer(aiokafka.AIOKafkaConsumer):  # type: ignore[misc]
    """It chooses no offset and commits none by itself."""

    def __init__(self, settings: "KafkaCollector") -> None:
        address = settings.address
        self._servers = address.servers
        self._login: dict[str, Any] = {
            "client_id": "oddwatch",
            "request_timeout_ms": _REQUEST_MS,
            "security_protocol": "SASL_" * bool(address.username) + ("SSL" if settings.secure else "PLAINTEXT"),
            "ssl_context": settings.tls_context() if settings.secure else None,
            "sasl_mechanism": settings.sasl,
            "sasl_plain_username": address.username,
            "sasl_plain_password": address.password,
        }
        super().__init__(
            bootstrap_servers=address.servers,
            group_id=settings.group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            fetch_max_wait_ms=200,
            session_timeout_ms=_SESSION_MS,
            heartbeat_interval_ms=1000,
            metadata_max_age_ms=_METADATA_MS,
            **self._login,
        )

    async def connect(self) -> None:
        """`start` keeps to itself why each server failed, so one is asked again."""
        try:
            await self.start()
        except errors.KafkaConnectionError:
            host, port, _ = collect_hosts(self._servers, randomize=False)[0]
            try:
                (await create_conn(host, port, **self._login)).close()
            except errors.KafkaConnectionError:
                raise ConnectionError("the broker hung up; does it expect TLS, or a login?") from None
            if not self._login["sasl_plain_username"]:
                raise ConnectionError("the broker answered and then hung up; does it expect a login?") from None
            raise

    async def close(self) -> None:
        """While a broker is away, `stop` may hang, or end half done with a CancelledError that is not ours."""
        self._closed = True
        try:
            for part in filter(None, (self._coordinator, self._fetcher)):
                await _attempt(part.close())
        finally:
            await _attempt(self._client.close())

    async def commits(self, partitions: Collection[Any]) -> dict[Any, Any]:
        """The group's offsets with their metadata, which `committed` leaves out."""
        found = await self._coordinator.fetch_committed_offsets(list(partitions))
        return {partition: commit for partition, commit in found.items() if commit.offset >= 0}


async def _attempt(work: Awaitable[None]) -> None:
    attempt = asyncio.gather(work, return_exceptions=True)
    try:
        await asyncio.wait([attempt], timeout=_CLOSING_SECONDS)
    finally:
        attempt.cancel()
        attempt.add_done_callback(lambda done: done.cancelled() or done.exception())


def explain(error: BaseException) -> str:
    if getattr(error, "errno", None) == _LOGIN_REFUSED and isinstance(error, errors.KafkaError):
        return "the broker refused the login; check username, password and sasl"
    if isinstance(error, errors.UnsupportedSaslMechanismError):
        return "the broker does not offer this SASL mechanism; check sasl"
    if isinstance(error, errors.IllegalSaslStateError) or "SaslHandShakeRequest" in str(error):
        return "the broker expects no login on this port"
    if isinstance(error, _DENIALS):
        what = "topic" if isinstance(error, _DENIALS[0]) else "group"
        return f"the broker denies access to the {what} {error.args[0] if error.args else ''}".strip()
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {getattr(error, 'verify_message', None) or error.reason}"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    if isinstance(error, TimeoutError):
        return "the broker does not answer"
    return str(error) or type(error).__name__
