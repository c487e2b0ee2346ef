"""This module tells the API which flights wait for aircraft that a disruption holds up, and sums them up by airport."""

import math
from collections import Counter
from typing import Any

from oddwatch.records.flights.board import Board
from oddwatch.records.flights.knock_on import WaitingFlights
from oddwatch_collectors.records.airports import find_airport
from oddwatch_collectors.records.updates import STATUSES
from oddwatch_scoring.arrays import Ints

Flight = dict[str, Any]
FLIGHT_FIELDS = "time", "origin", "dest", "carrier", "flight", "tail", "delay"
"""The API gives these fields of a live flight's record."""


def waiting_flights(board: Board, by_incident: dict[str, WaitingFlights]) -> dict[int, Flight]:
    """Return a description of each waiting flight, by its row on the board.

    A flight that several incidents hold up is given once, with the latest of the held flights that it waits for.
    """
    found: dict[int, Flight] = {}
    for incident, (rows, held_rows, delays) in by_incident.items():
        described = zip(rows.tolist(), _flights(board, rows), _flights(board, held_rows), delays.tolist(), strict=True)
        for row, flight, held, delay in described:
            least_delay = None if math.isnan(delay) else round(delay)
            known = found.setdefault(row, flight | {"least_delay": least_delay, "waits_for": held, "incidents": []})
            known["incidents"].append(incident)
            known["waits_for"] = max(known["waits_for"], held, key=lambda other: other["time"])
    return found


def summarise(flights: list[Flight], airport: str, carrier: str, limit: int) -> dict[str, Any]:
    """Return the first `limit` waiting flights by schedule, with totals of all that pass the filters.

    A flight passes `airport` if it waits there or its aircraft is held there. An empty filter passes every flight.
    """
    flights = [
        flight
        for flight in flights
        if airport in ("", flight["origin"], flight["waits_for"]["origin"]) and carrier in ("", flight["carrier"])
    ]
    flights.sort(key=lambda flight: (flight["time"], flight["origin"], flight["carrier"] or "", flight["flight"] or ""))
    threads = Counter((flight["waits_for"]["origin"], flight["origin"]) for flight in flights)
    holding = Counter(flight["waits_for"]["origin"] for flight in flights)
    waiting = Counter(flight["origin"] for flight in flights)
    return {
        "total": len(flights),
        "airports": [
            describe_airport(code) | {"waiting": waiting[code], "holding": holding[code]}
            for code in sorted(waiting | holding, key=lambda code: (-waiting[code], code))
        ],
        "threads": [
            {"held_at": held_at, "waiting_at": waiting_at, "flights": count}
            for (held_at, waiting_at), count in sorted(threads.items(), key=lambda item: (-item[1], item[0]))
        ],
        "flights": flights[:limit],
    }


def describe_airport(code: str) -> dict[str, Any]:
    """Return an airport's code with its details, which are None if the airport is unknown."""
    airport = find_airport(code)
    return {"code": code} | {key: getattr(airport, key) if airport else None for key in ("icao", "name", "lat", "lon")}


def _flights(board: Board, rows: Ints) -> list[Flight]:
    records = board.batch(rows).records() if len(rows) else []
    return [
        {name: record[name] for name in FLIGHT_FIELDS} | {"status": STATUSES[status]}
        for record, status in zip(records, board.flights["status"][rows].tolist(), strict=True)
    ]
