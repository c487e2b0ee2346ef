"""Rank nodes by how far they read from what was expected of them, whether or not that raised an alert."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from oddwatch.engine.frame import Frame
from oddwatch.terms.clock import MINUTE, Clock, Wait
from oddwatch.terms.event import AlertEvent
from oddwatch.terms.finding import RANK, Severity
from oddwatch.terms.roster import Roster
from oddwatch.terms.sensor import INERT, Sensor
from oddwatch_collectors.times import format_time
from oddwatch_scoring.arrays import Floats, Ints, regrid
from oddwatch_scoring.robust import column_quantile

_SUSTAINED = Wait(30 * MINUTE, 4)
"""Longer than a temperature lags its load."""
_LEAST_DEGREES, _LEAST_SHARE = 1.5, 0.03
"""The least spread worth believing: of a temperature, and of anything else as a share of its level."""
_MOST_SPREADS = 30
_NOTABLE, _TELLING = 1.0, 5.0
"""Departures that are worth a place in the ranking, and a sentence beside an alert's."""
_FOR_ALERT, _FOR_LASTING = 5, 10


@dataclass(frozen=True, slots=True)
class Standing:
    entity: str
    score: float
    reason: str
    severity: Severity | None
    """Of its worst alert, if it had one."""


class Health:
    """A departure is a reading's distance from its expectation in the bad direction, in spreads of the peer group.

    A node scores the mean of its worst sensor's average departure and of its worst sustained one, so that both a long
    fault and a sharp one count. A warning adds 5 to 15, by the share of the steps that it lasted, and a critical
    alert twice that. Where no load is known, a node that was always hot is expected to be, and only its alert counts.

    Give it events and frames in time order. Memory grows with nodes times sensors.
    """

    def __init__(self) -> None:
        self._clock, self._entities, self._columns = Clock(), Roster(), Roster()
        self._sensors: list[Sensor] = []
        self._cells = dict.fromkeys(("sum", "count", "recent", "peak", "time", "read", "due"), np.empty((0, 0)))
        self._labels: list[dict[str, str]] = []
        self._groups: list[Ints] = []
        self._firing: dict[str, AlertEvent] = {}
        self._alerts: dict[str, tuple[Severity, str]] = {}
        self._burden = Counter[str]()
        """By entity: its alerts' ranks, summed over the steps."""

    def add_event(self, event: AlertEvent) -> None:
        if event.state == "resolved":
            self._firing.pop(event.id, None)
            return
        self._firing[event.id] = event
        for entity in event.entities:
            if entity not in self._alerts or RANK[event.severity] > RANK[self._alerts[entity][0]]:
                shared = f"In one incident with {event.entities[0]} ({event.kind.replace('_', ' ')})."
                own = next((line for line in event.details if line.startswith((f"{entity}:", f"{entity} "))), shared)
                self._alerts[entity] = event.severity, own.removeprefix(f"{entity}: ")

    def add_frame(self, frame: Frame) -> None:
        firing = sorted(self._firing.values(), key=lambda event: RANK[event.severity])
        self._burden.update({entity: RANK[event.severity] for event in firing for entity in event.entities})
        self._realign(frame)
        seconds = self._clock.tick(frame.time)
        weight = seconds / _SUSTAINED.at(seconds) if seconds else 0.0
        departure, cells = self._departures(frame), self._cells
        judged = ~np.isnan(departure)
        departure[~judged] = 0
        cells["sum"] += departure
        cells["count"] += judged
        cells["recent"] += judged * weight * (departure - cells["recent"])
        worse = (cells["recent"] > cells["peak"]) | (judged & (cells["count"] == 1))
        for key, new in (
            ("peak", cells["recent"]),
            ("time", frame.time),
            ("read", frame.values),
            ("due", frame.expected),
        ):
            np.copyto(cells[key], new, where=worse)

    def ranking(self) -> list[Standing]:
        """The least healthy first. A node that had no alert and kept close to its expectations is not in it."""
        cells = self._cells
        scores = (cells["sum"] / np.maximum(cells["count"], 1) + cells["peak"]) / 2
        worst = scores.max(axis=1, initial=0)
        departed = {self._entities.names[row]: row for row in np.flatnonzero(worst >= _NOTABLE).tolist()}
        standings = []
        for entity in departed.keys() | self._alerts.keys():
            severity, reason = self._alerts.get(entity, (None, ""))
            score = _FOR_ALERT * RANK[severity or "info"] + _FOR_LASTING * self._burden[entity] / (
                self._clock.count or 1
            )
            if (row := departed.get(entity)) is not None:
                column = int(scores[row].argmax())
                score += float(worst[row])
                if not reason or (worst[row] >= _TELLING and self._sensors[column].name not in reason):
                    reason = f"{reason} {self._evidence(row, column)}".lstrip()
            standings.append(Standing(entity, round(score, 1), reason, severity))
        return sorted(standings, key=lambda standing: (-standing.score, standing.entity))

    def _evidence(self, row: int, column: int) -> str:
        sensor = self._sensors[column]
        read, due, time = (float(self._cells[key][row, column]) for key in ("read", "due", "time"))
        return (
            f"{sensor.name} read {sensor.show(read)} at {format_time(int(time))}, "
            f"where {sensor.show(due)} was expected."
        )

    def _realign(self, frame: Frame) -> None:
        self._sensors, names = frame.sensors, [sensor.name for sensor in frame.sensors]
        if (frame.entities, names) != (self._entities.names, self._columns.names):
            rows, columns = self._entities.become(frame.entities), self._columns.become(names)
            self._cells = {key: regrid(grid, 0, rows, columns) for key, grid in self._cells.items()}
        if frame.labels != self._labels:
            self._labels, groups = frame.labels, np.array([own.get("group", "") for own in frame.labels])
            self._groups = [np.flatnonzero(groups == name) for name in np.unique(groups)]

    def _departures(self, frame: Frame) -> Floats:
        expected = frame.expected.astype(float)
        excess = frame.values - expected
        degrees = np.array([sensor.unit == "°C" for sensor in frame.sensors])
        for rows in self._groups:
            least = np.where(degrees, _LEAST_DEGREES, _LEAST_SHARE * column_quantile(np.abs(expected[rows])))
            spread = np.fmax(1.48 * column_quantile(np.abs(excess[rows])), least)
            excess[rows] /= np.where(spread > 0, spread, np.nan)
        bad = np.array([_bad(sensor) for sensor in frame.sensors])
        high, low = np.isin(bad, ("high", "both")), np.isin(bad, ("low", "both"))
        departures: Floats = np.maximum(high * excess, low * -excess).clip(0, _MOST_SPREADS)
        return departures


def _bad(sensor: Sensor) -> str:
    """The sensors of a stored frame have a kind, and no role."""
    if sensor.role == "other":
        return {"temperature": "high", "ambient": "high", "load": "none"}.get(sensor.kind, sensor.bad)
    return "none" if sensor.role in INERT else sensor.bad
