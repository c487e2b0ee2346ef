"""The contract between a collector and the stream that it feeds."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

from oddwatch_collectors.counters import Counters
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.settings import Settings

CollectorState = Literal["starting", "connected", "disconnected", "finished"]
BOOKMARK = "bookmark"
"""The subject under which `Sink.recall` has the last bookmark that was delivered."""


class Message(NamedTuple):
    payload: bytes
    arrived: int
    """Milliseconds since the epoch: the time of readings that state none."""
    topic: str = ""
    precision: str = ""
    """Of line protocol's timestamps, where the sender states it."""
    unplaced: bool = False
    """It waited at its source for a time that is not known, so `arrived` is too late."""


class Columns(Protocol):
    """A batch of whatever the stream takes: readings, or records."""

    def size(self) -> int: ...

    def middle_time(self) -> int: ...


class Refuse(Protocol):
    def __call__(self, reason: str, detail: str) -> None: ...


class Decoder(Protocol):
    def decode(self, messages: list[Message], refuse: Refuse) -> Columns:
        """Read all that can be read. Never raises: what cannot be read goes to `refuse`."""


class Steps(Protocol):
    """Files that have been read, and can be played in time order."""

    interval: float
    """The usual seconds between steps."""
    sensors: list[str]

    def __len__(self) -> int: ...

    def steps(self) -> Iterator[Columns]: ...

    def close(self) -> None: ...


class Reader(Protocol):
    """How one stream reads its input."""

    @property
    def takes(self) -> Literal["readings", "flights", "records"]: ...

    @property
    def step(self) -> float: ...

    @property
    def rules(self) -> Rules: ...

    def decoder(self, format_name: str, rules: Rules | None = None) -> Decoder:
        """Raises InputError for a format that this kind of stream does not take."""

    def open(self, paths: list[Path], options: FileOptions, warn: Callable[[str], None]) -> Steps: ...


class Sink(Protocol):
    tally: Counters
    identity: str
    """Stable across restarts and edits of the config. It differs for each collector, also in a copy of the store."""
    predecessors: list[str]
    """Identities that are no longer in use, under which this collector's source may still keep something."""
    latest: int | None
    """The time of the last step that the stream had scored when it started."""

    @property
    def reader(self) -> Reader: ...

    def report(self, state: CollectorState, detail: str = "") -> None: ...

    def offer(self, decoder: Decoder, message: Message) -> None:
        """Queue a message for decoding. Never waits: with the queue full it is dropped and counted."""

    async def deliver(self, decoder: Decoder, messages: list[Message], bookmark: str | None = None) -> bool:
        """Queue messages, waiting for room and then for the journal. False if they are scored but not on disk.

        A bookmark says how far the source has been read. It reaches the disk with the messages, or not at all.
        """

    async def send(self, batch: Columns, *, whole_step: bool = False) -> None:
        """Queue a batch, waiting for room. A whole step is scored as it is, with no assembly."""

    async def recall(self, subject: str) -> str | None:
        """What this collector last gave to `remember`, also before a restart."""

    async def remember(self, subject: str, text: str) -> None:
        """Keep a little text, unless the disk is full. Each call is a write."""

    async def retire(self, identity: str) -> None:
        """Strike off one of the `predecessors`."""


class Collector(Settings):
    """One `[[stream.collector]]` table, which knows how to run itself."""

    type: str

    @abstractmethod
    def describe(self) -> str:
        """Where the readings come from, with no secret in it."""

    def subjects(self) -> set[str]:
        """What it reads at its source. By these it is known again when the config changes."""
        return set()

    def prepare(self, reader: Reader) -> None:
        """Do whatever may find an InputError, before the daemon reports ready."""

    async def warm(self, sink: Sink) -> None:
        """Send past data. No collector of the stream runs, and no one is notified, until this is done."""

    @abstractmethod
    async def run(self, sink: Sink) -> None:
        """Feed the sink until cancelled or finished."""
