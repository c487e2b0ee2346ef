"""HTTP as a client: addresses, credentials, and errors that give away neither."""

import ipaddress
import ssl
from contextlib import suppress
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

import httpx
from pydantic import AfterValidator, SecretStr

from oddwatch_collectors.settings import Duration, Login, ReadableFile, read_secret

MAX_REPLY = 64 << 20
IDLE_SECONDS = 5.0
"""A connection that has been idle for longer is not used again. This and the limits on connections are httpx's."""
_MAX_REDIRECTS = 5


class FetchError(Exception):
    """Its message holds no secret."""

    def __init__(self, message: str, status: int | None = None, *, unreachable: bool = False) -> None:
        super().__init__(message)
        self.status, self.unreachable = status, unreachable


class _RedirectError(FetchError):
    def __init__(self, reply: httpx.Response) -> None:
        super().__init__(f"HTTP status {reply.status_code}", reply.status_code)
        self.location = reply.headers["location"]


class HttpReply(NamedTuple):
    body: bytes
    content_type: str


def check_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and httpx.URL(url).host and parts.port != 0
    except (ValueError, httpx.InvalidURL):
        usable = False
    if not usable:
        raise ValueError("expected a URL that starts with http:// or https://")
    return url


def site(url: str) -> str:
    """The scheme, host and port, which are safe to show."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


HttpUrl = Annotated[SecretStr, AfterValidator(lambda url: SecretStr(check_url(url.get_secret_value())))]
"""Secret, since many services put a key in the address."""


class WebLogin(Login):
    token: SecretStr | None = None
    token_file: ReadableFile | None = None
    timeout: Duration = 10.0

    def token_header(self, token: str) -> dict[str, str]:
        return {"Authorization": f"Bearer {token}"}

    def http_client(
        self, tls: ssl.SSLContext | None = None, *, proxies: bool = False, idle_seconds: float = IDLE_SECONDS
    ) -> httpx.AsyncClient:
        """It follows no redirect, so credentials go nowhere else. `proxies` heeds HTTPS_PROXY and the like."""
        token = read_secret(self.token, self.token_file)
        return httpx.AsyncClient(
            timeout=self.timeout,
            verify=tls or self.tls_context(),
            auth=(self.username, self.secret() or "") if self.username else None,
            headers=self.token_header(token) if token else None,
            trust_env=proxies,
            limits=httpx.Limits(max_connections=100, max_keepalive_connections=20, keepalive_expiry=idle_seconds),
        )


async def fetch(
    client: httpx.AsyncClient, method: str, url: str, content: bytes | None = None, **headers: str
) -> bytes:
    """The body of a successful reply. Raises FetchError."""
    return (await _request(client, method, url, content, headers)).body


async def get(client: httpx.AsyncClient, url: str, accept: str) -> HttpReply:
    """Follows redirects within one service. Raises FetchError."""
    for _ in range(_MAX_REDIRECTS + 1):
        try:
            return await _request(client, "GET", url, None, {"accept": accept})
        except _RedirectError as redirect:
            url = _redirected(httpx.URL(url), redirect)
    raise FetchError("too many redirects")


def _redirected(old: httpx.URL, redirect: _RedirectError) -> str:
    """Another port may be another service. It gets the credentials only as the same host's HTTPS."""
    with suppress(httpx.InvalidURL, ValueError):
        new = old.join(redirect.location)
        secured = (old.scheme, new.scheme) == ("http", "https")
        if new.host == old.host and (secured or (new.scheme, new.port) == (old.scheme, old.port)):
            return str(new.copy_with(userinfo=old.userinfo))
    raise FetchError(f"{redirect}, a redirect to another host or port, which is not followed", redirect.status)


async def _request(
    client: httpx.AsyncClient, method: str, url: str, content: bytes | None, headers: dict[str, str]
) -> HttpReply:
    body = bytearray()
    try:
        async with client.stream(
            method, url, content=content, headers={k.replace("_", "-"): v for k, v in headers.items()}
        ) as reply:
            if reply.has_redirect_location:
                raise _RedirectError(reply)
            if not reply.is_success:
                raise FetchError(f"HTTP status {reply.status_code}", reply.status_code)
            async for chunk in reply.aiter_bytes():
                body += chunk
                if len(body) > MAX_REPLY:
                    raise FetchError(f"the reply is over {MAX_REPLY:,} bytes")
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
        # Only a failure to connect is sure to quote neither the address nor a header.
        raise FetchError(
            type(error).__name__ + (f": {error}" if isinstance(error, httpx.ConnectError) else ""),
            unreachable=isinstance(error, httpx.ConnectError | httpx.ConnectTimeout),
        ) from None
    return HttpReply(bytes(body), reply.headers.get("content-type", ""))
