"""One stream at work: a thread that scores the inputs in its journal, and announces what comes out."""

import asyncio
import logging
import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from msgspec.structs import replace

from oddwatch.config.root import AnyStream
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.kinds import kind_of
from oddwatch.model.sensor import Sensor
from oddwatch.notify.router import AlertRouter
from oddwatch.pipeline.inputs import Data, GraceElapsed, Input, Lost, Stall
from oddwatch.pipeline.outcome import Outcome
from oddwatch.ray.cluster import Cluster
from oddwatch.ray.pool import absences
from oddwatch.records.pipeline import RecordPipeline
from oddwatch.runtime.ingest.admission import Admission
from oddwatch.runtime.ingest.decode_worker import DecodeWorker
from oddwatch.runtime.ingest.memory_budget import MemoryBudget
from oddwatch.runtime.ingest.queue import IngestQueue
from oddwatch.runtime.ingest.sinks import make_sinks
from oddwatch.runtime.stream.dispatch import OutcomeDispatcher
from oddwatch.runtime.stream.encoded_frame import EncodedFrame
from oddwatch.runtime.stream.journal import Journal
from oddwatch.runtime.stream.journal_writer import JournalEntry, JournalWriter
from oddwatch.runtime.stream.loss_meter import LossMeter
from oddwatch.store.directory import Store
from oddwatch.store.history.frames import StreamHistory
from oddwatch.store.migrate.alert_ids import migrate_alert_ids
from oddwatch_collectors.times import format_time, now_ms
from oddwatch_scoring.residuals import WARM_STEPS

log = logging.getLogger("oddwatch.stream")

_RECONNECT_SECONDS = 60
"""For this long after a collector loses its source, quiet does not close a step: the rest may yet come."""
_FIRST_DATA_SECONDS = 600
_AHEAD = 4
"""The journal may be ahead of the scoring by the inbox's size over this."""


