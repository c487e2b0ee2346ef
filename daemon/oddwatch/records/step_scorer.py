"""`RecordStepScorer` scores finished records a step at a time, and holds the state of a records stream.

It drops duplicates, looks for disruptions, gives each record a surprisal with the QCATs, and makes the step's frame.

A QCAT is a model that scores how surprising a record is among the records that share its context.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from oddwatch.alerts.input_loss import InputLoss
from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.config.fleet import FleetStream, SensorSettings
from oddwatch.config.records import RecordStream
from oddwatch.config.stream import Stream
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.fleet.tuning.alert_tuning import AlertTuning
from oddwatch.model.clock import Wait
from oddwatch.model.finding import RuleResult
from oddwatch.pipeline.outcome import Corrections, Outcome, ScoredRecords, isolate_failure
from oddwatch.records.attributes import Attributes
from oddwatch.records.dedup import DedupIndex
from oddwatch.records.disruption import DisruptionDetector
from oddwatch.records.figures import figures, qcat_figures
from oddwatch.records.findings import FORESEEN
from oddwatch.records.grades import Grader
from oddwatch.records.identity import Identity
from oddwatch.records.tuning import RecordTuning, entity_and_column
from oddwatch_collectors.records.batch import SEEN, RecordBatch, recast
from oddwatch_collectors.times import DAY_S
from oddwatch_scoring.arrays import Floats, Ints
from oddwatch_scoring.qcat import combine_scores

_SURPRISING_RECORDS = 10
"""A frame lists this many of its step's most surprising records."""
_ALERT_EXPIRY = Wait(7 * DAY_S, 12)
"""The alert of an entity that no longer appears in the records ends after this. The value is a judgement."""


