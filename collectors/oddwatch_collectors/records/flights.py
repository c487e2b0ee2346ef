"""This module defines the attributes of a flight, and `FlightSchema`, which builds flights and flight updates from
columns.
"""

import re
from collections.abc import Sequence
from datetime import UTC, date, timedelta, tzinfo
from pathlib import Path
from typing import Any
from unicodedata import normalize
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.dictionary import DictionaryEncoded
from oddwatch_collectors.records.aircraft import read_aircraft
from oddwatch_collectors.records.airports import airport_code, find_airport
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch, record_dtype
from oddwatch_collectors.records.cells import Cells
from oddwatch_collectors.records.flight_columns import DEPARTURE_HEADINGS, HEADINGS, absence_means_cancelled, find_roles
from oddwatch_collectors.records.flight_times import Ints, read_departures
from oddwatch_collectors.records.schema import Schema, calendar
from oddwatch_collectors.records.updates import CANCELLED, DIVERTED, SCHEDULED, STATUSES, read_seen, read_status
from oddwatch_collectors.times import DAY_MS, format_time

CAUSES = ["carrier_delay", "weather_delay", "nas_delay", "security_delay", "late_aircraft_delay"]
"""The causes of delay are in minutes.

They are filled only for a flight that arrives 15 minutes late or more, and sum to `arrival_delay`.
"""
CATEGORIES = ["origin", "dest", "carrier", "flight", "tail", "reason"]
_SOURCE_NUMBERS = ["delay", "arrival_delay", "cancelled", "diverted", "distance", *CAUSES]
NUMBERS = ["scheduled", *_SOURCE_NUMBERS, "age"]
PLACES = ("origin", "dest")
"""These are the categories whose values are airports."""
REASONS = {"A": "carrier", "B": "weather", "C": "nas", "D": "security"}
"""These are the cancellation codes of the US Bureau of Transportation Statistics."""

_EPOCH = date(1970, 1, 1)
_MAX_UNKNOWN_AIRPORTS = 5000
"""This many unknown airports are remembered, so that each is reported only once."""


def _code(text: str) -> str:
    return normalize("NFKC", text).upper().removesuffix(".")


def _place(text: str) -> str:
    return airport_code(_code(text))


def _flight_number(text: str) -> str:
    """Return a flight number without leading zeros, also where a spreadsheet has written it as 3280.0 or 3,280."""
    if not text.isdecimal():
        text = re.sub(r"^(\d+)[.,]00?$|^(\d)[.,' ](\d{3})$", r"\1\2\3", text)
    return text.lstrip("0") or "0"


