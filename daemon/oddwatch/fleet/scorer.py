"""Score a fleet a step at a time. `oddwatch score` and the daemon both run this."""

import numpy as np

from oddwatch.alerts.grouping import Proximity
from oddwatch.alerts.inhibit import inhibit
from oddwatch.alerts.input_loss import InputLoss
from oddwatch.alerts.tracker import IncidentTracker
from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.detectors.silent import stalled
from oddwatch.fleet.expectations.comparison import BaselineChange
from oddwatch.fleet.nodes.topology import are_neighbours, cells_of
from oddwatch.fleet.observer import Observer
from oddwatch.fleet.relearn_baselines import relearn
from oddwatch.fleet.slurm_policy import BREAKER, SlurmAlertPolicy
from oddwatch.model.clock import Wait
from oddwatch.model.ending import DROPPED, UNWATCHED
from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import Finding
from oddwatch.model.step import Step, count_readings
from oddwatch.model.stored import stored
from oddwatch.pipeline.inputs import Accept, FrameHistory, SlurmUpdate
from oddwatch.pipeline.outcome import Outcome
from oddwatch_collectors.times import DAY_S, HOUR_S
from oddwatch_scoring.arrays import Mask

_UNJUDGED, _SENSOR_LOST = Wait(HOUR_S, 12), Wait(DAY_S, 48)


