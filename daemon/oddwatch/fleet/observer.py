"""From a step to verdicts and a frame. It knows nothing of alerts."""

from collections import Counter
from dataclasses import replace

import numpy as np
from msgspec import Raw

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.detectors import STREAM_DETECTORS
from oddwatch.fleet.detectors.base import StreamView
from oddwatch.fleet.detectors.silent import Silent
from oddwatch.fleet.detectors.straggler import RULE as STRAGGLER
from oddwatch.fleet.detectors.straggler import Stragglers
from oddwatch.fleet.nodes.config_coverage import ConfigCoverage
from oddwatch.fleet.nodes.ephemeral import EphemeralNodes
from oddwatch.fleet.nodes.registry import NodeRegistry, RegistryChange
from oddwatch.fleet.nodes.slurm_state import Allocation, SlurmState
from oddwatch.fleet.peers.entropy import SensorEntropy
from oddwatch.fleet.peers.group import GroupScores, GroupStep
from oddwatch.fleet.peers.grouping import PeerGrouping
from oddwatch.fleet.sensors.percent_fans import PercentFans
from oddwatch.fleet.sensors.polling import Polls
from oddwatch.fleet.sensors.table import SensorTable
from oddwatch.fleet.sensors.validation import Validated, Validator, out_of_range
from oddwatch.model.clock import SLOW_INTERVAL_S, Clock, Periodic, Wait
from oddwatch.model.finding import Finding, RuleResult
from oddwatch.model.frame import Frame
from oddwatch.model.sensor import Sensor
from oddwatch.model.step import Step, count_readings
from oddwatch.model.stored import stored
from oddwatch.pipeline.inputs import SlurmUpdate
from oddwatch.pipeline.outcome import Outcome, isolate_failure
from oddwatch_collectors.batch import Batch
from oddwatch_collectors.times import HOUR_S
from oddwatch_scoring.arrays import Floats, Ints, Mask

_LONG_GAP = Wait(6 * HOUR_S, 24)
"""After a gap of this length, baselines describe other jobs and another day."""

Scored = tuple[str, Ints, GroupScores]


