"""Poll management controllers over Redfish."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Literal

import msgspec

from oddwatch_collectors.collector import Decoder, Reader
from oddwatch_collectors.errors import quote
from oddwatch_collectors.formats.redfish import Resource, redfish_readings
from oddwatch_collectors.http_client import FetchError, get, site
from oddwatch_collectors.times import format_duration
from oddwatch_collectors.transports.http.poller import Poll, Polled, Poller, Target

_CHASSIS = "/redfish/v1/Chassis"
_MAX_MEMBERS, _MAX_PAGES = 4096, 512
_POLLS_PER_DISCOVERY = 100
_GONE = (404, 405, 410, 501)
_DENIED = "HTTP status 401"
LOGIN_PAUSES = (30.0, 1200.0, 3600.0)
"""Seconds after each refused login in a row. Controllers lock an account after as few as three, and forget them only
after up to 15 minutes with none. The first pause is short, since one that is restarting refuses everyone."""


class RedfishCollector(Poller):
    scheme = "https"

    type: Literal["redfish"]

    def decoder(self, reader: Reader) -> Decoder:
        return reader.decoder("redfish", self.rules)

    def poll(self, target: Target) -> Poll:
        return _Controller(target, self.timeout).poll


class _Controller:
    """Two tasks, each of which asks for one resource at a time, and may outlast a poll.

    One reads the resources that are known to hold readings. The other looks for them, and tries again those that
    failed, so that a chassis which hangs holds up no other. A poll hands over what has come since the last.
    """

    def __init__(self, target: Target, timeout: float) -> None:
        self._target, self._timeout = target, timeout
        self._base = target.url.rstrip("/").removesuffix("/redfish/v1")
        self._sources: dict[str, None] = {}
        self._failing: dict[str, str] = {}
        self._lost: set[str] = set()
        """Sources that were taken away. They are asked for quietly, since a sled that is pulled comes back."""
        self._fresh: dict[str, Resource] = {}
        self._reading: asyncio.Task[None] | None = None
        self._searching: asyncio.Task[None] | None = None
        self._polls_to_discovery, self._discovered, self._handed_over = 0, False, time.monotonic()
        self._outage = ""
        """Why the whole controller cannot be read."""
        self._refused_logins, self._paused_until = 0, 0.0

    async def poll(self) -> Polled:
        if self._refused_logins and time.monotonic() >= self._paused_until:
            # One request tests the login, where the two tasks would spend two attempts.
            await self._guarded(self._log_in)
        if not self._refused_logins:
            self._polls_to_discovery -= 1
            whole = bool(self._fresh) and self._round_is_over()
            self._reading = self._started(self._reading, self._read)
            self._searching = self._started(self._searching, self._search)
            working = self._sources.keys() - self._failing.keys()
            await asyncio.wait([self._reading if working else self._searching], timeout=0.8 * self._target.interval)
            # A node's readings belong in one step, so a round is handed over in parts only when it takes long.
            if not (whole or self._round_is_over()) and time.monotonic() - self._handed_over < self._timeout:
                return Polled(b"")
        fresh, self._fresh, self._handed_over = self._fresh, {}, time.monotonic()
        trouble = self._outage or next((f"{quote(path, 99)}: {why}" for path, why in self._failing.items()), "")
        if not (trouble or self._sources) and self._searching and self._searching.done():
            trouble = "no chassis has a temperature, fan or power reading"
        return Polled(msgspec.json.encode(list(fresh.values())) if fresh else b"", trouble, down=not fresh)

    def _round_is_over(self) -> bool:
        return all(task.done() for task in (self._reading, None if self._discovered else self._searching) if task)

    def _started(self, task: asyncio.Task[None] | None, job: Callable[[], Awaitable[None]]) -> asyncio.Task[None]:
        return task if task and not task.done() else self._target.tasks.create_task(self._guarded(job))

    async def _guarded(self, job: Callable[[], Awaitable[None]]) -> None:
        try:
            await job()
        except FetchError as error:
            self._outage = str(error)

    async def _log_in(self) -> None:
        await self._request(_CHASSIS)
        self._refused_logins = 0

    async def _read(self) -> None:
        for path in list(self._sources):
            if path not in self._failing:
                await self._get(path, expected=True)

    async def _search(self) -> None:
        for path in list(self._failing):
            if await self._get(path, expected=True) and path not in self._sources:
                self._polls_to_discovery = 0
        for path in self._lost - self._failing.keys():
            if await self._get(path):
                self._polls_to_discovery = 0
        if self._polls_to_discovery <= 0 or not (self._sources or self._failing):
            await self._discover()

    async def _discover(self) -> None:
        """The old model costs two requests and the new one a request a sensor, so the old is preferred."""
        asked: set[str] = set()

        async def linked(resource: Resource, *keys: str) -> list[Resource]:
            return [await self._get(path, asked) for key in keys if (path := self._link(resource.get(key)))]

        for path in await self._members(_CHASSIS, asked):
            chassis = await self._get(path, asked, expected=True)
            own = await linked(chassis, "Thermal", "Power")
            # The other model has other names, so it is no stand-in for a resource that fails for a while.
            if not _has(own, "°C") and self._link(chassis.get("Thermal")) not in self._sources:
                own += await self._collection(chassis.get("Sensors"), asked)
                subsystem = next(iter(await linked(chassis, "ThermalSubsystem")), {})
                if not _has(own, "°C"):
                    own += await linked(subsystem, "ThermalMetrics")
                if not _has(own, "RPM", "%"):
                    own += await self._collection(subsystem.get("Fans"), asked)
            if not _has(own, "W") and self._link(chassis.get("Power")) not in self._sources:
                await linked(chassis, "EnvironmentMetrics")
        self._polls_to_discovery, self._discovered = _POLLS_PER_DISCOVERY, True
        for path in self._failing.keys() - asked:
            self._lose(path)
        if not self._failing:
            self._sources = {path: None for path in self._sources if path in asked}

    async def _collection(self, link: object, asked: set[str]) -> list[Resource]:
        return [await self._get(path, asked) for path in await self._members(self._link(link), asked)]

    async def _members(self, path: str | None, asked: set[str]) -> list[str]:
        links: dict[str, None] = {}
        pages: list[str] = []
        while path and path not in pages and len(pages) < _MAX_PAGES and len(links) < _MAX_MEMBERS:
            page = await self._get(path, asked, expected=bool(pages) or path == _CHASSIS)
            members = page.get("Members")
            links |= dict.fromkeys(filter(None, map(self._link, members if isinstance(members, list) else ())))
            pages.append(path)
            path = self._path(page.get("Members@odata.nextLink") or page.get("@odata.nextLink"))
        return list(links)[:_MAX_MEMBERS]

    async def _get(self, path: str, asked: set[str] | None = None, *, expected: bool = False) -> Resource:
        """Empty for one that fails. It is common, and no failure, that one is linked to but was never there."""
        if asked is not None:
            asked.add(path)
        try:
            resource = await self._request(path)
        except _ResourceError as error:
            if error.status not in _GONE or expected:
                if error.status in _GONE and path not in self._failing:
                    self._polls_to_discovery = 0
                self._failing[path] = str(error)
            else:
                self._lose(path)
            return {}
        self._failing.pop(path, None)
        self._lost.discard(path)
        if any(redfish_readings(resource)):
            # The path tells sensors of one name apart, and not every controller states it.
            self._sources[path], self._fresh[path] = None, resource | {"@odata.id": path}
        return resource

    def _lose(self, path: str) -> None:
        self._failing.pop(path, None)
        if path in self._sources:
            del self._sources[path]
            self._lost.add(path)

    async def _request(self, path: str) -> Resource:
        """Raises _ResourceError, or FetchError where no other resource can be had either."""
        if self._paused_until > time.monotonic():
            raise FetchError(self._outage)
        try:
            async with asyncio.timeout(self._timeout):
                reply = await get(self._target.client, self._base + path, "application/json")
            resource = msgspec.json.decode(reply.body)
        except FetchError as error:
            if error.unreachable:
                raise
            # A resource that is denied again, though the login has worked since, is only closed to this account.
            if error.status != 401 or (self._failing.get(path) == _DENIED and path != _CHASSIS):
                raise _ResourceError(str(error), error.status) from None
            wait = LOGIN_PAUSES[min(self._refused_logins, len(LOGIN_PAUSES) - 1)]
            self._refused_logins, self._paused_until = self._refused_logins + 1, time.monotonic() + wait
            self._failing[path] = _DENIED
            self._outage = f"{_DENIED}; to keep the account from being locked, it is left for {format_duration(wait)}"
            raise FetchError(self._outage) from None
        except TimeoutError:
            raise _ResourceError("timed out") from None
        except (ValueError, RecursionError):
            raise _ResourceError("the reply is not JSON") from None
        self._outage = self._outage if self._paused_until > time.monotonic() else ""
        return resource if isinstance(resource, dict) else {}

    def _link(self, link: object) -> str | None:
        return self._path(link.get("@odata.id")) if isinstance(link, dict) else None

    def _path(self, address: object) -> str | None:
        """Only a path on the same controller, so that the password goes to no other host."""
        path = address.removeprefix(site(self._base)) if isinstance(address, str) else ""
        return path if path.startswith("/redfish/") else None


class _ResourceError(FetchError):
    """One resource cannot be read."""


def _has(resources: list[Resource], *units: str) -> bool:
    return any(reading.unit.symbol in units for resource in resources for reading in redfish_readings(resource))
