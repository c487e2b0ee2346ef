"""What every request passes first: the path prefix, Host and Origin, tokens, and limits on its body."""

import base64
import hashlib
import hmac
import ipaddress
import socket
from typing import Protocol
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket

from oddwatch.api.ingest.otlp_replies import OTLP_PATH, failure
from oddwatch.config import server
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.errors import quote

COOKIE = "oddwatch"
INGEST_ENDINGS = ("/ingest", "/write", "/notes", OTLP_PATH)
_INFLUX = ("/write", "/api/v2/write", "/query")
_PROBES = ("/-/ready", "/-/healthy", "/ping")
_OPEN = {"/", "/docs", "/api/v1/session", *_PROBES}
"""Besides /assets/: the pages' own code, the login and the probes. None of them tells anything of the data."""
_SMALL_BODY = 256 << 10
_HEADERS = {
    "content-security-policy": "default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; "
    "form-action 'self'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
}

RETRY = {"retry-after": "1"}

Refusal = tuple[int, str, str]
"""A status, a reason for the metrics, and a sentence."""


class Guarded(Protocol):
    """The daemon, or what stands in for it while it starts."""

    tokens: dict[server.Scope, str]

    @property
    def server(self) -> server.Server: ...

    @property
    def unready(self) -> str | None: ...


def session_value(token: str) -> str:
    """What the cookie holds. Cookies reach every port of a host, so it is not the token itself."""
    return hmac.new(token.encode(), b"dashboard session", hashlib.sha256).hexdigest()


def scope_of(daemon: Guarded, secret: str, *, session: bool = False) -> server.Scope | None:
    for scope, token in daemon.tokens.items():
        if hmac.compare_digest((session_value(token) if session else token).encode(), secret.encode(errors="replace")):
            return scope
    return None


def _presented(connection: HTTPConnection) -> str:
    """A Bearer token, InfluxDB 2's `Token`, or the password of Basic or of `?u=&p=`, as InfluxDB 1's clients send."""
    # Addresses end up in proxies' logs, so this way is open only to the clients that may know no other.
    if connection.scope["path"] in _INFLUX and (password := connection.query_params.get("p")):
        return password
    scheme, _, secret = connection.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return secret.strip()
    try:
        return base64.b64decode(secret).decode().partition(":")[2]
    except ValueError:
        return ""


def granted(daemon: Guarded, connection: HTTPConnection) -> server.Scope | None:
    if not daemon.tokens:
        return "admin"
    return scope_of(daemon, _presented(connection)) or scope_of(
        daemon, connection.cookies.get(COOKIE, ""), session=True
    )


def needed(method: str, path: str) -> server.Scope | None:
    if path in _OPEN or path.startswith("/assets/"):
        return None
    if path == "/query":
        return "ingest"
    if method in ("GET", "HEAD") or (method == "POST" and path.endswith("/preview")):
        return "read"
    return "ingest" if method == "POST" and path.endswith(INGEST_ENDINGS) else "admin"


class Guard:
    def __init__(self, app: ASGIApp, daemon: Guarded, tally: Counters) -> None:
        self._app, self._daemon, self._tally = app, daemon, tally
        self._machine = socket.gethostname().lower()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        prefix = urlsplit(self._daemon.server.external_url or "").path
        if prefix and scope["path"].startswith(f"{prefix}/"):
            # A proxy may or may not strip the prefix.
            scope = {**scope, "path": scope["path"].removeprefix(prefix)}

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
                headers.setdefault("cache-control", "no-cache" if "last-modified" in headers else "no-store")
            await send(message)

        connection = HTTPConnection(scope)
        self._tally.count(received=1)
        refusal = self._foreign(connection) or self._unauthorised(connection) or self._untimely(connection)
        if refusal is None:
            self._tally.count(sent=1)
            return await self._app(scope, receive, send_with_headers)
        status, reason, detail = refusal
        self._tally.drop(reason, detail if status != 503 else "")
        if scope["type"] == "websocket":
            return await WebSocket(scope, receive, send).close(1008)
        headers = {401: {"www-authenticate": "Bearer"}, 503: RETRY}.get(status)
        if scope["path"].endswith(OTLP_PATH):
            # Told to come back each second, an exporter would use up its few tries before the daemon has started.
            headers = headers if status != 503 else None
            return await failure(connection, status, detail, headers)(scope, receive, send_with_headers)
        return await JSONResponse({"detail": detail}, status, headers)(scope, receive, send_with_headers)

    def _foreign(self, connection: HTTPConnection) -> Refusal | None:
        """Another site's page must get nothing, also when it has pointed its own name at this address."""
        settings = self._daemon.server
        sites = [urlsplit(site) for site in filter(None, [settings.external_url, *settings.allowed_origins])]
        host, origin = connection.headers.get("host", "").lower(), connection.headers.get("origin")
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        names = {"", "localhost", self._machine, server.split_address(settings.listen)[0].lower()}
        names |= {allowed.lower() for allowed in settings.allowed_hosts} | {site.hostname or "" for site in sites}
        known = name in names or "*" in names or _is_address(name) or connection.scope["path"] in _PROBES
        if not known and not scope_of(self._daemon, _presented(connection)):
            return (403, "host", f"the host name {quote(name)} is not in server.allowed_hosts or server.external_url")
        origins = {f"http://{host}", f"https://{host}", *(f"{site.scheme}://{site.netloc}".lower() for site in sites)}
        if origin is not None and origin.lower() not in origins:
            return (
                403,
                "origin",
                f"the origin {quote(origin)} is not in server.allowed_origins or server.external_url",
            )
        return None

    def _unauthorised(self, connection: HTTPConnection) -> Refusal | None:
        need = needed(connection.scope.get("method", "GET"), connection.scope["path"])
        have = granted(self._daemon, connection)
        if need is None or have in (need, "admin"):
            return None
        return 403 if have else 401, "token", f"this needs the {need} token"

    def _untimely(self, connection: HTTPConnection) -> Refusal | None:
        method, path = connection.scope.get("method", "GET"), connection.scope["path"]
        need = needed(method, path)
        if need and (why := self._daemon.unready):
            return 503, "not_ready", why
        if (need != "ingest" or path == "/query") and method in ("POST", "PUT", "DELETE"):
            length = connection.headers.get("content-length", "0")
            if "transfer-encoding" in connection.headers or not length.isdecimal() or int(length) > _SMALL_BODY:
                return (413, "too_large", f"this route takes a body of stated length, up to {_SMALL_BODY:,} bytes")
        return None


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