@stored(
    "observer",
    "clock layout scope tenure table percent_fans screen polls groups entropy rounds detectors schedule stragglers",
)
class Observer:
    def __init__(self, stream: FleetStream, *, frames: bool) -> None:
        self._stream, self._frames = stream, frames
        self.schedule, self.stragglers = SlurmState(stream.slurm), Stragglers()
        self.clock, self.layout, self.table = Clock(), NodeRegistry(stream, self.schedule), SensorTable(stream)
        self.scope, self.tenure = ConfigCoverage(stream, self.layout), EphemeralNodes()
        self.percent_fans, self.screen, self.polls = PercentFans(), Validator(), Polls()
        self.groups, self.entropy = PeerGrouping(stream, frames=frames), SensorEntropy()
        self.rounds = Periodic(SLOW_INTERVAL_S)
        self.detectors = {make.rule: make() for make in STREAM_DETECTORS}
        self._sensors: list[Sensor] | None = None

    @property
    def sensors(self) -> list[Sensor]:
        if self._sensors is None:
            self._sensors = self.table.sensors(self.layout.columns.names, self.layout.units)
        return self._sensors

    @property
    def allocation(self) -> Allocation:
        """What Slurm says of the entities at the last step."""
        return self.schedule.at(self.clock.time, self.layout.entities.names)

    def follow(self, news: SlurmUpdate) -> None:
        layout = self.layout
        if self.schedule.take(news) and len(layout.entities):
            self.realign(layout.become(layout.entities.names, layout.columns.names, set()))

    def readmit(self, names: set[str], last: int) -> None:
        """Take back nodes that were dropped from the fleet, as silent since the time `last`."""
        layout, silent = self.layout, self.detectors[Silent.rule]
        if gone := names - set(layout.entities.names):
            self.realign(layout.become(sorted([*layout.entities.names, *gone]), layout.columns.names, set()))
            rows = layout.mask(gone)
            layout.last_heard[rows] = self.clock.time or last, self.clock.count - 1
            self.tenure.settle_in(rows, self.clock.watched)
            if isinstance(silent, Silent):
                silent.expect(rows, last)

    def select(self, step: Step) -> Step:
        """The sensors that the config asks for, under the names that they are scored by."""
        if not all(wanted := list(map(self.scope.wants, step.sensors))):
            sensors = [name for name, keep in zip(step.sensors, wanted, strict=True) if keep]
            step = replace(step, sensors=sensors, values=step.values[:, np.array(wanted, bool)])
        described = map(self.table.describe, step.sensors)
        return self.percent_fans.split(step, np.array([s.role == "fan" and s.unit == "RPM" for s in described], bool))

    def screen_late(self, late: Batch, dropped: Counter[str]) -> Batch:
        """What history would have kept of these readings, as far as each tells by itself."""
        readings, sensors = late.readings, list(map(self.table.describe, late.sensors))
        least, most = np.array([(s.valid_min, s.valid_max) for s in sensors]).T[:, readings["sensor"]]
        wanted = np.array(list(map(self.scope.wants, late.sensors)))[readings["sensor"]]
        kept = wanted & ~out_of_range(readings["value"], least, most)
        dropped.update(+Counter(excluded=int((~wanted).sum()), impossible=int((wanted & ~kept).sum())))
        return replace(late, readings=readings[kept])

    def departed(self, time: int) -> tuple[Mask, Mask]:
        """The entities and sensors to forget before a step."""
        clock = self.clock
        entities, sensors = self.layout.departed(time, clock.count + 1)
        return entities | self.scope.departed(clock) | self.tenure.departed(clock.watched, clock.interval or 0), sensors

    def observe(self, step: Step, held: set[str], found: list[Finding], outcome: Outcome) -> list[RuleResult]:
        """Fills in the outcome's counts, errors and frame.

        `held` names the entities under a degraded alert, and `found` is all that the verdicts will be asked about.
        """
        clock, layout, units = self.clock, self.layout, self.layout.units
        if change := layout.admit(step):
            self.realign(change)
        if clock.interval and clock.time and step.time - clock.time > 1000 * _LONG_GAP.at(clock.interval):
            self.forget_baselines(~layout.mask(held))
        seconds = clock.tick(step.time)
        raw, heard = layout.place(step, clock.count)
        self.tenure.note(clock.watched, clock.interval or 0, layout.last_heard[:, 1] == clock.count)
        screened = self.screened(clock.watched, raw, renamed=units != layout.units)
        placed, impossible = count_readings(raw), int(np.count_nonzero(screened.impossible))
        given = placed if raw is step.values else count_readings(step.values)
        outcome.dropped |= {"over_limit": given - placed, "impossible": impossible}
        outcome.scored = placed - impossible
        scored = self.score_groups(step.time, clock.watched, screened, layout.mask(held), found, outcome.errors)
        verdicts = [verdict for *_, scores in scored for verdict in scores.verdicts]
        # Slurm marks down the nodes that it has lost, and many of those at once are still an outage.
        away = layout.mask({entity for entity, standing in self.allocation.out.items() if standing != "failed"})
        residents = self.tenure.residents(clock.interval or 0) & ~away
        labels, periods = self.groups.labels, self.polls.periods
        view = StreamView(
            step.time,
            seconds,
            layout.entities,
            labels,
            self.sensors,
            screened,
            residents,
            periods,
            step.skew,
        )
        for rule, detector in self.detectors.items():
            if not set(detector.kinds).isdisjoint(self._stream.detectors):
                with isolate_failure(outcome.errors, rule):
                    verdicts.append(detector.judge(view))
        if self._stream.slurm and self._stream.slurm.stragglers and "outlier" in self._stream.detectors:
            with isolate_failure(outcome.errors, STRAGGLER):
                verdicts += filter(None, [self.stragglers.judge(view, clock.watched, self.allocation.jobs)])
        if self._frames:
            outcome.frame = self._frame(step, heard, screened.values, scored)
        return verdicts

    def screened(self, watched: float, raw: Floats, *, renamed: bool = False) -> Validated:
        if self.table.cadence.due(watched) is not None:
            self._sensors = self.table.learn(raw, self.layout.columns.names, self.layout.units)
        elif renamed:
            self._sensors = None
        return self.screen.apply(watched, raw, self.sensors)

    def score_groups(
        self,
        time: int,
        watched: float,
        screened: Validated,
        held: Mask,
        found: list[Finding],
        errors: dict[str, Exception],
    ) -> list[Scored]:
        seconds, beat = self.polls.update(watched, screened) or (0.0, None)
        if beat:
            with isolate_failure(errors, "groups"):
                self.groups.sort(self.layout, watched, seconds, self.sensors, beat)
        groups = self.groups.each() if beat or self._frames else []
        budget = self._stream.scagnostics_ms / 1000 / max(len(groups), 1)
        step = GroupStep(time, watched, self.sensors, screened.values, beat, seconds, held, budget)
        scored = []
        for (group, rows), result in zip(groups, self.groups.host.score(step, groups, found), strict=True):
            with isolate_failure(errors, "scores"):
                scored.append((group.name, rows, scores := result()))
                errors |= scores.errors
        if beat and self._frames and len(groups) > 1 and (round_ := self.rounds.due(watched)) is not None:
            self.entropy.update(round_, self.sensors, beat.values)
        return scored

    def realign(self, change: RegistryChange) -> None:
        for detector in self.detectors.values():
            detector.realign(change.rows, change.columns)
        self._realign_learned(change)

    def _realign_learned(self, change: RegistryChange) -> None:
        self._sensors = None
        self.table.realign(change.columns)
        self.stragglers.realign(change.rows, change.columns)
        self.tenure.realign(change.rows)
        self.screen.realign(change.rows, change.columns)
        self.polls.realign(change.rows, change.columns)
        self.groups.realign(self.layout, change)

    def resume(self) -> None:
        """Place everything anew, and size the parts that an upgrade has left blank."""
        layout = self.layout
        self.schedule.resume()
        change = layout.become(layout.entities.names, layout.columns.names, set())
        if self.polls.cells.shape[:2] != (len(change.rows), len(change.columns)):
            change = RegistryChange(np.full_like(change.rows, -1), np.full_like(change.columns, -1))
            self._realign_learned(change)
        else:
            self.realign(change)

    def remove(self, entities: Mask, sensors: Mask) -> None:
        for row in np.flatnonzero(entities):
            self.percent_fans.percent.pop(self.layout.entities.names[row], None)
        self.realign(self.layout.remove(entities, sensors))

    def forget_baselines(self, entities: Mask) -> None:
        for group, rows in self.groups.each():
            group.forget(entities[rows])

    def _frame(self, step: Step, heard: int, values: Floats, scored: list[Scored]) -> Frame:
        cells, unscored = np.empty((2, *values.shape), np.float32), np.ones(len(values), bool)
        z, expected = cells
        plots, quantiles, shapes = [], {}, {}
        fragments = [scores.fragments for *_, scores in scored if scores.fragments]
        for name, rows, scores in scored:
            unscored[rows], expected[rows], shapes[name] = False, scores.expected, Raw(scores.shapes)
            z[rows] = scores.portrait.z if scores.portrait else np.nan
            if scores.portrait:
                quantiles[name] = scores.portrait.quantiles
                plots += scores.portrait.plots
        cells[:, unscored] = np.nan
        return Frame(
            time=step.time,
            heard=heard,
            entities=self.layout.entities.names,
            labels=self.groups.labels,
            sensors=self.sensors,
            values=values.astype(np.float32),
            z=z,
            expected=expected,
            plots=plots,
            entropy=scored[0][2].entropy if len(scored) == 1 else self.entropy.bits,
            quantiles=quantiles,
            skew=step.skew,
            extras={"scagnostics": shapes},
            fragments=fragments if len(fragments) == len(self.groups.members) else [],
        )
