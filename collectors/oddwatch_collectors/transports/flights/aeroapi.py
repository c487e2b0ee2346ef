"""This module defines the `aeroapi` collector, which reads any airport's departures from FlightAware's AeroAPI 4.

Each page of a reply costs money, so the collector keeps to a monthly budget and to the account's rate.
"""

import asyncio
import time
from typing import Literal, Self
from urllib.parse import urlencode

import httpx
import msgspec
from pydantic import Field, SecretStr, model_validator

from oddwatch_collectors.collector import CollectorState, Message, Sink
from oddwatch_collectors.errors import quote
from oddwatch_collectors.http_client import FetchError, HttpUrl, fetch
from oddwatch_collectors.records.airports import find_airport
from oddwatch_collectors.settings import Duration
from oddwatch_collectors.times import (
    DAY_MS,
    HOUR_S,
    MINUTE_MS,
    MINUTE_S,
    SECOND_MS,
    format_duration,
    format_time,
    now_ms,
    parse_time,
)
from oddwatch_collectors.transports.flights.base import Airports, FlightFeed
from oddwatch_collectors.transports.flights.request_budget import BudgetError, RequestBudget
from oddwatch_collectors.transports.retry import back_off

_TRIES = 3
_OVERLAP_MS = 15 * MINUTE_MS
"""A take-off may be reported this long after it happened."""
_LONGEST_GAP_MS = DAY_MS
"""After an outage, take-offs from longer ago than this are not fetched."""
_HINTS = {401: "; the token is wrong, or its tier lacks this", 429: "; is pages_per_minute above the tier's rate?"}


class AeroApiCollector(FlightFeed):
    """`AeroApiCollector` reads each airport's waiting flights and recent take-offs in every round."""

    type: Literal["aeroapi"]
    """The type `aeroapi` reads departures from FlightAware's AeroAPI, with the API key as `token` or `token_file`."""
    url: HttpUrl = SecretStr("https://aeroapi.flightaware.com/aeroapi")
    """This is the service's address. Change it only for a mirror or a test."""
    airports: Airports
    """The departures of these airports, given as IATA or ICAO codes, are read."""
    page_budget: int = Field(ge=1)
    """The collector requests at most this many pages in a calendar month of UTC. Each page costs money."""
    pages_per_minute: float = Field(10.0, ge=0.1)
    """Pages are requested at most at this rate. The Personal tier allows 10, and Standard 300."""
    interval: Duration = 600.0
    """Rounds start this far apart, or further if `page_budget` would otherwise not last the month."""
    look_back: Duration = Field(6.0 * HOUR_S, le=216 * HOUR_S)
    """A waiting flight that was due longer ago than this is no longer listed."""
    look_ahead: Duration = Field(2.0 * HOUR_S, le=47 * HOUR_S)
    """Flights and their cancellations are seen this far ahead."""

    @model_validator(mode="after")
    def _check_token(self) -> Self:
        if bool(self.token) == bool(self.token_file):
            raise ValueError("give the API key as token or as token_file")
        return self

    def token_header(self, token: str) -> dict[str, str]:
        return {"x-apikey": token.strip()}

    def subjects(self) -> set[str]:
        return set(self.airports)

    async def run(self, sink: Sink) -> None:
        async with self.http_client() as client:
            await _AeroApiReader(self, client, sink).run()


class _Progress(msgspec.Struct):
    """`_Progress` is stored as JSON, so that a restart neither pays again for a page nor hurries the next round."""

    began: int = 0
    """The last round started at this time, in milliseconds since the epoch."""
    cost: int = 0
    """The last round took this many pages."""
    read_to: dict[str, int] = {}
    """This maps each airport to the time up to which its take-offs have been read."""


class _Links(msgspec.Struct):
    next: str | None = None


class _Page(msgspec.Struct):
    links: _Links | None = None
    scheduled_departures: list[msgspec.Raw] | None = None
    departures: list[msgspec.Raw] | None = None


