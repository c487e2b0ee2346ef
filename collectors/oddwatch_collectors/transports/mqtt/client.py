"""This module extends aiomqtt's client with reason codes, manual acknowledgements and flow control.

paho has these, but aiomqtt hides them. The subclass uses private parts of both libraries, so pyproject.toml bounds
their versions.
"""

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

# These are reason codes of MQTT 5.
UNSPECIFIED = 0x80
UNSUPPORTED_VERSION = 0x84
INVALID_CLIENT_ID = 0x85
BAD_LOGIN = 0x86
NOT_AUTHORIZED = 0x87
TAKEN_OVER = 0x8E
QUOTA_EXCEEDED = 0x97
_BAD_LOGINS = INVALID_CLIENT_ID, BAD_LOGIN, NOT_AUTHORIZED

_MESSAGES_PER_READ = 64
"""This many messages are read in one turn of the event loop. aiomqtt reads one, which is too slow with MQTT 5."""
_Answer = TypeVar("_Answer")


class RefusedError(aiomqtt.MqttError):
    """The broker refuses the login or the client id."""


class DeniedError(aiomqtt.MqttError):
    """The broker refuses the message, however often it is sent."""


class VersionError(aiomqtt.MqttError):
    """The broker was reached, but may not speak this version of MQTT."""


class _NoAnswerError(aiomqtt.MqttError):
    """The broker did not answer in time."""


class LostError(aiomqtt.MqttError):
    """The connection was lost. `code` is the broker's reason code, or UNSPECIFIED."""

    def __init__(self, reason: ReasonCode | None = None) -> None:
        self.code = UNSPECIFIED if reason is None else reason.value
        super().__init__("the connection was lost" + ("" if self.code == UNSPECIFIED else f": {reason}"))


class MqttClient(aiomqtt.Client):
    """`MqttClient` makes one connection to a broker, and passes each incoming message straight to `receive`.

    The broker keeps a message of QoS 1 until `acknowledge` is called for it.
    """

    def __init__(
        self, *address: Any, receive: Callable[["MqttClient", MQTTMessage], None] = lambda *_: None, **options: Any
    ) -> None:
        super().__init__(*address, socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)], **options)
        self._client.manual_ack_set(True)
        self.resumed = False
        """This is true if the broker already had a session for the client id."""
        self.paused = False
        self._receive = receive
        self._received = 0
        self._abandoned = False
        self._failure: aiomqtt.MqttError | None = None
        self._publishing = asyncio.Lock()
        self._publish_codes: list[ReasonCode] = []

    async def __aenter__(self) -> Self:
        try:
            await super().__aenter__()
            if self._client.socket() is None:
                raise LostError
        except BaseException as error:
            self._close()
            if isinstance(error, _NoAnswerError):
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
        """Publish a message. Raises MqttError if the broker refuses it or the connection is lost."""
        async with self._publishing:
            self._publish_codes.clear()
            if not self._failure:
                await super().publish(topic, *arguments, **options)
        if not self._publish_codes:
            raise self._failure or LostError()
        if (code := self._publish_codes[0]).is_failure:
            error_type = aiomqtt.MqttError if code.value == QUOTA_EXCEEDED else DeniedError
            raise error_type(f"the broker refused the message on {quote(topic)}: {code}")

    def acknowledge(self, mid: int, qos: int) -> None:
        """Tell the broker that the message with the id `mid` has been received."""
        self._client.ack(mid, qos)

    async def round_trip(self) -> None:
        """Make a harmless request and await its answer, which comes after all that the broker had sent before."""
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
        """Wait until the connection ends, and then raise the reason as an MqttError."""
        await asyncio.wait([self._disconnected])
        raise self._failure or aiomqtt.MqttError(str(self._disconnected.exception()))

    def pause(self) -> None:
        """Stop reading from the socket, which makes the broker stop sending."""
        self.paused = True
        if sock := self._client.socket():
            self._loop.remove_reader(sock.fileno())

    def resume(self) -> None:
        """Start reading from the socket again."""
        self.paused = False
        if sock := self._client.socket():
            self._loop.add_reader(sock.fileno(), self._read)
            self._loop.call_soon(self._read)

    def _read(self) -> None:
        try:
            for _ in range(_MESSAGES_PER_READ):
                before = self._received
                if not self.paused:
                    self._client.loop_read()
                if self._received == before:
                    break
            sock = self._client.socket()
            if isinstance(sock, ssl.SSLSocket) and sock.pending() and not self.paused:
                self._loop.call_soon(self._read)
            elif isinstance(sock, socket.socket) and hasattr(socket, "TCP_QUICKACK"):
                # Under Nagle's algorithm, a broker holds back further messages until TCP acknowledges the first.
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        except Exception as error:
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _close(self) -> None:
        """Close the socket, which aiomqtt leaves open after a failure or a cancellation."""
        self._abandoned = True
        self._client._sock_close()
        for outcome in (self._connected, self._disconnected):
            if outcome.done() and not outcome.cancelled():
                outcome.exception()

    async def _wait_for(self, fut: Awaitable[_Answer], timeout: float | None) -> _Answer:  # noqa: ASYNC109
        """Replace aiomqtt's use of `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation."""
        try:
            async with asyncio.timeout(None if timeout == math.inf else timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise _NoAnswerError("the broker did not answer") from None

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def register() -> None:
            # By now the socket may be closed, and its number may belong to another.
            if client.socket() is sock:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(register)

    def _on_socket_open(self, *details: Any) -> None:
        if self._abandoned:
            # The connecting thread outlived a cancellation, and would evict the client that has the id now.
            raise ConnectionAbortedError
        super()._on_socket_open(*details)

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        self.resumed = flags.session_present
        if reason_code.is_failure and not self._connected.done():
            error_types = {UNSUPPORTED_VERSION: VersionError} | dict.fromkeys(_BAD_LOGINS, RefusedError)
            error_type = error_types.get(reason_code.value, aiomqtt.MqttError)
            self._connected.set_exception(error_type(f"the broker refused the connection: {reason_code}"))
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        if not self._connected.done():
            self._connected.set_exception(VersionError("the broker closed the connection without an answer"))
        self._failure = self._failure or LostError(reason_code)
        # Some brokers refuse a message by hanging up.
        if reason_code.value == NOT_AUTHORIZED:
            self._publish_codes.append(reason_code)
        for confirmation in self._pending_publishes.values():
            confirmation.set()
        super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any) -> None:
        self._publish_codes.append(reason_code)
        super()._on_publish(client, userdata, mid, reason_code, properties)

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self._received += 1
        self._receive(self, message)
