"""Departures from any airport, by FlightAware's AeroAPI 4. Each page of a reply costs money."""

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
from oddwatch_collectors.times import format_duration, format_time, now_ms, parse_time
from oddwatch_collectors.transports.flights.base import Airports, FlightFeed
from oddwatch_collectors.transports.flights.request_budget import BudgetError, RequestBudget
from oddwatch_collectors.transports.mqtt.broker import back_off

_HOUR = 3600
_TRIES = 3
_OVERLAP = 15 * 60_000
"""A take-off may be reported this long after it happened."""
_LONGEST_GAP = 24 * _HOUR * 1000
"""Take-offs from before this are not made up after an outage."""
_HINTS = {401: "; the token is wrong, or its tier lacks this", 429: "; is pages_per_minute above the tier's rate?"}


class AeroApiCollector(FlightFeed):
    type: Literal["aeroapi"]
    url: HttpUrl = SecretStr("https://aeroapi.flightaware.com/aeroapi")
    airports: Airports
    page_budget: int = Field(ge=1)
    pages_per_minute: float = Field(10.0, ge=0.1)
    interval: Duration = 600.0
    look_back: Duration = Field(6.0 * _HOUR, le=216 * _HOUR)
    look_ahead: Duration = Field(2.0 * _HOUR, le=47 * _HOUR)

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
            await _Session(self, client, sink).run()


class _Progress(msgspec.Struct):
    """Kept across restarts, so that one neither pays again for what has been read nor hurries the next round."""

    began: int = 0
    cost: int = 0
    """The start of the last round, and the pages that it took."""
    read_to: dict[str, int] = {}
    """By airport, the time up to which its take-offs have been read."""


class _Links(msgspec.Struct):
    next: str | None = None


class _Page(msgspec.Struct):
    links: _Links | None = None
    scheduled_departures: list[msgspec.Raw] | None = None
    departures: list[msgspec.Raw] | None = None


