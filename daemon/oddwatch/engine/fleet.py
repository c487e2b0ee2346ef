"""Score a fleet a step at a time. `oddwatch score` and the daemon both run this."""

from dataclasses import replace

import numpy as np

from oddwatch.alerts.manager import AlertManager
from oddwatch.config.fleet import FleetStream
from oddwatch.detectors import STREAM_DETECTORS
from oddwatch.detectors.hold import hold_back
from oddwatch.detectors.silent import stalled
from oddwatch.detectors.view import StreamView
from oddwatch.engine.frame import Frame
from oddwatch.engine.group import PeerGroup, SensorEntropy
from oddwatch.engine.outcome import Outcome
from oddwatch.engine.topology import Topology, are_neighbours
from oddwatch.sensors.screening import PercentFans, Screen
from oddwatch.sensors.table import Sensor, describe_sensor
from oddwatch.terms.event import AlertEvent
from oddwatch.terms.finding import Verdict
from oddwatch.terms.roster import Roster, Step
from oddwatch_collectors.rules import matches
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid, take_rows

_FORGET_STEPS = 100
"""Nothing is forgotten in fewer steps than this, so a long gap in the data forgets no one."""
_LONG_GAP = 24
"""After a gap of this many usual steps, baselines describe other jobs and another day."""
_MAX_GROUPS = 256


