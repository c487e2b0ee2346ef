"""Flights, under each header that the US Bureau of Transportation Statistics' records come with."""

import logging
import re
from collections.abc import Container, Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache
from pathlib import Path
from typing import Any
from unicodedata import normalize
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.cells.dictionary import DictionaryEncoded
from oddwatch_collectors.files.discover import TableFilter, open_sheet
from oddwatch_collectors.files.sheets.base import Sheet, clean
from oddwatch_collectors.records.airports import airport_code, find_airport
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch, record_dtype
from oddwatch_collectors.records.schema import DAY, Cells, Floats, Schema, calendar, spelling, utc_offsets
from oddwatch_collectors.records.updates import CANCELLED, DIVERTED, SCHEDULED, STATUSES, read_seen, read_status
from oddwatch_collectors.times import format_time

CAUSES = ["carrier_delay", "weather_delay", "nas_delay", "security_delay", "late_aircraft_delay"]
"""Minutes. They are filled only for a flight that arrives 15 minutes late or more, and sum to `arrival_delay`."""
CATEGORIES = ["origin", "dest", "carrier", "flight", "tail", "reason"]
_READ = ["delay", "arrival_delay", "cancelled", "diverted", "distance", *CAUSES]
NUMBERS = ["scheduled", *_READ, "age"]
PLACES = ("origin", "dest")
REASONS = {"A": "carrier", "B": "weather", "C": "nas", "D": "security"}

_HEADINGS = {
    "date": "date flightdate fldate",
    "year": "year",
    "month": "month",
    "dayofmonth": "dayofmonth day",
    "scheduled": "scheduled crsdeptime scheduleddeparture scheddeptime",
    "time": "time timestamp",
    "origin": "origin originairport",
    "dest": "dest destination destinationairport",
    "carrier": "uniquecarrier opuniquecarrier reportingairline carrier opcarrier airlinecode operatingairline airline",
    "flight": "flight flightnum flightnumber opcarrierflnum flightnumberreportingairline flnum flnumber "
    "flightnumberoperatingairline",
    "tail": "tail tailnum tailnumber",
    "reason": "reason cancellationcode cancellationreason",
    "delay": "delay depdelay departuredelay",
    "arrival_delay": "arrivaldelay arrdelay",
    "cancelled": "cancelled canceled",
    "diverted": "diverted",
    "distance": "distance",
    "carrier_delay": "carrierdelay airlinedelay",
    "weather_delay": "weatherdelay",
    "nas_delay": "nasdelay airsystemdelay",
    "security_delay": "securitydelay",
    "late_aircraft_delay": "lateaircraftdelay",
    "age": "age",
    "status": "status",
    "seen": "seen",
}
_SIGNS = {"departure": "deptime departuretime"}
"""Read only where a table leaves cancellations or the schedule to be worked out."""
_CLOCK = re.compile(r"'?(\d\d?):(\d\d)(?::00)?\s?([ap]m)?", re.IGNORECASE)
_USUAL_UNIT = re.compile(r"[(\[](min(ute)?s?|mi(les)?|hhmm)[)\]]", re.IGNORECASE)
_EPOCH = date(1970, 1, 1)
Ints = NDArray[np.int64]


def _find_roles(header: Sequence[str], headings: dict[str, str] = _HEADINGS) -> dict[str, int]:
    spelled = {spelling(_USUAL_UNIT.sub("", heading)): index for index, heading in reversed(list(enumerate(header)))}
    found = {role: [spelled[name] for name in names.split() if name in spelled] for role, names in headings.items()}
    return {role: indexes[0] for role, indexes in found.items() if indexes}


def is_flight_header(header: Sequence[str]) -> bool:
    roles = _find_roles(header)
    finished = len(roles.keys() & {"dest", "scheduled", "delay", "cancelled"}) >= 2
    return "origin" in roles and (finished or ("flight" in roles and bool(roles.keys() & {"status", "seen"})))


