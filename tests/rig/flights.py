"""Slices of the real flight records, and made-up feeds of updates."""

import gzip
import json
import subprocess
import sys

import numpy as np
import pytest

from oddwatch.config.records import RecordStream
from oddwatch.kinds import RecordKind
from oddwatch.pipeline.inputs import Data
from oddwatch_collectors.collector import Message
from oddwatch_collectors.times import format_time, parse_time
from tests.rig.forking import ODDWATCH
from tests.rig.needs import shared


def days(folder, *numbers, month=2):
    header, *rows = gzip.decompress(shared(f"data/flights/2008-{month:02}.csv.gz").read_bytes()).decode().splitlines()
    starts = tuple(f"2008,{month},{day}," for day in numbers)
    path = folder / "flights.csv"
    path.write_text("\n".join([header, *(row for row in rows if row.startswith(starts))]) + "\n")
    return path


def one_day(folder):
    """A calm morning, and then a storm."""
    return days(folder, 17)


def two_months():
    """The command that loads January and February."""
    files = [shared(f"data/flights/{name}.csv.gz") for name in ("2008-01", "2008-02", "plane-data")]
    return [ODDWATCH, "demo", *files[:2], "--aircraft", files[2]]


def feed_scoreboard(*arguments):
    command = [sys.executable, shared("scoreboard/flight_feed.py"), *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


START, MINUTE, HOUR = parse_time("2024-03-04T00:00:00Z"), 60_000, 3_600_000
LATER = START + 1000 * HOUR


def at(hours):
    return format_time(START + round(hours * HOUR))


def update(due, seen, status, flight=1, origin="OSL", **more):
    """Times are in hours from the start."""
    key = {"time": at(due), "origin": origin, "carrier": "SK", "flight": str(flight)}
    return key | ({} if seen is None else {"seen": at(seen)}) | {"status": status} | more


def timetable(hours, origins=("OSL",), each=12, fate=lambda flight: None, night=False):
    """Flights with their `due` hour and `delay`, which `fate` may replace with minutes, "cancelled" or "unreported"."""
    random, flights = np.random.default_rng(1), []
    for origin in origins:
        for number in range(hours * each):
            flight = {"due": number / each, "flight": number + 1, "origin": origin}
            flight |= {
                "carrier": ("SK", "DY", "WF")[number % 3],
                "dest": ("CPH", "LHR", "AMS", "FRA", "ARN")[number % 5],
            }
            usual = 60 if random.random() < 0.04 else int(random.integers(-3, 10))
            flight["delay"] = fate(flight) or usual
            flights += [flight] * (not night or number / each % 24 >= 6)
    return flights


def _standing(flight, now):
    own = {key: flight[key] for key in ("flight", "origin", "carrier", "dest")}
    if flight["delay"] == "cancelled" and now >= flight["due"]:
        return update(flight["due"], now, "cancelled", **own)
    if isinstance(flight["delay"], str) or now < flight["due"] + flight["delay"] / 60:
        return update(flight["due"], now, "scheduled", **own)
    return update(flight["due"], now, "departed", delay=flight["delay"], **own)


def as_events(flights):
    """Each flight is announced two hours ahead, and sent again when it leaves or is cancelled."""
    found = [_standing(flight, flight["due"] - 2) for flight in flights]
    for flight in flights:
        if flight["delay"] != "unreported":
            found.append(_standing(flight, flight["due"] + (flight["delay"] != "cancelled" and flight["delay"] / 60)))
    return sorted(found, key=lambda one: parse_time(one["seen"]))


def as_polls(flights, start, stop, listed=lambda flight, now: True):
    """Every three minutes, the board from six hours back to two ahead."""
    polls = np.arange(start * 20, stop * 20) / 20
    return [_standing(f, now) for now in polls for f in flights if -2 < now - f["due"] < 6 and listed(f, now)]


class Fed:
    """A pipeline, and all that has come of it."""

    def __init__(self, **settings):
        self.kind = RecordKind(RecordStream(name="flights", preset="flights", **settings))
        self.pipeline = self.kind.pipeline(frames=False)
        self.outcomes, self.received = [], 0

    def send(self, objects, form="json", now=LATER):
        message = Message(json.dumps(objects).encode(), now)
        batch = self.kind.decoder(form).decode([message], lambda *why: pytest.fail(str(why)))
        self.received += batch.size()
        return self.apply(Data(now, batch))

    def apply(self, given):
        self.outcomes += self.pipeline.apply(given)
        assert not any(outcome.errors for outcome in self.outcomes)
        return self

    def finish(self):
        """Whatever was received is then counted, in one way or another."""
        self.outcomes += self.pipeline.finish()
        assert self.received == sum(one.scored + sum(one.dropped.values()) for one in self.outcomes)
        return self

    @property
    def events(self):
        return [event for outcome in self.outcomes for event in outcome.events]

    @property
    def counted(self):
        return [record for one in self.outcomes if one.records for record in one.records.batch.records()]

    def dropped(self, reason):
        return sum(outcome.dropped.get(reason, 0) for outcome in self.outcomes)
