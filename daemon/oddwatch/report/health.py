"""Rank nodes by how far they read from what was expected of them, whether or not that raised an alert.

A node scores the mean of its worst sensor's average departure and of its worst sustained one. A warning adds 5 to 15,
by the share of the time that it lasted, and a critical alert twice that. Where no load is known, a node that was always
hot is expected to be, and only its alert counts.
"""

from dataclasses import dataclass, field

import numpy as np

from oddwatch.model.clock import Clock
from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import RANK, Severity
from oddwatch.model.frame import Frame
from oddwatch.model.name_index import NameIndex
from oddwatch.model.sensor import Sensor
from oddwatch.store.rollup import health_score
from oddwatch_collectors.times import format_time, parse_time
from oddwatch_scoring.arrays import Floats, Ints

_TELLING = 5.0
"""A departure that is worth a sentence beside an alert's."""
_FOR_ALERT, _FOR_LASTING = 5, 10


@dataclass(frozen=True)
class Standing:
    entity: str
    score: float
    reason: str
    severity: Severity | None
    """The severity of its own worst finding, if it had an alert."""
    sensor: str | None = None
    incidents: int = 0


@dataclass(slots=True)
class _Record:
    """One entity's alerts."""

    worst: AlertEvent
    incidents: set[str] = field(default_factory=set)
    firing: dict[str, int] = field(default_factory=dict)
    """By id: the rank."""
    quote: tuple[int, int, str] | None = None
    """The gravest sentence about it in that worst alert: its rank, its time and its words."""
    since: int = 0
    burden: int = 0
    """Up to `since`: the highest rank, summed over the milliseconds."""

    def burden_at(self, time: int) -> int:
        return self.burden + max(self.firing.values(), default=0) * max(time - self.since, 0)


class Ranking:
    """Give it a period's events in order, and the strain of each entity once."""

    def __init__(self) -> None:
        self.alerted: dict[str, _Record] = {}
        self._members: dict[str, list[str]] = {}

    def add_event(self, event: AlertEvent, time: int) -> None:
        """`time` is the event's, brought within the period."""
        members = event.entities if event.state == "firing" else []
        for entity in members:
            record = self.alerted.get(entity) or self.alerted.setdefault(entity, _Record(event))
            record.incidents.add(event.id)
            if RANK[event.severity] > RANK[record.worst.severity]:
                record.worst, record.quote = event, None
        for entity in (*self._members.pop(event.id, ()), *members):
            record = self.alerted[entity]
            record.burden, record.since = record.burden_at(time), time
            record.firing.pop(event.id, None)
        for entity in members:
            self.alerted[entity].firing[event.id] = RANK[event.severity]
        if members:
            self._members[event.id] = members

    def add_finding(self, incident: str, entity: str | None, severity: Severity, time: int, sentence: str) -> None:
        """Take a finding at its worst, whose sentence is then the reason for its entity. Its event comes first."""
        record = self.alerted.get(entity or "")
        if record and record.worst.id == incident:
            quote = RANK[severity], time, sentence
            record.quote = max(record.quote or quote, quote, key=lambda one: one[:2])

    def incidents_of(self, entity: str) -> set[str]:
        return self.alerted[entity].incidents if entity in self.alerted else set()

    def standings(
        self,
        entities: list[str],
        sensors: list[Sensor],
        worst: Floats,
        period: tuple[int, int],
        most: int | None = None,
    ) -> list[Standing]:
        """The least healthy first, of these and of all that had an alert. `worst` is from `worst_sensors`."""
        rows = {entity: row for row, entity in enumerate(entities)}
        scores = dict.fromkeys(self.alerted, 0.0) | dict(zip(entities, worst[0].tolist(), strict=True))
        for entity, record in self.alerted.items():
            share = record.burden_at(period[1]) / max(period[1] - period[0], 1)
            scores[entity] += _FOR_ALERT * RANK[record.worst.severity] + _FOR_LASTING * share
        return [
            self._standing(entity, scores[entity], worst[:, rows[entity]] if entity in rows else None, sensors)
            for entity in sorted(scores, key=lambda entity: (-scores[entity], entity))[:most]
        ]

    def _standing(self, entity: str, score: float, worst: Floats | None, sensors: list[Sensor]) -> Standing:
        departure, column, count, *moment = (0, 0, 0) if worst is None else worst.tolist()
        sensor = sensors[int(column)] if departure >= health_score.NOTABLE_SCORE else None
        if (record := self.alerted.get(entity)) is None:
            calm = "Its readings kept close to what was expected." if count else "It had no reading to judge by."
            reason = _evidence(sensor, *moment) if sensor else calm
            return Standing(entity, round(score, 1), reason, None, sensor.name if sensor else None)
        event = record.worst
        shared = f"In one incident with {event.entities[0]} ({event.kind.replace('_', ' ')})."
        own = next((line for line in event.details if line.startswith((f"{entity}:", f"{entity} "))), shared)
        time, own = record.quote[1:] if record.quote else (parse_time(event.time), own)
        severity = list(RANK)[record.quote[0]] if record.quote else event.severity
        reason = f"At {format_time(time)}: {own.removeprefix(f'{entity}: ')}"
        if sensor and (own == shared or (departure >= _TELLING and sensor.name not in reason)):
            reason += f" {_evidence(sensor, *moment)}"
        names = [*event.sensors, *([sensor.name] if sensor else [])]
        named = min((name for name in names if name in reason), key=reason.index, default=names[0] if names else None)
        return Standing(entity, round(score, 1), reason, severity, named, len(record.incidents))


