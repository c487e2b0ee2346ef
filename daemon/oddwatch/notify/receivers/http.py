"""This module posts JSON over a kept HTTP connection, for the webhook and Alertmanager receivers."""

from urllib.parse import urlsplit

import httpx

from oddwatch.notify.receiver import DeliveryError
from oddwatch.notify.receivers.http_errors import MAX_REASON_BYTES, error_for_reply
from oddwatch_collectors.http_client import FetchError, WebLogin, fetch, is_loopback
from oddwatch_collectors.login import digest_files

_KEEP_ALIVE_S = 90
"""An idle connection is kept this long, so that it outlasts the default `resend` of Alertmanager, which is a minute."""


class Endpoint:
    """`Endpoint` is one URL with its HTTP client, which is kept until a file with a secret or a certificate changes."""

    def __init__(self, login: WebLogin, url: str) -> None:
        self._login = login
        self._url = url
        self._client: httpx.AsyncClient | None = None
        self._credential_digests: list[bytes | None] = []

    async def post(self, body: bytes) -> None:
        """Post a JSON body, and raise `DeliveryError` unless the reply has a status of success."""
        client = await self._current_client()
        try:
            await fetch(client, "POST", self._url, body, content_type="application/json")
        except FetchError as error:
            raise DeliveryError(str(error)) from None

    async def close(self) -> None:
        if client := self._client:
            self._client = None
            await client.aclose()

    async def _current_client(self) -> httpx.AsyncClient:
        digests = digest_files(self._login.credential_files())
        if self._client is None or digests != self._credential_digests:
            await self.close()
            proxies = not is_loopback(urlsplit(self._url).hostname or "")
            try:
                self._client = self._login.http_client(proxies=proxies, idle_seconds=_KEEP_ALIVE_S)
            except (OSError, ValueError) as error:
                raise DeliveryError(f"a secret or certificate cannot be used ({type(error).__name__})") from None
            self._client.event_hooks["response"].append(self._raise_unless_success)
            self._credential_digests = digests
        return self._client

    async def _raise_unless_success(self, reply: httpx.Response) -> None:
        if reply.is_success:
            return
        body = b""
        async for chunk in reply.aiter_bytes():
            body += chunk
            if len(body) >= MAX_REASON_BYTES:
                break
        authorization = reply.request.headers.get("authorization", "").partition(" ")[2]
        secrets = (self._url, self._login.secret() or "", authorization)
        raise error_for_reply(reply.status_code, reply.headers, body, secrets)
