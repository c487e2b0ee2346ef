"""What differs between the kinds of stream: how each reads its input, and what scores it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeVar

from oddwatch.analytics import aggregate
from oddwatch.config.fleet import FleetStream, SensorSettings
from oddwatch.config.records import RecordStream
from oddwatch.config.root import AnyStream
from oddwatch.engine.inputs import Data
from oddwatch.engine.pipeline import FleetPipeline
from oddwatch.records.pipeline import RecordPipeline
from oddwatch_collectors.collector import Decoder, Message
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.recording import Recording
from oddwatch_collectors.formats import DECODERS, ReadingDecoder
from oddwatch_collectors.formats.json import encode_rows
from oddwatch_collectors.records.decoders import CsvRecords, JsonRecords, encode_records
from oddwatch_collectors.records.notes import NoteDecoder
from oddwatch_collectors.records.recording import RecordRecording
from oddwatch_collectors.records.schema import Schema
from oddwatch_collectors.rules import Rules
from oddwatch_collectors.simulators.flights import HOUR, SimulatedFlights
from oddwatch_collectors.simulators.room import AIR, SimulatedRoom
from oddwatch_scoring.drift import has_drifted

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
        """Compile or load every kernel, so that the first real step is as quick as the rest."""
        pipeline, room = FleetPipeline(FleetStream(name="warm")), SimulatedRoom({AIR: 60}, 60)
        list(pipeline.apply(Data(0, room.step(0), True)))
        # Sensors with no role take another way.
        nameless = FleetStream(name="warm", sensor={"*": SensorSettings(kind="other")})
        list(FleetPipeline(nameless).apply(Data(0, room.step(0), True)))
        has_drifted(())
        ReadingDecoder("influx", Rules()).decode([Message(b"m,host=a value=1", 0)], lambda reason, detail: None)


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
            "notes": lambda _: NoteDecoder(),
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
        pipeline = RecordPipeline(RecordStream(name="warm", preset="flights"))
        list(pipeline.apply(Data(0, SimulatedFlights().step(18 * HOUR), True)))
        aggregate.warm()


def _choose(decoders: Mapping[str, _Maker], name: str, what: str) -> _Maker:
    if name not in decoders:
        raise InputError(f"{quote(name)} is not a format for {what}; those are {', '.join(decoders)}")
    return decoders[name]


def kind_of(stream: AnyStream, progress: Callable[[int], None] = lambda _: None) -> FleetKind | RecordKind:
    return FleetKind(stream, progress) if isinstance(stream, FleetStream) else RecordKind(stream, progress)
