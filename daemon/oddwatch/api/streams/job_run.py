"""This module reads the readings and the alerts of a job's nodes over its run, for the route of one job."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
import numpy as np

from oddwatch.analytics.job_charts import JobChart, job_chart
from oddwatch.model.event import AlertEvent
from oddwatch.model.finding import RANK, Severity
from oddwatch.runtime.stream.encoded_frame import as_scored
from oddwatch.store.codec.blocks import Cells
from oddwatch.store.history.frames import History
from oddwatch.store.state.events import EventLog
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.times import format_time, parse_time

# These limits are judgements of how much a chart can show, and of how much memory one request may take.
_MIN_STEPS, _MAX_STEPS = 12, 120
_MAX_READINGS = 10_000_000
"""Fewer steps are read if the steps times the job's entities times the stream's sensors would exceed this."""
DEFAULT_ENTITIES = 32
_MAX_LISTED_READINGS = 3_000_000
"""A request for more than `DEFAULT_ENTITIES` is refused if its `series` would hold more readings than this."""
_NO_LIMIT = -1


class RunReadings(NamedTuple):
    """`RunReadings` holds a table for each sensor, with a row for each entity and a column for each of the `times`."""

    times: list[int]
    steps: int
    """The times were picked from this many stored steps."""
    tables: dict[str, Cells]


class RunAlerts(NamedTuple):
    """`RunAlerts` says which of a job's entities were under an alert during its run."""

    severities: dict[str, Severity]
    """This has the highest severity of each such entity."""
    entities_by_sensor: dict[str, set[str]]


@dataclass(frozen=True, slots=True)
class JobRun:
    """A `JobRun` is a job's entities from `start` to `end`, which are in milliseconds since the epoch."""

    stream: str
    entities: list[str]
    start: int
    end: int

    def alerts(self, log: EventLog, firing: list[AlertEvent]) -> RunAlerts:
        """Return the run's alerts. `firing` are the stream's alerts now, which may not be stored yet."""
        texts = (
            *log.firing_at(self.stream, self.start),
            *log.latest(self.stream, None, self.start, self.end, _NO_LIMIT),
        )
        stored = map(msgspec.json.Decoder(AlertEvent).decode, texts)
        found, own = RunAlerts({}, {}), set(self.entities)
        for event in (*stored, *(event for event in firing if parse_time(event.time) <= self.end)):
            if event.state != "firing" or not (named := own.intersection(event.entities)):
                continue
            for entity in named:
                before = found.severities.get(entity, "info")
                found.severities[entity] = max(before, event.severity, key=RANK.__getitem__)
            for sensor in event.sensors:
                found.entities_by_sensor.setdefault(sensor, set()).update(named)
        return found

    def readings(self, history: History, period: tuple[int, int], sensors: int, only: str | None) -> RunReadings:
        """Return the readings at evenly spaced steps of the run within `period`, of `only` one sensor or of all.

        The stream has so many `sensors`.
        """
        stored = history.times(self.stream, max(self.start, period[0]), min(self.end, period[1]), _NO_LIMIT)
        most = np.clip(_MAX_READINGS // max(len(self.entities) * sensors, 1), _MIN_STEPS, _MAX_STEPS)
        # Counting back keeps the last step.
        times = stored[:: -max(math.ceil(len(stored) / most), 1)][::-1]
        tables = history.side_by_side(self.stream, self.entities, times)
        return RunReadings(times, len(stored), {name: one for name, one in tables.items() if only in (None, name)})

    def record(self, readings: RunReadings, alerts: RunAlerts, chosen: str | None, limit: int) -> dict[str, Any]:
        """Return the fields of `JobRunJson` that describe the run. Raises InputError if `series` would be too large."""
        listed = min(limit, len(self.entities))
        if listed > DEFAULT_ENTITIES and listed * len(readings.tables) * len(readings.times) > _MAX_LISTED_READINGS:
            raise InputError("that would be too many readings; ask for one sensor, a shorter period or a lower limit")
        rows = {entity: row for row, entity in enumerate(self.entities)}
        chosen_rows = [rows[chosen]] if chosen in rows else []
        charts = {}
        for sensor, table in readings.tables.items():
            # An alert on this very sensor outranks any alert on another.
            named = alerts.entities_by_sensor.get(sensor, ())
            ranks = {rows[e]: RANK[s] + (len(RANK) if e in named else 0) for e, s in alerts.severities.items()}
            charts[sensor] = job_chart(table.astype(float), chosen_rows, ranks)

        distances = np.max([np.zeros(len(self.entities)), *(chart.distances for chart in charts.values())], axis=0)
        by_importance = sorted(rows, key=lambda e: (e != chosen, e not in alerts.severities, -distances[rows[e]]))
        kept = sorted(rows[entity] for entity in by_importance[:limit])
        return {
            "times": list(map(format_time, readings.times)),
            "steps": readings.steps,
            "alerted": alerts.severities,
            "series": {
                sensor: {self.entities[row]: values for row, values in zip(kept, _listed(table[kept]), strict=True)}
                for sensor, table in readings.tables.items()
            },
            "charts": {
                sensor: self._chart_record(chart, readings.tables[sensor])
                | {"alerted": sensor in alerts.entities_by_sensor}
                for sensor, chart in charts.items()
            },
        }

    def _chart_record(self, chart: JobChart, table: Cells) -> dict[str, Any]:
        return {
            "lines": [
                {"entity": self.entities[row], "reason": reason, "values": _listed(table[row])}
                for row, reason in chart.lines.items()
            ],
            "outliers": [self.entities[row] for row in chart.outliers],
            "furthest": round(float(chart.distances.max()), 1),
            "others": chart.others,
            **dict(zip(("low", "middle", "high"), _listed(chart.band), strict=True)),
        }


def _listed(values: Any) -> Any:
    return as_scored(values).tolist()
