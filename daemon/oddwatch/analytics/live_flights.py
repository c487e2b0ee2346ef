"""A flight stream's present: how fresh its feed is, and which flights are open, overdue or lately finished."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oddwatch.analytics.aggregate import LATE_MINUTES
from oddwatch.records.pipeline import RecordPipeline
from oddwatch_collectors.records.airports import find_airport
from oddwatch_collectors.records.batch import RecordBatch, Rows
from oddwatch_collectors.records.flights import CAUSES
from oddwatch_collectors.records.updates import CANCELLED, SCHEDULED, STATUSES
from oddwatch_collectors.times import HOUR_MS, MINUTE_MS, format_time
from oddwatch_scoring.arrays import Floats

_LATELY = 2 * HOUR_MS
"""A finished flight stays on the board for this long after it finished, or was due if that is later."""
_CARRIED = {"causes": CAUSES, "arrivals": ["arrival_delay"], "aircraft": ["tail", "age"], "destinations": ["dest"]}


@dataclass(frozen=True, slots=True)
class LiveFlights:
    """A copy, which the stream's further inputs do not disturb."""

    now: int | None
    updates: bool
    batch: RecordBatch
    flights: Rows
    overdue: Floats
    """Minutes, or NaN."""

    @classmethod
    def of(cls, pipeline: RecordPipeline) -> "LiveFlights":
        assert pipeline.feed
        feed, flights = pipeline.feed, pipeline.feed.board.flights
        now = feed.time or 0
        shown = (flights["status"] == SCHEDULED) | (np.maximum(flights["ended"], flights["time"]) > now - _LATELY)
        rows = np.flatnonzero(shown & feed.leads)
        minutes = (now - flights["time"][rows]) // MINUTE_MS
        overdue = np.where(feed.held()[rows] & (minutes >= LATE_MINUTES), minutes, np.nan)
        return cls(
            feed.time if feed.leads else pipeline.time, feed.leads, feed.board.batch(rows), flights[rows], overdue
        )

    def summary(self, limit: int, stored: set[str], age: float | None, *, stalled: bool) -> dict[str, Any]:
        """`stored` are the attributes that some stored flight has."""
        codes, names, status = self.batch.rows["origin"], self.batch.names["origin"], self.flights["status"]
        kinds = {"open": status == SCHEDULED, "overdue": ~np.isnan(self.overdue), "cancelled": status == CANCELLED}
        counts = {kind: np.bincount(codes[which], minlength=len(names)).tolist() for kind, which in kinds.items()}
        ranked = sorted(np.unique(codes).tolist(), key=lambda c: (-counts["overdue"][c], -counts["open"][c], names[c]))
        carried, now = stored | self.batch.carried(), self.now and format_time(self.now)
        return {
            "now": now,
            "feed": {"updates": self.updates, "latest": now, "age": age, "stalled": stalled},
            "open": sum(counts["open"]),
            "overdue": sum(counts["overdue"]),
            "has": {what: not carried.isdisjoint(columns) for what, columns in _CARRIED.items()},
            "airports": [_airport(names[c]) | {kind: own[c] for kind, own in counts.items()} for c in ranked[:limit]],
        }

    def board(self, code: str | None, limit: int) -> dict[str, Any]:
        """Of too many flights, the overdue ones are kept, and then those nearest the present."""
        wanted = self.batch.column("origin") == code if code else ~np.isnan(self.overdue)
        rows, times = np.flatnonzero(wanted), self.flights["time"]
        rows = rows[np.lexsort((np.abs(times[rows] - (self.now or 0)), -np.nan_to_num(self.overdue[rows])))[:limit]]
        rows = rows[np.lexsort((self.flights["key"][rows], times[rows]))]
        states = zip(*(self.flights[name][rows].tolist() for name in ("status", "seen")), strict=True)
        flights = [
            {name: record[name] for name in ("time", "origin", "dest", "carrier", "flight", "delay")}
            | {"status": STATUSES[status], "overdue": int(late) if late == late else None, "seen": format_time(seen)}
            for record, (status, seen), late in zip(
                self.batch.take(rows).records(), states, self.overdue[rows].tolist(), strict=True
            )
        ]
        airport = find_airport(code) if code else None
        return {"airport": code, "zone": airport and airport.zone, "flights": flights}


def _airport(code: str) -> dict[str, Any]:
    airport = find_airport(code)
    return {"code": code} | {key: airport and getattr(airport, key) for key in ("icao", "name", "lat", "lon")}
