"""A records stream from batches to outcomes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from oddwatch.alerts.grouping import Proximity
from oddwatch.alerts.input_loss import InputLoss
from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.config.fleet import FleetStream, SensorSettings
from oddwatch.config.records import RecordStream
from oddwatch.config.stream import Stream
from oddwatch.fleet.detectors.silent import stalled
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.model.clock import Wait
from oddwatch.model.ending import REPORTING_AGAIN, UNWATCHED
from oddwatch.model.finding import STREAM, RuleResult
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch.pipeline.inputs import Accept, Data, FrameHistory, GraceElapsed, Input, Lost, Quarantine, Stall, Undo
from oddwatch.pipeline.outcome import Corrections, Outcome, ScoredRecords, isolate_failure
from oddwatch.records.assembler import RecordAssembler, RecordStep
from oddwatch.records.attributes import Attributes
from oddwatch.records.dedup import DedupIndex
from oddwatch.records.disruption import DisruptionDetector, Grader
from oddwatch.records.figures import figures, qcat_figures
from oddwatch.records.flights.correlation import DisruptionCorrelator, are_near, place_labels
from oddwatch.records.flights.feed import ClockReset, Commit, Evaluate, FlightUpdateFeed, Learn, Moment
from oddwatch.records.flights.live_disruption import FORESEEN, VIEW, LiveDisruptionDetector
from oddwatch.records.flights.stall import FeedStall
from oddwatch.records.identity import Identity
from oddwatch.records.notes import ActiveNotes
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch, recast
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_collectors.records.updates import SCHEDULED
from oddwatch_collectors.times import DAY_S, LATEST
from oddwatch_scoring import Qcat
from oddwatch_scoring.arrays import Floats, Ints
from oddwatch_scoring.qcat import combine_scores

_SURPRISING = 10
_STALL = "silent", STREAM, ""
_UNHEARD = Wait(7 * DAY_S, 12)
"""The alert of a value that has left the records ends after this."""


@stored(
    "record_pipeline",
    "assembler alerts loss grader watches models fleet seen=inherited count time register feed notices arrived",
)
class RecordPipeline:
    """Finished records are judged a step at a time, and a feed of updates on its board. Both are counted alike.

    Alerts depend neither on the frames nor on the records' own scores, so `score` can do without them.
    """

    def __init__(self, stream: RecordStream, *, frames: bool = True, records: bool = True) -> None:
        self._stream, self._frames, self._records = stream, frames, records or frames
        self._empty = stream.record_schema().empty()
        self._specs = stream.qcats()
        self._identity = Identity(stream)
        self.register, self.notices = DedupIndex(), ActiveNotes()
        self.feed = FlightUpdateFeed(stream, self._identity, prompt=self._records) if stream.preset else None
        self._live = (self.feed, LiveDisruptionDetector(stream, self.feed.board)) if self.feed else None
        self.assembler = RecordAssembler(
            stream.step, stream.grace_seconds, self.feed.empty if self.feed else self._empty
        )
        labels_of = place_labels if stream.preset else lambda _: {}
        self.alerts = IncidentTracker(
            stream.name, labels_of, Proximity(are_near), spread=DisruptionCorrelator(self.notices, self._live)
        )
        self.loss = InputLoss(stream.name)
        self.grader = Grader(stream)
        # Keyed by their settings too, so that saved counts are never read under other bins.
        self.watches = {self._watch_key(column): self.new_watch(column) for column in stream.watch}
        self.models = {f"{n} {spec.model_dump_json()}": stream.build_qcat(spec) for n, spec in self._specs.items()}
        self._keys = list(self.watches), list(self.models)
        shared = {name: getattr(stream, name) for name in Stream.model_fields.keys() - {"collector"}}
        self.fleet = FleetScorer(
            FleetStream(**shared, detectors=[], find_groups=False, sensor={"*": SensorSettings(kind="other")})
        )
        self.inherited = np.empty(0, np.int64)
        """The ranks of the last records that the first release counted, which kept no register."""
        self.count = 0
        self.time: int | None = None
        self.arrived = 0
        """By the daemon's clock, when it last had news: of a feed, an update that was seen later than all before."""

    @property
    def interval(self) -> float:
        return self._stream.step

    @property
    def live_feed(self) -> FlightUpdateFeed | None:
        return self.feed if self.feed and self.feed.leads else None

    def apply(self, given: Input) -> Iterator[Outcome]:
        match given:
            case Data(batch=NoteBatch() as notes):
                self.notices.add(notes)
                yield Outcome(notes=notes, scored=notes.size(), updates=self.alerts.review(self._now(given.now)))
            case Data():
                before = self.feed and self.feed.time
                yield from self._take(given)
                if given.batch.size() and not (self.live_feed and self.live_feed.time == before):
                    self.arrived = given.now
            case GraceElapsed():
                yield from self._pause(given.now, final=False)
            case Stall():
                yield self._stall(given)
            case Lost():
                self.loss.note(given.counts)
            case Quarantine():
                events = self.alerts.raise_now(self._next_time(given.now), self.loss.alarm())
                yield Outcome(updates=events, abandoned=[*self.assembler.abandon()])
            case Accept():
                _, events = self.alerts.decide(self._now(given.now), given.alert, given.ending(), given.seen)
                yield Outcome(updates=events)
            case Undo():
                _, events = self.alerts.undo(self._now(given.now), given.decision)
                yield Outcome(updates=events)

    def finish(self) -> Iterator[Outcome]:
        """At the end of a recording."""
        yield from self._pause(LATEST, final=True)
        yield Outcome(dropped={"unfinished": self.waiting()})

    def patience(self, now: int) -> float | None:
        waits = self.assembler.patience(now), self.feed.patience() if self.feed else None
        return min((wait for wait in waits if wait is not None), default=None)

    def allowed_silence(self) -> float | None:
        """The seconds after its last update at which a feed is stalled. None for a stream of finished records."""
        if (feed := self.live_feed) is None or feed.time is None:
            return None
        return (feed.freshness.stall_time(feed.board, feed.time) - feed.time) / 1000

    def waiting(self) -> int:
        return sum(batch.size() for batch in self.assembler.waiting) + (self.feed.waiting() if self.feed else 0)

    def is_waiting(self) -> bool:
        return False

    def names(self) -> tuple[set[str], set[str]]:
        return set(), set()

    def decided(self) -> tuple[list[Sensor], list[dict[str, Any]]]:
        return [], []

    def warnings(self) -> list[str]:
        return []

    def resume(self, past: FrameHistory | None = None) -> Outcome:
        self.fleet.resume(past)
        self.watches, self.models = (
            {k: self.watches[k] for k in self._keys[0]},
            {k: self.models[k] for k in self._keys[1]},
        )
        on_board = self.feed.board.names if self.feed else {}
        watched = {
            w.subject(name) for w in self.watches.values() for name in (*w.entities, *on_board.get(w.column, ()))
        }
        stale = {finding.key for finding in self.alerts.firing("disruption") if finding.subject not in watched}
        return Outcome(updates=self.alerts.dismiss(self._now(0), stale, UNWATCHED))

    def qcats(self) -> dict[str, Qcat]:
        return dict(zip(self._specs, self.models.values(), strict=True))

    def new_watch(self, column: str) -> DisruptionDetector:
        return DisruptionDetector(self._stream, column)

    def _now(self, otherwise: int) -> int:
        feed = self.live_feed
        return max(feed.time or 0, feed.looked) if feed else self.time or otherwise

    def _next_time(self, now: int) -> int:
        return self._now(now) + round(1000 * self.interval) * (self.time is not None and not self.live_feed)

    def _watch_key(self, column: str) -> str:
        stream = self._stream
        return repr(
            (column, stream.measure, stream.worse, stream.bad_from, stream.failed, stream.reason, stream.causes)
        )

    def _take(self, given: Data) -> Iterator[Outcome]:
        batch: RecordBatch = given.batch
        if given.whole_step and batch.size() and not (batch.has_updates() and np.isfinite(batch.rows[SEEN]).any()):
            if self.time is not None and batch.middle_time() <= self.time:
                yield Outcome(dropped={"late": batch.size()})
                return
            if batch.has_updates():
                batch = batch.take(np.flatnonzero(batch.rows[STATUS] != SCHEDULED))
                yield Outcome(dropped={"not_present": given.batch.size() - batch.size()})
            yield from self._score(RecordStep(batch))
        else:
            moments = self.feed.take(batch, given.now, recorded=given.whole_step) if self.feed else [batch]
            yield from self._follow(moments, given.now)

    def _pause(self, now: int, *, final: bool) -> Iterator[Outcome]:
        if self.feed:
            yield from self._follow(self.feed.pause(now, final=final), now)
        for step in self.assembler.close_quiet(now):
            yield from self._score(step)

    def _follow(self, moments: Iterable[Moment], now: int) -> Iterator[Outcome]:
        for moment in moments:
            match moment:
                case RecordBatch():
                    for step in self.assembler.add(moment, now):
                        yield from self._score(step)
                case Evaluate():
                    yield self._look(moment)
                case Commit():
                    yield from self._close(moment)
                case Learn() if self._live:
                    feed, outlook = self._live
                    outlook.teach(list(self.watches.values()), self.grader, feed.held(), feed.time or 0, moment.hours)
                case FeedStall():
                    yield Outcome(updates=self.alerts.raise_now(*moment))
                case ClockReset():
                    self.alerts.turn_back(moment.time)
                    self.time = moment.time
        if self.feed and (dropped := self.feed.take_dropped()):
            yield Outcome(dropped=dropped)

    def _stall(self, given: Stall) -> Outcome:
        if (feed := self.live_feed) and feed.time is not None:
            time, finding = feed.freshness.silence(feed.board, feed.time, feed.time + round(1000 * given.seconds))
            return Outcome(updates=self.alerts.raise_now(max(time, feed.looked), finding))
        finding = stalled(self._stream.name, given.seconds, self.loss.causes())
        return Outcome(updates=self.alerts.raise_now(self._next_time(given.now), finding))

    def _look(self, look: Evaluate) -> Outcome:
        assert self._live
        (feed, outlook), outcome, clock = self._live, Outcome(), self.alerts.conditions.clock
        verdicts = [self.loss.judge(max(look.time - (clock.time or look.time), 0) / 1000, look.updates)]
        with isolate_failure(outcome.errors, "disruption"):
            now, held = feed.time or 0, feed.held(VIEW)
            frozen = feed.freshness.frozen(feed.board, held, now)
            if frozen:
                verdicts.append(RuleResult("silent", [frozen], lambda _: False))
            else:
                if _STALL in self.alerts.conditions.active:
                    outcome.updates = self.alerts.dismiss(look.time, {_STALL}, REPORTING_AGAIN)
                verdicts += outlook.judge(list(self.watches.values()), held, now, self.alerts.conditions.active)
        outcome.updates += self.alerts.update(look.time, verdicts)
        return outcome

    def _close(self, close: Commit) -> Iterator[Outcome]:
        assert self._live
        feed = self._live[0]
        flights = feed.board.flights
        finished = flights["status"] != SCHEDULED
        if len(rows := np.flatnonzero(flights["unsaved"] & finished)):
            flights["unsaved"][rows] = False
            step, outcome = self._count(feed.board.batch(rows), flights["key"][rows], flights["seen"][rows] * 1.0)
            if step.size():
                self._advance(close.time)
                # A poll may bring only a few flights, so a frame shows all that finished in the last step's time.
                lately = finished & (flights["ended"] > close.time - 1000 * self.interval)
                lately[rows] = True
                self._describe(outcome, step, feed.board.batch(np.flatnonzero(lately)) if self._frames else step)
            yield outcome

    def _score(self, given: RecordStep) -> Iterator[Outcome]:
        if (batch := given.batch).size() == 0:
            return
        seen = batch.rows[SEEN] if batch.has_updates() else np.full(batch.size(), np.nan)
        keys = self._identity.keys_apart(batch)
        plain = batch if batch.rows.dtype == self._empty.rows.dtype else recast(batch, self._empty.rows.dtype)
        step, outcome = self._count(plain, keys, seen)
        if step.size() and (given.stray or self.live_feed):
            # These are not of the present, so they raise no alert.
            grades = self.grader.grade(step)
            for watch in self.watches.values():
                watch.learn(step, grades)
            self.time = self.time and self.time + 1
            self._describe(outcome, step, None if self.live_feed else step)
        elif step.size():
            time = self._advance(int(step.rows["time"][-1]))
            verdicts = [RuleResult(rule, [], lambda _: True) for rule in ("silent", FORESEEN)]
            verdicts.append(self.loss.judge(self.interval, step.size()))
            with isolate_failure(outcome.errors, "disruption"):
                grades = self.grader.grade(step)
                verdicts += [watch.judge(time, step, grades) for watch in self.watches.values()]
            outcome.updates = self.alerts.update(time, verdicts, lambda _: None if outcome.errors else _UNHEARD)
            self._describe(outcome, step, step)
        yield outcome

    def _advance(self, time: int) -> int:
        self.time = time if self.time is None else max(time, self.time + 1)
        return self.time

    def _count(self, batch: RecordBatch, keys: Ints, seen: Floats) -> tuple[RecordBatch, Outcome]:
        """The records that are new, and what became of the others."""
        stream, outcome = self._stream, Outcome()
        order = self._identity.in_order(batch, keys, seen, self.inherited)
        corrected, places = order[:0], order[:0]
        if stream.identity and len(order):
            # Only a flight can be corrected, and only history would show it.
            digests = self._identity.digests(batch) if stream.preset and self._records else keys
            entries = batch.rows["time"][order], keys[order], digests[order], seen[order]
            new, corrected, places = self.register.enter(self.count + 1, *entries)
            order, corrected = order[new], order[corrected]
        outcome.scored, outcome.dropped = len(order), {"superseded": len(corrected)}
        outcome.dropped["repeated"] = batch.size() - len(order) - len(corrected)
        if len(corrected):
            outcome.corrections = Corrections(self.count + 1 + bool(len(order)), batch.take(corrected), places)
        self.count += bool(len(order)) + bool(len(corrected))
        return RecordBatch(batch.rows.take(order), batch.names), outcome

    def _describe(self, outcome: Outcome, step: RecordBatch, shown: RecordBatch | None) -> None:
        """Score the step's own records, and make a frame of those `shown`."""
        if not self._records:
            return
        step, stream = step.take(), self._stream
        attributes = Attributes(stream, step.column)
        scores = {name: model.score_many(attributes, learn=True) for name, model in self.qcats().items()}
        combined = combine_scores(list(scores.values()), stream.combine)
        outcome.records = ScoredRecords(self.count - bool(outcome.corrections), step, scores, combined)
        if self._frames and shown and self.time is not None:
            with isolate_failure(outcome.errors, "scores"):
                fleet = self.fleet.score(figures(stream, self.time, shown.take()))
                outcome.errors |= fleet.errors
                extras: dict[str, Any] = {
                    "records": step.size(),
                    "qcats": {name: qcat_figures(model, scores[name]) for name, model in self.qcats().items()},
                    "surprising": outcome.records.most_surprising(_SURPRISING),
                }
                outcome.frame = fleet.frame and replace(fleet.frame, extras=fleet.frame.extras | extras)
