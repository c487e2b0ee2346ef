"""`Fleet` gives simulated flights their aircraft, so that each tail flies a rotation which a real aircraft could."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.times import MINUTE_MS

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_TURNAROUND_MINUTES = 45
_QUICK_TURN_EVERY = 4
_FERRY_MINUTES = 10 * 60
"""An aircraft that has stood idle for this long may have been moved to any airport."""


class _Parked(NamedTuple):
    """A `_Parked` is an aircraft at an airport or on its way there. Its times are in minutes since the epoch."""

    ready: float
    planned: float
    """The aircraft would have been ready at this time if its last flight had been on time."""
    number: int


def flight_minutes(miles: Floats) -> Floats:
    """Return the time that simulated flights of these distances take from gate to gate."""
    return 40 + miles / 8


class Fleet:
    """`Fleet` knows where each carrier's aircraft are, and adds an aircraft when a flight finds none."""

    def __init__(self, *, cascading: bool) -> None:
        """With `cascading`, a flight may get an aircraft that it has to wait for."""
        self._cascading = cascading
        self._parked: dict[int, dict[int, list[_Parked]]] = defaultdict(lambda: defaultdict(list))
        """This maps a carrier, and then an airport, to the aircraft there."""
        self._size = 0

    def assign(self, rows: NDArray[np.void], delays: Floats, choices: Ints) -> tuple[Ints, Floats]:
        """Return each flight's aircraft, and the minutes that waiting for it adds to the flight's own delay.

        A cancelled flight has a delay of NaN, and leaves its aircraft where it is. `choices` are random numbers.
        """
        numbers, waited = np.empty(len(rows), np.int64), np.zeros(len(rows))
        times, busy = rows["time"] / MINUTE_MS, np.ceil(flight_minutes(rows["distance"])) + _TURNAROUND_MINUTES
        columns = rows["carrier"], rows["origin"], rows["dest"], times, delays, busy, choices
        flights = list(zip(*(column.tolist() for column in columns), strict=True))
        for index in np.argsort(times, kind="stable").tolist():
            carrier, origin, dest, due, delay, minutes, choice = flights[index]
            is_cancelled = math.isnan(delay)
            left = due if is_cancelled else due + delay
            ready, _, number = self._take(carrier, origin, due, math.inf if self._cascading else left, choice)
            numbers[index], waited[index] = number, max(ready - left, 0)
            parked = _Parked(max(ready, left) + minutes, due + minutes, number)
            self._parked[carrier][origin if is_cancelled else dest].append(parked)
        return numbers, waited

    def _take(self, carrier: int, origin: int, due: float, ready_by: float, choice: int) -> _Parked:
        """Remove and return an aircraft that is planned to be there for a flight, and is ready by the given time."""
        here = self._parked[carrier][origin]
        if able := [aircraft for aircraft in here if aircraft.planned <= due and aircraft.ready <= ready_by]:
            # Some flights turn round the aircraft that came in last, and have little slack.
            here.remove(taken := max(able) if choice % _QUICK_TURN_EVERY == 0 else able[0])
            return taken
        for elsewhere in self._parked[carrier].values():
            if elsewhere and elsewhere[0].ready <= due - _FERRY_MINUTES:
                return elsewhere.pop(0)
        self._size += 1
        return _Parked(-math.inf, -math.inf, self._size)
