"""This module extracts the series that an incident's charts draw, in one pass over the frames."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import isfinite, nan
from typing import NamedTuple

import numpy as np

from oddwatch.model.frame import QUANTILES, Frame
from oddwatch.model.name_index import DEFAULT_GROUP
from oddwatch.model.sensor import Sensor
from oddwatch.report.incidents import Timeline
from oddwatch_scoring.robust import column_quantile

_MAX_CHARTS = 3
MOST_POINTS = 150
"""An incident gets at most this many charts, each of at most this many points, to keep the page small."""
_STEPS_AROUND = 12
"""A chart shows at least this many steps before and after its incident."""


class TracePoint(NamedTuple):
    """`TracePoint` is a reading at one time, with its expectation and its peers' median."""

    time: int
    reading: float
    expected: float
    peers: float

    def prominence(self) -> float:
        """Return how far the reading is from its expectation, or -1 if there is no reading."""
        usual = next(filter(isfinite, (self.expected, self.peers)), 0)
        return abs(self.reading - usual) if isfinite(self.reading) else -1


@dataclass(slots=True)
class Trace:
    """`Trace` is one sensor's series: of one entity, or else the median of the incident's rack, group or fleet."""

    timeline: Timeline
    entity: str | None
    name: str | None
    """This is the sensor's name. A silent node's alert names none, and its first temperature then shows the gap."""
    start: int
    end: int
    sensor: Sensor | None = None
    points: dict[int, TracePoint] = field(default_factory=dict)
    """Each slice of time keeps the point that is farthest from its expectation, so that no spike is lost."""
    marks: dict[int, float] = field(default_factory=dict)
    """These are the values that the alert itself expected, by time."""

    def has_readings(self) -> bool:
        return any(isfinite(point.reading) for point in self.points.values())

    def add_frame(self, frame: Frame, rows: dict[str, int]) -> None:
        point = TracePoint(frame.time, nan, nan, nan)
        if (column := self._column(frame.sensors)) is not None:
            self.sensor = frame.sensors[column]
            self.name = self.sensor.name
            if self.entity is None:
                scope = {k: v for k, v in self.timeline.worst.labels.items() if k in ("group", "rack")}.items()
                covered = np.array([scope <= own.items() for own in frame.labels], bool)
                point = point._replace(
                    reading=float(column_quantile(frame.values[covered][:, [column]].astype(float))[0])
                )
            elif (row := rows.get(self.entity)) is not None:
                band = frame.quantiles.get(frame.labels[row].get("group", DEFAULT_GROUP), {}).get(self.name)
                peers = band[QUANTILES.index(0.5)] if band else nan
                point = TracePoint(
                    frame.time, float(frame.values[row, column]), float(frame.expected[row, column]), peers
                )
        part = (frame.time - self.start) * MOST_POINTS // (self.end - self.start + 1)
        self.points[part] = max(self.points.get(part, point), point, key=TracePoint.prominence)

    def references(self) -> dict[str, list[float]]:
        """Return the lines to draw beside the readings, by name.

        The peers' median is among them, since it reveals a fault that the node's baseline treats as normal.
        """
        points = self.points.values()
        if self.entity is None:
            before = [p.reading for p in points if p.time < self.timeline.first_sign and isfinite(p.reading)]
            return {"usual before": [float(np.median(before))] * len(points)} if before else {}
        lines = {"median of peers": [point.peers for point in points]}
        # A disruption is not judged by the frames' expectations.
        if self.timeline.worst.kind != "disruption":
            lines["expected"] = [point.expected for point in points]
        return {name: values for name, values in lines.items() if any(map(isfinite, values))}

    def _column(self, sensors: list[Sensor]) -> int | None:
        if self.name is None:
            return min(range(len(sensors)), key=lambda column: sensors[column].kind != "temperature", default=None)
        # The frames of records have a flag's share under this name.
        names = self.name, f"{self.name}_percent"
        return next((column for column, sensor in enumerate(sensors) if sensor.name in names), None)


def traces(
    incidents: list[Timeline], frames: Iterable[Frame], period: tuple[int, int], interval: float
) -> dict[str, list[Trace]]:
    """Return the traces that have a reading, by incident id. `frames` must be in time order, within `period`."""
    wanted = [trace for timeline in incidents for trace in _plan(timeline, period, interval)]
    for frame in frames if wanted else ():
        if covering := [trace for trace in wanted if trace.start <= frame.time <= trace.end]:
            rows = {name: row for row, name in enumerate(frame.entities)}
            for trace in covering:
                trace.add_frame(frame, rows)
    found: dict[str, list[Trace]] = {}
    for trace in wanted:
        if trace.has_readings():
            found.setdefault(trace.timeline.worst.id, []).append(trace)
    return found


def window(timeline: Timeline, period: tuple[int, int], interval: float) -> tuple[int, int]:
    """Return the start and end of an incident's charts: the incident and some time around it, within `period`."""
    end = period[1] if timeline.end is None else timeline.end
    around = max((end - timeline.first_sign) // 2, round(1000 * _STEPS_AROUND * interval))
    return max(timeline.first_sign - around, period[0]), min(end + around, period[1])


def _plan(timeline: Timeline, period: tuple[int, int], interval: float) -> list[Trace]:
    """Return up to `_MAX_CHARTS` empty traces, for the first entity and sensor of each of the incident's events."""
    leads: dict[tuple[str | None, str | None], None] = {}
    for event in timeline.worst, *timeline.events:
        entity, sensor = next(iter(event.entities), None), next(iter(event.sensors), None)
        if event.kind == "disruption":
            # Frames have rows for the first watched category alone, whose subjects are bare names.
            leads |= {(entity, name): None for name in event.sensors if event.summary.startswith(f"{entity}:")}
        elif entity or sensor:
            leads[entity, sensor] = None
    planned = {lead: Trace(timeline, *lead, *window(timeline, period, interval)) for lead in list(leads)[:_MAX_CHARTS]}
    for one in (one for event in (timeline.worst, *timeline.events) for one in event.evidence):
        if one.expected is not None and (trace := planned.get((one.entity, one.sensors[0]))):
            trace.marks[one.time] = one.expected
    return list(planned.values())
