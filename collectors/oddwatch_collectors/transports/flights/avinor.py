"""Departures from Avinor's airports in Norway. Flight data from Avinor, https://www.avinor.no."""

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
from oddwatch_collectors.times import format_time, now_ms, parse_time
from oddwatch_collectors.transports.flights.base import Airports, FlightFeed, read_xml, text_of
from oddwatch_collectors.transports.http.poller import Poll, Polled, PollingCollector, Target

_HOUR = 3600
_ENDINGS = {"D": "departed", "A": "arrived", "C": "cancelled"}
_DEPARTURE_TIMES = ("D", "E")
"""The codes whose time is that of the departure, actual or estimated."""


class AvinorCollector(FlightFeed, PollingCollector):
    type: Literal["avinor"]
    url: HttpUrl = SecretStr("https://asrv.avinor.no/XmlFeed/v1.0")
    airports: Airports
    interval: Duration = 180.0
    look_back: Duration = Field(12.0 * _HOUR, le=96 * _HOUR)
    look_ahead: Duration = Field(24.0 * _HOUR, le=144 * _HOUR)

    def addresses(self) -> dict[str, str]:
        # A parameter in the wrong case is silently ignored.
        window = {"TimeFrom": ceil(self.look_back / _HOUR), "TimeTo": ceil(self.look_ahead / _HOUR)}
        url = httpx.URL(self.url.get_secret_value())
        return {
            code: str(url.copy_merge_params({"airport": code, "direction": "D", **window})) for code in self.airports
        }

    def decoder(self, reader: Reader) -> Decoder:
        return reader.decoder("json")

    def poll(self, target: Target) -> Poll:
        return partial(_poll, target)


async def _poll(target: Target) -> Polled:
    reply = await get(target.client, target.url, "application/xml")
    return await asyncio.to_thread(_read_board, reply.body, target.name, target.sink)


def _read_board(body: bytes, airport: str, sink: Sink) -> Polled:
    board, updates = read_xml(body, "airport"), []
    for flights in board.iterfind("flights"):
        seen = now_ms()
        # By the feed's own time, a board that has frozen is a stalled feed, and not an airport where nothing leaves.
        with suppress(ValueError):
            seen = min(seen, parse_time(flights.get("lastUpdate", "")))
        for flight in flights.iterfind("flight"):
            if text_of(flight, "arr_dep") == "A":
                continue
            try:
                updates.append({"seen": format_time(seen), "origin": airport} | _update(flight))
            except ValueError:
                sink.tally.refuse(
                    "bad_time", f"{airport}: a time of {quote(text_of(flight, 'flight_id'))} cannot be read"
                )
    if not updates:
        return Polled(b"", "the reply lists no departures; is it one of Avinor's airports?")
    return Polled(msgspec.json.encode(updates))


def _update(flight: Element) -> dict[str, object]:
    due, carrier = parse_time(text_of(flight, "schedule_time")), text_of(flight, "airline")
    status = {} if (element := flight.find("status")) is None else element.attrib
    update: dict[str, object] = {
        "time": format_time(due),
        # The first stop, since the far end of a round trip is the airport itself.
        "dest": text_of(flight, "via_airport").partition(",")[0].strip() or text_of(flight, "airport"),
        "carrier": carrier,
        "flight": text_of(flight, "flight_id").removeprefix(carrier),
        "status": _ENDINGS.get(status.get("code", ""), "scheduled"),
    }
    if status.get("code") in _DEPARTURE_TIMES and status.get("time"):
        update["delay"] = round((parse_time(status["time"]) - due) / 60_000)
    return update
