"""This module holds what the collectors of public flight feeds share: airport codes, proxies and safe XML parsing."""

import ssl
from typing import Annotated
from xml.etree.ElementTree import Element, ParseError

import httpx
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring
from pydantic import AfterValidator, Field, StringConstraints

from oddwatch_collectors.collector import Collector, Reader
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.http_client import IDLE_S, FetchError, HttpUrl, WebLogin, is_loopback, site
from oddwatch_collectors.records.airports import airport_code

_MAX_XML_BYTES = 8 << 20
"""A larger reply is refused, since a parsed tree needs many times the memory of its text. Ten days of a hub's flights
take a tenth of this size.
"""

_Code = Annotated[str, StringConstraints(strip_whitespace=True, to_upper=True, pattern=r"^[A-Za-z0-9]{3,4}$")]
Airports = Annotated[
    list[_Code],
    Field(min_length=1, max_length=500),
    AfterValidator(lambda codes: list(dict.fromkeys(map(airport_code, codes)))),
]
"""Airports are written as IATA or ICAO codes, and held by IATA code where they have one."""


class FlightFeed(WebLogin, Collector):
    """`FlightFeed` is the base of the collectors that read a public service into a stream of flights."""

    url: HttpUrl
    """This is the service's address."""

    def describe(self) -> str:
        return site(self.url.get_secret_value())

    def prepare(self, reader: Reader) -> None:
        if reader.input_kind != "flights":
            raise InputError(f'the {self.type} collector needs a stream of flights: give its stream preset = "flights"')

    def http_client(
        self, tls: ssl.SSLContext | None = None, *, proxies: bool = True, idle_seconds: float = IDLE_S
    ) -> httpx.AsyncClient:
        """Return a client that uses the environment's proxy, unless the service is at a loopback address.

        Many sites can reach the internet only through a proxy.
        """
        proxies = proxies and not is_loopback(httpx.URL(self.describe()).host)
        return super().http_client(tls, proxies=proxies, idle_seconds=idle_seconds)


def read_xml(body: bytes, root: str) -> Element:
    """Return the reply's root element, which must have the tag `root`.

    Anything else raises FetchError, such as an error page that came with status 200.
    """
    if len(body) > _MAX_XML_BYTES:
        raise FetchError(f"the reply is over {_MAX_XML_BYTES:,} bytes")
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
    """Return the text at a path below the element with its white space collapsed, or an empty string."""
    return " ".join((element.findtext(path) or "").split())
