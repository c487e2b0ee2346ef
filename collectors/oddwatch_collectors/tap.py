"""Listen to a source for a while, and work out what it is sending."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from oddwatch_collectors.batch import Batch, merge
from oddwatch_collectors.collector import Collector, CollectorState, Columns, Decoder, Message, Steps
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.decode_limits import decode
from oddwatch_collectors.extras import MissingExtraError
from oddwatch_collectors.files.discover import find_tables
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.recording import Recording
from oddwatch_collectors.formats import ReadingDecoder
from oddwatch_collectors.relabel import Rules

GUESSES = ("otlp", "cray", "ldms", "telegraf", "json", "influx", "examon", "collectd", "prometheus", "value")
"""The most particular first, which wins a tie."""
_MAX_BYTES = 64 << 20


@dataclass
class Tap:
    """Stands in for a stream: a collector's sink, which keeps what it is given."""

    rules: Rules = field(default_factory=Rules)
    step: float = 10.0
    takes: Literal["readings"] = "readings"
    identity: str = field(default_factory=lambda: f"oddwatch-tap-{os.urandom(4).hex()}")
    predecessors: list[str] = field(default_factory=list)
    tally: Counters = field(default_factory=lambda: Counters("tap", logged=False))
    state: CollectorState = "starting"
    detail: str = ""
    latest: int | None = None
    messages: dict[Decoder, list[Message]] = field(default_factory=lambda: defaultdict(list))
    batches: list[Batch] = field(default_factory=list)
    _bytes: int = 0

    @property
    def reader(self) -> "Tap":
        return self

    def decoder(self, format_name: str, rules: Rules | None = None) -> Decoder:
        return ReadingDecoder(format_name, rules or self.rules)

    def open(self, paths: list[Path], options: FileOptions, warn: Callable[[str], None]) -> Steps:
        tables = find_tables(paths, options, warn)  # The tally keeps too few samples to name all that is skipped.
        return Recording(tables, options, warn=lambda text: self.tally.drop("malformed", text))

    def report(self, state: CollectorState, detail: str = "") -> None:
        self.state, self.detail = state, detail

    def offer(self, decoder: Decoder, message: Message) -> None:
        if self._has_room(len(message.payload) + 200):
            self.messages[decoder].append(message)

    async def deliver(self, decoder: Decoder, messages: list[Message], bookmark: str | None = None) -> bool:
        for message in messages:
            self.offer(decoder, message)
        return True

    async def send(self, batch: Columns, *, whole_step: bool = False) -> None:
        if isinstance(batch, Batch) and self._has_room(batch.readings.nbytes):
            self.batches.append(batch)

    async def recall(self, subject: str) -> str | None:
        return None

    async def remember(self, subject: str, text: str) -> None:
        """A tap has no next time."""

    async def retire(self, identity: str) -> None:
        self.predecessors.remove(identity)

    async def listen(self, collector: Collector, seconds: float) -> None:
        """Stops early at the end of a file, and when the source cannot be reached."""
        running = asyncio.create_task(collector.run(self))
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not running.done() and (self.state != "disconnected" or self.messages):  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running

    def guess_format(self) -> str:
        """The format that reads the most of the first messages."""
        sample = [message for messages in self.messages.values() for message in messages][:200]

        def read(name: str) -> int:
            try:
                decoder = self.decoder(name)
            except MissingExtraError:
                return -1
            return sum(bool(decoder.decode([message], lambda reason, detail: None).size()) for message in sample)

        best = max(GUESSES, key=read)
        return best if read(best) > 0 else "json"

    def readings(self, format_name: str | None = None) -> Batch:
        decoded = (
            decode(self.decoder(format_name) if format_name else d, m, self.tally) for d, m in self.messages.items()
        )
        return merge([*self.batches, *(batch for batch in decoded if isinstance(batch, Batch))])

    def _has_room(self, size: int) -> bool:
        self._bytes += size
        return self._bytes <= _MAX_BYTES


def usual_interval(batch: Batch) -> float | None:
    """The median seconds between two readings of one series, if any came twice."""
    readings = batch.readings[np.lexsort([batch.readings[name] for name in ("time", "sensor", "entity")])]
    gaps = np.diff(readings["time"])[(np.diff(readings["entity"]) == 0) & (np.diff(readings["sensor"]) == 0)]
    return float(np.median(gaps[gaps > 0])) / 1000 if (gaps > 0).any() else None
