"""A NATS collector at work, from one connection to the next."""

import asyncio
import re
import ssl
import time
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nkeys
from nats import errors
from nats.aio.client import Client, RawCredentials
from nats.aio.msg import Msg

from oddwatch_collectors.collector import Decoder, Message, Sink
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.containers.text import read_text
from oddwatch_collectors.settings import read_secret
from oddwatch_collectors.times import now_ms
from oddwatch_collectors.transports.mqtt.broker import back_off

if TYPE_CHECKING:
    from oddwatch_collectors.transports.nats.collector import NatsCollector

_PING_SECONDS = _STEADY_SECONDS = _CONNECT_SECONDS = 10
_SEED = re.compile(r"^\s*(SU[A-Z2-7]{56})\s*$", re.MULTILINE)
_JWT = re.compile(r"BEGIN NATS USER JWT-*\s+([\w.=-]+)")
_DENIED = re.compile(r'permissions violation for subscription to "(.*?)"', re.IGNORECASE)


def login(settings: "NatsCollector") -> dict[str, Any]:
    """The client's options. Raises InputError for a file that holds no key, on which the client would hang."""
    if path := settings.nkey_file:
        text = read_text(path)
        seed = _seed(text, path)
        if not (jwt := _JWT.search(text)):
            return {"nkeys_seed_str": seed}
        # Written anew, since the client takes only one layout.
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


async def listen(settings: "NatsCollector", sink: Sink) -> None:
    """The client's own reconnecting is left off, since it neither backs off nor says why it fails."""
    decoder, delays = sink.reader.decoder(settings.format, settings.rules), back_off()
    servers, failed = settings.address.servers, 0
    for server in cycle(servers):
        began, connection = time.monotonic(), _Connection(settings, sink, decoder)
        why = await connection.run(server)
        failed = 0 if connection.subscribed else failed + 1
        if failed % len(servers):
            continue
        sink.report("disconnected", why)
        if time.monotonic() - began > _STEADY_SECONDS and connection.subscribed:
            delays = back_off()
        await asyncio.sleep(next(delays))


class _Connection:
    def __init__(self, settings: "NatsCollector", sink: Sink, decoder: Decoder) -> None:
        self._settings, self._sink, self._decoder = settings, sink, decoder
        self._client, self._closed = Client(), asyncio.Event()
        self._error: Exception | None = None
        self._denied = False
        self._counted = 0
        self.subscribed = False

    async def run(self, server: str) -> str:
        """Returns why it ended."""
        settings, client = self._settings, self._client
        try:
            await client.connect(
                f"nats://{server}",
                name="oddwatch",
                error_cb=self._note,
                closed_cb=self._close,
                allow_reconnect=False,
                max_reconnect_attempts=1,  # With none, it would try for ever.
                reconnect_time_wait=0,
                connect_timeout=_CONNECT_SECONDS,
                ping_interval=_PING_SECONDS,
                tls=settings.tls_context() if settings.secure else None,
                **login(settings),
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
            return _explain(self._error or error if isinstance(error, errors.NoServersError) else error)
        finally:
            with suppress(Exception):
                async with asyncio.timeout(1):
                    await client.close()
            self._drop(client.stats["in_msgs"] - self._counted, "messages were still waiting when the connection ended")
        return f"{_explain(client.last_error)}; what is published meanwhile is lost"

    async def _receive(self, message: Msg) -> None:
        self._counted += 1
        self._sink.offer(self._decoder, Message(message.data, now_ms(), message.subject))

    async def _close(self) -> None:
        self._closed.set()

    async def _note(self, error: Exception) -> None:
        if isinstance(error, errors.SlowConsumerError):
            self._drop(1, "messages come faster than they can be taken from the client")
        elif denial := _DENIED.search(str(error)):
            # The other subjects carry on.
            self._denied = True
            # The client has put the server's words in lower case.
            subject = next((one for one in self._settings.topics if one.lower() == denial[1]), denial[1])
            self._sink.report("disconnected", f"the server refused the subscription to {quote(subject)}")
        else:
            self._error = error

    def _drop(self, count: int, detail: str) -> None:
        if count > 0:
            self._counted += count
            self._sink.tally.refuse("overload", detail, count)


def _explain(error: BaseException | None) -> str:
    text = str(error or "").removeprefix("nats: ")
    if isinstance(error, errors.AuthorizationError) or "authorization violation" in text.lower():
        return "the server refused the login"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {getattr(error, 'verify_message', None) or error.reason}"
    if isinstance(error, errors.UnexpectedEOF | ConnectionResetError):
        # It does not tell a slow consumer why.
        return "the server hung up, as it does when it stops or finds this client a slow consumer"
    if isinstance(error, errors.SecureConnWantedError):
        return "the server offers no TLS"
    return text or "the server does not answer"