class FleetEngine:
    def __init__(self, stream: FleetStream, *, plots: bool = True) -> None:
        """No alert depends on the frames' `plots`."""
        self._stream, self._plots = stream, plots
        self._topology = Topology(stream)
        self.alerts = AlertManager(stream.name, self._labels_of, are_neighbours, stream.persist_for or 0)
        self.entities, self.columns = Roster(), Roster()
        self.reported: dict[str, dict[str, str]] = {}
        self.units: dict[str, str] = {}
        self._labels: list[dict[str, str]] = []
        self._described: dict[tuple[str, str | None], Sensor] = {}
        self.last_heard = np.empty((0, 2), np.int64)
        """The time and number of the last step with each entity in it; `last_read` is the same for sensors."""
        self.last_read = np.empty((0, 2), np.int64)
        self.count = 0
        self.time: int | None = None
        self.gaps: list[int] = []
        self.percent_fans, self.screen, self.entropy = PercentFans(), Screen(), SensorEntropy()
        self.groups: dict[str, PeerGroup] = {}
        self.detectors = {make.kind: make() for make in STREAM_DETECTORS}

    @property
    def interval(self) -> float:
        """The usual seconds between steps, which may be longer than the configured step."""
        return float(np.median(self.gaps)) / 1000 if self.gaps else self._stream.step

    def score(self, step: Step) -> Outcome:
        outcome = Outcome()
        given = int((~np.isnan(step.values)).sum())
        step = self._select(step)
        outcome.dropped["excluded"] = given - int((~np.isnan(step.values)).sum())
        if not step.entities or not step.sensors:
            return outcome
        self._keep_time(step.time)
        outcome.events += self._retire(step.time)
        raw, heard = self._place(step, outcome)
        sensors = [self._sensor(name, self.units.get(name)) for name in self.columns.names]
        screened = self.screen.apply(raw, sensors)
        outcome.dropped["impossible"] = int(screened.impossible.sum())
        outcome.scored = int((~np.isnan(raw)).sum()) - outcome.dropped["impossible"]
        outcome.events += self._accept_lasting(step.time, screened.values)

        verdicts: list[Verdict] = []
        view = StreamView(step.time, self.entities, self._labels, sensors, screened, step.skew)
        for kind in self.detectors.keys() & self._stream.detectors:
            with outcome.guard(kind):
                verdicts.append(self.detectors[kind].judge(view))
        z, expected = np.full((2, *raw.shape), np.nan, np.float32)
        plots, entropy, quantiles, shapes = [], {}, {}, {}
        budget = self._stream.scagnostics_ms / 1000 / max(len(self.groups), 1)
        hold = self._mask(self.alerts.subjects("degraded"))
        for group in self.groups.values():
            with outcome.guard("scores"):
                values = take_rows(screened.values, group.rows)
                scores = group.score(step.time, sensors, values, hold[group.rows], budget)
                z[group.rows], expected[group.rows] = (np.clip(scores.z, -1e6, 1e6), scores.view.residuals.expected)
                plots += scores.plots
                shapes[group.name] = [[*pair, *measures] for pair, measures in scores.view.shapes.items()]
                entropy, quantiles[group.name] = scores.view.entropy, scores.quantiles
                for kind in group.detectors.keys() & self._stream.detectors:
                    with outcome.guard(kind):
                        verdicts.append(group.detectors[kind].judge(scores.view))
        if len(self.groups) > 1:
            entropy = self.entropy.update(sensors, screened.values)

        outcome.events += self.alerts.update(step.time, hold_back(verdicts, self._labels_of))
        outcome.frame = Frame(
            time=step.time,
            heard=heard,
            entities=self.entities.names,
            labels=self._labels,
            sensors=sensors,
            values=screened.values.astype(np.float32, order="C"),
            z=z,
            expected=expected,
            plots=plots,
            entropy=entropy,
            quantiles=quantiles,
            skew=step.skew,
            extras={"scagnostics": shapes},
        )
        return outcome

    def stall(self, time: int, seconds: float) -> list[AlertEvent]:
        """Say that no step has closed for so long. The next steps resolve it."""
        return (
            self.alerts.raise_now(time, stalled(self._stream.name, seconds))
            if "silent" in self._stream.detectors
            else []
        )

    def accept(self, alert: str, time: int) -> list[AlertEvent]:
        """Take what an alert complains of as normal: a new baseline, or a node that has left for good."""
        findings = self.alerts.findings(alert)
        for finding in findings:
            if group := self.groups.get(finding.labels.get("group", "")):
                group.detectors[finding.kind].accept(finding)
        self._forget_baselines(self._mask({f.subject for f in findings if f.kind == "degraded"}))
        gone = self._mask({finding.subject for finding in findings if finding.kind == "silent"})
        if any(finding.kind == "silent" and not finding.entities for finding in findings):
            gone |= self.last_heard[:, 1] < self.count
        events = self.alerts.dismiss(time, {finding.key for finding in findings}, "was accepted as normal")
        return events + self._remove(gone, np.zeros(len(self.columns), bool), time)

    def resume(self) -> list[AlertEvent]:
        """Rebuild what is derived from the configuration, which may have changed since the state was saved."""
        self._realign(self.entities.names, self.columns.names)
        scopes = self.groups.keys()
        unwatched = {
            key
            for key, condition in self.alerts.conditions.active.items()
            if key[0] not in self._stream.detectors or condition.finding.labels.get("group") not in {None, *scopes}
        }
        return self.alerts.dismiss(self.time or 0, unwatched, "is no longer watched for this")

    def new_group(self, name: str) -> PeerGroup:
        return PeerGroup(name, self._stream, plots=self._plots)

    def _labels_of(self, entity: str) -> dict[str, str]:
        return self._labels[self.entities[entity]] if entity in self.entities else {}

    def _mask(self, names: set[str]) -> Mask:
        mask = np.zeros(len(self.entities), bool)
        mask[[self.entities[name] for name in names if name in self.entities]] = True
        return mask

    def _sensor(self, name: str, unit: str | None) -> Sensor:
        if (name, unit) not in self._described:
            if len(self._described) > 8 * self._stream.max_sensors:
                self._described.clear()
            self._described[name, unit] = describe_sensor(name, unit, self._stream)
        return self._described[name, unit]

    def _select(self, step: Step) -> Step:
        if self._stream.sensors:
            wanted = [matches(name, self._stream.sensors) for name in step.sensors]
            sensors = [name for name, keep in zip(step.sensors, wanted, strict=True) if keep]
            step = replace(step, sensors=sensors, values=step.values[:, np.array(wanted, bool)])
        described = [self._sensor(name, None) for name in step.sensors]
        return self.percent_fans.split(step, np.array([s.kind == "fan" and s.unit == "RPM" for s in described], bool))

    def _keep_time(self, time: int) -> None:
        if self.time is not None and time > self.time:
            if len(self.gaps) >= 3 and time - self.time > _LONG_GAP * 1000 * self.interval:
                self._forget_baselines(~self._mask(self.alerts.subjects("degraded")))
            self.gaps = [*self.gaps[-8:], time - self.time]
        self.time = time
        self.count += 1

    def _forget_baselines(self, entities: Mask) -> None:
        for group in self.groups.values():
            group.model.forget(entities[group.rows])

    def _accept_lasting(self, time: int, values: Floats) -> list[AlertEvent]:
        lasting = self.alerts.lasting("degraded", time - round(self._stream.accept_after * 1000))
        lasting = {key for key in lasting if not np.isnan(values[self.entities[key[1]]]).all()}
        if not lasting:
            return []
        self._forget_baselines(self._mask({subject for _, subject in lasting}))
        return self.alerts.dismiss(time, lasting, "has a new baseline")

    def _retire(self, time: int) -> list[AlertEvent]:
        oldest = [time - round(self._stream.forget_after * 1000), self.count - _FORGET_STEPS]
        entities, sensors = (np.asarray((last < oldest).all(axis=1)) for last in (self.last_heard, self.last_read))
        return self._remove(entities, sensors, time)

    def _remove(self, entities: Mask, sensors: Mask, time: int) -> list[AlertEvent]:
        if not entities.any() and not sensors.any():
            return []
        gone = {self.entities.names[row] for row in np.flatnonzero(entities)}
        events = self.alerts.dismiss(time, self.alerts.keys_of(gone), "was dropped from the fleet")
        for name in gone:
            self.reported.pop(name, None)
            self.percent_fans.percent.pop(name, None)
        kept = [self.columns.names[column] for column in np.flatnonzero(~sensors)]
        self._realign([name for name in self.entities.names if name not in gone], kept)
        return events

    def _place(self, step: Step, outcome: Outcome) -> tuple[Floats, int]:
        """Admit what is new, and lay the step's values out over everything known."""
        moved = set()
        for entity, labels in step.labels.items():
            known = self.reported.get(entity, {})
            if (merged := known | self._topology.relevant(labels)) != known and len(
                self.reported
            ) <= self._stream.max_entities:
                self.reported[entity] = merged
                moved.add(entity)
        rows, columns = self.entities.positions(step.entities), self.columns.positions(step.sensors)
        entities = _admit(self.entities, step.entities, rows, self._stream.max_entities)
        sensors = _admit(self.columns, step.sensors, columns, self._stream.max_sensors)
        if moved or entities is not self.entities.names or sensors is not self.columns.names:
            self._realign(entities, sensors, moved)
            rows, columns = self.entities.positions(step.entities), self.columns.positions(step.sensors)
        self.units = {n: unit for n in sensors if (unit := step.units.get(n, self.units.get(n))) is not None}

        values = step.values[np.ix_(rows >= 0, columns >= 0)]
        if values.size < step.values.size:
            outcome.dropped["over_limit"] = int((~np.isnan(step.values)).sum() - (~np.isnan(values)).sum())
        rows, columns = rows[rows >= 0], columns[columns >= 0]
        raw = np.full((len(entities), len(sensors)), np.nan, order="F")
        raw[np.ix_(rows, columns)] = values
        self.last_heard[rows] = self.last_read[columns] = step.time, self.count
        return raw, len(rows)

    def _realign(self, entities: list[str], sensors: list[str], moved: set[str] | None = None) -> None:
        """Take on these entities and sensors. `moved` names the entities whose labels have changed."""
        rows, columns = self.entities.become(entities), self.columns.become(sensors)
        self._labels = [
            self._labels[row]
            if 0 <= row < len(self._labels) and not (moved and name in moved)
            else self._topology.labels(name, self.reported.get(name, {}))
            for name, row in zip(entities, rows.tolist(), strict=True)
        ]
        self.last_heard, self.last_read = regrid(self.last_heard, 0, rows), regrid(self.last_read, 0, columns)
        self.screen.realign(rows, columns)
        for detector in self.detectors.values():
            detector.realign(rows)
        members: dict[str, list[int]] = {}
        for row, labels in enumerate(self._labels):
            if labels["group"] not in members and len(members) >= _MAX_GROUPS:
                labels["group"] = "other"
            members.setdefault(labels["group"], []).append(row)
        groups = {}
        for name, own in sorted(members.items()):
            groups[name] = self.groups.get(name) or self.new_group(name)
            former = columns if name in self.groups else np.full(len(sensors), -1)
            groups[name].realign(np.array(own), [entities[r] for r in own], [self._labels[r] for r in own], former)
        self.groups = groups


def _admit(roster: Roster, names: list[str], positions: Ints, most: int) -> list[str]:
    new = [names[index] for index in np.flatnonzero(positions < 0)[: max(most - len(roster), 0)]]
    return sorted(roster.names + new) if new else roster.names