FLIGHTS = TableFilter(lambda sheet: is_flight_header(sheet.header), "holds no flights")


def _absence_cancels(roles: Container[str]) -> bool:
    """nycflights13 and anyflights drop the Bureau's column of cancellations, and keep those flights, with no times.

    Rows with a status are a feed's, and so are those with just a time and a delay: they may only not have left yet.
    """
    stated = any(role in roles for role in ("cancelled", "reason", "status", "seen"))
    return not stated and ("departure" in roles or "scheduled" in roles)


def _aircraft_columns(sheet: Sheet) -> dict[str, int]:
    return _find_roles(sheet.header, {"tail": _HEADINGS["tail"], "year": "year yearbuilt built yearmfr"})


def read_aircraft(path: Path) -> dict[str, float]:
    """The year in which each tail number was built, where that is known."""
    wish = TableFilter(lambda one: len(_aircraft_columns(one)) == 2 and not FLIGHTS.met_by(one), "lists no aircraft")
    sheet = open_sheet(path, None, logging.getLogger("oddwatch.input").warning, wish=wish)
    tail, year = map(_aircraft_columns(sheet).get, ("tail", "year"))
    if tail is None or year is None:
        raise InputError(f"{path}: expected the columns tailnum and year, not {quote(', '.join(sheet.header), 200)}")
    rows = (cells for _, cells in sheet.rows(quiet=True))
    years = ((clean(cells[tail]).upper(), re.match(r"(19|20)\d\d", clean(cells[year]))) for cells in rows)
    if not (built := {name: float(match[0]) for name, match in years if match}):
        raise InputError(f"{path}: no row has a year")
    return built


def _minutes(cells: Cells, role: str) -> Floats:
    """`hhmm` as any number may be written, or `h:mm`. 2400 is the end of the day."""

    def read(cell: str) -> float:
        if ":" in cell and (match := _CLOCK.fullmatch(clean(cell))):
            hours, minutes, half = float(match[1]), float(match[2]), (match[3] or "").lower()
            hours = hours % 12 + 12 * (half == "pm") if half else hours
        else:
            hours, minutes = divmod(cells.read_number(cell), 100)
        if minutes > 59 or minutes % 1 or not 0 <= hours * 60 + minutes <= 1440:
            raise ValueError(cell)
        return hours * 60 + minutes

    return cells.parsed(role, read)


def _code(text: str) -> str:
    return normalize("NFKC", text).upper().removesuffix(".")


def _place(text: str) -> str:
    return airport_code(_code(text))


def _flight_number(text: str) -> str:
    """A spreadsheet takes it for a quantity: 3280.0, or 3,280."""
    if not text.isdecimal():
        text = re.sub(r"^(\d+)[.,]00?$|^(\d)[.,' ](\d{3})$", r"\1\2\3", text)
    return text.lstrip("0") or "0"


@lru_cache(maxsize=1 << 16)
def _offset(zone: tzinfo, local_quarter: int) -> int:
    """A time that the clocks skip counts as before the change, and one that they repeat as its first."""
    offset = (datetime(1970, 1, 1, tzinfo=zone) + timedelta(minutes=15 * local_quarter)).utcoffset()
    return round(offset.total_seconds() * 1000) if offset else 0


