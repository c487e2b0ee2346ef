"""This module defines the settings that the Kafka and NATS collectors share: servers, topics and a format."""

from typing import ClassVar, NamedTuple
from urllib.parse import unquote, urlsplit

from pydantic import Field, SecretStr, field_validator

from oddwatch_collectors.collector import Collector, Reader
from oddwatch_collectors.extras import require
from oddwatch_collectors.formats import FormatName
from oddwatch_collectors.login import Login
from oddwatch_collectors.relabel import Rules


class BusAddress(NamedTuple):
    """`BusAddress` holds the parts of a Kafka or NATS URL."""

    scheme: str
    servers: list[str]
    """Each server is written as `host:port`."""
    username: str
    password: str


class BusCollector(Login, Collector):
    """`BusCollector` is the base of the collectors that read topics from a list of servers through an extra."""

    schemes: ClassVar[tuple[str, str]]
    """These are the URL's schemes without TLS and with TLS."""
    port: ClassVar[int]
    """This port applies to a server for which the URL gives none."""

    url: SecretStr
    """This lists the servers with commas, as in `kafka://a:9092,b:9092` or `nats://a:4222`, and may hold a login. The
    scheme `kafkas` or `tls` turns TLS on.
    """
    topics: list[str] = Field(min_length=1)
    """For Kafka these are names or shell patterns of topics. For NATS they are subjects, with `*` and `>` as wildcards.
    """
    format: FormatName = "json"
    """The messages are in this format."""
    rules: Rules | None = None
    """These naming rules replace the stream's for this collector."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        try:
            cls._parse(url.get_secret_value())
        except ValueError:
            plain, secure = (f"{scheme}://host:{cls.port}" for scheme in cls.schemes)
            raise ValueError(
                f"expected a URL such as {plain}, or {secure} for TLS; commas part several hosts"
            ) from None
        return url

    @classmethod
    def _parse(cls, url: str) -> BusAddress:
        scheme, _, rest = url.partition("://")
        login, _, hosts = rest.removesuffix("/").rpartition("@")
        servers = []
        for host in hosts.split(","):
            parts = urlsplit("//" + host.strip().removeprefix(f"{scheme}://"))
            name = parts.hostname or ""
            if scheme not in cls.schemes or not name.encode("idna") or parts.port == 0 or any(parts[2:]):
                raise ValueError
            bracketed = f"[{name}]" if ":" in name else name
            servers.append(f"{bracketed}:{parts.port or cls.port}")
        username, _, password = login.partition(":")
        return BusAddress(scheme, servers, unquote(username), unquote(password))

    @property
    def address(self) -> BusAddress:
        """Return the URL's parts. The keys for the username and password override a login in the URL."""
        address = self._parse(self.url.get_secret_value())
        return address._replace(username=self.username or address.username, password=self.secret() or address.password)

    @property
    def secure(self) -> bool:
        """Return whether to use TLS, which the scheme or a certificate file turns on."""
        return self.address.scheme == self.schemes[1] or bool(self.ca_file or self.cert_file)

    def describe(self) -> str:
        address = self._parse(self.url.get_secret_value())
        return f"{address.scheme}://{','.join(address.servers)}"

    def subjects(self) -> set[str]:
        return set(self.topics)

    def prepare(self, reader: Reader) -> None:
        require(self.type)
        reader.decoder(self.format, self.rules)
