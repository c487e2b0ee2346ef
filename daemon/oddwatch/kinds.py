"""What differs between the kinds of stream: how each reads its input, and what scores it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeVar

from oddwatch.config.fleet import FleetStream
from oddwatch.config.records import RecordStream
from oddwatch.config.root import AnyStream
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.jit.precompile import precompile
from oddwatch.records.pipeline import RecordPipeline
from oddwatch_collectors.collector import Decoder
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.recording import Recording
from oddwatch_collectors.formats import DECODERS, ReadingDecoder
from oddwatch_collectors.formats.json import encode_rows
from oddwatch_collectors.records.airports import airport_code, find_airport
from oddwatch_collectors.records.decoders import CsvRecords, JsonRecords, encode_records
from oddwatch_collectors.records.notes import NoteDecoder
from oddwatch_collectors.records.recording import RecordRecording
from oddwatch_collectors.records.schema import Schema
from oddwatch_collectors.relabel import Rules

_Maker = TypeVar("_Maker")


@dataclass
class FleetKind:
    takes: ClassVar[Literal["readings"]] = "readings"
    topic: ClassVar = "hpc/readings"

    stream: FleetStream
    progress: Callable[[int], None] = lambda _: None

    @property
    def step(self) -> float:
        return self.stream.step

    @property
    def rules(self) -> Rules:
        return self.stream.rules

    def decoder(self, format_name: str, rules: Rules | None = None) -> Decoder:
        _choose(DECODERS, format_name, "a fleet")
        rules = rules or self.rules
        labels = sorted({*rules.labels, *self.stream.placing_labels()})
        return ReadingDecoder(format_name, rules.model_copy(update={"labels": labels}))

    def encode(self, step: Any) -> Iterator[tuple[str, bytes]]:
        return encode_rows(step)

    def open(self, paths: list[Path], options: FileOptions, warn: Callable[[str], None]) -> Recording:
        step = self.stream.step if "step" in self.stream.model_fields_set else None
        return Recording(paths, options, step=step, rules=self.rules, warn=warn, progress=self.progress)

    def pipeline(self, *, frames: bool = True, records: bool = True) -> FleetPipeline:
        return FleetPipeline(self.stream, frames=frames)

    @staticmethod
    def warm() -> None:
        """Compile or load the kernels of a fleet with the default settings."""
        precompile(FleetStream(name="warm"))


@dataclass
class RecordKind:
    rules: ClassVar = Rules()

    stream: RecordStream
    progress: Callable[[int], None] = lambda _: None

    @property
    def takes(self) -> Literal["flights", "records"]:
        return self.stream.preset or "records"

    @property
    def topic(self) -> str:
        return f"{self.takes}/records"

    @cached_property
    def schema(self) -> Schema:
        return self.stream.record_schema()

    @property
    def step(self) -> float:
        return self.stream.step

    def decoder(self, format_name: str, rules: Rules | None = None) -> Decoder:
        decoders: dict[str, Callable[[Schema], Decoder]] = {
            "json": JsonRecords,
            "csv": CsvRecords,
            "notes": lambda _: NoteDecoder(_known_code if self.stream.preset else str),
        }
        return _choose(decoders, format_name, "records")(self.schema)

    def encode(self, step: Any) -> Iterator[tuple[str, bytes]]:
        return encode_records(self.schema, step)

    def open(self, paths: list[Path], options: FileOptions, warn: Callable[[str], None]) -> RecordRecording:
        return RecordRecording(paths, self.schema, options, step=self.stream.step, warn=warn, progress=self.progress)

    def pipeline(self, *, frames: bool = True, records: bool = True) -> RecordPipeline:
        return RecordPipeline(self.stream, frames=frames, records=records)

    @staticmethod
    def warm() -> None:
        precompile(RecordStream(name="warm", preset="flights"))


def _known_code(place: str) -> str:
    return airport_code(place) if find_airport(place) else place


def _choose(decoders: Mapping[str, _Maker], name: str, what: str) -> _Maker:
    if name not in decoders:
        raise InputError(f"{quote(name)} is not a format for {what}; those are {', '.join(decoders)}")
    return decoders[name]


def kind_of(stream: AnyStream, progress: Callable[[int], None] = lambda _: None) -> FleetKind | RecordKind:
    return FleetKind(stream, progress) if isinstance(stream, FleetStream) else RecordKind(stream, progress)
