"""`RecordPipeline` is the pipeline of a records stream. It routes each input to the part that handles it.

Finished records go through the assembler to the step scorer. Updates of flights that have not finished go through
the feed to the live scorer.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from oddwatch.alerts.grouping import Proximity
from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.config.records import RecordStream
from oddwatch.fleet.detectors.silent import stalled
from oddwatch.model.ending import UNWATCHED
from oddwatch.model.sensor import Sensor
from oddwatch.model.slurm import NodeFault
from oddwatch.model.stored import stored
from oddwatch.pipeline.inputs import Accept, Data, FrameHistory, GraceElapsed, Input, Lost, Quarantine, Stall, Undo
from oddwatch.pipeline.outcome import Outcome
from oddwatch.pipeline.protocol import SlurmSnapshot
from oddwatch.records.assembler import RecordAssembler, RecordStep
from oddwatch.records.flights.correlation import DisruptionCorrelator, are_near, place_labels
from oddwatch.records.flights.feed import FlightUpdateFeed, Moment
from oddwatch.records.flights.knock_on import KnockOnTracer, WaitingFlights
from oddwatch.records.flights.live_disruption import LiveDisruptionDetector
from oddwatch.records.identity import Identity
from oddwatch.records.live_scorer import LiveFlightScorer
from oddwatch.records.notes import ActiveNotes
from oddwatch.records.step_scorer import RecordStepScorer
from oddwatch_collectors.batch import Series
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_collectors.records.updates import SCHEDULED
from oddwatch_collectors.times import LATEST, SECOND_MS


@stored(
    "record_pipeline",
    "assembler alerts loss grader watches=detectors models fleet=frame_scorer seen=inherited count=step_count time "
    "register=dedup feed notices=notes arrived=last_update",
)
class RecordPipeline(RecordStepScorer):
    """`RecordPipeline` implements `Pipeline`, which documents its methods. Only a stream of flights has a feed."""

    def __init__(self, stream: RecordStream, *, frames: bool = True, records: bool = True) -> None:
        records = records or frames
        identity = Identity(stream)
        self.notes = ActiveNotes()
        self.feed = FlightUpdateFeed(stream, identity, prompt=records) if stream.preset else None
        live = (self.feed, LiveDisruptionDetector(stream, self.feed)) if self.feed else None
        labels_of = place_labels if stream.preset else lambda _: {}
        self._tracer = KnockOnTracer(self.feed) if self.feed else None
        correlator = DisruptionCorrelator(self.notes, live, self._tracer)
        alerts = IncidentTracker(stream.name, labels_of, Proximity(are_near), correlator=correlator)
        super().__init__(stream, identity, alerts, frames=frames, records=records)
        self._live_scorer = LiveFlightScorer(*live, self) if live else None
        empty = self.feed.empty if self.feed else stream.record_schema().empty()
        self.assembler = RecordAssembler(stream.step, stream.grace_seconds, empty)
        self.last_update = 0
        """Records last arrived at this time, by the daemon's clock. Updates count only if they move the feed's time."""

    @property
    def live_feed(self) -> FlightUpdateFeed | None:
        """Return the feed if the stream is now one of updates, and None if it is one of finished records."""
        return self.feed if self.feed and self.feed.is_live else None

    def knock_on(self) -> dict[str, WaitingFlights] | None:
        """Return the flights that wait for held-up aircraft, by the id of each open incident.

        The result is None unless the stream is a live feed that names aircraft.
        """
        if self._tracer is None or not self._tracer.has_aircraft():
            return None
        return {
            incident.id: self._tracer.waiting(self.alerts.findings(incident.id))
            for incident in self.alerts.incidents.values()
            if incident.kind == "disruption"
        }

    def apply(self, item: Input) -> Iterator[Outcome]:
        match item:
            case Data(batch=NoteBatch() as notes):
                self.notes.add(notes)
                yield Outcome(notes=notes, scored=notes.size(), updates=self.alerts.review(self._now(item.now)))
            case Data():
                feed_time = self.feed.time if self.feed else None
                yield from self._add_records(item)
                if item.batch.size() and not (self.live_feed and self.live_feed.time == feed_time):
                    self.last_update = item.now
            case GraceElapsed():
                yield from self._close_quiet(item.now, final=False)
            case Stall():
                yield self._stall(item)
            case Lost():
                self.loss.note(item.counts)
            case Quarantine():
                events = self._tuning.raise_now(self._next_time(item.now), self.loss.note_quarantine())
                yield Outcome(updates=events, abandoned=[*self.assembler.abandon()])
            case Accept():
                _, events = self.alerts.decide(self._now(item.now), item.alert, item.ending(), item.seen)
                yield Outcome(updates=events)
            case Undo():
                _, events = self.alerts.undo(self._now(item.now), item.decision)
                yield Outcome(updates=events)

    def finish(self) -> Iterator[Outcome]:
        """Close every open step at the end of a recording, and count the flights that never finished as dropped."""
        yield from self._close_quiet(LATEST, final=True)
        yield Outcome(dropped={"unfinished": self.open_readings()})

    def resume(self, past: FrameHistory | None = None) -> Outcome:
        self.frame_scorer.resume(past)
        self.drop_unconfigured()
        entities = self._entities()
        watched = {detector.subject(name) for detector in self.detectors.values() for name in entities[detector.column]}
        stale = {finding.key for finding in self.alerts.firing("disruption") if finding.subject not in watched}
        return Outcome(updates=self.alerts.dismiss(self._now(0), stale, UNWATCHED) + self._tuning.resume(self._now(0)))

    def grace_timeout(self, now: int) -> float | None:
        timeouts = self.assembler.grace_timeout(now), self.feed.grace_timeout() if self.feed else None
        return min((timeout for timeout in timeouts if timeout is not None), default=None)

    def allowed_silence(self) -> float | None:
        feed = self.live_feed
        if feed is None or feed.time is None:
            return None
        return (feed.stall_detector.stall_time(feed.board, feed.time) - feed.time) / SECOND_MS

    def open_readings(self) -> int:
        return sum(batch.size() for batch in self.assembler.waiting) + (self.feed.waiting() if self.feed else 0)

    def warnings(self) -> list[str]:
        return self._rule_tuning.warnings(self._entities()) if self._stream.rule else []

    # The next members of `Pipeline` are about nodes and sensors, which records do not have.

    @property
    def faults(self) -> tuple[int | None, list[NodeFault]]:
        return None, []

    def move_to(self, executor: object) -> None:
        pass

    def awaits_laggards(self) -> bool:
        return False

    def known_series(self) -> Mapping[str, Series]:
        return {}

    def names(self) -> tuple[set[str], set[str]]:
        return set(), set()

    def sensors_and_groups(self) -> tuple[list[Sensor], list[dict[str, Any]]]:
        return [], []

    def node_of(self, name: str) -> str | None:
        return None

    def slurm_snapshot(self) -> SlurmSnapshot:
        return SlurmSnapshot({}, {}, "")

    def _entities(self) -> dict[str, list[str]]:
        """Return the known values of each watched column, from finished records and from the board."""
        on_board = self.feed.board.names if self.feed else {}
        return {
            detector.column: sorted({*detector.entities, *on_board.get(detector.column, ())} - {""})
            for detector in self.detectors.values()
        }

    def _now(self, default: int) -> int:
        """Return the present on the data's clock, in milliseconds since the epoch."""
        if feed := self.live_feed:
            return max(feed.time or 0, feed.evaluated_at)
        return self.time or default

    def _next_time(self, now: int) -> int:
        """Return the time for an event that comes from no step, so that events stay in time order."""
        if self.time is None or self.live_feed:
            return self._now(now)
        return self._now(now) + round(SECOND_MS * self.interval)

    def _add_records(self, data: Data) -> Iterator[Outcome]:
        batch: RecordBatch = data.batch
        if data.whole_step and batch.size() and not (batch.has_updates() and np.isfinite(batch.rows[SEEN]).any()):
            yield from self._add_whole_step(batch)
        else:
            moments = self.feed.add(batch, data.now, recorded=data.whole_step) if self.feed else [batch]
            yield from self._handle(moments, data.now)

    def _add_whole_step(self, batch: RecordBatch) -> Iterator[Outcome]:
        if self.time is not None and batch.middle_time() <= self.time:
            yield Outcome(dropped={"late": batch.size()})
            return
        finished = batch
        if batch.has_updates():
            finished = batch.take(np.flatnonzero(batch.rows[STATUS] != SCHEDULED))
            yield Outcome(dropped={"not_present": batch.size() - finished.size()})
        yield from self._score([RecordStep(finished)])

    def _close_quiet(self, now: int, *, final: bool) -> Iterator[Outcome]:
        if self.feed:
            yield from self._handle(self.feed.pause(now, final=final), now)
        yield from self._score(self.assembler.close_quiet(now))

    def _handle(self, moments: Iterable[Moment], now: int) -> Iterator[Outcome]:
        for moment in moments:
            if isinstance(moment, RecordBatch):
                yield from self._score(self.assembler.add(moment, now))
            elif self._live_scorer:
                yield from self._live_scorer.handle(moment)
        if self.feed and (dropped := self.feed.pop_dropped()):
            yield Outcome(dropped=dropped)

    def _score(self, steps: Iterable[RecordStep]) -> Iterator[Outcome]:
        for step in steps:
            yield from self.score_step(step.batch, stray=step.stray, behind_feed=self.live_feed is not None)

    def _stall(self, stall: Stall) -> Outcome:
        if self._live_scorer and self.live_feed:
            return self._live_scorer.stall(stall.seconds)
        finding = stalled(self._stream.name, stall.seconds, self.loss.causes())
        return Outcome(updates=self._tuning.raise_now(self._next_time(stall.now), finding))