@stored("fleet_engine", "observer alerts loss scheduling unlearned", version=2)
class FleetScorer:
    """Joins what is observed to the alerts: findings go one way, and what has been accepted the other."""

    def __init__(self, stream: FleetStream, *, frames: bool = True) -> None:
        """No alert depends on the frames."""
        self._stream, self._frames = stream, frames
        self.observer = Observer(stream, frames=frames)
        proximity = Proximity(are_neighbours, cells_of)
        self.alerts = IncidentTracker(stream.name, self._labels_of, proximity, stream.persist_for or 0)
        self.loss = InputLoss(stream.name)
        self.scheduling = SlurmAlertPolicy(self.observer, self.alerts)
        self.unlearned = False
        """Whether the state came from a release whose baselines are of no use to this one."""

    @property
    def time(self) -> int | None:
        return self.observer.clock.time

    @property
    def interval(self) -> float:
        """The usual seconds between steps, which may be longer than the configured step."""
        return self.observer.clock.interval or self._stream.step

    def score(self, step: Step) -> Outcome:
        outcome, observer = Outcome(), self.observer
        chosen = observer.select(step)
        if chosen is not step:
            outcome.dropped["excluded"] = count_readings(step.values) - count_readings(chosen.values)
        if not chosen.entities or not chosen.sensors:
            return outcome
        if self.time is not None and step.time < self.time:
            observer.layout.turn_back(step.time)
            self.alerts.turn_back(step.time)
        outcome.updates += self._remove(*observer.departed(step.time), step.time)
        outcome.updates += self._rebase_lasting(chosen)
        groups, watched = observer.groups.members, observer.clock.watched
        held = {finding.subject for finding in self.alerts.firing("degraded")}
        found = [condition.finding for condition in self.alerts.conditions.active.values()]
        verdicts = observer.observe(chosen, held, found, outcome)
        if groups is not observer.groups.members:
            outcome.updates += self._dismiss_unwatched(step.time)
        outcome.updates += self._dismiss_visitors(step.time)
        if "silent" in self._stream.detectors:
            verdicts.append(self.loss.judge(observer.clock.watched - watched, outcome.scored))
        verdicts = inhibit(verdicts, self.alerts.firing("fleet_shift"), self._labels_of)
        if self._stream.slurm:
            outcome.updates += self.scheduling.review(step.time)
            verdicts = self.scheduling.excuse(step.time, verdicts)
        outcome.updates += self.alerts.update(
            step.time, verdicts, lambda f: None if outcome.errors else self._patience(f)
        )
        return outcome

    def follow(self, news: SlurmUpdate) -> list[AlertEvent]:
        """Take in what has changed in Slurm, unless that has left the config since it was journalled."""
        if self._stream.slurm is None or self._stream.slurm.jobs_file:
            return []
        self.observer.follow(news)
        time, scheduling = news.now if self.time is None else self.time, self.scheduling
        events = self._dismiss_unwatched(time) + scheduling.review(time)
        return events + scheduling.alarm(time)

    def stall(self, time: int, seconds: float) -> list[AlertEvent]:
        """Say that no step has closed for so long. The next steps resolve it."""
        return self._raise(time, stalled(self._stream.name, seconds, self.loss.causes()))

    def alarm(self, time: int) -> list[AlertEvent]:
        """Say that an input has been set aside."""
        return self._raise(time, self.loss.alarm())

    def decide(self, given: Accept, time: int) -> list[AlertEvent]:
        """End the findings of an alert that a person has accepted as normal, or marked as repaired.

        An acceptance moves the baselines of those findings alone, and drops their silent nodes from the fleet. After a
        repair the baselines are still those from before the fault, so a repair that has not helped pages again.
        """
        findings, events = self.alerts.decide(time, given.alert, given.ending(), given.seen)
        layout = self.observer.layout
        for finding in findings:
            if detector := self.observer.detectors.get(finding.rule):
                (detector.repair if given.repaired else detector.accept)(finding, layout.mask({finding.subject}))
        if given.repaired:
            return events
        self.scheduling.accept(findings)
        self._change_baselines("accept", findings)
        gone = {node for finding in findings if finding.kind == "silent" for node in _nodes_of(finding)}
        return events + self._remove(layout.mask(gone), np.zeros(len(layout.columns), bool), time)

    def undo(self, name: str, time: int) -> list[AlertEvent]:
        """Take back a decision. The baselines are again those from before it, so a fault that remains is found."""
        decision, events = self.alerts.undo(time, name)
        if decision is None:
            return events
        for finding in decision.findings:
            if detector := self.observer.detectors.get(finding.rule):
                detector.revoke(finding, self.observer.layout.mask({finding.subject}))
        if decision.ending.outcome == "accepted":
            self.scheduling.revoke(decision.findings)
            self._change_baselines("revoke", decision.findings)
            for condition in decision.conditions:
                if condition.finding.kind == "silent":
                    self.observer.readmit(_nodes_of(condition.finding), condition.since)
        return events

    def resume(self, past: FrameHistory | None = None) -> list[AlertEvent]:
        """Rebuild what is derived from the configuration, which may have changed since the state was saved."""
        self.observer.resume()
        if self.unlearned and past:
            relearn(self.observer, past, self.alerts.onsets("degraded"))
        self.unlearned = False
        entities, sensors = self.observer.scope.resume(self.observer.clock)
        time = self.time or 0
        return self._remove(entities, sensors, time) + self._dismiss_unwatched(time) + self.scheduling.review(time)

    def _raise(self, time: int, finding: Finding) -> list[AlertEvent]:
        return self.alerts.raise_now(time, finding) if finding.kind in self._stream.detectors else []

    def _patience(self, finding: Finding) -> Wait | None:
        """A silent node is as ill as it was, until it is back or forgotten. A sensor that it alone has lost may be
        part of the illness, unless the config has just changed.
        """
        layout, clock = self.observer.layout, self.observer.clock
        if finding.subject not in layout.entities:
            return _UNJUDGED
        unheard = layout.last_heard[layout.entities[finding.subject], 1] < clock.count
        if unheard or ("silent", finding.subject, "") in self.alerts.conditions.active:
            return None
        columns = layout.columns.positions([*finding.sensors])
        read_elsewhere = (layout.last_read[columns[columns >= 0], 1] > clock.count - _UNJUDGED.samples).all()
        return _SENSOR_LOST if read_elsewhere and not self.observer.scope.is_new(clock) else _UNJUDGED

    def _dismiss_visitors(self, time: int) -> list[AlertEvent]:
        """The first to leave were missed, before it was plain that names come and go."""
        visiting, entities = self.observer.tenure.visiting, self.observer.layout.entities
        keys = {
            ("silent", entities.names[row], "") for row in np.flatnonzero(visiting)
        } & self.alerts.conditions.active.keys()
        return self.alerts.dismiss(time, keys, DROPPED) if keys else []

    def _dismiss_unwatched(self, time: int) -> list[AlertEvent]:
        groups, sensors = {None, *self.observer.groups.members}, self.observer.layout.columns
        unwatched = {
            key
            for key, condition in self.alerts.conditions.active.items()
            if (condition.finding.kind not in self._stream.detectors and key != BREAKER)
            or condition.finding.labels.get("group") not in groups
            or any(name not in sensors for name in condition.finding.sensors[:1])
        }
        return self.alerts.dismiss(time, unwatched, UNWATCHED)

    def _labels_of(self, entity: str) -> dict[str, str]:
        entities = self.observer.layout.entities
        return self.observer.groups.labels[entities[entity]] if entity in entities else {}

    def _change_baselines(self, change: BaselineChange, findings: list[Finding]) -> None:
        for finding in findings:
            for group in self.observer.groups.members.values():
                if finding.subject in group.entities or not finding.entities:
                    group.change_baseline(change, finding, self.observer.layout.columns.names)

    def _rebase_lasting(self, step: Step) -> list[AlertEvent]:
        """Make the changes that have lasted for `accept_after` the baselines of their parts."""
        lasting = self.alerts.lasting("degraded", self._stream.accept_after)
        if not (lasting := [finding for finding in lasting if finding.subject in step.entities]):
            return []
        self._change_baselines("rebase", lasting)
        return self.alerts.settle(step.time, {finding.key for finding in lasting})

    def _remove(self, entities: Mask, sensors: Mask, time: int) -> list[AlertEvent]:
        if not entities.any() and not sensors.any():
            return []
        gone = {self.observer.layout.entities.names[row] for row in np.flatnonzero(entities)}
        events = self.alerts.dismiss(time, self.alerts.keys_of(gone), DROPPED)
        self.observer.remove(entities, sensors)
        return events + self._dismiss_unwatched(time)


def _nodes_of(finding: Finding) -> set[str]:
    return {*finding.entities, *finding.nodes}
