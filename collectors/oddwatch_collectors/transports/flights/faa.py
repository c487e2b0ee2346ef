"""Ground stops, delay programmes and closures from the FAA's status of the national airspace, as notes."""

import asyncio
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from itertools import islice
from typing import Literal
from xml.etree.ElementTree import Element

import msgspec
from pydantic import SecretStr

from oddwatch_collectors.collector import Decoder, Reader
from oddwatch_collectors.http_client import FetchError, HttpUrl, get
from oddwatch_collectors.records.airports import airport_code
from oddwatch_collectors.settings import Duration
from oddwatch_collectors.times import format_time, from_datetime, now_ms
from oddwatch_collectors.transports.flights.base import Airports, FlightFeed, read_xml, text_of
from oddwatch_collectors.transports.http.poller import Poll, Polled, PollingCollector, Target

_MAX_EVENTS, _MAX_TEXT = 500, 400
_OUTAGE_SECONDS = 1800
"""How long past the next poll a note stays in force if the service cannot be reached."""

Event = tuple[str, str]
"""An airport, and what is in force there."""


class FaaCollector(FlightFeed, PollingCollector):
    type: Literal["faa"]
    url: HttpUrl = SecretStr("https://nasstatus.faa.gov/api/airport-status-information")
    airports: Airports | None = None
    interval: Duration = 180.0

    def addresses(self) -> dict[str, str]:
        return {"FAA": self.url.get_secret_value()}

    def decoder(self, reader: Reader) -> Decoder:
        return reader.decoder("notes")

    def poll(self, target: Target) -> Poll:
        return _Status(target, self.airports).poll


class _Status:
    """An event has no id, start or end. It starts when it is first listed, and ends when it no longer is."""

    def __init__(self, target: Target, airports: list[str] | None) -> None:
        self._target, self._airports = target, airports
        self._since: dict[Event, int] | None = None
        self._latest = 0

    async def poll(self) -> Polled:
        target = self._target
        if self._since is None:
            memo = await target.sink.recall("events") or "[]"
            self._since = dict(msgspec.json.decode(memo, type=list[tuple[Event, int]]))
        reply = await get(target.client, target.url, "application/xml")
        now, listed = await asyncio.to_thread(_read_status, reply.body)
        if now < self._latest <= now_ms():
            return Polled(b"", "the reply is older than the one before")
        before, self._latest = self._since, now
        since = {event: before.get(event, now) for event in listed if not self._airports or event[0] in self._airports}
        if since != before:
            await target.sink.remember("events", msgspec.json.encode(list(since.items())).decode())
        self._since, lease = since, now + round(1000 * (target.interval + _OUTAGE_SECONDS))
        notes = [
            {
                "time": format_time(start),
                "airport": event[0],
                "text": event[1],
                "until": format_time(lease if event in since else max(now, start)),
            }
            for event, start in (before | since).items()
        ]
        return Polled(msgspec.json.encode(notes))


def _read_status(body: bytes) -> tuple[int, list[Event]]:
    """With its own time, so that a reply that has frozen keeps nothing in force."""
    status, now = read_xml(body, "AIRPORT_STATUS_INFORMATION"), now_ms()
    with suppress(ValueError, OverflowError):
        now = min(now, from_datetime(parsedate_to_datetime(text_of(status, "Update_Time"))))
    events = [
        (airport_code(text_of(item, "ARPT")[:8]), f"FAA {text}"[:_MAX_TEXT])
        for item, text in islice(_described(status, now), _MAX_EVENTS + 1)
    ]
    if len(events) > _MAX_EVENTS:
        raise FetchError(f"the reply lists over {_MAX_EVENTS} events")
    return now, events


def _described(status: Element, now: int) -> Iterator[tuple[Element, str]]:
    def sentence(what: str, item: Element, *details: tuple[str, str]) -> tuple[Element, str]:
        reason = text_of(item, "Reason")
        given = ", ".join(f"{label} {value.rstrip('.')}" for label, value in details if value)
        return item, what + (reason and f" ({reason})") + (given and f": {given}")

    for stop in status.iterfind("*/Ground_Stop_List/*"):
        yield sentence("ground stop of inbound flights", stop, ("until", text_of(stop, "End_Time")))
    for programme in status.iterfind("*/Ground_Delay_List/*"):
        waits = ("on average", text_of(programme, "Avg")), ("at most", text_of(programme, "Max"))
        yield sentence("ground delay programme for inbound flights", programme, *waits)
    for delay in status.iterfind("*/Arrival_Departure_Delay_List/*"):
        for way in delay.iterfind("Arrival_Departure"):
            waits = ("at least", text_of(way, "Min")), ("at most", text_of(way, "Max"))
            yield sentence(f"{way.get('Type', 'general').lower()} delays", delay, *waits)
    for closure in status.iterfind("*/Airport_Closure_List/*"):
        if _stops_airlines(text_of(closure, "Reason"), now):
            yield sentence("airport closure", closure, ("until", text_of(closure, "Reopen")))


def _stops_airlines(reason: str, now: int) -> bool:
    """Most closures are nightly (DLY) or bar only some aircraft (TO, EXC), and would be blamed for months of delays.

    In a notice of a whole closure, its period follows CLSD at once, as yymmddhhmm-yymmddhhmm.
    """
    if "CLSD" not in reason:
        return True
    whole = re.search(r"\bAP CLSD(?: (\d{10})\b|\.?$)", reason)
    return bool(whole and (whole[1] or "") <= f"{datetime.fromtimestamp(now / 1000, UTC):%y%m%d%H%M}")
