"""A records stream from batches to outcomes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from oddwatch.alerts.manager import AlertManager
from oddwatch.config.fleet import FleetStream, SensorSettings
from oddwatch.config.records import RecordStream
from oddwatch.config.stream import Stream
from oddwatch.detectors.loss import Loss
from oddwatch.detectors.silent import stalled
from oddwatch.engine.fleet import FleetEngine
from oddwatch.engine.inputs import Abandon, Accept, Data, Input, Lost, Past, Quiet, Stall
from oddwatch.engine.outcome import Outcome, ScoredRecords, guard
from oddwatch.records.assembler import RecordAssembler
from oddwatch.records.attributes import Attributes
from oddwatch.records.disruption import Grader, Watch
from oddwatch.records.figures import figures, qcat_figures
from oddwatch.terms.clock import DAY, Wait
from oddwatch.terms.finding import Verdict
from oddwatch.terms.sensor import Sensor
from oddwatch.terms.stored import stored
from oddwatch_collectors.records.airports import airports
from oddwatch_collectors.records.batch import RecordBatch, join
from oddwatch_collectors.records.notes import NoteBatch
from oddwatch_scoring import Qcat, letters
from oddwatch_scoring.arrays import Ints
from oddwatch_scoring.counts import mix
from oddwatch_scoring.qcat import combine_scores

_REMEMBERED = 50_000
_NEIGHBOUR_KM = 80
_SURPRISING = 10
_UNHEARD = Wait(7 * DAY, 12)
"""The alert of a value that has left the records ends after this."""


def _are_near(one: Mapping[str, str], other: Mapping[str, str]) -> bool:
    """Airports of one city share their weather and their airspace."""
    if "lat" not in one or "lat" not in other:
        return False
    north, east = (float(one[key]) - float(other[key]) for key in ("lat", "lon"))
    return 111 * math.hypot(north, east * math.cos(math.radians(float(one["lat"])))) <= _NEIGHBOUR_KM


@stored("record_pipeline", "assembler alerts loss grader watches models fleet seen count time")
class RecordPipeline:
    """Alerts depend neither on the frames nor on the records' own scores, so `score` can do without them."""

    def __init__(self, stream: RecordStream, *, frames: bool = True, records: bool = True) -> None:
        self._stream, self._frames, self._records = stream, frames, records or frames
        self._empty = stream.record_schema().empty()
        self._specs = stream.qcats()
        self.assembler = RecordAssembler(stream.step, stream.grace_seconds, self._empty)
        self.alerts = AlertManager(stream.name, self._labels_of, _are_near)
        self.loss = Loss(stream.name)
        self.grader = Grader(stream)
        # Keyed by their settings too, so that saved counts are never read under other bins.
        self.watches = {self._watch_key(column): self.new_watch(column) for column in stream.watch}
        self.models = {
            f"{n} {s.model_dump_json()}": s.build(stream.max_contexts, stream.max_letters)
            for n, s in self._specs.items()
        }
        self._keys = list(self.watches), list(self.models)
        self._keyed: dict[str, tuple[list[str], Ints]] = {}
        shared = {name: getattr(stream, name) for name in Stream.model_fields.keys() - {"collector"}}
        self.fleet = FleetEngine(
            FleetStream(**shared, detectors=[], find_groups=False, sensor={"*": SensorSettings(kind="other")})
        )
        self.seen = np.empty(0, np.int64)
        """The identities of the latest records, by which a repeat is known."""
        self.count = 0
        self.time: int | None = None

    @property
    def interval(self) -> float:
        return self._stream.step

    def apply(self, given: Input) -> Iterator[Outcome]:
        steps: list[RecordBatch] = []
        match given:
            case Data(batch=NoteBatch() as notes):
                yield Outcome(notes=notes, scored=notes.size())
            case Data(batch=batch, whole_step=True):
                if self.time is None or batch.middle_time() > self.time:
                    steps = [batch if batch.rows.dtype == self._empty.rows.dtype else join([batch], self._empty)]
                else:
                    yield Outcome(dropped={"late": batch.size()})
            case Data():
                steps = self.assembler.add(given.batch)
            case Quiet():
                steps = self.assembler.close_quiet(given.now)
            case Stall():
                finding = stalled(self._stream.name, given.seconds, self.loss.causes())
                yield Outcome(events=self.alerts.raise_now(self._next_time(given.now), finding))
            case Lost():
                self.loss.note(given.counts)
            case Abandon():
                events = self.alerts.raise_now(self._next_time(given.now), self.loss.alarm())
                yield Outcome(events=events, abandoned=[*self.assembler.abandon()])
            case Accept():
                keys = {finding.key for finding in self.alerts.findings(given.alert)}
                yield Outcome(events=self.alerts.dismiss(self.time or given.now, keys, "was accepted as normal"))
        yield from map(self._score, steps)
        if dropped := self.assembler.take_dropped():
            yield Outcome(dropped=dropped)

    def patience(self, now: int) -> float | None:
        return self.assembler.patience(now)

    def waiting(self) -> int:
        return sum(batch.size() for batch in self.assembler.waiting)

    def is_waiting(self) -> bool:
        return False

    def names(self) -> tuple[set[str], set[str]]:
        return set(), set()

    def decided(self) -> tuple[list[Sensor], list[dict[str, Any]]]:
        return [], []

    def warnings(self) -> list[str]:
        return []

    def resume(self, past: Past | None = None) -> Outcome:
        self.fleet.resume(past)
        self.watches, self.models = (
            {k: self.watches[k] for k in self._keys[0]},
            {k: self.models[k] for k in self._keys[1]},
        )
        watched = {watch.subject(name) for watch in self.watches.values() for name in watch.entities}
        stale = {key for key in self.alerts.conditions.active if key[0] == "disruption" and key[1] not in watched}
        return Outcome(events=self.alerts.dismiss(self.time or 0, stale, "is no longer watched for this"))

    def qcats(self) -> dict[str, Qcat]:
        return dict(zip(self._specs, self.models.values(), strict=True))

    def new_watch(self, column: str) -> Watch:
        return Watch(self._stream, column)

    def _next_time(self, now: int) -> int:
        return now if self.time is None else self.time + round(1000 * self.interval)

    def _watch_key(self, column: str) -> str:
        stream = self._stream
        return repr(
            (column, stream.measure, stream.worse, stream.bad_from, stream.failed, stream.reason, stream.causes)
        )

    def _labels_of(self, subject: str) -> dict[str, str]:
        airport = airports().get(subject) if self._stream.preset else None
        return {"lat": str(airport.lat), "lon": str(airport.lon)} if airport else {}

    def _keys_of(self, column: str, names: list[str]) -> Ints:
        """Remembered, since the steps of a file share one list of names."""
        if column not in self._keyed or self._keyed[column][0] is not names:
            self._keyed[column] = names, letters.category_keys(names)
        return self._keyed[column][1]

    def _in_order(self, step: RecordBatch) -> RecordBatch:
        """Without repeats, and in an order that does not depend on arrival."""
        stream, keys = self._stream, np.ascontiguousarray(step.rows["time"])
        for name in stream.identity or (*stream.categories, *stream.numbers):
            if name in step.names:
                keys = mix(keys, self._keys_of(name, step.names[name]).take(step.rows[name]))
            else:
                keys = mix(keys, np.where(np.isnan(step.rows[name]), -1e300, step.rows[name]).view(np.int64))
        order = np.lexsort((keys, step.rows["time"]))
        if stream.identity and len(order):
            order = order[np.append(True, np.diff(keys[order]) != 0)]
            if self.time is not None and step.rows["time"][order[0]] <= self.time:
                order = order[~np.isin(keys[order], self.seen)]
            self.seen = np.concatenate((self.seen[-_REMEMBERED:], keys[order]))
        return RecordBatch(step.rows.take(order), step.names)

    def _score(self, given: RecordBatch) -> Outcome:
        stream, step = self._stream, self._in_order(given)
        outcome = Outcome(scored=step.size(), dropped={"repeated": given.size() - step.size()})
        if step.size() == 0:
            return outcome
        time = self.time = max(int(step.rows["time"][-1]), -(2**62) if self.time is None else self.time + 1)
        self.count += 1
        verdicts = [Verdict("silent", [], lambda _: True), self.loss.judge(self.interval, step.size())]
        with guard(outcome.errors, "disruption"):
            grades = self.grader.grade(step)
            verdicts += [watch.judge(time, step, grades) for watch in self.watches.values()]
        outcome.events = self.alerts.update(time, verdicts, lambda _: None if outcome.errors else _UNHEARD)
        if not self._records:
            return outcome

        step = step.take()
        attributes = Attributes(stream, step.column)
        scores = {name: model.score_many(attributes, learn=True) for name, model in self.qcats().items()}
        outcome.records = ScoredRecords(self.count, step, scores, combine_scores(list(scores.values()), stream.combine))
        if self._frames:
            with guard(outcome.errors, "scores"):
                fleet = self.fleet.score(figures(stream, time, step))
                outcome.errors |= fleet.errors
                extras: dict[str, Any] = {
                    "records": step.size(),
                    "qcats": {name: qcat_figures(model, scores[name]) for name, model in self.qcats().items()},
                    "surprising": outcome.records.most_surprising(_SURPRISING),
                }
                outcome.frame = fleet.frame and replace(fleet.frame, extras=fleet.frame.extras | extras)
        return outcome
