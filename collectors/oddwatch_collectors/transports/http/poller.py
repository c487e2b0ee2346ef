"""Poll many targets over HTTP, each on its own, so that a dead one delays no other."""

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

_SPREAD_SECONDS = 0.005


class Target(NamedTuple):
    name: str
    url: str
    client: httpx.AsyncClient
    interval: float
    tasks: asyncio.TaskGroup
    """For work that outlasts a poll."""
    sink: Sink


class Polled(NamedTuple):
    payload: bytes
    trouble: str = ""
    """Why some of the target's readings are missing."""
    down: bool = False
    """Whether the trouble leaves none of its sensors."""
    precision: str = ""


Poll = Callable[[], Awaitable[Polled]]


class PollingCollector(WebLogin, Collector):
    """Asks each of its addresses once in every interval."""

    interval: Duration | None = None

    @abstractmethod
    def addresses(self) -> dict[str, str]:
        """By the name of what is there, such as a node."""

    @abstractmethod
    def decoder(self, reader: Reader) -> Decoder: ...

    @abstractmethod
    def poll(self, target: Target) -> Poll:
        """A function that fetches one target's readings."""

    def prepare(self, reader: Reader) -> None:
        self.decoder(reader)

    async def run(self, sink: Sink) -> None:
        decoder, addresses, tls = self.decoder(sink.reader), self.addresses(), self.tls_context()
        interval, failing = self.interval or sink.reader.step, dict[str, str]()
        down: set[str] = set()

        def report(node: str, polled: Polled) -> None:
            (down.add if polled.down else down.discard)(node)
            if polled.trouble:
                failing[node] = polled.trouble
                sink.tally.error(f"{node}: {polled.trouble}")
            else:
                failing.pop(node, None)
            first = next((f"{name}: {why}" for name, why in failing.items()), "")
            detail = first and f"{len(failing):,} of {len(addresses):,} targets fail, such as {first}"
            sink.report("disconnected" if len(down) == len(addresses) else "connected", detail)

        async def follow(node: str, url: str, delay: float) -> None:
            # Starts are spread out, but all bear the round's time and so fall into one step.
            round_time = time.time()
            await asyncio.sleep(delay)
            async with self.http_client(tls) as client, asyncio.TaskGroup() as tasks:
                poll = self.poll(Target(node, url, client, interval, tasks, sink))
                while True:
                    try:
                        async with asyncio.timeout(max(interval, self.timeout)):
                            polled = await poll()
                    except (FetchError, TimeoutError) as error:
                        polled = Polled(b"", str(error) or "timed out", down=True)
                    if polled.payload:
                        sink.offer(decoder, Message(polled.payload, round(round_time * 1000), node, polled.precision))
                    if polled.payload or polled.trouble:
                        report(node, polled)
                    round_time = ((time.time() - delay) // interval + 1) * interval
                    await asyncio.sleep(round_time + delay + 0.002 - time.time())

        gap = min(_SPREAD_SECONDS, interval / 2 / len(addresses))
        async with asyncio.TaskGroup() as group:
            for index, (node, url) in enumerate(addresses.items()):
                group.create_task(follow(node, url, index * gap))


class Poller(PollingCollector):
    """`targets` lists addresses, whose hosts name the nodes; or it maps the nodes' names to addresses."""

    scheme: ClassVar[str]

    targets: list[str] | dict[str, str] = Field(min_length=1, repr=False)
    rules: Rules | None = None

    @model_validator(mode="after")
    def _check_targets(self) -> Self:
        self.addresses()
        return self

    def addresses(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for name, pattern in (
            self.targets.items() if isinstance(self.targets, dict) else ((None, t) for t in self.targets)
        ):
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
        return nodes[0] + (f" and {len(nodes) - 1:,} more" if nodes[1:] else "")
