"""aiomqtt's client, with what paho has and it hides: reason codes, and acknowledging by hand."""

import asyncio
import math
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import Any, Self, TypeVar

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from oddwatch_collectors.errors import quote

UNSPECIFIED, UNSUPPORTED_VERSION, NOT_AUTHORIZED, TAKEN_OVER, QUOTA_EXCEEDED = 0x80, 0x84, 0x87, 0x8E, 0x97
_BAD_LOGINS = 0x85, 0x86, NOT_AUTHORIZED
_BURST = 64
"""Messages read in one turn of the event loop. aiomqtt reads one, which is too slow for paho's MQTT 5."""
_Answer = TypeVar("_Answer")


class RefusedError(aiomqtt.MqttError):
    """The broker will not take this login or id."""


class DeniedError(aiomqtt.MqttError):
    """The broker will not take this message, however often it is sent."""


class VersionError(aiomqtt.MqttError):
    """The broker was reached, and may not speak this version."""


class _SilenceError(aiomqtt.MqttError):
    pass


class LostError(aiomqtt.MqttError):
    def __init__(self, reason: ReasonCode | None = None) -> None:
        self.code = UNSPECIFIED if reason is None else reason.value
        super().__init__("the connection was lost" + ("" if self.code == UNSPECIFIED else f": {reason}"))


class Client(aiomqtt.Client):
    """Good for one connection. Each message goes straight to `receive`, and stays the broker's until acknowledged."""

    def __init__(
        self, *address: Any, receive: Callable[["Client", MQTTMessage], None] = lambda *_: None, **options: Any
    ) -> None:
        super().__init__(*address, socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)], **options)
        self._client.manual_ack_set(True)
        self.resumed = False
        """Whether the broker had a session for this id."""
        self.paused = False
        self._receive = receive
        self._received = 0
        self._abandoned = False
        self._failure: aiomqtt.MqttError | None = None
        self._publishing = asyncio.Lock()
        self._verdicts: list[ReasonCode] = []

    async def __aenter__(self) -> Self:
        try:
            await super().__aenter__()
            if self._client.socket() is None:
                raise LostError
        except BaseException as error:
            self._close()
            if isinstance(error, _SilenceError):
                raise VersionError(str(error)) from None
            raise
        self.resume()
        return self

    async def __aexit__(self, *details: Any) -> None:
        try:
            await super().__aexit__(*details)
        finally:
            self._close()

    async def publish(self, /, topic: str, *arguments: Any, **options: Any) -> None:
        """Raises MqttError for a message that the broker says it has not taken."""
        async with self._publishing:
            self._verdicts.clear()
            if not self._failure:
                await super().publish(topic, *arguments, **options)
        if not self._verdicts:
            raise self._failure or LostError()
        if (verdict := self._verdicts[0]).is_failure:
            kind = aiomqtt.MqttError if verdict.value == QUOTA_EXCEEDED else DeniedError
            raise kind(f"the broker refused the message on {quote(topic)}: {verdict}")

    def acknowledge(self, mid: int, qos: int) -> None:
        self._client.ack(mid, qos)

    async def round_trip(self) -> None:
        """Returns once all has come that the broker sent in answer to what went before."""
        await self.unsubscribe("oddwatch/nothing", timeout=math.inf)

    async def answers(self, seconds: float) -> bool:
        """Return whether the connection is up, and the broker answers on it in time."""
        if self._disconnected.done():
            return False
        try:
            async with asyncio.timeout(seconds):
                await self.round_trip()
        except (aiomqtt.MqttError, TimeoutError):
            return False
        return True

    async def until_lost(self) -> None:
        await asyncio.wait([self._disconnected])
        raise self._failure or aiomqtt.MqttError(str(self._disconnected.exception()))

    def pause(self) -> None:
        """Leave what comes in the socket, which holds the broker back."""
        self.paused = True
        if link := self._client.socket():
            self._loop.remove_reader(link.fileno())

    def resume(self) -> None:
        self.paused = False
        if link := self._client.socket():
            self._loop.add_reader(link.fileno(), self._read)
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        try:
            for _ in range(_BURST):
                before = self._received
                if not self.paused:
                    self._client.loop_read()
                if self._received == before:
                    break
            link = self._client.socket()
            if isinstance(link, ssl.SSLSocket) and link.pending() and not self.paused:
                self._loop.call_soon(self._read)
            elif isinstance(link, socket.socket) and hasattr(socket, "TCP_QUICKACK"):
                # Under Nagle's rule a broker keeps the rest of its window back until TCP acknowledges the start.
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        except Exception as error:
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _close(self) -> None:
        """aiomqtt leaves the socket open after a failure or a cancellation."""
        self._abandoned = True
        self._client._sock_close()
        for outcome in (self._connected, self._disconnected):
            if outcome.done() and not outcome.cancelled():
                outcome.exception()

    async def _wait_for(self, fut: Awaitable[_Answer], timeout: float | None) -> _Answer:  # noqa: ASYNC109
        """aiomqtt uses `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation."""
        try:
            async with asyncio.timeout(None if timeout == math.inf else timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise _SilenceError("the broker did not answer") from None

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def register() -> None:
            # By now it may be closed, and its number another socket's.
            if client.socket() is sock:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(register)

    def _on_socket_open(self, *details: Any) -> None:
        if self._abandoned:
            # The connecting thread outlived a cancellation, and would evict whoever has the id now.
            raise ConnectionAbortedError
        super()._on_socket_open(*details)

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        self.resumed = flags.session_present
        if reason_code.is_failure and not self._connected.done():
            kinds = {UNSUPPORTED_VERSION: VersionError} | dict.fromkeys(_BAD_LOGINS, RefusedError)
            kind = kinds.get(reason_code.value, aiomqtt.MqttError)
            self._connected.set_exception(kind(f"the broker refused the connection: {reason_code}"))
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        if not self._connected.done():
            self._connected.set_exception(VersionError("the broker closed the connection without an answer"))
        self._failure = self._failure or LostError(reason_code)
        # Some brokers refuse a message by hanging up.
        if reason_code.value == NOT_AUTHORIZED:
            self._verdicts.append(reason_code)
        for confirmation in self._pending_publishes.values():
            confirmation.set()
        super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any) -> None:
        self._verdicts.append(reason_code)
        super()._on_publish(client, userdata, mid, reason_code, properties)

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self._received += 1
        self._receive(self, message)
