"""This module defines the `avinor` collector, which polls the departures of Avinor's airports in Norway.

Flight data from Avinor, https://www.avinor.no.
"""

import asyncio
from contextlib import suppress
from functools import partial
from math import ceil
from typing import Literal
from xml.etree.ElementTree import Element

import httpx
import msgspec
from pydantic import Field, SecretStr

from oddwatch_collectors.collector import Decoder, Reader, Sink
from oddwatch_collectors.errors import quote
from oddwatch_collectors.http_client import HttpUrl, get
from oddwatch_collectors.settings import Duration
from oddwatch_collectors.times import HOUR_S, MINUTE_MS, format_time, now_ms, parse_time
from oddwatch_collectors.transports.flights.base import Airports, FlightFeed, read_xml, text_of
from oddwatch_collectors.transports.http.poller import Poll, PollingCollector, PollResult, Target

_FINAL_STATUSES = {"D": "departed", "A": "arrived", "C": "cancelled"}
_DEPARTURE_TIMES = ("D", "E")
"""With these status codes, the status's time is that of the departure, actual or estimated."""


class AvinorCollector(FlightFeed, PollingCollector):
    """`AvinorCollector` fetches each airport's whole departure board at every poll."""

    type: Literal["avinor"]
    """The type `avinor` polls the departures of Avinor's airports in Norway."""
    url: HttpUrl = SecretStr("https://asrv.avinor.no/XmlFeed/v1.0")
    """This is the service's address. Change it only for a mirror or a test."""
    airports: Airports
    """The departures of these airports, given as IATA or ICAO codes, are read."""
    interval: Duration = 180.0
    """Each board is fetched once in this time. Avinor says that more often than every three minutes is needless."""
    look_back: Duration = Field(12.0 * HOUR_S, le=96 * HOUR_S)
    """A flight that was due longer ago than this is no longer listed."""
    look_ahead: Duration = Field(24.0 * HOUR_S, le=144 * HOUR_S)
    """Flights and their cancellations are seen this far ahead."""

    def addresses(self) -> dict[str, str]:
        # A parameter in the wrong case is silently ignored.
        window = {"TimeFrom": ceil(self.look_back / HOUR_S), "TimeTo": ceil(self.look_ahead / HOUR_S)}
        url = httpx.URL(self.url.get_secret_value())
        return {
            code: str(url.copy_merge_params({"airport": code, "direction": "D", **window})) for code in self.airports
        }

    def decoder(self, reader: Reader) -> Decoder:
        return reader.decoder("json")

    def poll(self, target: Target) -> Poll:
        return partial(_poll, target)


async def _poll(target: Target) -> PollResult:
    reply = await get(target.client, target.url, "application/xml")
    return await asyncio.to_thread(_read_board, reply.body, target.name, target.sink)


def _read_board(body: bytes, airport: str, sink: Sink) -> PollResult:
    """Return a board's departures as flight updates in the `json` format."""
    board = read_xml(body, "airport")
    updates = []
    for flights in board.iterfind("flights"):
        seen = now_ms()
        # Updates bear the feed's own time, so a frozen board shows as a stalled feed and not as flights that never
        # leave.
        with suppress(ValueError):
            seen = min(seen, parse_time(flights.get("lastUpdate", "")))
        for flight in flights.iterfind("flight"):
            if text_of(flight, "arr_dep") == "A":
                continue
            try:
                updates.append({"seen": format_time(seen), "origin": airport} | _update(flight))
            except ValueError:
                sink.counters.refuse(
                    "bad_time", f"{airport}: a time of {quote(text_of(flight, 'flight_id'))} cannot be read"
                )
    if not updates:
        return PollResult(b"", "the reply lists no departures; is it one of Avinor's airports?")
    return PollResult(msgspec.json.encode(updates))


def _update(flight: Element) -> dict[str, object]:
    due = parse_time(text_of(flight, "schedule_time"))
    carrier = text_of(flight, "airline")
    status = {} if (element := flight.find("status")) is None else element.attrib
    update: dict[str, object] = {
        "time": format_time(due),
        # The destination is the first stop, since the far end of a round trip is the airport itself.
        "dest": text_of(flight, "via_airport").partition(",")[0].strip() or text_of(flight, "airport"),
        "carrier": carrier,
        "flight": text_of(flight, "flight_id").removeprefix(carrier),
        "status": _FINAL_STATUSES.get(status.get("code", ""), "scheduled"),
    }
    if status.get("code") in _DEPARTURE_TIMES and status.get("time"):
        update["delay"] = round((parse_time(status["time"]) - due) / MINUTE_MS)
    return update
