"""This module looks up an airport's name, position and time zone by its IATA or ICAO code, in the `airportsdata`
package.
"""

import csv
from functools import cache
from importlib.resources import files
from operator import itemgetter
from typing import Literal, NamedTuple


class Airport(NamedTuple):
    """An `Airport` has its position in degrees, the IANA name of its time zone, and its four-letter ICAO code."""

    name: str
    city: str
    lat: float
    lon: float
    zone: str
    icao: str


# These airports are in the Bureau of Transportation Statistics' records, but have since closed or changed their code.
_FORMER = {
    "PFN": Airport(
        "Panama City-Bay County International Airport", "Panama City", 30.212, -85.683, "America/Chicago", "KPFN"
    ),
    "ISN": Airport("Sloulin Field International Airport", "Williston", 48.178, -103.642, "America/Chicago", "KISN"),
}


@cache
def _listed(code: Literal["IATA", "ICAO"]) -> dict[str, Airport]:
    """Return the package's airports by one kind of code.

    The package's own loader takes five times as long, since it makes a dictionary of each of 28,000 rows.
    """
    head, *lines = files("airportsdata").joinpath("airports.csv").read_text(encoding="utf-8").splitlines()
    header = next(csv.reader([head]))
    columns = itemgetter(*map(header.index, (code.lower(), "name", "city", "lat", "lon", "tz", "icao")))
    if code == "IATA":
        # Most airports have an empty IATA code in the second column, and need not be parsed.
        lines = [line for line in lines if not line.startswith(',"",', line.find(","))]
    return {
        key: Airport(name, city, float(lat), float(lon), zone, icao)
        for key, name, city, lat, lon, zone, icao in map(columns, csv.reader(lines))
        if key
    }


@cache
def airports() -> dict[str, Airport]:
    """Return all airports that have an IATA code, by that code."""
    return _listed("IATA") | _FORMER


@cache
def _iata_codes() -> dict[str, str]:
    return {airport.icao: code for code, airport in airports().items()}


def airport_code(text: str) -> str:
    """Return the one code by which an airport is known here: its IATA code if it has one, in upper case."""
    code = text.upper()
    return _iata_codes().get(code, code) if len(code) == 4 else code


def find_airport(text: str) -> Airport | None:
    """Return the airport with this IATA or ICAO code, or None if the code is unknown."""
    code = airport_code(text)
    return _listed("ICAO").get(code) if len(code) == 4 else airports().get(code)
