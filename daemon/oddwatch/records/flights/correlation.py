"""This module decides which flight disruptions form one incident, where the incident began, and which notes explain it.

The incident tracker asks these questions of `DisruptionCorrelator`, which answers from the bad flights on the board.
"""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from oddwatch.model.finding import Finding
from oddwatch.model.knock_on import KnockOn
from oddwatch.records.flights.board import Board
from oddwatch.records.flights.feed import FlightUpdateFeed
from oddwatch.records.flights.knock_on import KnockOnTracer
from oddwatch.records.flights.live_disruption import LiveDisruptionDetector
from oddwatch.records.grades import LATE
from oddwatch.records.notes import ActiveNotes
from oddwatch_collectors.records.airports import find_airport
from oddwatch_scoring.arrays import Ints, Mask

# These values are judgements. Wider limits make fewer incidents, and join more disruptions that are unrelated.
_CITY_KM = 80
"""Airports this near to each other share their airspace."""
_WEATHER_KM = 350
"""Airports this near to each other are taken to share a storm."""
_SHARED_FRACTION = 0.4
"""An airport or carrier is part of an incident that explains this fraction of its bad flights."""
_NOTE_FRACTION, _MIN_NOTE_FLIGHTS = 0.2, 3
"""A note explains a finding if this fraction of its bad flights, and this many, are from or to the note's airport."""
_KM_PER_DEGREE = 111
"""A degree of latitude is about this long."""


def place_labels(subject: str) -> dict[str, str]:
    """Return an airport's `lat` and `lon` as labels, or no labels if the subject is not a known airport."""
    airport = find_airport(subject)
    return {"lat": str(airport.lat), "lon": str(airport.lon)} if airport else {}


def are_near(first: Mapping[str, str], second: Mapping[str, str], max_km: float = _CITY_KM) -> bool:
    """Return whether two sets of labels both have a position, and lie within `max_km` of each other."""
    if "lat" not in first or "lat" not in second:
        return False
    north, east = (float(first[key]) - float(second[key]) for key in ("lat", "lon"))
    east = ((east + 180) % 360 - 180) * math.cos(math.radians(float(first["lat"])))
    return _KM_PER_DEGREE * math.hypot(north, east) <= max_km


class DisruptionCorrelator:
    """`DisruptionCorrelator` relates disruptions by the flights that they share.

    Without a live feed, it gives only notes.
    """

    def __init__(
        self,
        notes: ActiveNotes,
        live: tuple[FlightUpdateFeed, LiveDisruptionDetector] | None,
        tracer: KnockOnTracer | None,
    ) -> None:
        self._notes, self._live, self._tracer = notes, live, tracer
        self._cache: tuple[object, object, _Flights] | None = None

    @property
    def traces(self) -> bool:
        """Return whether a live feed is there to relate disruptions by."""
        return self._live is not None and self._live[0].is_live

    def joins(self, finding: Finding, members: list[Finding]) -> bool:
        """Return whether an airport or carrier belongs to the incident that has these members.

        It belongs if it is within 350 km of one of the incident's airports, or if 40% of its bad flights are from or to
        those airports or are of the carrier that began the incident, or if it explains the incident.
        """
        flights = self._flights()
        origin = max(members, key=flights.blame)
        airports = [member for member in members if _is_airport(member)]
        here = place_labels(finding.subject) if _is_airport(finding) else {}
        return (
            any(are_near(here, place_labels(airport.subject), _WEATHER_KM) for airport in airports)
            or flights.explained(finding, [origin, *airports]) >= _SHARED_FRACTION
            or flights.is_behind(finding, origin)
        )

    def explains(self, finding: Finding, members: list[Finding]) -> bool:
        """Return whether a new finding is the cause of an incident, which then ends and gives up its members."""
        flights = self._flights()
        return flights.is_behind(finding, max(members, key=flights.blame))

    def blame(self, findings: list[Finding]) -> list[float]:
        """Return the number of bad flights that each finding accounts for. The likely origin has the most."""
        return list(map(self._flights().blame, findings))

    def notes(self, findings: list[Finding], time: int) -> list[str]:
        """Return the notes in force at the findings' airports.

        With a live feed, the airports that a fifth of a finding's bad flights are from or bound for count too.
        """
        if not self._notes.places:
            return []
        places = [finding.entities[0] for finding in findings if _is_airport(finding) or not self._live]
        if self.traces and self._notes.about(self._notes.places.keys() - {*places}, time):
            places += self._flights().common_airports(findings)
        return self._notes.about(dict.fromkeys(places), time)

    def knock_on(self, findings: list[Finding], time: int) -> KnockOn | None:
        """Return the count of the later flights that wait for aircraft which these findings hold up, if any do."""
        return self._tracer.count(findings, time) if self._tracer else None

    def _flights(self) -> "_Flights":
        """Return the flights that are being judged. A storm brings many questions, so they are cached.

        Any change to the board gives it a new `flights` array, which invalidates the cache.
        """
        assert self._live
        feed, detector = self._live
        moment = feed.time, feed.stall_detector.unbroken_since
        if self._cache is None or self._cache[0] is not feed.board.flights or self._cache[1] != moment:
            rows, grades = detector.in_view()
            self._cache = feed.board.flights, moment, _Flights(feed.board, rows, grades >= LATE)
        return self._cache[2]


