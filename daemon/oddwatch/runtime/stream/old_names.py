"""This module keeps the attributes that the API reads from a `StreamWorker`, until it reads `parts` and `status`."""

import threading
from typing import Any

from oddwatch.analytics.qcat_registry import QcatRegistry
from oddwatch.kinds import FleetKind, RecordKind
from oddwatch.model.sensor import Sensor
from oddwatch.ray.pool import ShardPool
from oddwatch.runtime.ingest.queue import IngestQueue
from oddwatch.runtime.ingest.sinks import CollectorSink, HttpSink
from oddwatch.runtime.stream.encoded_frame import EncodedFrame
from oddwatch.runtime.stream.parts import StreamParts
from oddwatch.runtime.stream.status import StreamStatus
from oddwatch_collectors.counters import Counters


class OldNames:
    """`OldNames` forwards each old attribute of the worker to its new place."""

    parts: StreamParts
    status: StreamStatus

    @property
    def kind(self) -> FleetKind | RecordKind:
        return self.parts.kind

    @property
    def shards(self) -> ShardPool | None:
        return self.parts.shards

    @property
    def scoring(self) -> threading.Lock:
        return self.parts.pipeline_lock

    @property
    def inbox(self) -> IngestQueue:
        return self.parts.queue

    @property
    def library(self) -> QcatRegistry | None:
        return self.parts.qcats

    @property
    def tally(self) -> Counters:
        return self.parts.counters

    @property
    def intakes(self) -> list[CollectorSink]:
        return self.parts.sinks

    @property
    def http(self) -> HttpSink:
        return self.parts.http

    @property
    def posts(self) -> HttpSink:
        return self.parts.http

    @property
    def pending(self) -> list[dict[str, Any]]:
        return self.status.pending

    @property
    def sensors(self) -> list[Sensor]:
        return self.status.sensors

    @property
    def failing(self) -> set[str]:
        return self.status.failing

    @property
    def step_seconds(self) -> float:
        return self.status.scoring_seconds

    @property
    def lag(self) -> float | None:
        return self.status.lag

    @property
    def stalled(self) -> bool:
        return self.status.stalled

    @property
    def warming(self) -> bool:
        return self.status.reading_past_data

    @property
    def steps(self) -> int:
        return self.status.steps

    @property
    def came_round(self) -> float:
        return self.status.heartbeat

    @property
    def queued_bytes(self) -> int:
        return self.status.queued_bytes

    @property
    def latest(self) -> EncodedFrame | None:
        return self.status.latest

    @property
    def beat(self) -> float:
        return self.status.loop_heartbeat

    @beat.setter
    def beat(self, value: float) -> None:
        self.status.loop_heartbeat = value