class StreamWorker:
    def __init__(
        self,
        stream: AnyStream,
        store: Store,
        hub: AlertRouter,
        most_bytes: int,
        budget: MemoryBudget,
        push: Callable[[EncodedFrame | str], object],
        cluster: Cluster | None = None,
    ) -> None:
        self.stream = stream
        self.kind = kind_of(stream)
        self.pipeline = self.kind.pipeline()
        self.shards = cluster.shards(stream) if cluster and stream.kind == "fleet" else None
        self.scoring = threading.Lock()
        """Held while the pipeline changes, for another thread that would read it."""
        self.inbox = IngestQueue(most_bytes)
        self.admission = Admission(stream, budget)
        self._store, self._hub = store, hub
        self._ledger = Journal(store.state, stream.name, stream.kind)
        self._outlet = OutcomeDispatcher(stream, self.pipeline, store, hub, push)
        self.library, self.tally = self._outlet.library, self._outlet.tally
        self.intakes, self._identities = make_sinks(stream, self.kind, self.inbox, store.state)
        self.http = self.intakes[0]
        self.posts = DecodeWorker(self.http, self.inbox, self.admission)
        self._meter = LossMeter(self.tally, [intake.tally for intake in self.intakes])
        self._clerk = JournalWriter(
            self.inbox, self._ledger, most_bytes // _AHEAD, self._admitted, self._meter.on_arrival
        )

        self.pending: list[dict[str, Any]] = []
        self.sensors: list[Sensor] = []
        self.groups: list[dict[str, Any]] = []
        self.warnings: list[str] = []
        self.failing: set[str] = set()
        self.step_seconds = 0.0
        self.lag: float | None = None
        self.stalled = False
        self.warming = any(getattr(collector, "warm_up", None) for collector in stream.collector)
        self.beat = self._stepped = time.monotonic()
        self._scored, self._warm, self._followed = 0, 0, -1
        self._patience: float | None = None
        self._silence: float | None = None
        """How long a feed of flight updates may now be silent."""
        self._news = 0
        self._deadline = float("inf")
        self._threads: list[threading.Thread] = []
        self._stopped = threading.Event()
        self._resumed, self._unapplied = Outcome(), list[tuple[int, Input]]()
        self.is_saved = False
        """Whether the last checkpoint reached the disk."""

    def load(self) -> None:
        """Read the stream's checkpoint and journal, and announce nothing. Raises InputError if they are damaged."""
        self._ledger.restore(self.pipeline)
        if self.shards and isinstance(self.pipeline, FleetPipeline):
            if problem := self.shards.wait():
                log.warning("%s: scoring goes on in this process for now: %s", self.stream.name, problem)
            self.pipeline.move_to(self.shards)
        self._resumed = self.pipeline.resume(StreamHistory(self._store.history, self.stream.name))
        self._unapplied = list(self._ledger.unapplied())

    def recover(self) -> None:
        """Replay what `load` has read, and announce what follows from that and from the config."""
        unapplied, self._unapplied = self._unapplied, []
        self._outlet.review(warming=self.warming, busy=False)
        self._outlet.take(self._resumed, None, now_ms())
        self.tally.count(received=self.pipeline.waiting() + self._ledger.set_aside)
        self._outlet.count(0, Counter(set_aside=self._ledger.set_aside))
        for number, given in unapplied:
            self._apply(number, given)
        self._ledger.replayed()
        self._losses()  # What the replay dropped is no news.
        if self._outlet.show_stored(self.pipeline.time):
            self._warm = WARM_STEPS + 1
        self.take_over()

    def take_over(self) -> None:
        """Make the alerts and the store agree with this worker: a new one, or an old one after a refused reload."""
        for intake in self.intakes:
            intake.latest = self.latest.frame.time if self.latest else None
        self._reconcile()
        self._after_inputs()
        self._follow_names()
        self._identities.save()
        self._save()

    def discard(self) -> None:
        """Release the actors of a worker that will never start."""
        if self.shards:
            self.shards.close()

    def start(self) -> None:
        """Start the threads, for the first time or after `stop` and `join`."""
        self._deadline, self._stopped, self._clerk.finished = float("inf"), threading.Event(), False
        self.inbox.reopen()
        self._threads = [
            threading.Thread(target=self._run, args=[loop], name=f"{role} {self.stream.name}", daemon=True)
            for role, loop in (("stream", self._loop), ("clerk", self._clerk.run))
        ]
        self.beat = self._stepped = self._clerk.beat = self._clerk.arrived = time.monotonic()
        for thread in self._threads:
            thread.start()
        if self.library:
            follow = partial(self.library.follow, self._stopped.is_set)
            threading.Thread(target=follow, name=f"follow {self.stream.name}", daemon=True).start()

    async def collect(self) -> None:
        """Past data first, of which no one is paged unless it is still so at the end; then all the collectors."""
        try:
            if self.warming:
                await asyncio.gather(*(intake.warm() for intake in self.intakes))
        finally:
            self.warming = False
        await asyncio.gather(*(intake.run() for intake in self.intakes))

    def stop(self, seconds: float) -> None:
        """Journal all that waits, and score as much as fits in the time. The next start does the rest."""
        self._deadline = time.monotonic() + seconds
        self._stopped.set()
        self.inbox.close()

    def join(self, seconds: float | None) -> None:
        if self._threads:
            scoring, clerk = self._threads
            scoring.join(seconds)
            if not scoring.is_alive():
                clerk.join()
            # An input that a stop cuts short has not stopped the daemon.
            self._ledger.mark.set()

    @property
    def steps(self) -> int:
        """That have been scored and stored."""
        return min(self._scored, self._outlet.keeper.count)

    @property
    def came_round(self) -> float:
        """When the slower of its two loops last did."""
        return min(self.beat, self._clerk.beat)

    @property
    def queued_bytes(self) -> int:
        return self.inbox.bytes + self._clerk.bytes

    @property
    def latest(self) -> EncodedFrame | None:
        return self._outlet.latest

    @property
    def stall_after(self) -> float:
        usual = max(3 * max(self.stream.step, self.pipeline.interval) + 10, 0 if self.latest else _FIRST_DATA_SECONDS)
        return self.stream.stall_after or self._silence or usual

    @property
    def state(self) -> str:
        if self._finished():
            return "finished"
        if self.stalled:
            return "stale"
        if self._silence:
            return "live"
        return "empty" if self.latest is None else "warming_up" if self._warm <= WARM_STEPS else "live"

    def status(self) -> dict[str, Any]:
        frame, shards = self.latest and self.latest.frame, self.shards.status() if self.shards else []
        return {
            "name": self.stream.name,
            "kind": self.stream.kind,
            "preset": self.stream.preset if self.stream.kind == "records" else None,
            "state": self.state,
            "simulated": any(collector.type == "simulator" for collector in self.stream.collector),
            "time": frame and format_time(frame.time),
            "interval": self.pipeline.interval,
            "lag": self.lag,
            "catching_up": self._outlet.catching_up or self.pipeline.is_waiting(),
            "steps": self.steps,
            "entities": frame.heard if frame else 0,
            "known": len(frame.entities) if frame else 0,
            "sensors": [sensor.name for sensor in frame.sensors] if frame else [],
            "sensor_table": [sensor.record() for sensor in self.sensors],
            "groups": self.groups,
            "shards": shards,
            "warnings": self.warnings + absences(shards),
            "skew": frame.summary()["skew"] if frame else {},
            "failing": sorted(self.failing),
            "scoring": self.tally.snapshot(),
            "collectors": [intake.status() for intake in self.intakes],
        }

    def _reconcile(self) -> None:
        """Agree on what is firing. The two can differ after a full disk, or a spell out of the config."""
        told = {alert.event.id: alert.event for alert in self._hub.alerts(self.stream.name)}
        if self.pipeline.alerts.provisional:
            migrate_alert_ids(self.pipeline.alerts, list(told.values()))
        firing = {name: i.event for name, i in self.pipeline.alerts.incidents.items() if i.event}
        stale = [event for name, event in firing.items() if name not in told or event.evidence != told[name].evidence]
        self._hub.publish([replace(event, quiet=True) for event in stale], [])
        self._hub.withdraw([event for name, event in told.items() if name not in firing], "its state was lost")

    def _finished(self) -> bool:
        return len(self.intakes) > 1 and all(
            i.state == "finished" and i.name.startswith("file") for i in self.intakes[1:]
        )

    def _run(self, loop: Callable[[], None]) -> None:
        try:
            loop()
        except BaseException:
            # What is in memory may be half changed. The journal has all that was acknowledged.
            log.critical("%s: scoring cannot go on, so the daemon stops", self.stream.name, exc_info=True)
            os._exit(1)

    def _loop(self) -> None:
        whole = True
        while True:
            finished = self._clerk.finished
            entered = self._clerk.wait(min(1.0, max(self._quiet_at() - time.monotonic(), 0.01)))
            self.beat = time.monotonic()
            for entry in entered:
                whole = self._process(entry, whole=whole)
            if entered:
                self._after_inputs()
            if finished:
                break
            self._clerk.when_idle(self._at_rest)
            if not self.stalled and self.beat - self._stepped > self.stall_after and not self._finished():
                self.stalled = True
                self._clerk.enter(Stall(now_ms(), self.beat - self._stepped))
            if self.shards:
                self.shards.review()
            busy = self._outlet.catching_up and (self.queued_bytes > 0 or self.pipeline.is_waiting())
            self._outlet.review(warming=self.warming, busy=busy)
        if whole and time.monotonic() < self._deadline:
            self._save()
        self._outlet.keeper.settle()
        if self.shards:
            self.shards.close()

    def _losses(self) -> dict[str, int]:
        return self._meter.in_scoring(time.monotonic(), store_failing=self._store.error is not None)

    def _quiet_at(self) -> float:
        if self._patience is None:
            return float("inf")
        changes = (i.changed + _RECONNECT_SECONDS * (i.state == "disconnected") for i in self.intakes)
        return max(self._clerk.arrived, *changes) + self._patience

    def _at_rest(self) -> Input | None:
        self._follow_names()
        quiet = time.monotonic() >= self._quiet_at() and not self.posts.waiting
        return GraceElapsed(now_ms()) if quiet and not self.inbox.closed else None

    def _follow_names(self) -> None:
        """Only with nothing queued, since the pipeline does not yet know the names in that."""
        if self._followed != self._scored:
            self._followed = self._scored
            self.admission.follow(self.pipeline)

    def _process(self, entry: JournalEntry, *, whole: bool) -> bool:
        """Returns whether this input and all before it were applied to their ends."""
        given = entry.input
        hurried = self._clerk.bytes > entry.bytes and isinstance(given, Data) and given.batch.size() > 0
        whole = whole and time.monotonic() < self._deadline
        if whole and (counts := self._losses()):
            # At the end of the queue, the losses of many steps would count as those of one.
            self._ledger.insert(entry.number, lost := Lost(now_ms(), counts))
            self._apply(entry.number, lost, hurried=True)
        whole = whole and self._apply(entry.number, given, hurried=hurried)
        self._clerk.done()
        if entry.applied:
            entry.applied.set_result(None)
        if whole and self._ledger.due and time.monotonic() < self._deadline:
            self._save()
        return whole

    def _save(self) -> None:
        self._outlet.keeper.settle()
        self.is_saved = self._ledger.save(self.pipeline)

    def _admitted(self, given: Input) -> Input:
        if not isinstance(given, Data):
            return given
        batch, refused, why = self.admission.admit(given.batch)
        if not why:
            return given
        self.tally.refuse("over_memory", why, refused)
        return Data(given.now, batch, given.whole_step and batch.size() > 0)

    def _apply(self, number: int, given: Input, *, hurried: bool = False) -> bool:
        """Unless it is `hurried` by inputs that wait, history then has all that came of it."""
        began, rewound = time.monotonic(), False
        if isinstance(given, Data):
            self.tally.count(received=given.batch.size())
        with self.scoring, self._ledger.applying(number):
            try:
                for index, outcome in enumerate(self.pipeline.apply(given), 1):
                    self._outlet.take(outcome, (number, index), given.now)
                    self._note_step(outcome, time.monotonic() - began, given.now)
                    self._ledger.spent(time.monotonic() - began)
                    self.beat = began = time.monotonic()
                    rewound |= outcome.rewind is not None
                    if began > self._deadline and not rewound:
                        return False
            except MemoryError:
                raise
            except Exception as error:
                log.debug("%s: scoring failed", self.stream.name, exc_info=True)
                self.tally.error(f"scoring failed with {error!r}")
                self.failing = {"engine"}
            if not hurried:
                self._outlet.keeper.settle()
        self._ledger.spent(time.monotonic() - began)
        if rewound:
            # A replay from before would store the misdated steps again, over those that have their times now.
            self._save()
        return True

    def _note_step(self, outcome: Outcome, seconds: float, now: int) -> None:
        if outcome.frame or outcome.errors:
            self.failing = set(outcome.errors)
        if outcome.frame:
            self.lag = (now - outcome.frame.time) / 1000
            self._scored, self._warm, self.step_seconds = self._scored + 1, self._warm + 1, self.step_seconds + seconds
            self._stepped, self.stalled = time.monotonic(), False

    def _note_feed(self, pipeline: RecordPipeline) -> None:
        """A feed of updates is alive while it has news, though no flight may finish for hours."""
        self._silence = pipeline.allowed_silence()
        if self._silence and pipeline.arrived != self._news:
            self._news, self._stepped, self.stalled = pipeline.arrived, time.monotonic(), False

    def _after_inputs(self) -> None:
        if isinstance(self.pipeline, RecordPipeline):
            self._note_feed(self.pipeline)
        self._patience = self.pipeline.patience(now_ms())
        self.sensors, self.groups = self.pipeline.decided()
        before, self.warnings = self.warnings, self.pipeline.warnings()
        # Their counts change with every new node, which is no reason to log them again.
        for warning in self.warnings if len(self.warnings) > len(before) else ():
            log.warning("%s: %s", self.stream.name, warning)
        self.pending = [
            {
                "state": "pending",
                "stream": self.stream.name,
                "since": format_time(condition.since),
                "held": condition.finding.held_since is not None,
                **{
                    key: getattr(condition.finding, key)
                    for key in ("kind", "rule", "part", "severity", "entities", "sensors", "summary")
                },
            }
            for condition in self.pipeline.alerts.pending()
        ]
