"""`LiveFlights` tells the API how fresh a flight feed is, and which flights are open, overdue or lately finished."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oddwatch.analytics.aggregate import LATE_MINUTES
from oddwatch.analytics.waiting_flights import FLIGHT_FIELDS, Flight, describe_airport, waiting_flights
from oddwatch.records.pipeline import RecordPipeline
from oddwatch_collectors.records.airports import find_airport
from oddwatch_collectors.records.batch import RecordBatch, Rows
from oddwatch_collectors.records.flights import CAUSES
from oddwatch_collectors.records.updates import CANCELLED, SCHEDULED, STATUSES
from oddwatch_collectors.times import HOUR_MS, format_time
from oddwatch_scoring.arrays import Floats

_SHOWN_FINISHED_MS = 2 * HOUR_MS
"""A finished flight is shown for this long after it finished, or was due if that is later. This is a judgement."""
_OPTIONAL_COLUMNS = {
    "causes": CAUSES,
    "arrivals": ["arrival_delay"],
    "aircraft": ["tail", "age"],
    "destinations": ["dest"],
}
"""A stream has each of these optional kinds of data if its flights have any of the kind's columns."""


@dataclass(frozen=True, slots=True)
class LiveFlights:
    """`LiveFlights` is a copy of the board, which the stream's later inputs do not change."""

    now: int | None
    """This is the stream's present, in milliseconds since the epoch."""
    updates: bool
    """This is true if the stream is a live feed. Otherwise the copy has no flights."""
    batch: RecordBatch
    flights: Rows
    overdue: Floats
    """Each flight was overdue by this many minutes when it was last known to wait, or has NaN if it is not overdue."""
    waits_for: dict[int, Flight]
    """This maps each flight that waits for a held-up aircraft, by its index, to the held flight."""

    @classmethod
    def of(cls, pipeline: RecordPipeline, *, knock_on: bool = False) -> "LiveFlights":
        """Return a copy of the open and lately finished flights. `waits_for` is filled only with `knock_on`."""
        assert pipeline.feed
        feed = pipeline.feed
        flights = feed.board.flights
        now = feed.time or 0
        shown = (flights["status"] == SCHEDULED) | (
            np.maximum(flights["ended"], flights["time"]) > now - _SHOWN_FINISHED_MS
        )
        rows = np.flatnonzero(shown & feed.is_live)
        minutes = np.floor(feed.waits()[rows], dtype=np.float64)
        overdue = np.where(minutes >= LATE_MINUTES, minutes, np.nan)
        waiting = waiting_flights(feed.board, pipeline.knock_on() or {}) if knock_on else {}
        waits_for = {int(rows.searchsorted(row)): flight["waits_for"] for row, flight in waiting.items()}
        present = feed.time if feed.is_live else pipeline.time
        return cls(present, feed.is_live, feed.board.batch(rows), flights[rows], overdue, waits_for)

    def summary(self, limit: int, stored: set[str], age: float | None, *, stalled: bool) -> dict[str, Any]:
        """Return the feed's state, and the counts of flights at up to `limit` airports, with the most overdue first.

        `stored` names the attributes that some stored flight has, and `age` is the seconds since the last update.
        """
        codes, names = self.batch.rows["origin"], self.batch.names["origin"]
        status = self.flights["status"]
        kinds = {"open": status == SCHEDULED, "overdue": ~np.isnan(self.overdue), "cancelled": status == CANCELLED}
        counts = {kind: np.bincount(codes[which], minlength=len(names)).tolist() for kind, which in kinds.items()}
        ranked = sorted(np.unique(codes).tolist(), key=lambda c: (-counts["overdue"][c], -counts["open"][c], names[c]))
        carried = stored | self.batch.carried()
        now = format_time(self.now) if self.now else self.now
        return {
            "now": now,
            "feed": {"updates": self.updates, "latest": now, "age": age, "stalled": stalled},
            "open": sum(counts["open"]),
            "overdue": sum(counts["overdue"]),
            "has": {what: not carried.isdisjoint(columns) for what, columns in _OPTIONAL_COLUMNS.items()},
            "airports": [
                describe_airport(names[c]) | {kind: by_airport[c] for kind, by_airport in counts.items()}
                for c in ranked[:limit]
            ],
        }

    def board(self, code: str | None, limit: int) -> dict[str, Any]:
        """Return the flights from one airport in time order or, with no `code`, the overdue flights of all airports.

        If there are more than `limit`, the most overdue are kept, and then those nearest the present.
        """
        wanted = self.batch.column("origin") == code if code else ~np.isnan(self.overdue)
        rows = np.flatnonzero(wanted)
        total, times = len(rows), self.flights["time"]
        rows = rows[np.lexsort((np.abs(times[rows] - (self.now or 0)), -np.nan_to_num(self.overdue[rows])))[:limit]]
        rows = rows[np.lexsort((self.flights["key"][rows], times[rows]))]
        states = zip(*(self.flights[name][rows].tolist() for name in ("status", "seen")), strict=True)
        records, overdue = self.batch.take(rows).records(), self.overdue[rows].tolist()
        flights = []
        for row, record, (status, seen), minutes in zip(rows.tolist(), records, states, overdue, strict=True):
            flight = {name: record[name] for name in FLIGHT_FIELDS}
            flight["status"] = STATUSES[status]
            flight["overdue"] = None if np.isnan(minutes) else int(minutes)
            flight["seen"] = format_time(seen)
            flight["waits_for"] = self.waits_for.get(row)
            flights.append(flight)
        airport = find_airport(code) if code else None
        return {"airport": code, "zone": airport.zone if airport else None, "total": total, "flights": flights}
