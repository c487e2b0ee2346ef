"""The `[server]` table."""

import re
import ssl
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, ByteSize, Field, SecretStr, model_validator

from oddwatch_collectors.http_client import is_loopback
from oddwatch_collectors.settings import ConfigPath, Duration, ReadableFile, Settings, read_secret

Scope = Literal["read", "ingest", "admin"]
SCOPES: tuple[Scope, ...] = ("read", "ingest", "admin")
MIN_TOKEN = 16


def split_address(listen: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9.-]*)):(\d{1,5})", listen, re.ASCII)
    if not match or int(match[3]) > 65_535:
        raise ValueError('expected a host and a port, such as "127.0.0.1:9750" or "[::1]:9750"')
    return match[1] or match[2] or "0.0.0.0", int(match[3])


def _is_address(listen: str) -> str:
    split_address(listen)
    return listen


def _is_site(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.fragment or parts.username:
        raise ValueError("expected an address such as https://monitor.example.org/oddwatch")
    return url.rstrip("/")


Site = Annotated[str, AfterValidator(_is_site)]


class Tokens(Settings):
    read: SecretStr | None = None
    read_file: ReadableFile | None = None
    ingest: SecretStr | None = None
    ingest_file: ReadableFile | None = None
    admin: SecretStr | None = None
    admin_file: ReadableFile | None = None

    def by_scope(self) -> dict[Scope, str]:
        given = {scope: read_secret(getattr(self, scope), getattr(self, f"{scope}_file")) for scope in SCOPES}
        return {scope: token.strip() for scope, token in given.items() if token is not None}

    @model_validator(mode="after")
    def _check_tokens(self) -> Self:
        tokens = self.by_scope()
        for scope, token in tokens.items():
            if not re.fullmatch(rf"[!-~]{{{MIN_TOKEN},}}", token):
                raise ValueError(f"the {scope} token must be {MIN_TOKEN} or more ASCII characters, with no spaces")
        if len(set(tokens.values())) < len(tokens):
            raise ValueError("each token must be different")
        return self


class Server(Settings):
    listen: Annotated[str, AfterValidator(_is_address)] = "127.0.0.1:9750"
    state_dir: ConfigPath = Field(Path("state"), validate_default=True)
    external_url: Site | None = None
    tokens: Tokens = Tokens()
    allow_unauthenticated: bool = False
    allowed_hosts: list[str] = []
    allowed_origins: list[Site] = []
    tls_cert_file: ReadableFile | None = None
    tls_key_file: ReadableFile | None = None
    retention: Duration = 30 * 86_400.0
    trend_retention: Duration = 400 * 86_400.0
    retention_size: ByteSize = Field(ByteSize(4 << 30), ge=1 << 20)
    max_body: ByteSize = Field(ByteSize(64 << 20), ge=1024)
    max_queue: ByteSize = Field(ByteSize(128 << 20), ge=1024)
    max_memory: ByteSize | None = Field(None, ge=1 << 20)
    max_clients: int = Field(200, ge=1)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "text", "journal", "json"] = "auto"

    @model_validator(mode="after")
    def _check_exposure(self) -> Self:
        if not (is_loopback(split_address(self.listen)[0]) or self.tokens.by_scope() or self.allow_unauthenticated):
            raise ValueError(
                f"listening on {self.listen} would let anyone who can reach it read and change everything; "
                "set [server.tokens], or allow_unauthenticated = true"
            )
        if self.tls_key_file and not self.tls_cert_file:
            raise ValueError("tls_key_file needs tls_cert_file")
        if self.tls_cert_file:
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(self.tls_cert_file, self.tls_key_file, "")
            except OSError as error:
                raise ValueError(f"tls_cert_file and tls_key_file are not a usable PEM pair: {error}") from None
        return self

    def address(self, port: int | None = None) -> str:
        """Where a client on this machine reaches the daemon."""
        host, configured = split_address(self.listen)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        return f"http{'s' * bool(self.tls_cert_file)}://{f'[{host}]' if ':' in host else host}:{port or configured}"
