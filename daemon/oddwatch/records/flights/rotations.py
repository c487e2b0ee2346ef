"""This module follows each aircraft along its rotation, which is its flights in the order of their schedule.

A delay passes from one flight to the next, less the slack between them. Updates give no scheduled arrival, so the slack
is the time between two scheduled departures beyond an estimated flight time and a turnaround. All times and durations
here are in minutes.
"""

import math
from typing import Any

import numpy as np

from oddwatch_collectors.records.batch import Rows
from oddwatch_collectors.records.updates import CANCELLED, DEPARTED
from oddwatch_scoring.arrays import Floats, Ints, kernel

LEG = np.dtype(
    [
        ("aircraft", "i8"),
        ("due", "f8"),
        ("origin", "i8"),  # An airport has one number as an origin and as a destination. A missing one has 0.
        ("dest", "i8"),
        ("delay", "f8"),  # The flight is known to be this late: at its arrival, at its departure, or by now.
        ("status", "i1"),
        ("is_open", "?"),  # The flight is known not to have left.
        ("is_held", "?"),  # The disruption holds the flight up.
    ]
)

# These values were chosen on the US flights of January 2008, with February held out.
MIN_DELAY_MINUTES = 30
"""A flight waits for its aircraft if that makes it at least this late. A lower value names more that leave on time."""
_FIXED_FLIGHT_MINUTES, _KM_PER_MINUTE = 40, 13.4
"""From gate to gate, a flight takes this fixed time, and the time to cover the great circle at this speed."""
_TURNAROUND_MINUTES = 25
"""A quarter of the late aircraft left again within this time of their arrival."""
_MIN_FLYABLE_FRACTION = 0.7
"""No aircraft is planned for two departures that are closer than this fraction of the flight time between them."""
_MAX_STRANDED_MINUTES = 12 * 60
"""This long after a cancelled flight, the airline is taken to have brought an aircraft to where it is needed."""

_EARTH_RADIUS_KM = 6371


@kernel
def _flight_minutes(positions: Floats, origin: int, dest: int) -> float:
    """Return the estimated time from gate to gate. If either airport is unknown, that is the least a flight takes."""
    north, east = positions[dest, 0] - positions[origin, 0], positions[dest, 1] - positions[origin, 1]
    if math.isnan(north):
        return _FIXED_FLIGHT_MINUTES
    parallels = math.cos(positions[origin, 0]) * math.cos(positions[dest, 0])
    angle = 2 * math.asin(min(math.sqrt(math.sin(north / 2) ** 2 + parallels * math.sin(east / 2) ** 2), 1.0))
    return _FIXED_FLIGHT_MINUTES + _EARTH_RADIUS_KM * angle / _KM_PER_MINUTE


@kernel
def _slack(positions: Floats, first: Any, second: Any) -> float:
    """Return how much of one flight's delay the aircraft makes up before its next flight.

    If the first does not land where the second leaves, a flight that the feed does not cover lies between them. The
    slack is infinite if one aircraft cannot have been planned for both, as when a swap is only half reported.
    """
    stop = first["dest"] or second["origin"]
    flying, turnarounds = _flight_minutes(positions, first["origin"], stop), 1
    if stop != second["origin"]:
        flying, turnarounds = flying + _flight_minutes(positions, stop, second["origin"]), 2
    gap: float = second["due"] - first["due"]
    if gap < _MIN_FLYABLE_FRACTION * flying:
        return math.inf
    return max(gap - flying - turnarounds * _TURNAROUND_MINUTES, 0.0)


@kernel
def _follow(rotation: Rows, positions: Floats, now: float, causes: Ints, delays: Floats) -> None:
    """Fill in `causes` and `delays` for the legs of one aircraft, with each cause as an index into `rotation`."""
    last_left = -1
    for index in range(len(rotation)):
        if rotation[index]["status"] >= DEPARTED:
            last_left = index
    # These are the indexes of the last leg that is not cancelled, and of the held leg that made the aircraft late.
    previous = held = -1
    # Since `previous`, cancellations have left the aircraft at this airport, and this was the last held one of them.
    parked, cancelled = 0, -1
    delay = 0.0
    for index in range(len(rotation)):
        leg = rotation[index]
        if index < last_left and leg["status"] < DEPARTED:
            # The aircraft has left on a later flight, so this flight no longer has it.
            continue
        if leg["status"] == CANCELLED:
            parked, cancelled = parked or leg["origin"], index if leg["is_held"] else cancelled
            continue
        if previous >= 0 and leg["due"] == rotation[previous]["due"] and leg["origin"] == rotation[previous]["origin"]:
            # This is the same flight under another carrier's number.
            held = index if leg["is_held"] and held != previous else held
            continue

        is_connected = leg["origin"] == parked or (previous >= 0 and leg["origin"] == rotation[previous]["dest"])
        inherited = delay - _slack(positions, rotation[previous], leg) if previous >= 0 else 0.0
        if cancelled >= 0 and not is_connected and leg["due"] - rotation[cancelled]["due"] <= _MAX_STRANDED_MINUTES:
            # The airline must send another aircraft, so the legs after this one wait only once it is late itself.
            held, inherited = cancelled, 0.0
            if leg["is_open"]:
                causes[index] = held
        elif inherited < MIN_DELAY_MINUTES:
            held = -1
        elif leg["is_open"] and leg["due"] + inherited > now:
            causes[index], delays[index] = held, inherited
        delay = leg["delay"] if leg["status"] >= DEPARTED else max(leg["delay"], inherited)
        previous, parked, cancelled = index, 0, -1
        if leg["is_held"]:
            held = index


@kernel
def find_waits(legs: Rows, positions: Floats, now: float) -> tuple[Ints, Floats]:
    """Return the index of the held leg that each leg waits for, or -1, and the least delay that follows from it.

    The legs are sorted by aircraft and then by time. `positions` has each airport's latitude and longitude in radians,
    or NaN. Of several held legs, the latest is given. The delay is NaN if a cancellation left the aircraft elsewhere.
    """
    causes, delays = np.full(len(legs), -1), np.full(len(legs), np.nan)
    start = 0
    for stop in range(1, len(legs) + 1):
        if stop == len(legs) or legs[stop]["aircraft"] != legs[start]["aircraft"]:
            _follow(legs[start:stop], positions, now, causes[start:stop], delays[start:stop])
            for index in range(start, stop):
                if causes[index] >= 0:
                    causes[index] += start
            start = stop
    return causes, delays


def precompile() -> None:
    """Precompile the kernels, which run only during a disruption."""
    find_waits(np.zeros(1, LEG), np.zeros((1, 2)), 0.0)