def _is_airport(finding: Finding) -> bool:
    return finding.labels.get("column", "origin") in ("origin", "dest")


class _Flights:
    """`_Flights` answers questions about the flights that were being judged at one moment."""

    def __init__(self, board: Board, rows: Ints, bad: Mask) -> None:
        self._board, self._rows, self._bad, self._bad_rows = board, rows, bad, rows[bad]
        self._blames: dict[str, float] = {}

    def explained(self, finding: Finding, causes: list[Finding]) -> float:
        """Return the fraction of a finding's bad flights that involve any of the causes."""
        matching, theirs = self._matching(finding), np.logical_or.reduce([self._involving(cause) for cause in causes])
        return int(np.count_nonzero(matching & theirs)) / max(int(np.count_nonzero(matching)), 1)

    def is_behind(self, cause: Finding, effect: Finding) -> bool:
        """Return whether `cause` explains enough of the bad flights of `effect`, and has the greater blame."""
        return self.explained(effect, [cause]) >= _SHARED_FRACTION and self.blame(cause) > self.blame(effect)

    def blame(self, finding: Finding) -> float:
        """Return the number of bad flights that a finding accounts for.

        An airport accounts for those from and to it. A carrier accounts for those beyond the rate that other carriers
        have at the same airports.
        """
        if finding.subject not in self._blames:
            self._blames[finding.subject] = self._blame(finding)
        return self._blames[finding.subject]

    def _blame(self, finding: Finding) -> float:
        if _is_airport(finding):
            return float(np.count_nonzero(self._involving(finding)))
        origins, matching = self._origins, self._matching(finding, self._rows)
        size = int(origins.max(initial=0)) + 1
        # The airport's overall rate counts as one more flight, for airports that no other carrier serves.
        overall = np.bincount(origins, self._bad, size) / np.maximum(np.bincount(origins, minlength=size), 1)
        others = np.bincount(origins[~matching], self._bad[~matching], size) + overall
        rate = others / (np.bincount(origins[~matching], minlength=size) + 1)
        return float((self._bad[matching] - rate[origins[matching]]).sum())

    def common_airports(self, findings: list[Finding]) -> list[str]:
        """Return the airports that many of the bad flights of any one of these findings are from or bound for."""
        found = []
        for column in ("dest", "origin"):
            names, codes = list(self._board.names[column]), self._board.column(column)[self._bad_rows]
            for finding in findings:
                counts = np.bincount(codes[self._matching(finding)], minlength=1)
                found += [
                    names[c] for c in np.flatnonzero(counts >= max(_NOTE_FRACTION * counts.sum(), _MIN_NOTE_FLIGHTS))
                ]
        return found

    @cached_property
    def _origins(self) -> Ints:
        return self._board.column("origin")[self._rows].astype(np.int64)

    def _involving(self, finding: Finding) -> Mask:
        """Return which bad flights are from or to the finding's airport, or are of its carrier."""
        if _is_airport(finding):
            return self._matching(finding, column="origin") | self._matching(finding, column="dest")
        return self._matching(finding)

    def _matching(self, finding: Finding, rows: Ints | None = None, column: str = "") -> Mask:
        """Return which of the rows, by default the bad flights, have the finding's entity in the column."""
        column = column or finding.labels.get("column", "origin")
        codes = self._board.column(column)[self._bad_rows if rows is None else rows]
        matching: Mask = codes == self._board.names[column].get(finding.entities[0], -1)
        return matching
