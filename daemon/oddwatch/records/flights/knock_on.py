"""`KnockOnTracer` finds the later flights that wait for aircraft which a disruption holds up.

It reads only the board, so it knows nothing before its time, and has no state to store. A flight belongs to the
aircraft that its latest update names. A feed's own estimate of a delay is not used.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from oddwatch.model.finding import Finding
from oddwatch.model.knock_on import KnockOn
from oddwatch.records.flights.board import Board, Minutes
from oddwatch.records.flights.feed import FlightUpdateFeed
from oddwatch.records.flights.rotations import LEG, MIN_DELAY_MINUTES, find_waits
from oddwatch_collectors.batch import Names
from oddwatch_collectors.records.airports import find_airport
from oddwatch_collectors.records.batch import Rows
from oddwatch_collectors.records.updates import ARRIVED, CANCELLED, DEPARTED, SCHEDULED
from oddwatch_collectors.times import HOUR_MS, MINUTE_MS, format_time
from oddwatch_scoring.arrays import Floats, Ints, Mask

_FOLLOWED_MS = 18 * HOUR_MS
"""An aircraft is followed from a flight that was due at most this long ago, which is about the longest flight."""
_PLACEHOLDER = re.compile(r"N?(0*|X+)|9{4,}|U?NKNO(WN?)?|UNK|NA|TB[ACD]|NO(TAIL|REG)|BLOCKED|UNASSIGNED")


class WaitingFlights(NamedTuple):
    """`WaitingFlights` lists flights that wait for an aircraft, by rows that are valid until the board next changes."""

    rows: Ints
    held_rows: Ints
    """Each flight waits for the aircraft of the held flight in this row."""
    delays: Floats
    """Each flight will be at least about this many minutes late. That is NaN if the held flight is cancelled."""


_NONE_WAITING = WaitingFlights(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def aircraft_of(tail: str) -> str:
    """Return the one spelling of an aircraft's registration, or empty text if the tail only stands in for one.

    >>> aircraft_of("LN-RGA"), aircraft_of("ln rga"), aircraft_of("000000"), aircraft_of("UNKNOW")
    ('LNRGA', 'LNRGA', '', '')
    """
    name = re.sub(r"[^A-Z0-9]", "", tail.upper())
    return "" if _PLACEHOLDER.fullmatch(name) else name


class _Numbering:
    """`_Numbering` gives one number to the names that mean the same, in one or more columns of the board."""

    def __init__(self, board: Board, columns: tuple[str, ...], meaning: Callable[[str], str] = str) -> None:
        self._board, self._meaning = board, meaning
        self._sources = dict.fromkeys(columns, Names())
        self._numbers: dict[str, Ints] = {}
        self.names = Names({"": 0})

    def refresh(self) -> bool:
        """Number the names that are new on the board, and return whether anything has changed.

        The board only appends to a column's names, or replaces them whole.
        """
        on_board, changed = self._board.names, False
        if any(on_board[column] is not source for column, source in self._sources.items()):
            self._sources = {column: on_board[column] for column in self._sources}
            self._numbers, self.names = dict.fromkeys(self._sources, np.empty(0, np.int64)), Names({"": 0})
        for column, source in self._sources.items():
            if (known := len(self._numbers[column])) < len(source):
                new = [self.names[self._meaning(name)] for name in islice(source, known, None)]
                self._numbers[column], changed = np.concatenate((self._numbers[column], new)), True
        return changed

    def of(self, column: str, rows: Ints | slice) -> Ints:
        """Return the numbers of a column in these rows, as of the last `refresh`. A missing name has the number 0."""
        return self._numbers[column].take(self._board.column(column)[rows])


class KnockOnTracer:
    """`KnockOnTracer` follows the aircraft on a feed's board from the flights that a disruption's findings cover."""

    def __init__(self, feed: FlightUpdateFeed) -> None:
        self._feed, self._board = feed, feed.board
        self._aircraft = _Numbering(feed.board, ("tail",), aircraft_of)
        self._airports = _Numbering(feed.board, ("origin", "dest"))
        self._positions = np.empty((0, 2))
        self._delay, self._arrival_delay = feed.board.numbered(["delay", "arrival_delay"])

    def has_aircraft(self) -> bool:
        """Return whether the feed is live, and names the aircraft of any flight on the board."""
        self._aircraft.refresh()
        return self._feed.is_live and bool(self._aircraft.of("tail", slice(None)).any())

    def count(self, findings: list[Finding], time: int) -> KnockOn | None:
        """Return how many flights wait at each airport because of these findings, or None if none is known to wait."""
        rows = self.waiting(findings).rows
        if not len(rows):
            return None
        names = list(self._airports.names)
        counts = Counter(names[airport] for airport in self._airports.of("origin", rows).tolist())
        airports = dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))
        return KnockOn(time=format_time(time), flights=len(rows), airports=airports)

    def waiting(self, findings: list[Finding]) -> WaitingFlights:
        """Return the flights that wait because of these findings.

        A finding holds up the flights of its airport or carrier that are overdue, left late or are cancelled.
        """
        self._aircraft.refresh()
        if len(self._aircraft.names) == 1 or not self._feed.is_live:
            return _NONE_WAITING
        flights, now = self._board.flights, self._feed.time or 0
        first, overdue = self._board.first_after(now - _FOLLOWED_MS), self._overdue()
        covered = first + np.flatnonzero(self._covered(findings, first))
        is_late = self._known_delays(covered, overdue) >= MIN_DELAY_MINUTES
        held = np.zeros(len(flights), bool)
        held[covered] = is_late | (flights["status"][covered] == CANCELLED)

        aircraft, is_followed = self._aircraft.of("tail", slice(first, None)), np.zeros(len(self._aircraft.names), bool)
        is_followed[aircraft[held[first:]]] = True
        is_followed[0] = False
        rows = first + np.flatnonzero(is_followed.take(aircraft))
        rows = rows[flights["time"][rows] > now - _FOLLOWED_MS]
        rows = rows[np.lexsort((flights["key"][rows], flights["time"][rows], aircraft[rows - first]))]

        if self._airports.refresh():
            self._positions = np.array([_position(code) for code in self._airports.names])
        causes, delays = find_waits(self._legs(rows, overdue, held, now), self._positions, now / MINUTE_MS)
        waits = causes >= 0
        return WaitingFlights(rows[waits], rows[causes[waits]], delays[waits])

    def _overdue(self) -> Minutes:
        """Return the minutes that each flight is known to have waited, or NaN. In a frozen feed, none is known to."""
        overdue = self._feed.waits(_FOLLOWED_MS)
        return np.full_like(overdue, np.nan) if self._feed.frozen(_FOLLOWED_MS) else overdue

    def _covered(self, findings: list[Finding], first: int) -> Mask:
        """Return which flights, from the row `first` on, are of the airport or carrier of any finding."""
        board = self._board
        wanted: dict[str, Mask] = {}
        for finding in findings:
            column = finding.labels.get("column", "origin")
            if code := board.names[column].get(finding.entities[0]):
                wanted.setdefault(column, np.zeros(len(board.names[column]), bool))[code] = True
        covered = np.zeros(len(board) - first, bool)
        for column, codes in wanted.items():
            covered |= codes.take(board.column(column)[first:])
        return covered

    def _known_delays(self, rows: Ints, overdue: Minutes) -> Floats:
        """Return the minutes by which the flights in these rows left late or are overdue, or 0 if neither is known."""
        flights = self._board.flights
        left = np.where(flights["status"][rows] >= DEPARTED, self._board.numbers[rows, self._delay], 0)
        return np.where(np.isnan(overdue[rows]), np.fmax(left, 0), overdue[rows])

    def _legs(self, rows: Ints, overdue: Minutes, held: Mask, now: int) -> Rows:
        flights, arrival_delay = self._board.flights, self._board.numbers[rows, self._arrival_delay]
        time, status = flights["time"][rows], flights["status"][rows]
        has_landed = (status == ARRIVED) & ~np.isnan(arrival_delay)
        legs = np.empty(len(rows), LEG)
        legs["aircraft"], legs["due"], legs["status"] = self._aircraft.of("tail", rows), time / MINUTE_MS, status
        legs["origin"], legs["dest"] = self._airports.of("origin", rows), self._airports.of("dest", rows)
        legs["delay"] = np.where(has_landed, arrival_delay, self._known_delays(rows, overdue))
        legs["is_open"] = ~np.isnan(overdue[rows]) | ((status == SCHEDULED) & (time > now))
        legs["is_held"] = held[rows]
        return legs


def _position(code: str) -> tuple[float, float]:
    airport = find_airport(code)
    return (math.radians(airport.lat), math.radians(airport.lon)) if airport else (math.nan, math.nan)