class RecordStepScorer:
    """`RecordStepScorer` is the base of `RecordPipeline`, which stores its attributes as fields of its own record.

    Alerts depend neither on the frames nor on the records' surprisals, so `oddwatch score` can do without both.
    """

    def __init__(
        self, stream: RecordStream, identity: Identity, alerts: IncidentTracker, *, frames: bool, records: bool
    ) -> None:
        self._stream, self._identity = stream, identity
        self._makes_frames, self._scores_records = frames, records
        self._dtype = stream.record_schema().empty().rows.dtype
        self.alerts = alerts
        self._rule_tuning = RecordTuning(stream)
        self._tuning = AlertTuning(self._rule_tuning, alerts, entity_and_column)
        self.loss = InputLoss(stream.name)
        self.dedup = DedupIndex()
        self.grader = Grader(stream)
        # Detectors and models are keyed by their settings too, so that saved counts are never read under other bins.
        self.detectors = {self._detector_key(column): self.new_detector(column) for column in stream.watch}
        specs = stream.qcats()
        self._model_keys = {name: f"{name} {spec.model_dump_json()}" for name, spec in specs.items()}
        self.models = {self._model_keys[name]: stream.build_qcat(spec) for name, spec in specs.items()}
        shared = {name: getattr(stream, name) for name in Stream.model_fields.keys() - {"collector", "rule"}}
        self.frame_scorer = FleetScorer(
            FleetStream(**shared, detectors=[], find_groups=False, sensor={"*": SensorSettings(kind="other")})
        )
        """This scorer makes the frames, by treating each entity's figures as if they were a node's sensors."""
        self.inherited = np.empty(0, np.int64)
        """These are the ranks of the last records that the first release counted, which kept no index of keys."""
        self.step_count = 0
        self.time: int | None = None

    @property
    def tuning(self) -> AlertTuning:
        """Return what applies the stream's `[[stream.rule]]` tables to its findings. It holds no state to store."""
        return self._tuning

    @property
    def interval(self) -> float:
        return self._stream.step

    @property
    def makes_frames(self) -> bool:
        return self._makes_frames

    def new_detector(self, column: str) -> DisruptionDetector:
        """Return a new detector of disruptions for one column, such as the origin airport."""
        return DisruptionDetector(self._stream, column)

    def drop_unconfigured(self) -> None:
        """Forget the restored detectors and models whose settings are no longer in the config."""
        self.detectors = {key: self.detectors[key] for key in map(self._detector_key, self._stream.watch)}
        self.models = {key: self.models[key] for key in self._model_keys.values()}

    def score_step(self, batch: RecordBatch, *, stray: bool, behind_feed: bool) -> Iterator[Outcome]:
        """Score one step of finished records, and yield its outcome unless the step is empty.

        Records raise no alert if they are not of the present: if they are `stray`, or a live feed is ahead of them.
        """
        if batch.size() == 0:
            return
        seen = batch.rows[SEEN] if batch.has_updates() else np.full(batch.size(), np.nan)
        keys = self._identity.keys_apart(batch)
        plain = batch if batch.rows.dtype == self._dtype else recast(batch, self._dtype)
        step, outcome = self.deduplicate(plain, keys, seen)
        if step.size() and (stray or behind_feed):
            self._learn(step)
            self.describe(outcome, step, None if behind_feed else step)
        elif step.size():
            self._judge(step, outcome)
            self.describe(outcome, step, step)
        yield outcome

    def advance(self, time: int) -> int:
        """Move the stream's time on to `time`, or by a millisecond if that is no later, and return the new time."""
        self.time = time if self.time is None else max(time, self.time + 1)
        return self.time

    def deduplicate(self, batch: RecordBatch, keys: Ints, seen: Floats) -> tuple[RecordBatch, Outcome]:
        """Return the records that are new, and an outcome that counts the repeats and carries the corrections."""
        stream, outcome = self._stream, Outcome()
        order = self._identity.in_order(batch, keys, seen, self.inherited)
        corrected, places = order[:0], order[:0]
        if stream.identity and len(order):
            # Only a flight can be corrected, and only history would show it.
            digests = self._identity.digests(batch) if stream.preset and self._scores_records else keys
            entries = batch.rows["time"][order], keys[order], digests[order], seen[order]
            new, corrected, places = self.dedup.add(self.step_count + 1, *entries)
            order, corrected = order[new], order[corrected]
        outcome.scored = len(order)
        outcome.dropped = {"superseded": len(corrected), "repeated": batch.size() - len(order) - len(corrected)}
        if len(order):
            self.step_count += 1
        if len(corrected):
            self.step_count += 1
            outcome.corrections = Corrections(self.step_count, batch.take(corrected), places)
        return RecordBatch(batch.rows.take(order), batch.names), outcome

    def describe(self, outcome: Outcome, step: RecordBatch, shown: RecordBatch | None) -> None:
        """Add to the outcome the surprisal of each record of the step, and a frame of the records in `shown`."""
        if not self._scores_records:
            return
        step, stream = step.take(), self._stream
        attributes = Attributes(stream, step.column)
        models = dict(zip(self._model_keys, self.models.values(), strict=True))
        scores = {name: model.score_many(attributes, learn=True) for name, model in models.items()}
        combined = combine_scores(list(scores.values()), stream.combine)
        number = self.step_count - 1 if outcome.corrections else self.step_count
        outcome.records = ScoredRecords(number, step, scores, combined)
        if self._makes_frames and shown and self.time is not None:
            with isolate_failure(outcome.errors, "scores"):
                scored = self.frame_scorer.score(figures(stream, self.time, shown.take()))
                outcome.errors |= scored.errors
                extras: dict[str, Any] = {
                    "records": step.size(),
                    "qcats": {name: qcat_figures(model, scores[name]) for name, model in models.items()},
                    "surprising": outcome.records.most_surprising(_SURPRISING_RECORDS),
                }
                if scored.frame:
                    outcome.frame = replace(scored.frame, extras=scored.frame.extras | extras)

    def _learn(self, step: RecordBatch) -> None:
        grades = self.grader.grade(step)
        for detector in self.detectors.values():
            detector.baselines.learn(step, grades)
        if self.time:
            self.time += 1

    def _judge(self, step: RecordBatch, outcome: Outcome) -> None:
        time = self.advance(int(step.rows["time"][-1]))
        # A step of the present ends a stall, and whatever a feed of updates had foreseen.
        results = [RuleResult(rule, [], lambda _: True) for rule in ("silent", FORESEEN)]
        results.append(self.loss.judge(self.interval, step.size()))
        with isolate_failure(outcome.errors, "disruption"):
            grades = self.grader.grade(step)
            late_phrase = self.grader.late_phrase()
            results += [detector.judge(time, step, grades, late_phrase) for detector in self.detectors.values()]
        outcome.updates = self._tuning.update(time, results, lambda _: None if outcome.errors else _ALERT_EXPIRY)

    def _detector_key(self, column: str) -> str:
        stream = self._stream
        return repr(
            (column, stream.measure, stream.worse, stream.bad_from, stream.failed, stream.reason, stream.causes)
        )
