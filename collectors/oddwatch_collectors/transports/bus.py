"""What the collectors for Kafka and NATS share: a list of servers, topics, and a format."""

from typing import ClassVar, NamedTuple
from urllib.parse import unquote, urlsplit

from pydantic import Field, SecretStr, field_validator

from oddwatch_collectors.collector import Collector, Reader
from oddwatch_collectors.extras import require
from oddwatch_collectors.formats import FormatName
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.settings import Login


class Address(NamedTuple):
    scheme: str
    servers: list[str]
    """Each is a host and a port."""
    username: str
    password: str


class Bus(Login, Collector):
    schemes: ClassVar[tuple[str, str]]
    """Without TLS, and with it."""
    port: ClassVar[int]

    url: SecretStr
    """Secret because it may hold a password."""
    topics: list[str] = Field(min_length=1)
    format: FormatName = "json"
    rules: Rules | None = None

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
    def _parse(cls, url: str) -> Address:
        scheme, _, rest = url.partition("://")
        login, _, hosts = rest.removesuffix("/").rpartition("@")
        servers = []
        for host in hosts.split(","):
            parts = urlsplit("//" + host.strip().removeprefix(f"{scheme}://"))
            name = parts.hostname or ""
            if scheme not in cls.schemes or not name.encode("idna") or parts.port == 0 or any(parts[2:]):
                raise ValueError
            servers.append(f"{f'[{name}]' if ':' in name else name}:{parts.port or cls.port}")
        username, _, password = login.partition(":")
        return Address(scheme, servers, unquote(username), unquote(password))

    @property
    def address(self) -> Address:
        """With the login that counts, wherever it is given."""
        address = self._parse(self.url.get_secret_value())
        return address._replace(username=self.username or address.username, password=self.secret() or address.password)

    @property
    def secure(self) -> bool:
        return self.address.scheme == self.schemes[1] or bool(self.ca_file or self.cert_file)

    def describe(self) -> str:
        address = self._parse(self.url.get_secret_value())
        return f"{address.scheme}://{','.join(address.servers)}"

    def subjects(self) -> set[str]:
        return set(self.topics)

    def prepare(self, reader: Reader) -> None:
        require(self.type)
        reader.decoder(self.format, self.rules)
