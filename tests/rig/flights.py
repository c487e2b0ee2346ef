"""This module gives tests slices of the real flight records, made-up feeds of updates, and a pipeline to score them.

The times of made-up flights are in hours from `START`, and their delays are in minutes.
"""

import gzip
import json
import re
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

from oddwatch.config.records import RecordStream
from oddwatch.kinds import RecordKind
from oddwatch.pipeline.inputs import Data
from oddwatch_collectors.collector import Message
from oddwatch_collectors.times import HOUR_MS, format_time, parse_time
from tests.rig.forking import ODDWATCH
from tests.rig.needs import shared

START = parse_time("2024-03-04T00:00:00Z")
LATER = START + 1000 * HOUR_MS
"""Updates arrive at this time by default, which is long after every made-up flight."""

_POLLS_PER_HOUR = 20


def days(folder, *numbers, month=2):
    """Write the real flights of these days of 2008 to a CSV file in `folder`, and return its path."""
    text = _month_text(shared(f"data/flights/2008-{month:02}.csv.gz"))
    rows = re.findall(rf"\n2008,{month},(?:{'|'.join(map(str, numbers))}),[^\r\n]*", text)
    path = folder / "flights.csv"
    path.write_text("".join([text[: text.index("\n")].rstrip(), *rows, "\n"]))
    return path


@cache
def _month_text(path):
    return gzip.decompress(path.read_bytes()).decode()


def one_day(folder):
    """Write the real flights of a day with a calm morning and then a storm, and return the file's path."""
    return days(folder, 17)


def two_months():
    """Return the command that starts a demo on the real flights of January and February."""
    files = [shared(f"data/flights/{name}.csv.gz") for name in ("2008-01", "2008-02", "plane-data")]
    return [ODDWATCH, "demo", *files[:2], "--aircraft", files[2]]


def feed_scoreboard(*arguments):
    """Run ../shared/scoreboard/flight_feed.py in a process of its own, and return what it prints."""
    command = [sys.executable, shared("scoreboard/flight_feed.py"), *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def at(hours):
    """Return the time that is so many hours after `START`, as text."""
    return format_time(START + round(hours * HOUR_MS))


def update(due, seen, status, flight=1, origin="OSL", **more):
    """Return a flight update as a JSON object. It has no `seen` field if `seen` is None."""
    fields = {"time": at(due), "origin": origin, "carrier": "SK", "flight": str(flight)}
    if seen is not None:
        fields["seen"] = at(seen)
    return fields | {"status": status} | more


def timetable(hours, origins=("OSL",), per_hour=12, fate=lambda flight: None, closed_at_night=False):
    """Return made-up flights, each with its `due` hour and a `delay` that is seldom long.

    `fate(flight)` may replace the delay with a number of minutes, "cancelled" or "unreported". A false result keeps it.
    """
    random = np.random.default_rng(1)
    flights = []
    for origin in origins:
        for number in range(hours * per_hour):
            flight = {
                "due": number / per_hour,
                "flight": number + 1,
                "origin": origin,
                "carrier": ("SK", "DY", "WF")[number % 3],
                "dest": ("CPH", "LHR", "AMS", "FRA", "ARN")[number % 5],
            }
            ordinary_delay = 60 if random.random() < 0.04 else int(random.integers(-3, 10))
            flight["delay"] = fate(flight) or ordinary_delay
            if not closed_at_night or flight["due"] % 24 >= 6:
                flights.append(flight)
    return flights


def update_at(flight, now):
    """Return the update that a feed would send about a flight at the hour `now`."""
    identity = {key: flight[key] for key in ("flight", "origin", "carrier", "dest")}
    if flight["delay"] == "cancelled" and now >= flight["due"]:
        return update(flight["due"], now, "cancelled", **identity)
    if isinstance(flight["delay"], str) or now < flight["due"] + flight["delay"] / 60:
        return update(flight["due"], now, "scheduled", **identity)
    return update(flight["due"], now, "departed", delay=flight["delay"], **identity)


def as_events(flights):
    """Return a feed that announces each flight two hours ahead, and sends it again when it leaves or is cancelled."""
    updates = [update_at(flight, flight["due"] - 2) for flight in flights]
    for flight in flights:
        if flight["delay"] == "cancelled":
            updates.append(update_at(flight, flight["due"]))
        elif flight["delay"] != "unreported":
            updates.append(update_at(flight, flight["due"] + flight["delay"] / 60))
    return sorted(updates, key=lambda fields: parse_time(fields["seen"]))


def as_polls(flights, start, stop, listed=lambda flight, now: True):
    """Return a feed that sends the board every three minutes, with the flights from six hours back to two ahead."""
    polls = (np.arange(start * _POLLS_PER_HOUR, stop * _POLLS_PER_HOUR) / _POLLS_PER_HOUR).tolist()
    return [
        update_at(flight, now)
        for now in polls
        for flight in flights
        if -2 < now - flight["due"] < 6 and listed(flight, now)
    ]


class FlightStream:
    """A `FlightStream` feeds the pipeline of a flights stream in the test's own process, and keeps every outcome."""

    def __init__(self, **settings):
        self.kind = RecordKind(RecordStream(name="flights", preset="flights", **settings))
        self.pipeline = self.kind.pipeline(frames=False)
        self.outcomes = []
        self.received = 0

    def send(self, objects, form="json", now=LATER):
        """Decode the objects as one request that arrives at `now`, and apply it. A refusal fails the test."""
        message = Message(json.dumps(objects).encode(), now)
        batch = self.kind.decoder(form).decode([message], lambda *why: pytest.fail(str(why)))
        self.received += batch.size()
        return self.apply(Data(now, batch))

    def apply(self, pipeline_input):
        outcomes = list(self.pipeline.apply(pipeline_input))
        assert not any(outcome.errors for outcome in outcomes)
        self.outcomes += outcomes
        return self

    def finish(self):
        """End the stream, and check that every record received was either scored or dropped for a reason."""
        self.outcomes += self.pipeline.finish()
        assert self.received == sum(outcome.scored + sum(outcome.dropped.values()) for outcome in self.outcomes)
        return self

    @property
    def events(self):
        return [event for outcome in self.outcomes for event in outcome.events]

    @property
    def counted(self):
        """Return the finished flights that the pipeline has scored, as dictionaries."""
        return [record for outcome in self.outcomes if outcome.records for record in outcome.records.batch.records()]

    def dropped(self, reason):
        return sum(outcome.dropped.get(reason, 0) for outcome in self.outcomes)