class FlightSchema(Schema):
    """`FlightSchema` builds flights, whose time is their scheduled departure.

    Local times are read in the zone of the origin, or in `zone` if that airport is unknown. `aircraft` is a table of
    the years in which aircraft were built.
    """

    drops_repeated_messages = True

    def __init__(self, zone: tzinfo, aircraft: Path | None = None) -> None:
        super().__init__("time", CATEGORIES, NUMBERS, zone)
        self.update_dtype = record_dtype(self.categories, [*self.numbers, SEEN, STATUS])
        self._year_built = read_aircraft(aircraft) if aircraft else {}
        self._unknown_airports: set[str] = set()

    @property
    def cell_zone(self) -> tzinfo:
        return UTC

    def dtype_for(self, header: Sequence[str]) -> np.dtype[np.void]:
        return self.update_dtype if find_roles(header).keys() & {"seen", "status"} else self.dtype

    def roles(self, header: Sequence[str], *, complete: bool) -> dict[str, int]:
        roles = find_roles(header)
        if complete and not ("cancelled" in roles and roles.keys() & {"scheduled", "time"}):
            roles |= find_roles(header, DEPARTURE_HEADINGS)
        has_date = "date" in roles or roles.keys() >= {"year", "month", "dayofmonth"}
        if has_date and "scheduled" in roles:
            roles.pop("time", None)
        elif "time" in roles:
            roles.pop("scheduled", None)
        elif not (has_date and roles.keys() >= {"departure", "delay"}):
            raise InputError(
                "a flight needs its date and scheduled departure (such as FL_DATE and CRS_DEP_TIME), or a time; "
                f"found {quote(', '.join(header), 200)}"
            )
        if "origin" not in roles or (complete and not roles.keys() & {"delay", "cancelled", "status"}):
            raise InputError(
                f"a flight needs an origin, and a delay, cancelled or status; found {quote(', '.join(header), 200)}"
            )
        return roles

    def assumption(self, header: Sequence[str]) -> str:
        roles = find_roles(header, HEADINGS | DEPARTURE_HEADINGS)
        if "delay" not in roles:
            counted = "cancellations and overdue flights" if "seen" in roles else "cancellations"
            return f"found no column of departure delays in minutes, so only {counted} count"
        if "status" in roles and "seen" not in roles:
            return "no column tells when each status was seen, so flights count once finished, at their scheduled time"
        if not (roles.keys() & {"scheduled", "time"} and absence_means_cancelled(roles)):
            return ""
        return "no column tells of cancellations, so a flight with no departure and no delay is taken as cancelled"

    def build(self, cells: Cells, arrived: int) -> RecordBatch:
        categories = _read_categories(cells)
        cells.drop(~_is_filled(categories["origin"]), "no_entity", "origin", "is not an airport's code")
        zones, zone_of = self._zones(categories["origin"], cells)
        numbers: dict[str, Any] = {name: cells.number(name) for name in (*_SOURCE_NUMBERS, "age")}
        time, day, minute = read_departures(cells, zones, zone_of, numbers["delay"])
        _set_outcomes(cells, categories, numbers)
        # A flight at 2400 belongs to the day on its record, but leaves in the next day's first hour.
        numbers |= calendar(day * DAY_MS) | {"hour": minute // 60 % 24, "scheduled": minute // 60 * 100 + minute % 60}
        if self._year_built:
            tails = categories["tail"]
            built = np.array([self._year_built.get(tail, np.nan) for tail in tails.cells])
            age = day.astype("M8[D]").astype("M8[Y]").astype(np.int64) + _EPOCH.year - built[tails.codes]
            numbers["age"] = np.where(age >= 0, age, numbers["age"])
        return self.pack(cells, time, categories, numbers)

    def to_object(self, record: dict[str, Any]) -> dict[str, Any]:
        kept = {name: record[name] for name in (*CATEGORIES, *NUMBERS) if record[name] is not None}
        if record.get(STATUS) is not None:
            kept["status"] = STATUSES[record[STATUS]]
        if record.get(SEEN) is not None:
            kept["seen"] = format_time(record[SEEN])
        # A local time would not tell the two halves of an hour that the clocks repeat.
        if SEEN in record:
            return {"time": record["time"]} | kept
        return {"date": (_EPOCH + timedelta(record["day"])).isoformat()} | kept

    def _zones(self, origins: DictionaryEncoded, cells: Cells) -> tuple[list[tzinfo], Ints]:
        """Return the zones of the origins and each flight's index into them, and report origins that are unknown."""
        known = list(map(find_airport, origins.cells))
        zones = {self._zone: 0}
        numbers = [zones.setdefault(ZoneInfo(airport.zone), len(zones)) if airport else 0 for airport in known]
        for index, code in enumerate(origins.cells):
            if known[index] or code in self._unknown_airports:
                continue
            if (cells.kept & (origins.codes == index)).any():
                self._unknown_airports = {*list(self._unknown_airports)[:_MAX_UNKNOWN_AIRPORTS], code}
                cells.report(
                    "unknown_airport", f"the airport {quote(code)} is unknown; its times are read as {self._zone}", 0
                )
        return list(zones), np.array(numbers, np.int64)[origins.codes]


def _read_categories(cells: Cells) -> dict[str, DictionaryEncoded]:
    # NAN is Nadi, in Fiji.
    categories = {name: cells.category(name, _place, real_names=["NAN"]) for name in PLACES}
    categories |= {name: cells.category(name, _code) for name in ("carrier", "tail")}
    categories["flight"] = cells.category("flight", _flight_number)
    categories["reason"] = cells.category("reason", lambda text: REASONS.get(text.upper(), text.lower()))
    return categories


def _set_outcomes(cells: Cells, categories: dict[str, DictionaryEncoded], numbers: dict[str, Any]) -> None:
    """Settle in `numbers` which flights were cancelled or diverted, and add the columns of updates if there are any."""
    flagged = numbers["cancelled"] > 0
    numbers["cancelled"] = np.where(np.isnan(numbers["cancelled"]), _is_filled(categories["reason"]), flagged)
    numbers["diverted"] = numbers["diverted"] > 0
    if "seen" in cells or "status" in cells:
        status = read_status(cells)
        status[flagged & ~np.isnan(status)] = CANCELLED
        unnamed = (status == SCHEDULED) & ~_is_filled(categories["flight"])
        cells.drop(unnamed, "no_entity", "status", "needs a flight number, by which later updates can find it")
        numbers |= {SEEN: read_seen(cells), STATUS: status}
        numbers["cancelled"] = np.where(np.isnan(status), numbers["cancelled"], status == CANCELLED)
        numbers["diverted"] |= status == DIVERTED
        # The delay that a departure board still shows for a cancelled flight is only its last estimate.
        numbers["delay"][status == CANCELLED] = np.nan
    if cells.from_file and absence_means_cancelled(cells):
        absent = [cells.missing(role) for role in ("departure", "delay", "arrival_delay")]
        numbers["cancelled"] = np.all(absent, axis=0) & ~numbers["diverted"]


def _is_filled(category: DictionaryEncoded) -> NDArray[np.bool_]:
    present: NDArray[np.bool_] = np.array([bool(name) for name in category.cells], bool)[category.codes]
    return present
