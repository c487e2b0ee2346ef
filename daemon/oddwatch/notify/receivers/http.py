"""POST JSON to a receiver."""

from urllib.parse import urlsplit

import httpx

from oddwatch.notify.receiver import DeliveryError
from oddwatch.notify.receivers.http_errors import REASON_BYTES, refusal
from oddwatch_collectors.http_client import FetchError, WebLogin, fetch, is_loopback
from oddwatch_collectors.settings import digest_files

_IDLE_SECONDS = 90
"""A connection outlasts Alertmanager's usual `resend` of a minute."""


class Endpoint:
    """One URL and its HTTP client, which is kept until a file with a secret or a certificate changes."""

    def __init__(self, login: WebLogin, url: str) -> None:
        self._login, self._url = login, url
        self._client: httpx.AsyncClient | None = None
        self._digests: list[bytes | None] = []

    async def post(self, body: bytes) -> None:
        """Raises DeliveryError."""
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
        if self._client is None or digests != self._digests:
            await self.close()
            proxies = not is_loopback(urlsplit(self._url).hostname or "")
            try:
                self._client = self._login.http_client(proxies=proxies, idle_seconds=_IDLE_SECONDS)
            except (OSError, ValueError) as error:
                raise DeliveryError(f"a secret or certificate cannot be used ({type(error).__name__})") from None
            self._client.event_hooks["response"].append(self._raise_refusal)
            self._digests = digests
        return self._client

    async def _raise_refusal(self, reply: httpx.Response) -> None:
        if reply.is_success:
            return
        start = b""
        async for chunk in reply.aiter_bytes():
            if len(start := start + chunk) >= REASON_BYTES:
                break
        authorization = reply.request.headers.get("authorization", "").partition(" ")[2]
        raise refusal(reply.status_code, reply.headers, start, (self._url, self._login.secret() or "", authorization))