def _offsets(zones: Sequence[tzinfo], zone_of: Any, local_quarters: Any) -> Any:
    """Looked up by the day, and for each flight only on a day when the clocks change."""
    each = local_quarters // 96 * len(zones) + zone_of
    # Quicker than `return_inverse`, which sorts indices.
    keys = np.unique(each)
    which = np.searchsorted(keys, each)
    days = [(zones[key % len(zones)], key // len(zones)) for key in keys.tolist()]
    ends = np.array([[_offset(zone, 96 * day + end) for end in (0, 95)] for zone, day in days], np.int64).reshape(-1, 2)
    offsets = ends[which, 0]
    for row in np.flatnonzero((ends[:, 0] != ends[:, 1])[which]).tolist():
        offsets[row] = _offset(zones[zone_of[row]], int(local_quarters[row]))
    return offsets


class FlightSchema(Schema):
    """The time of a flight is its scheduled departure, in its origin's zone; `zone` serves unknown airports."""

    tells_repeats = True

    def __init__(self, zone: tzinfo, aircraft: Path | None = None) -> None:
        super().__init__("time", CATEGORIES, NUMBERS, zone)
        self.update_dtype = record_dtype(self.categories, [*self.numbers, SEEN, STATUS])
        self._built = read_aircraft(aircraft) if aircraft else {}
        self._unknown: set[str] = set()

    @property
    def cell_zone(self) -> tzinfo:
        return UTC

    def dtype_for(self, header: Sequence[str]) -> np.dtype[np.void]:
        return self.update_dtype if _find_roles(header).keys() & {"seen", "status"} else self.dtype

    def roles(self, header: Sequence[str], *, whole: bool) -> dict[str, int]:
        roles = _find_roles(header)
        if whole and not ("cancelled" in roles and roles.keys() & {"scheduled", "time"}):
            roles |= _find_roles(header, _SIGNS)
        dated = "date" in roles or roles.keys() >= {"year", "month", "dayofmonth"}
        if dated and "scheduled" in roles:
            roles.pop("time", None)
        elif "time" in roles:
            roles.pop("scheduled", None)
        elif not (dated and roles.keys() >= {"departure", "delay"}):
            raise InputError(
                "a flight needs its date and scheduled departure (such as FL_DATE and CRS_DEP_TIME), or a time; "
                f"found {quote(', '.join(header), 200)}"
            )
        if "origin" not in roles or (whole and not roles.keys() & {"delay", "cancelled", "status"}):
            raise InputError(
                f"a flight needs an origin, and a delay, cancelled or status; found {quote(', '.join(header), 200)}"
            )
        return roles

    def remark(self, header: Sequence[str]) -> str:
        roles = _find_roles(header, _HEADINGS | _SIGNS)
        if "delay" not in roles:
            counted = "cancellations and overdue flights" if "seen" in roles else "cancellations"
            return f"found no column of departure delays in minutes, so only {counted} count"
        if "status" in roles and "seen" not in roles:
            return "no column tells when each status was seen, so flights count once finished, at their scheduled time"
        if not (roles.keys() & {"scheduled", "time"} and _absence_cancels(roles)):
            return ""
        return "no column tells of cancellations, so a flight with no departure and no delay is taken as cancelled"

    def build(self, cells: Cells, arrived: int) -> RecordBatch:
        # NAN is Nadi, in Fiji.
        categories = {name: cells.category(name, _place, ["NAN"]) for name in PLACES}
        categories |= {name: cells.category(name, _code) for name in ("carrier", "tail")}
        categories["flight"] = cells.category("flight", _flight_number)
        categories["reason"] = cells.category("reason", lambda text: REASONS.get(text.upper(), text.lower()))
        cells.drop(~_has(categories["origin"]), "no_entity", "origin", "is not an airport's code")
        zones, zone_of = self._zones(categories["origin"], cells)
        numbers: dict[str, Any] = {name: cells.number(name) for name in (*_READ, "age")}
        if "time" not in cells:
            day, minutes = self._day(cells), self._scheduled(cells, numbers["delay"])
            local = day * DAY + np.nan_to_num(minutes).astype(np.int64) * 60_000
            time = local - _offsets(zones, zone_of, local // 900_000)
        else:
            given = cells.time("time", on="date")
            cells.drop(np.isnan(given), "bad_time", "time", "is not a time")
            time = np.nan_to_num(given).astype(np.int64)
            local = time.copy()
            for index, zone in enumerate(zones):
                local[zone_of == index] += utc_offsets(time[zone_of == index], zone)
            day = local // DAY

        flagged = numbers["cancelled"] > 0
        numbers["cancelled"] = np.where(np.isnan(numbers["cancelled"]), _has(categories["reason"]), flagged)
        numbers["diverted"] = numbers["diverted"] > 0
        if "seen" in cells or "status" in cells:
            status = read_status(cells)
            status[flagged & ~np.isnan(status)] = CANCELLED
            unnamed = (status == SCHEDULED) & ~_has(categories["flight"])
            cells.drop(unnamed, "no_entity", "status", "needs a flight number, by which later updates can find it")
            numbers |= {SEEN: read_seen(cells), STATUS: status}
            numbers["cancelled"] = np.where(np.isnan(status), numbers["cancelled"], status == CANCELLED)
            numbers["diverted"] |= status == DIVERTED
            # What a board still shows for a cancelled flight is its last estimate.
            numbers["delay"][status == CANCELLED] = np.nan
        if cells.final and _absence_cancels(cells):
            absent = [cells.missing(role) for role in ("departure", "delay", "arrival_delay")]
            numbers["cancelled"] = np.all(absent, axis=0) & ~numbers["diverted"]
        minute = (local - day * DAY) // 60_000
        # A flight at 2400 belongs to the day on its record, but leaves in the next day's first hour.
        numbers |= calendar(day * DAY) | {"hour": minute // 60 % 24, "scheduled": minute // 60 * 100 + minute % 60}
        if self._built:
            built = np.array([self._built.get(tail, np.nan) for tail in categories["tail"].cells])
            age = day.astype("M8[D]").astype("M8[Y]").astype(np.int64) + 1970 - built[categories["tail"].codes]
            numbers["age"] = np.where(age >= 0, age, numbers["age"])
        return self.pack(cells, time, categories, numbers)

    def outgoing(self, record: dict[str, Any]) -> dict[str, Any]:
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
        known, zones = list(map(find_airport, origins.cells)), {self._zone: 0}
        numbers = [zones.setdefault(ZoneInfo(airport.zone), len(zones)) if airport else 0 for airport in known]
        for index, code in enumerate(origins.cells):
            if not known[index] and code not in self._unknown and (cells.kept & (origins.codes == index)).any():
                self._unknown = {*list(self._unknown)[:5000], code}
                cells.complain(
                    "unknown_airport", f"the airport {quote(code)} is unknown; its times are read as {self._zone}", 0
                )
        return list(zones), np.array(numbers, np.int64)[origins.codes]

    @staticmethod
    def _scheduled(cells: Cells, delay: Floats) -> Floats:
        """Minutes into the day. Early releases of nycflights13 give only the departure and its delay."""
        if "scheduled" in cells:
            minutes = _minutes(cells, "scheduled")
            cells.drop(np.isnan(minutes), "bad_time", "scheduled", "is not a time of day from 0000 to 2400")
        else:
            minutes = (_minutes(cells, "departure") - delay) % 1440
            why = "and its delay give no scheduled time; without that column, cancelled flights are left out"
            cells.drop(np.isnan(minutes), "bad_time", "departure", why)
        return minutes

    @staticmethod
    def _day(cells: Cells) -> Ints:
        if all(role in cells for role in ("year", "month", "dayofmonth")):
            year, month, day = (
                np.nan_to_num(cells.number(role)).clip(0, 9999).astype(np.int64)
                for role in ("year", "month", "dayofmonth")
            )
            months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
            days = months.astype("M8[D]") + (day - 1)
            wrong = (year < 1900) | (year > 2999) | (month < 1) | (month > 12) | (days.astype("M8[M]") != months)
            cells.drop(wrong, "bad_time", "dayofmonth", "is no date with its month and year")
            return np.where(wrong, 0, days.astype(np.int64))
        given = cells.time("date")
        cells.drop(~(np.abs(given) < 3e13), "bad_time", "date", "is not a date")
        return np.where(np.abs(given) < 3e13, given, 0).astype(np.int64) // DAY


def _has(category: DictionaryEncoded) -> NDArray[np.bool_]:
    present: NDArray[np.bool_] = np.array([bool(name) for name in category.cells], bool)[category.codes]
    return present
