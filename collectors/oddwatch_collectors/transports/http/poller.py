"""This module holds the base of the collectors that poll over HTTP.

Each target has a task and a client of its own, so that a dead target delays no other.
"""

import asyncio
import time
from abc import abstractmethod
from collections.abc import Awaitable, Callable
from typing import ClassVar, NamedTuple, Self
from urllib.parse import urlsplit

import httpx
from pydantic import Field, model_validator

from oddwatch_collectors.collector import Collector, Decoder, Message, Reader, Sink
from oddwatch_collectors.errors import quote
from oddwatch_collectors.hostlist import expand_addresses, expand_names
from oddwatch_collectors.http_client import FetchError, WebLogin, check_url
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.settings import Duration
from oddwatch_collectors.times import SECOND_MS

_STAGGER_S = 0.005
"""The polls of two neighbouring targets start at most this far apart."""
WAKE_MARGIN_S = 0.002
"""A sleep is lengthened by this much, so that a timer which fires a little early does not repeat a round."""


class Target(NamedTuple):
    """`Target` is one address that is polled, with what a poll of it needs."""

    name: str
    url: str
    client: httpx.AsyncClient
    interval: float
    """The target is polled once in this many seconds."""
    tasks: asyncio.TaskGroup
    """Work that outlasts a poll runs in this group."""
    sink: Sink


class PollResult(NamedTuple):
    """`PollResult` holds what one poll fetched. An empty payload with no problem means that nothing is ready yet."""

    payload: bytes
    problem: str = ""
    """This says why some of the target's readings are missing."""
    down: bool = False
    """This is true if the problem leaves none of the target's sensors."""
    precision: str = ""


Poll = Callable[[], Awaitable[PollResult]]


class PollingCollector(WebLogin, Collector):
    """`PollingCollector` polls each of its addresses once in every interval, and passes the replies to the sink."""

    interval: Duration | None = None
    """Each target is polled once in this time. The default is the stream's step."""

    @abstractmethod
    def addresses(self) -> dict[str, str]:
        """Return the URLs to poll, by the name of what each stands for, such as a node."""

    @abstractmethod
    def decoder(self, reader: Reader) -> Decoder:
        """Return the decoder for the payloads that the polls fetch."""

    @abstractmethod
    def poll(self, target: Target) -> Poll:
        """Return a function that fetches one target's readings each time it is called."""

    def prepare(self, reader: Reader) -> None:
        self.decoder(reader)

    async def run(self, sink: Sink) -> None:
        decoder = self.decoder(sink.reader)
        addresses = self.addresses()
        tls = self.tls_context()
        interval = self.interval or sink.reader.step
        health = _TargetHealth(sink, len(addresses))

        async def keep_polling(node: str, url: str, delay: float) -> None:
            # The polls are staggered, but all bear the round's time and so fall into one step.
            round_time = time.time()
            await asyncio.sleep(delay)
            async with self.http_client(tls) as client, asyncio.TaskGroup() as tasks:
                poll = self.poll(Target(node, url, client, interval, tasks, sink))
                while True:
                    result = await _poll_within(poll, max(interval, self.timeout))
                    if result.payload:
                        arrived = round(round_time * SECOND_MS)
                        sink.offer(decoder, Message(result.payload, arrived, node, result.precision))
                    if result.payload or result.problem:
                        health.update(node, result)
                    round_time = ((time.time() - delay) // interval + 1) * interval
                    await asyncio.sleep(round_time + delay + WAKE_MARGIN_S - time.time())

        stagger = min(_STAGGER_S, interval / 2 / len(addresses))
        async with asyncio.TaskGroup() as group:
            for index, (node, url) in enumerate(addresses.items()):
                group.create_task(keep_polling(node, url, index * stagger))


async def _poll_within(poll: Poll, seconds: float) -> PollResult:
    try:
        async with asyncio.timeout(seconds):
            return await poll()
    except (FetchError, TimeoutError) as error:
        return PollResult(b"", str(error) or "timed out", down=True)


class _TargetHealth:
    """`_TargetHealth` tracks which targets fail, and reports the collector as disconnected when all are down."""

    def __init__(self, sink: Sink, targets: int) -> None:
        self._sink = sink
        self._targets = targets
        self._failing: dict[str, str] = {}
        self._down: set[str] = set()

    def update(self, node: str, result: PollResult) -> None:
        if result.down:
            self._down.add(node)
        else:
            self._down.discard(node)
        if result.problem:
            self._failing[node] = result.problem
            self._sink.counters.error(f"{node}: {result.problem}")
        else:
            self._failing.pop(node, None)
        detail = ""
        if self._failing:
            name, why = next(iter(self._failing.items()))
            detail = f"{len(self._failing):,} of {self._targets:,} targets fail, such as {name}: {why}"
        self._sink.report("disconnected" if len(self._down) == self._targets else "connected", detail)


class NodePollingCollector(PollingCollector):
    """`NodePollingCollector` is a polling collector whose targets are nodes that the config lists."""

    scheme: ClassVar[str]
    """This scheme applies to an address that has none."""

    targets: list[str] | dict[str, str] = Field(min_length=1, repr=False)
    """This is a list of addresses whose hosts name the nodes, or a table from node to address. Each may be a node list,
    such as `n[01-40],g7`.
    """
    rules: Rules | None = None
    """These naming rules replace the stream's for this collector."""

    @model_validator(mode="after")
    def _check_targets(self) -> Self:
        self.addresses()
        return self

    def addresses(self) -> dict[str, str]:
        found: dict[str, str] = {}
        listed = self.targets.items() if isinstance(self.targets, dict) else [(None, text) for text in self.targets]
        for name, pattern in listed:
            urls = self._urls(pattern)
            names = expand_names(name) if name else [urlsplit(url).hostname or "" for url in urls]
            if len(names) != len(urls) or any("/" in name for name in names):
                raise ValueError(f"targets: {quote(name)} must give one name, with no slash, for each address")
            for node, url in zip(names, urls, strict=True):
                if found.setdefault(node, url) != url:
                    raise ValueError(f"targets: two are on {quote(node)}; name them in a table, as name = address")
        return found

    def _urls(self, listed: str) -> list[str]:
        try:
            urls = [check_url(url if "://" in url else f"{self.scheme}://{url}") for url in expand_addresses(listed)]
        except ValueError as error:
            raise ValueError(f"targets: {error}") from None
        if not urls or any("*" in (urlsplit(url).hostname or "") for url in urls):
            raise ValueError("targets: expected addresses or a node list without wildcards, such as n[01-04],g7")
        return urls

    def describe(self) -> str:
        nodes = list(self.addresses())
        return f"{nodes[0]} and {len(nodes) - 1:,} more" if len(nodes) > 1 else nodes[0]
