"""How disruptions hang together: which are one storm, where it began, and which notes explain it."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from oddwatch.model.finding import Finding
from oddwatch.records.flights.board import Board
from oddwatch.records.flights.feed import FlightUpdateFeed
from oddwatch.records.flights.live_disruption import FINE, VIEW, LiveDisruptionDetector
from oddwatch.records.notes import ActiveNotes
from oddwatch_collectors.records.airports import find_airport
from oddwatch_scoring.arrays import Ints, Mask

_CITY_KM, _WEATHER_KM = 80, 350
_SHARED = 0.4
"""With this share of its bad flights explained by others, an airport or carrier is part of their incident."""
_BOUND_FOR, _LEAST_BOUND = 0.2, 3
"""A note explains the flights bound for its airport, if they are this much of an incident's."""


def place_labels(subject: str) -> dict[str, str]:
    airport = find_airport(subject)
    return {"lat": str(airport.lat), "lon": str(airport.lon)} if airport else {}


def are_near(one: Mapping[str, str], other: Mapping[str, str], most_km: float = _CITY_KM) -> bool:
    """Airports of one city share their weather and their airspace."""
    if "lat" not in one or "lat" not in other:
        return False
    north, east = (float(one[key]) - float(other[key]) for key in ("lat", "lon"))
    return 111 * math.hypot(north, ((east + 180) % 360 - 180) * math.cos(math.radians(float(one["lat"])))) <= most_km


class DisruptionCorrelator:
    """Tells the alert manager, from the bad flights on the board. Finished flights alone give it only their notes."""

    def __init__(self, notices: ActiveNotes, live: tuple[FlightUpdateFeed, LiveDisruptionDetector] | None) -> None:
        self._notices, self._live = notices, live
        self._last: tuple[object, object, _Flights] | None = None

    @property
    def traces(self) -> bool:
        return self._live is not None and self._live[0].leads

    def joins(self, finding: Finding, members: list[Finding]) -> bool:
        flights = self._flights()
        origin = max(members, key=flights.blame)
        airports = [member for member in members if _is_airport(member)]
        here = place_labels(finding.subject) if _is_airport(finding) else {}
        return (
            any(are_near(here, place_labels(airport.subject), _WEATHER_KM) for airport in airports)
            or flights.explained(finding, [origin, *airports]) >= _SHARED
            or flights.is_behind(finding, origin)
        )

    def explains(self, finding: Finding, members: list[Finding]) -> bool:
        flights = self._flights()
        return flights.is_behind(finding, max(members, key=flights.blame))

    def blame(self, findings: list[Finding]) -> list[float]:
        return list(map(self._flights().blame, findings))

    def notes(self, findings: list[Finding], time: int) -> list[str]:
        if not self._notices.places:
            return []
        places = [finding.entities[0] for finding in findings if _is_airport(finding) or not self._live]
        if self.traces and self._notices.about(self._notices.places.keys() - {*places}, time):
            places += self._flights().ends(findings)
        return self._notices.about(dict.fromkeys(places), time)

    def _flights(self) -> "_Flights":
        """A storm has many questions for each look. Any change to the board gives it a new view of its flights."""
        assert self._live
        feed, outlook = self._live
        moment = feed.time, feed.freshness.unbroken_since
        if self._last is None or self._last[0] is not feed.board.flights or self._last[1] != moment:
            rows, grades = outlook.in_view(feed.held(VIEW), feed.time or 0)
            self._last = feed.board.flights, moment, _Flights(feed.board, rows, grades != FINE)
        return self._last[2]


def _is_airport(finding: Finding) -> bool:
    return finding.labels.get("column", "origin") in ("origin", "dest")


class _Flights:
    """Those in view."""

    def __init__(self, board: Board, rows: Ints, bad: Mask) -> None:
        self._board, self._rows, self._bad, self._bad_rows = board, rows, bad, rows[bad]
        self._blames: dict[str, float] = {}

    def explained(self, finding: Finding, causes: list[Finding]) -> float:
        """The share of a finding's bad flights that are also these others'."""
        own, theirs = self._are(finding), np.logical_or.reduce([self._touch(cause) for cause in causes])
        return int(np.count_nonzero(own & theirs)) / max(int(np.count_nonzero(own)), 1)

    def is_behind(self, cause: Finding, effect: Finding) -> bool:
        return self.explained(effect, [cause]) >= _SHARED and self.blame(cause) > self.blame(effect)

    def blame(self, finding: Finding) -> float:
        """An airport's bad flights, from and to it. A carrier's, beyond what the others have at its airports."""
        if finding.subject not in self._blames:
            self._blames[finding.subject] = self._blame(finding)
        return self._blames[finding.subject]

    def _blame(self, finding: Finding) -> float:
        if _is_airport(finding):
            return float(np.count_nonzero(self._touch(finding)))
        origins, own = self._origins, self._are(finding, self._rows)
        size = int(origins.max(initial=0)) + 1
        others = np.bincount(origins[~own], self._bad[~own], size) + np.bincount(origins, self._bad, size) / np.maximum(
            np.bincount(origins, minlength=size), 1
        )
        rate = others / (np.bincount(origins[~own], minlength=size) + 1)
        return float((self._bad[own] - rate[origins[own]]).sum())

    def ends(self, findings: list[Finding]) -> list[str]:
        """The airports that many of the bad flights of one of these findings are from or bound for."""
        found = []
        for column in ("dest", "origin"):
            names, codes = list(self._board.names[column]), self._board.column(column)[self._bad_rows]
            for finding in findings:
                counts = np.bincount(codes[self._are(finding)], minlength=1)
                found += [names[c] for c in np.flatnonzero(counts >= max(_BOUND_FOR * counts.sum(), _LEAST_BOUND))]
        return found

    @cached_property
    def _origins(self) -> Ints:
        return self._board.column("origin")[self._rows].astype(np.int64)

    def _touch(self, finding: Finding) -> Mask:
        if _is_airport(finding):
            return self._are(finding, column="origin") | self._are(finding, column="dest")
        return self._are(finding)

    def _are(self, finding: Finding, rows: Ints | None = None, column: str = "") -> Mask:
        column = column or finding.labels.get("column", "origin")
        codes = self._board.column(column)[self._bad_rows if rows is None else rows]
        own: Mask = codes == self._board.names[column].get(finding.entities[0], -1)
        return own
