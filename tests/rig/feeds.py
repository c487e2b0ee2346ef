"""This module has local servers for Avinor, AeroAPI and the FAA, which keep the rules that each service documents."""

import json
import time
from datetime import UTC, datetime
from urllib.parse import parse_qsl, urlencode, urlsplit

from oddwatch_collectors.times import HOUR_S, MINUTE_S, format_time, parse_time
from tests.rig.web import WebServer


def stamp(seconds):
    return format_time(int(seconds) * 1000)


def _seconds(text):
    return parse_time(text) / 1000


def _parts(path):
    parts = urlsplit(path)
    return parts.path, dict(parse_qsl(parts.query))


class Avinor(WebServer):
    """`Avinor` serves departure boards. Its path is case-sensitive, and it ignores a parameter in the wrong case."""

    def __init__(self):
        super().__init__(self._answer)
        self.flights, self.now = [], time.time()
        self.config = f'[[stream.collector]]\ntype = "avinor"\nurl = "{self.url}/XmlFeed/v1.0"\n'

    def add(self, origin, dest, name, due, code=None, at=None, direction="D"):
        """Add a flight and return it, so that its `code` and `at` can be changed later."""
        flight = {"origin": origin, "dest": dest, "name": name, "due": due, "code": code, "at": at, "way": direction}
        self.flights.append(flight)
        return flight

    def _answer(self, path, _):
        (path, query), now = _parts(path), self.now
        back, ahead = int(query.get("TimeFrom", 1)), int(query.get("TimeTo", 7))
        if path != "/XmlFeed/v1.0":
            return 404, b""
        if not query.get("airport", "").isupper() or back > 96 or ahead > 144:
            return 400, b""
        listed = "".join(
            self._element(number, flight)
            for number, flight in enumerate(self.flights)
            if (flight["origin"], flight["way"]) == (query["airport"], query.get("direction", flight["way"]))
            and now // HOUR_S * HOUR_S - back * HOUR_S <= flight["due"] <= now + ahead * HOUR_S
        )
        return 200, (
            f'<?xml version="1.0" encoding="ISO-8859-1" standalone="yes"?><airport name="{query["airport"]}">'
            f'<flights lastUpdate="{stamp(now)[:-1]}.000123Z">{listed}</flights></airport>'
        ).encode("latin-1")

    @staticmethod
    def _element(number, flight):
        at = f' time="{stamp(flight["at"])}"' if flight["at"] else ""
        status = f'<status code="{flight["code"]}"{at}/>' if flight["code"] else ""
        return (
            f'<flight uniqueID="{number}"><airline>{flight["name"][:2]}</airline>'
            f"<flight_id>{flight['name']}</flight_id>"
            f"<schedule_time>{stamp(flight['due'])}</schedule_time><arr_dep>{flight['way']}</arr_dep>"
            f"<airport>{flight['dest']}</airport><gate>Sør</gate>{status}</flight>"
        )


class AeroApi(WebServer):
    """`AeroApi` serves pages of 15 flights by ICAO code. It demands a key, and `gap` seconds between requests."""

    KEY, PAGE = "sesame-key", 15

    def __init__(self, gap=0.0):
        super().__init__(self._answer)
        self.flights, self.gap, self._last = {}, gap, 0.0
        self.config = f'[[stream.collector]]\ntype = "aeroapi"\nurl = "{self.url}/aeroapi"\ntoken = "{self.KEY}"\n'

    def add(self, origin, number, due, left=None, **fields):
        """Add a flight and return it. The flight takes off ten minutes after it has `left` the gate."""
        flight = {
            "fa_flight_id": f"ZZZ{number}-{int(due)}-airline-0001",
            "ident": f"ZZZ{number}",
            "operator": "ZZZ",
            "operator_iata": "ZZ",
            "flight_number": str(number),
            "registration": None,
            "origin": {"code_icao": origin},
            "destination": {"code_icao": "KDEN", "code_iata": "DEN"},
            "scheduled_out": stamp(due),
            "scheduled_off": stamp(due + 10 * MINUTE_S),
            "actual_out": left and stamp(left),
            "actual_off": left and stamp(left + 10 * MINUTE_S),
            "departure_delay": round(left - due) if left else 0,
            "arrival_delay": 0,
            "cancelled": False,
            "diverted": False,
            "position_only": False,
        } | fields
        self.flights.setdefault(origin, []).append(flight)
        return flight

    def _answer(self, path, headers):
        (path, query), now = _parts(path), time.time()
        if headers.get("x-apikey") != self.KEY:
            return self._error(401)
        if now - self._last < self.gap:
            return self._error(429)
        self._last = now
        stem, _, name = path.removeprefix("/aeroapi").rpartition("/flights/")
        airport, waiting = stem.removeprefix("/airports/"), name == "scheduled_departures"
        if not path.startswith("/aeroapi/airports/") or name not in ("scheduled_departures", "departures"):
            return self._error(404)
        default = (now - 2 * HOUR_S, now + 24 * HOUR_S) if waiting else (now - 24 * HOUR_S, now)
        start, end = (_seconds(query[k]) if k in query else at for k, at in zip(("start", "end"), default, strict=True))
        if airport not in self.flights or start < now - 240 * HOUR_S or end > now + 48 * HOUR_S:
            return self._error(400)
        rows = [
            flight
            for flight in self.flights[airport]
            if waiting != bool(flight["actual_off"])
            and start <= _seconds(flight["scheduled_off" if waiting else "actual_off"]) < end
            and (waiting or not flight["diverted"])
        ]
        first = int(query.get("cursor", 0))
        after = first + self.PAGE * int(query.get("max_pages", 1))
        link = {"next": f"{stem}/flights/{name}?{urlencode(query | {'cursor': after})}"} if rows[after:] else None
        return 200, json.dumps({"links": link, "num_pages": 1, name: rows[first:after]}).encode()

    @staticmethod
    def _error(status):
        return status, json.dumps({"title": "Error", "reason": "ERROR", "detail": "", "status": status}).encode()


class Faa(WebServer):
    """`Faa` lists a ground stop for each airport and reason in `stops`. A stop that ends just disappears."""

    def __init__(self):
        super().__init__(self._answer)
        self.stops, self.now = {}, time.time()
        self.config = f'[[stream.collector]]\ntype = "faa"\nurl = "{self.url}/api/airport-status-information"\n'

    def _answer(self, path, _):
        stops = "".join(
            f"<Program><ARPT>{code}</ARPT><Reason>{reason}</Reason><End_Time>4:15 pm CST.</End_Time></Program>"
            for code, reason in self.stops.items()
        )
        now = datetime.fromtimestamp(self.now, UTC)
        return 200 if path == "/api/airport-status-information" else 404, (
            f"<AIRPORT_STATUS_INFORMATION><Update_Time>{now:%a %b} {now.day} {now:%H:%M:%S %Y} GMT</Update_Time>"
            f"<Delay_type><Name>Ground Stop Programs</Name><Ground_Stop_List>{stops}</Ground_Stop_List></Delay_type>"
            "</AIRPORT_STATUS_INFORMATION>"
        ).encode()