class _Session:
    """One request at a time, since all airports share the account's rate."""

    def __init__(self, settings: AeroApiCollector, client: httpx.AsyncClient, sink: Sink) -> None:
        self._settings, self._client, self._sink = settings, client, sink
        self._budget, self._decoder = RequestBudget(sink, settings.page_budget), sink.reader.decoder("json")
        self._progress = _Progress()
        self._gap, self._answered = 60 / settings.pages_per_minute, -float("inf")

    async def run(self) -> None:
        await self._budget.load()
        self._progress = msgspec.json.decode(await self._sink.recall("progress") or "{}", type=_Progress)
        longest = max(_HOUR, 2 * self._settings.interval)
        delays = back_off(2 * self._settings.interval, longest)
        await self._rest("starting")
        while True:
            try:
                trouble = await self._round()
            except (BudgetError, FetchError) as error:
                await self._rest("disconnected", str(error), at_least=next(delays))
            else:
                delays = back_off(2 * self._settings.interval, longest)
                await self._rest("connected", trouble)

    async def _rest(self, state: CollectorState, trouble: str = "", at_least: float = 0.0) -> None:
        """Until the next round: for the interval, or longer if the budget would otherwise not last the month."""
        budget, interval = self._budget, self._settings.interval
        began = min(self._progress.began, now_ms())
        pace = budget.pace(self._progress.cost, began) / 1000 if self._progress.cost else 0
        detail = f"{budget.left():,} of this month's {budget.pages:,} pages are left"
        if not budget.left():
            state, detail = "disconnected", f"page_budget is spent until {format_time(budget.renewal())}"
            pace = (budget.renewal() - began) / 1000
        elif pace > interval:
            detail += f"; to make them last, rounds are {format_duration(pace)} apart"
        self._sink.report(state, f"{trouble}; {detail}" if trouble else detail)
        await asyncio.sleep(max(began / 1000 + max(interval, pace) - time.time(), at_least))

    async def _round(self) -> str:
        """Returns what is wrong with some airports, and raises FetchError if none can be read."""
        airports, failures = self._settings.airports, list[str]()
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
                self._sink.tally.error(failures[-1])
        return f"{len(failures)} of {len(airports)} airports fail, such as {failures[0]}" if failures else ""

    async def _read_airport(self, airport: str) -> None:
        """The waiting flights come first: one that takes off meanwhile is then in both lists, and not in neither."""
        now, read_to = now_ms(), self._progress.read_to
        start, end = now - round(1000 * self._settings.look_back), now + round(1000 * self._settings.look_ahead)
        await self._read_list(airport, "scheduled_departures", start=start, end=end)
        if airport in read_to:
            start = max(min(read_to[airport], now) - _OVERLAP, now - _LONGEST_GAP)
        await self._read_list(airport, "departures", start=start)
        read_to[airport] = now
        await self._save()

    async def _read_list(self, airport: str, name: str, **window: int) -> None:
        times = {key: format_time(moment // 1000 * 1000) for key, moment in window.items()}
        known = find_airport(airport)
        stem = f"/airports/{(known and known.icao) or airport}/flights/{name}"
        path, visited = f"{stem}?{urlencode({'type': 'Airline', 'max_pages': 1, **times})}", set[str]()
        while True:
            visited.add(path)
            try:
                page = msgspec.json.decode(await self._ask(path), type=_Page)
            except (ValueError, RecursionError) as error:
                raise FetchError(f"the reply is not a page of flights: {quote(error)}") from None
            if (rows := getattr(page, name)) is None:
                raise FetchError(f"the reply has no list of {name}")
            await self._deliver(airport, rows)
            if not (path := (page.links and page.links.next) or ""):
                return
            # The key goes with each request, and each is paid for.
            if not path.startswith("/airports/") or path in visited:
                raise FetchError("the link to the next page leads elsewhere, or back")

    async def _ask(self, path: str) -> bytes:
        """A page that fails for a passing reason is asked for again, so that those before it were not in vain."""
        url, delays = self._settings.url.get_secret_value().rstrip("/") + path, back_off(10 * self._gap, _HOUR)
        for _ in range(_TRIES - 1):
            try:
                return await self._pay_and_fetch(url)
            except FetchError as error:
                if error.status is not None and error.status != 429 and error.status < 500:
                    raise
                await asyncio.sleep(next(delays))
        return await self._pay_and_fetch(url)

    async def _pay_and_fetch(self, url: str) -> bytes:
        await asyncio.sleep(self._answered + self._gap - time.monotonic())
        await self._budget.spend()
        self._progress.cost += 1
        await self._save()
        try:
            async with asyncio.timeout(3 * self._settings.timeout):
                return await fetch(self._client, "GET", url, accept="application/json")
        except TimeoutError:
            raise FetchError("timed out") from None
        finally:
            self._answered = time.monotonic()

    async def _save(self) -> None:
        await self._sink.remember("progress", msgspec.json.encode(self._progress).decode())

    async def _deliver(self, airport: str, rows: list[msgspec.Raw]) -> None:
        now, updates = now_ms(), []
        for row in rows:
            try:
                flight = msgspec.json.decode(row, type=_Flight)
                if not flight.position_only:
                    updates.append({"seen": format_time(now), "origin": airport} | flight.update())
            except ValueError as error:
                self._sink.tally.refuse("malformed", f"{airport}: a flight cannot be read: {quote(error)}")
        if updates:
            await self._sink.deliver(self._decoder, [Message(msgspec.json.encode(updates), now)])


class _Place(msgspec.Struct):
    code_iata: str | None = None
    code_icao: str | None = None


class _Flight(msgspec.Struct):
    """`out` and `in` are at the gate, and `off` and `on` at the runway. Delays are seconds."""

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
        """`cancelled` says only that tracking has stopped, so it does not count for a flight that took off."""
        if self.cancelled and not self.actual_off:
            return "cancelled"
        if not (self.actual_out or self.actual_off):
            return "scheduled"
        return "diverted" if self.diverted else "arrived" if self.actual_on or self.actual_in else "departed"

    def update(self) -> dict[str, object]:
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
        } | {name: round(value / 60) for name, value in seconds.items() if value is not None}
        return {name: value for name, value in update.items() if value is not None}