def worst_sensors(strains: Floats) -> Floats:
    """A column for each entity: its score, its worst sensor, its count of departures, and that sensor's peak step."""
    if not strains.size:
        return np.zeros((6, strains.shape[1]))
    scores = health_score.scores(strains)
    rows, columns = np.arange(len(scores)), scores.argmax(axis=1)
    counts = strains[health_score.COUNT].sum(axis=1)
    return np.vstack([scores[rows, columns], columns, counts, strains[health_score.TIME :, rows, columns]])


def _evidence(sensor: Sensor, time: float, read: float, due: float) -> str:
    if np.isnan(read):
        return f"{sensor.name} kept a little way from what was expected."
    return f"{sensor.name} read {sensor.show(read)} at {format_time(int(time))}, where {sensor.show(due)} was expected."


class Health:
    """The ranking of a run. Give it events and frames in time order. Memory grows with nodes times sensors."""

    def __init__(self) -> None:
        self._clock, self._entities, self._columns = Clock(), NameIndex(), NameIndex()
        self._ranking, self._strain = Ranking(), health_score.empty(0, 0)
        self._sensors: list[Sensor] = []
        self._labels: list[dict[str, str]] = []
        self._groups: Ints = np.empty(0, np.int64)
        self._samples: list[Ints] = []
        self._times: list[int] = []

    def add_event(self, event: AlertEvent) -> None:
        if not event.quiet:
            self._ranking.add_event(event, self._note(parse_time(event.time)))
        for finding in event.peak.evidence if event.peak else ():
            self._ranking.add_finding(event.id, finding.entity, finding.severity, finding.time, finding.summary)

    def add_frame(self, frame: Frame) -> None:
        self._realign(frame)
        values, expected, time = frame.values, frame.expected, self._note(frame.time)
        spreads = np.array([health_score.spread(values[rows], expected[rows], frame.sensors) for rows in self._samples])
        step = health_score.of_step(
            time, self._clock.tick(time), values, expected, spreads[self._groups], frame.sensors
        )
        health_score.add(self._strain, step)

    def ranking(self) -> list[Standing]:
        """The least healthy first. A node that had no alert and kept close to its expectations is not in it."""
        period = min(self._times, default=0), max(self._times, default=0)
        standings = self._ranking.standings(self._entities.names, self._sensors, worst_sensors(self._strain), period)
        return [standing for standing in standings if standing.severity or standing.sensor]

    def _note(self, time: int) -> int:
        self._times = [min([time, *self._times]), max([time, *self._times])]
        return time

    def _realign(self, frame: Frame) -> None:
        self._sensors, names = frame.sensors, [sensor.name for sensor in frame.sensors]
        if (frame.entities, names) != (self._entities.names, self._columns.names):
            rows, columns = self._entities.reindex(frame.entities), self._columns.reindex(names)
            # A position of -1 takes the blank row or column at the end.
            padded = health_score.empty(self._strain.shape[1] + 1, self._strain.shape[2] + 1)
            padded[:, :-1, :-1] = self._strain
            self._strain = padded.take(rows, axis=1).take(columns, axis=2)
        if frame.labels != self._labels:
            self._labels = frame.labels
            self._groups = np.unique([own.get("group", "") for own in frame.labels], return_inverse=True)[1]
            self._samples = health_score.samples(self._groups)
