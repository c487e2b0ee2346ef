"""`StreamParts` builds the objects that make up one running stream, and connects them in the order of a reading."""

import threading
from collections.abc import Callable

from oddwatch.config.any_stream import AnyStream
from oddwatch.kinds import kind_of
from oddwatch.notify.router import AlertRouter
from oddwatch.pipeline.protocol import Pipeline
from oddwatch.ray.cluster import Cluster
from oddwatch.runtime.ingest.admission import Admission
from oddwatch.runtime.ingest.collector_ids import CollectorIds
from oddwatch.runtime.ingest.decode_worker import DecodeWorker
from oddwatch.runtime.ingest.memory_budget import MemoryBudget
from oddwatch.runtime.ingest.queue import IngestQueue
from oddwatch.runtime.ingest.sinks import CollectorSink, HttpSink, name_collectors
from oddwatch.runtime.stream.dispatch import OutcomeDispatcher
from oddwatch.runtime.stream.encoded_frame import EncodedFrame
from oddwatch.runtime.stream.journal import Journal
from oddwatch.runtime.stream.journal_writer import JournalWriter
from oddwatch.runtime.stream.loss_meter import LossMeter
from oddwatch.store.directory import Store
from oddwatch_collectors.counters import Counters

_JOURNAL_AHEAD_FRACTION = 0.25
"""The journal may run ahead of the scoring by this fraction of `server.max_queue`.

The value is a judgement: more keeps senders from waiting through a slow step, and takes memory.
"""


class StreamParts:
    """`StreamParts` only holds a stream's objects. Building them reads the store, but writes and starts nothing."""

    def __init__(
        self,
        stream: AnyStream,
        store: Store,
        router: AlertRouter,
        max_queue_bytes: int,
        budget: MemoryBudget,
        broadcast: Callable[[EncodedFrame], object],
        cluster: Cluster | None = None,
    ) -> None:
        self.stream, self.store, self.router = stream, store, router
        self.kind = kind_of(stream)
        self.counters = Counters(f"{stream.name}/scoring")

        self.queue = IngestQueue(max_queue_bytes)
        self.admission = Admission(stream.name, stream.max_entities, self.kind.max_sensors, budget)
        self.decode_worker = DecodeWorker(self.queue, self.admission, self.counters)
        collectors = name_collectors(stream)
        self.collector_ids = CollectorIds(stream.name, collectors, store.state)
        self.http = HttpSink(stream.name, self.kind, self.decode_worker, self.collector_ids)
        self.collector_sinks = [
            CollectorSink(stream.name, name, collector, self.kind, self.decode_worker, self.collector_ids)
            for name, collector in collectors.items()
        ]
        self.sinks = [self.http, *self.collector_sinks]
        self.loss_meter = LossMeter(self.counters, [sink.counters for sink in self.sinks])

        self.journal = Journal(store.state, stream.name, stream.kind)
        max_ahead_bytes = int(max_queue_bytes * _JOURNAL_AHEAD_FRACTION)
        self.journal_writer = JournalWriter(self.queue, self.journal, max_ahead_bytes, self.loss_meter.before_journal)

        self.pipeline: Pipeline = self.kind.pipeline()
        self.pipeline_lock = threading.Lock()
        """The scoring loop holds this lock while the pipeline changes, so that another thread can read it whole."""
        sharded = self.kind.shardable_stream
        self.shards = cluster.shards(sharded) if cluster and sharded else None

        self.qcats = self.kind.qcat_registry(store)
        self.dispatcher = OutcomeDispatcher(
            stream, self.pipeline, store, router, broadcast, self.counters, self.qcats, self.kind.catch_up_s
        )

    def release_shards(self) -> None:
        """End the stream's Ray actors, if it has any."""
        if self.shards:
            self.shards.close()