class _AeroApiReader:
    """`_AeroApiReader` runs the rounds, one request at a time, since all airports share the account's rate."""

    def __init__(self, settings: AeroApiCollector, client: httpx.AsyncClient, sink: Sink) -> None:
        self._settings = settings
        self._client = client
        self._sink = sink
        self._budget = RequestBudget(sink, settings.page_budget)
        self._decoder = sink.reader.decoder("json")
        self._progress = _Progress()
        self._page_gap_s = MINUTE_S / settings.pages_per_minute
        self._answered_at = -float("inf")

    async def run(self) -> None:
        await self._budget.load()
        self._progress = msgspec.json.decode(await self._sink.recall("progress") or "{}", type=_Progress)
        longest = max(HOUR_S, 2 * self._settings.interval)
        delays = back_off(2 * self._settings.interval, longest)
        await self._wait_for_next_round("starting")
        while True:
            try:
                problem = await self._read_round()
            except (BudgetError, FetchError) as error:
                await self._wait_for_next_round("disconnected", str(error), at_least_s=next(delays))
            else:
                delays = back_off(2 * self._settings.interval, longest)
                await self._wait_for_next_round("connected", problem)

    async def _wait_for_next_round(self, state: CollectorState, problem: str = "", at_least_s: float = 0.0) -> None:
        """Report the state, and sleep for the interval, or longer if the budget would not last the month."""
        budget = self._budget
        interval = self._settings.interval
        began = min(self._progress.began, now_ms())
        pace = budget.pace(self._progress.cost, began) / SECOND_MS if self._progress.cost else 0
        detail = f"{budget.left():,} of this month's {budget.pages:,} pages are left"
        if not budget.left():
            state = "disconnected"
            detail = f"page_budget is spent until {format_time(budget.renewal())}"
            pace = (budget.renewal() - began) / SECOND_MS
        elif pace > interval:
            detail += f"; to make them last, rounds are {format_duration(pace)} apart"
        self._sink.report(state, f"{problem}; {detail}" if problem else detail)
        await asyncio.sleep(max(began / SECOND_MS + max(interval, pace) - time.time(), at_least_s))

    async def _read_round(self) -> str:
        """Read every airport, and return what is wrong with some of them. Raises FetchError if none can be read."""
        airports = self._settings.airports
        failures: list[str] = []
        read_to = {code: end for code, end in self._progress.read_to.items() if code in airports}
        self._progress = _Progress(now_ms(), 0, read_to)
        # A round that ran out of pages is taken up where it stopped.
        for airport in sorted(airports, key=lambda code: read_to.get(code, 0)):
            try:
                await self._read_airport(airport)
            except FetchError as error:
                failures.append(f"{airport}: {error}{_HINTS.get(error.status or 0, '')}")
                if error.unreachable or error.status in _HINTS or len(failures) == len(airports):
                    raise FetchError(failures[-1]) from None
                self._sink.counters.error(failures[-1])
        return f"{len(failures)} of {len(airports)} airports fail, such as {failures[0]}" if failures else ""

    async def _read_airport(self, airport: str) -> None:
        """Read the waiting flights and then the take-offs, so that a flight which leaves meanwhile is not missed.

        Both lists are delivered at once, or not at all. Judged without the take-offs, the cancelled and overdue flights
        would seem to be all of the airport's.
        """
        now = now_ms()
        read_to = self._progress.read_to
        start = now - round(SECOND_MS * self._settings.look_back)
        end = now + round(SECOND_MS * self._settings.look_ahead)
        rows = await self._read_list(airport, "scheduled_departures", start=start, end=end)
        if airport in read_to:
            start = max(min(read_to[airport], now) - _OVERLAP_MS, now - _LONGEST_GAP_MS)
        rows += await self._read_list(airport, "departures", start=start)
        await self._deliver(airport, rows, seen=now)
        read_to[airport] = now
        await self._save()

    async def _read_list(self, airport: str, name: str, **window: int) -> list[msgspec.Raw]:
        """Return the rows of every page of one of an airport's lists of flights."""
        times = {key: format_time(moment // SECOND_MS * SECOND_MS) for key, moment in window.items()}
        known = find_airport(airport)
        code = known.icao if known and known.icao else airport
        path = f"/airports/{code}/flights/{name}?{urlencode({'type': 'Airline', 'max_pages': 1, **times})}"
        visited: set[str] = set()
        flights: list[msgspec.Raw] = []
        while True:
            visited.add(path)
            try:
                page = msgspec.json.decode(await self._fetch_with_retries(path), type=_Page)
            except (ValueError, RecursionError) as error:
                raise FetchError(f"the reply is not a page of flights: {quote(error)}") from None
            if (rows := getattr(page, name)) is None:
                raise FetchError(f"the reply has no list of {name}")
            flights += rows
            if not (page.links and page.links.next):
                return flights
            path = page.links.next
            # The API key goes with each request, and each request is paid for.
            if not path.startswith("/airports/") or path in visited:
                raise FetchError("the link to the next page leads elsewhere, or back")

    async def _fetch_with_retries(self, path: str) -> bytes:
        """Return a page, and retry after a transient failure so that the pages before it were not paid for in vain."""
        url = self._settings.url.get_secret_value().rstrip("/") + path
        delays = back_off(10 * self._page_gap_s, HOUR_S)
        for _ in range(_TRIES - 1):
            try:
                return await self._pay_and_fetch(url)
            except FetchError as error:
                if error.status is not None and error.status != 429 and error.status < 500:
                    raise
                await asyncio.sleep(next(delays))
        return await self._pay_and_fetch(url)

    async def _pay_and_fetch(self, url: str) -> bytes:
        await asyncio.sleep(self._answered_at + self._page_gap_s - time.monotonic())
        await self._budget.spend()
        self._progress.cost += 1
        await self._save()
        try:
            async with asyncio.timeout(3 * self._settings.timeout):
                return await fetch(self._client, "GET", url, accept="application/json")
        except TimeoutError:
            raise FetchError("timed out") from None
        finally:
            self._answered_at = time.monotonic()

    async def _save(self) -> None:
        await self._sink.remember("progress", msgspec.json.encode(self._progress).decode())

    async def _deliver(self, airport: str, rows: list[msgspec.Raw], seen: int) -> None:
        updates = []
        for row in rows:
            try:
                flight = msgspec.json.decode(row, type=_Flight)
                if not flight.position_only:
                    updates.append({"seen": format_time(seen), "origin": airport} | flight.update())
            except ValueError as error:
                self._sink.counters.refuse("malformed", f"{airport}: a flight cannot be read: {quote(error)}")
        if updates:
            await self._sink.deliver(self._decoder, [Message(msgspec.json.encode(updates), now_ms())])


class _Place(msgspec.Struct):
    code_iata: str | None = None
    code_icao: str | None = None


class _Flight(msgspec.Struct):
    """`_Flight` is a row of a reply. `out` and `in` are at the gate, `off` and `on` at the runway, and delays in
    seconds.
    """

    ident: str | None = None
    operator: str | None = None
    operator_iata: str | None = None
    flight_number: str | None = None
    registration: str | None = None
    destination: _Place | None = None
    scheduled_out: str | None = None
    scheduled_off: str | None = None
    actual_out: str | None = None
    actual_off: str | None = None
    actual_on: str | None = None
    actual_in: str | None = None
    departure_delay: float | None = None
    arrival_delay: float | None = None
    cancelled: bool | None = None
    diverted: bool | None = None
    position_only: bool | None = None

    def status(self) -> str:
        """Return the status. AeroAPI's `cancelled` means only that tracking has stopped, so a take-off overrides it."""
        if self.cancelled and not self.actual_off:
            return "cancelled"
        if not (self.actual_out or self.actual_off):
            return "scheduled"
        if self.diverted:
            return "diverted"
        return "arrived" if self.actual_on or self.actual_in else "departed"

    def update(self) -> dict[str, object]:
        """Return the row as a flight update, with delays in minutes. Raises ValueError if it has no valid departure
        time.
        """
        if not (due := self.scheduled_out or self.scheduled_off):
            raise ValueError(f"{self.ident} has no scheduled departure")
        status = self.status()
        seconds = {
            "delay": None if status == "cancelled" else self.departure_delay,
            "arrival_delay": self.arrival_delay if status == "arrived" else None,
        }
        update = {
            "time": format_time(parse_time(due)),
            "dest": self.destination and (self.destination.code_iata or self.destination.code_icao),
            "carrier": self.operator_iata or self.operator,
            "flight": self.flight_number or self.ident,
            "tail": self.registration,
            "status": status,
        } | {name: round(value / MINUTE_S) for name, value in seconds.items() if value is not None}
        return {name: value for name, value in update.items() if value is not None}
