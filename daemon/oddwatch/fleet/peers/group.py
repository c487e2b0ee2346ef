"""One peer group: all that is learned about its nodes. Groups share no state, so each can run anywhere."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.detectors import GROUP_DETECTORS
from oddwatch.fleet.detectors.base import GroupView, Pair
from oddwatch.fleet.expectations.comparison import BaselineChange, ModelContext
from oddwatch.fleet.expectations.expected import Expectations, Expected
from oddwatch.fleet.peers.entropy import SensorEntropy
from oddwatch.fleet.peers.scagnostics import ScagnosticsCache
from oddwatch.fleet.peers.split_rows import split_rows
from oddwatch.fleet.peers.summary import GroupSummary, summarise_group
from oddwatch.fleet.sensors.causes import SensorCauses
from oddwatch.model.clock import SLOW_INTERVAL_S, Periodic, Wait
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.name_index import NameIndex
from oddwatch.model.sensor import Sensor
from oddwatch.model.step import ModelInput
from oddwatch.model.stored import stored
from oddwatch.pipeline.outcome import isolate_failure
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid
from oddwatch_scoring.robust import column_quantile, resolution

_RESOLUTION_ROWS = 2000
_TWO_THREADS = 3000
"""A group of this many is worth a second thread."""
_LATELY = Wait(30 * MINUTE_S, 4)


@dataclass(frozen=True, slots=True)
class GroupStep:
    """All that a group is told of one step."""

    time: int
    watched: float
    sensors: list[Sensor]
    values: Floats
    beat: ModelInput | None
    seconds: float
    """Since the last beat."""
    held: Mask
    """The entities under a degraded alert."""
    budget: float
    """The seconds that scagnostics may take."""

    def split(self, hands: list[Ints]) -> list[Self]:
        """A copy of some rows for each group."""
        tables = [self.values, *(getattr(self.beat, own.name) for own in fields(ModelInput) if self.beat)]
        dealt = {key: split_rows(table, hands) for key, table in {id(table): table for table in tables}.items()}
        return [
            replace(self, values=values, beat=ModelInput(*beat) if beat else None, held=self.held[rows])
            for rows, values, *beat in zip(hands, *(dealt[id(table)] for table in tables), strict=True)
        ]


@dataclass(slots=True)
class GroupScores:
    verdicts: list[RuleResult] = field(default_factory=list)
    errors: dict[str, Exception] = field(default_factory=dict)
    portrait: GroupSummary | None = None
    expected: NDArray[np.float32] | None = None
    """This and the rest are for frames."""
    entropy: dict[str, float] = field(default_factory=dict)
    shapes: bytes = b"[]"
    fragments: dict[int, bytes] | None = None


def _scene(step: GroupStep, beat: ModelInput, wiring: SensorCauses) -> ModelContext:
    periods = column_quantile(beat.period[:: 1 + len(beat.period) // 32])
    return ModelContext(step.seconds, beat, periods, wiring, step.held)


@stored(
    "peer_group",
    "name entities steps rounds present usable expectations entropy shapes detectors",
    version=2,
    make=lambda fields, owner: owner.new_group(fields["name"]),
)
class PeerGroup:
    def __init__(self, name: str, stream: FleetStream, *, frames: bool) -> None:
        self.name = name
        self._stream, self._frames = stream, frames
        self.entities = NameIndex()
        self._racks: dict[str, Ints] = {}
        self.steps = np.empty(0)
        """Each sensor's resolution."""
        self.rounds = Periodic(SLOW_INTERVAL_S)
        self.present, self.usable = np.empty(0, bool), np.empty(0, bool)
        """The sensors that any member has reported, and those that most have lately."""
        self._wiring = SensorCauses([], [], [])
        self.expectations = Expectations()
        self.entropy = SensorEntropy()
        self.shapes = ScagnosticsCache()
        self.detectors = {make.rule: make() for make in GROUP_DETECTORS}

    def realign(self, name: str, entities: list[str], racks: list[str | None], columns: Ints) -> None:
        self.name, rows = name, self.entities.become(entities)
        self.expectations.realign(rows, columns)
        for detector in self.detectors.values():
            detector.realign(rows, columns)
        self.steps = regrid(self.steps, np.nan, columns)
        self.present, self.usable = regrid(self.present, False, columns), regrid(self.usable, False, columns)
        if (columns < 0).any():
            self.rounds.last = None
        members: dict[str | None, list[int]] = defaultdict(list)
        for row, rack in enumerate(racks):
            members[rack].append(row)
        self._racks = {rack: np.array(own) for rack, own in members.items() if rack is not None}

    def change_baseline(self, change: BaselineChange, finding: Finding, sensors: list[str]) -> None:
        """Change what is normal for the part and the rule of one finding, and for nothing else on its node.

        `sensors` are the names of the stream's columns.
        """
        row = np.isin(np.arange(len(self.entities)), self.entities.positions([finding.subject]))
        detector = self.detectors.get(finding.rule)
        if detector is None or not (row.any() or finding.labels.get("group") == self.name):
            return
        if change != "rebase":
            cells = row[:, None] & np.isin(sensors, finding.sensors)
            (detector.accept if change == "accept" else detector.revoke)(finding, cells)
        if detector.model and row.any():
            columns = {name: column for column, name in enumerate(sensors) if name in finding.sensors}
            self.expectations.change_baseline(change, detector.model, int(row.argmax()), finding.subject, columns)

    def forget(self, rows: Mask) -> None:
        """Take whatever these entities read next as their own normal."""
        self.expectations.forget(rows)

    def score(self, step: GroupStep) -> GroupScores:
        round_ = self.rounds.due(step.watched) if step.beat else None
        scores, wiring = GroupScores(), self._survey(step, round_)
        scene = _scene(step, step.beat, wiring) if step.beat else None
        if len(step.values) < _TWO_THREADS:
            expected, fresh = self._expect(step, scene, scores), self._describe(step, round_, wiring, scores)
        else:
            # The two halves share no state, and spend most of their time in kernels that hold no GIL.
            with ThreadPoolExecutor(1) as beside:
                described = beside.submit(self._describe, step, round_, wiring, scores)
                expected, fresh = self._expect(step, scene, scores), described.result()
        if scene and expected:
            view = self._view(step, round_, scene, expected, fresh)
            for rule, detector in self.detectors.items():
                if not set(detector.kinds).isdisjoint(view.kinds):
                    with isolate_failure(scores.errors, rule):
                        scores.verdicts += filter(None, [detector.judge(view)])
        if self._frames:
            scores.expected, scores.entropy = self.expectations.values, self.entropy.bits
            scores.shapes = self.shapes.encoded
        return scores

    def _survey(self, step: GroupStep, round_: float | None) -> SensorCauses:
        if round_ is not None or (step.beat is None and self.rounds.last is None):
            self.steps = np.fmin(self.steps, resolution(step.values[:: 1 + len(step.values) // _RESOLUTION_ROWS]))
        if beat := step.beat:
            lately = (beat.age <= _LATELY.at(beat.period)).sum(axis=0)
            self.present = (~np.isnan(beat.age)).sum(axis=0) > 0
            self.usable = lately > lately.max() / 2 if lately.any() else self.usable
        known = step.sensors, self.present.tolist(), self.usable.tolist()
        if known != (self._wiring.sensors, self._wiring.present, self._wiring.usable):
            self._wiring = SensorCauses(*known)
        return self._wiring

    def _expect(self, step: GroupStep, scene: ModelContext | None, scores: GroupScores) -> Expected | None:
        if scene:
            with isolate_failure(scores.errors, "expectations"):
                return self.expectations.compare(step.watched, scene, self.steps)
        return None

    def _describe(self, step: GroupStep, round_: float | None, wiring: SensorCauses, scores: GroupScores) -> set[Pair]:
        """Returns the pairs whose shapes were measured."""
        with isolate_failure(scores.errors, "scores"):
            if self._frames:
                scores.portrait = summarise_group(
                    self._stream, self.name, self.entities.names, wiring, step.values, self.steps
                )
            if step.beat and round_ is not None:
                self.entropy.update(round_, step.sensors, step.beat.values)
                columns = zip(step.sensors, step.beat.values.T, wiring.usable, strict=True)
                usable = {s.name: np.ascontiguousarray(column) for s, column, kept in columns if kept and s.is_plotted}
                return self.shapes.update(usable, step.budget)
        return set()

    def _view(
        self, step: GroupStep, round_: float | None, scene: ModelContext, expected: Expected, fresh: set[Pair]
    ) -> GroupView:
        return GroupView(
            time=step.time,
            watched=step.watched,
            seconds=step.seconds,
            round=round_,
            name=self.name,
            entities=self.entities,
            racks=self._racks,
            sensors=step.sensors,
            beat=scene.beat,
            wiring=scene.wiring,
            expected=expected,
            steps=self.steps,
            entropy=self.entropy.bits,
            shapes=self.shapes.measures,
            fresh_shapes=fresh,
            kinds=list(self._stream.detectors),
            fence=self._stream.fence,
            accept_after=self._stream.accept_after,
        )
