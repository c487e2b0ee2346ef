"""What the collectors of public flight feeds share: the airports of a config, a way out, and XML from outside."""

import ssl
from typing import Annotated
from xml.etree.ElementTree import Element, ParseError

import httpx
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring
from pydantic import AfterValidator, Field, StringConstraints

from oddwatch_collectors.collector import Collector, Reader
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.http_client import IDLE_SECONDS, FetchError, HttpUrl, WebLogin, is_loopback, site
from oddwatch_collectors.records.airports import airport_code

MAX_XML = 8 << 20
"""Ten days of a hub's flights take a tenth of this. A tree needs many times the room of its text."""

_Code = Annotated[str, StringConstraints(strip_whitespace=True, to_upper=True, pattern=r"^[A-Za-z0-9]{3,4}$")]
Airports = Annotated[
    list[_Code],
    Field(min_length=1, max_length=500),
    AfterValidator(lambda codes: list(dict.fromkeys(map(airport_code, codes)))),
]
"""Written as IATA or ICAO codes, and held by IATA code where there is one."""


class FlightFeed(WebLogin, Collector):
    url: HttpUrl

    def describe(self) -> str:
        return site(self.url.get_secret_value())

    def prepare(self, reader: Reader) -> None:
        if reader.takes != "flights":
            raise InputError(f'the {self.type} collector needs a stream of flights: give its stream preset = "flights"')

    def http_client(
        self, tls: ssl.SSLContext | None = None, *, proxies: bool = True, idle_seconds: float = IDLE_SECONDS
    ) -> httpx.AsyncClient:
        """Many sites reach the internet only through a proxy."""
        proxies = proxies and not is_loopback(httpx.URL(self.describe()).host)
        return super().http_client(tls, proxies=proxies, idle_seconds=idle_seconds)


def read_xml(body: bytes, root: str) -> Element:
    """Raises FetchError for anything else, such as the page of an error that came with status 200."""
    if len(body) > MAX_XML:
        raise FetchError(f"the reply is over {MAX_XML:,} bytes")
    try:
        tree: Element = fromstring(body)
    except DefusedXmlException:
        raise FetchError("the reply's XML declares entities, which are refused") from None
    except (ParseError, LookupError, ValueError) as error:
        raise FetchError(f"the reply is not XML: {quote(error)}") from None
    if tree.tag != root:
        raise FetchError(f"the reply holds {quote(tree.tag)}, not {root}")
    return tree


def text_of(element: Element, path: str) -> str:
    return " ".join((element.findtext(path) or "").split())
