"""This module connects to NATS for the `nats` collector, queues the messages that arrive, and reconnects."""

import asyncio
import re
import ssl
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import nkeys
from nats import errors
from nats.aio.client import Client, RawCredentials
from nats.aio.msg import Msg

from oddwatch_collectors.collector import Decoder, Message, Sink
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.containers.text import read_text
from oddwatch_collectors.login import read_secret
from oddwatch_collectors.times import now_ms
from oddwatch_collectors.transports.nats.config import NatsSettings
from oddwatch_collectors.transports.retry import ReconnectLoop

_PING_INTERVAL_S = 10
_CONNECT_TIMEOUT_S = 10
_CLOSE_TIMEOUT_S = 1
_SEED = re.compile(r"^\s*(SU[A-Z2-7]{56})\s*$", re.MULTILINE)
_JWT = re.compile(r"BEGIN NATS USER JWT-*\s+([\w.=-]+)")
_DENIED = re.compile(r'permissions violation for subscription to "(.*?)"', re.IGNORECASE)


def login_options(settings: NatsSettings) -> dict[str, Any]:
    """Return the client's options for logging in.

    Raises InputError for an `nkey_file` that holds no key, on which the client would hang.
    """
    if path := settings.nkey_file:
        text = read_text(path)
        seed = _seed(text, path)
        if not (jwt := _JWT.search(text)):
            return {"nkeys_seed_str": seed}
        # The credentials are written anew, since the client accepts only one layout.
        text = f"-----BEGIN NATS USER JWT-----\n{jwt[1]}\n-----BEGIN USER NKEY SEED-----\n{seed}\n"
        return {"user_credentials": RawCredentials(text)}
    address = settings.address
    if address.password:
        return {"user": address.username, "password": address.password}
    # In NATS's addresses, a name with no password is a token.
    return {"token": read_secret(settings.token, settings.token_file) or address.username or None}


def _seed(text: str, path: Path) -> str:
    with suppress(nkeys.NkeysError):
        if (seed := _SEED.search(text)) and nkeys.from_seed(bytearray(seed[1].encode())):
            return seed[1]
    raise InputError(f"{path} holds no NKEY seed of a user, which is 58 characters that start with SU")


async def listen(settings: NatsSettings, sink: Sink) -> None:
    """Pass messages to the sink until cancelled. Every server is tried in turn before a failure is reported.

    The client's own reconnecting is left off, since it neither backs off nor says why it fails.
    """
    decoder = sink.reader.decoder(settings.format, settings.rules)
    servers = settings.address.servers
    rotation = cycle(servers)
    async for attempt in ReconnectLoop():
        for server in islice(rotation, len(servers)):
            connection = _Connection(settings, sink, decoder)
            why = await connection.run(server)
            if connection.subscribed:
                break
            attempt.restart_clock()
        sink.report("disconnected", why)


class _Connection:
    """`_Connection` is one connection to one server."""

    def __init__(self, settings: NatsSettings, sink: Sink, decoder: Decoder) -> None:
        self._settings = settings
        self._sink = sink
        self._decoder = decoder
        self._client = Client()
        self._closed = asyncio.Event()
        self._error: Exception | None = None
        self._denied = False
        self._counted = 0
        """This many of the client's messages have been passed on or counted as dropped."""
        self.subscribed = False

    async def run(self, server: str) -> str:
        """Connect, subscribe and receive until the connection ends. Return why it ended."""
        settings, client = self._settings, self._client
        try:
            await client.connect(
                f"nats://{server}",
                name="oddwatch",
                error_cb=self._on_error,
                closed_cb=self._on_closed,
                allow_reconnect=False,
                max_reconnect_attempts=1,  # With 0, the client would try for ever.
                reconnect_time_wait=0,
                connect_timeout=_CONNECT_TIMEOUT_S,
                ping_interval=_PING_INTERVAL_S,
                tls=settings.tls_context() if settings.secure else None,
                **login_options(settings),
            )
            for subject in settings.topics:
                await client.subscribe(subject, settings.group or "", self._receive)
            # The first ping can overtake the subscriptions, and any denial comes before the answer to the second.
            await client.flush()
            await client.flush()
            self.subscribed = True
            if not self._denied:
                self._sink.report("connected")
            await self._closed.wait()
        except (errors.Error, OSError) as error:
            if isinstance(error, errors.NoServersError) and self._error:
                return _explain(self._error)
            return _explain(error)
        finally:
            with suppress(Exception):
                async with asyncio.timeout(_CLOSE_TIMEOUT_S):
                    await client.close()
            self._drop(client.stats["in_msgs"] - self._counted, "messages were still waiting when the connection ended")
        return f"{_explain(client.last_error)}; what is published meanwhile is lost"

    async def _receive(self, message: Msg) -> None:
        self._counted += 1
        self._sink.offer(self._decoder, Message(message.data, now_ms(), message.subject))

    async def _on_closed(self) -> None:
        self._closed.set()

    async def _on_error(self, error: Exception) -> None:
        if isinstance(error, errors.SlowConsumerError):
            self._drop(1, "messages come faster than they can be taken from the client")
        elif denial := _DENIED.search(str(error)):
            # The other subjects carry on.
            self._denied = True
            # The client has put the server's words in lower case.
            subject = next((topic for topic in self._settings.topics if topic.lower() == denial[1]), denial[1])
            self._sink.report("disconnected", f"the server refused the subscription to {quote(subject)}")
        else:
            self._error = error

    def _drop(self, count: int, detail: str) -> None:
        if count > 0:
            self._counted += count
            self._sink.counters.refuse("overload", detail, count)


def _explain(error: BaseException | None) -> str:
    """Return a client's error as a reason that an operator can act on."""
    text = str(error or "").removeprefix("nats: ")
    if isinstance(error, errors.AuthorizationError) or "authorization violation" in text.lower():
        return "the server refused the login"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {getattr(error, 'verify_message', None) or error.reason}"
    if isinstance(error, errors.UnexpectedEOF | ConnectionResetError):
        # The server does not tell a slow consumer why it hangs up.
        return "the server hung up, as it does when it stops or finds this client a slow consumer"
    if isinstance(error, errors.SecureConnWantedError):
        return "the server offers no TLS"
    return text or "the server does not answer"
