"""These tests check how flight updates are read, that each flight counts once, and what the live board shows."""

import asyncio
import json
import random
from contextlib import suppress
from unittest.mock import Mock

import airportsdata
import numpy as np
import pandas as pd
import pytest

from oddwatch.pipeline.inputs import Data, GraceElapsed
from oddwatch.store.codec import messagepack
from oddwatch_collectors.collector import Message
from oddwatch_collectors.decode_limits import DecodeReport
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.records.airports import _listed
from oddwatch_collectors.records.recording import in_bursts
from oddwatch_collectors.simulators.flights import feed_flights
from oddwatch_collectors.times import HOUR_MS, MINUTE_MS, format_time, now_ms
from tests.rig.daemon import FLEET, FLIGHTS
from tests.rig.flights import LATER, START, FlightStream, as_events, as_polls, at, timetable, update
from tests.rig.programs import eventually


def test_the_code_nan_is_the_airport_of_nadi_and_not_a_missing_value():
    stream = FlightStream()
    stream.send([update(10, 11, "departed", delay=5, origin="NAN", dest="NaN")])
    (record,) = stream.finish().counted
    assert (record["origin"], record["dest"] or None) == ("NAN", None)


def test_the_latest_update_wins_in_any_order_of_arrival():
    updates = [
        update(10, 8, "scheduled", dest="BGO"),
        update(10, 10, "scheduled", delay=30),
        update(10, 11, "departed", delay=60, tail="LN-RGA"),
        update(10, 12, "arrived", arrival_delay=55, origin="ENGM"),
    ]
    for seed in range(12):
        stream, order = FlightStream(), random.Random(seed).sample(updates, 4)
        stream.send([update(11, 12, "scheduled", n) for n in range(2, 8)])
        for fields in order:
            stream.send([fields])
        (record,) = stream.finish().counted
        wanted = {"origin": "OSL", "dest": "BGO", "delay": 60, "arrival_delay": 55, "tail": "LN-RGA"}
        assert record.items() >= wanted.items()


def test_an_estimated_delay_is_not_taken_for_the_final_one():
    stream = FlightStream().send([update(10, 9, "scheduled", n, delay=200) for n in (1, 2, 3)])
    stream.send([update(10, 9.1, "departed", 1), update(10, 9.1, "cancelled", 2, delay=200)]).finish()
    assert sorted((r["flight"], r["delay"], r["cancelled"]) for r in stream.counted) == [("1", None, 0), ("2", None, 1)]
    assert stream.dropped("unfinished") == 1


def test_a_board_that_is_sent_again_and_again_counts_each_flight_once():
    flights = timetable(8, per_hour=6)
    polls = as_polls(flights, 0, 10)
    stream = FlightStream().send(polls).apply(GraceElapsed(LATER)).send(polls).finish()
    assert sorted(int(record["flight"]) for record in stream.counted) == [flight["flight"] for flight in flights]
    assert stream.events == []


def test_a_feed_that_is_sent_again_days_later_counts_nothing_twice():
    updates = as_events(flights := timetable(100, per_hour=4))
    stream = FlightStream().send(updates).apply(GraceElapsed(LATER)).send(updates).finish()
    assert (len(stream.counted), stream.events) == (len(flights), [])
    assert not any(outcome.corrections for outcome in stream.outcomes)


@pytest.mark.parametrize("more", [{}, {"seen": at(11), "status": "departed"}], ids=["finished", "updates"])
def test_flights_with_no_number_differ_and_yet_a_request_counts_once(more):
    request = [{"time": at(10), "origin": "ORD", "delay": delay} | more for delay in (5, 5, 5, 40)]
    stream = FlightStream().send(request).send(request).apply(GraceElapsed(LATER)).send(request[::-1])
    message, report = Message(json.dumps(request).encode(), LATER), DecodeReport()
    twice = stream.kind.decoder("json").decode([message, message], report)
    assert (twice.size(), report.withheld) == (4, {"repeated": 4})
    assert sorted(record["delay"] for record in stream.finish().counted) == [5, 5, 5, 40]


def test_a_destination_tells_finished_flights_apart_but_not_updates():
    for status, count in ((None, 2), ("departed", 1)):
        pair = [update(10, None, status, dest=dest, delay=5) for dest in ("BGO", "TRD")]
        assert len(FlightStream().send(pair).apply(GraceElapsed(LATER)).send(pair[::-1]).finish().counted) == count


def test_an_update_with_no_seen_field_takes_its_time_of_arrival():
    stream, first = FlightStream(), [update(10, None, "scheduled", n) for n in (1, 2)]
    stream.send(first, now=START + 9 * HOUR_MS).send([update(10, None, "departed", delay=3)], now=START + 10 * HOUR_MS)
    stream.send(first, now=START + 11 * HOUR_MS)
    assert (format_time(stream.pipeline.feed.time), np.isfinite(stream.pipeline.feed.waits()).sum()) == (at(11), 1)
    # A record with no status is a finished flight.
    stream.send([update(10, None, None, 2, delay=70)], now=START + 11 * HOUR_MS + 1).finish()
    assert (sorted(record["delay"] for record in stream.counted), stream.dropped("unfinished")) == ([3, 70], 0)


@pytest.mark.parametrize(
    ("due", "seen"), [(20, 44), (20, 900), (900, 20), (900, 900), (9e5, 9e5), (-9e4, -9e4), (20, -9e4)]
)
@pytest.mark.parametrize("count", [1, 3])
def test_a_wrong_date_does_not_move_the_watermark(due, seen, count):
    updates = as_events(flights := timetable(30))
    wrong = [update(due, seen, "departed", 9000 + n, delay=0) for n in range(count)]
    stream = FlightStream().send(updates[:500]).send(wrong).apply(GraceElapsed(LATER)).apply(GraceElapsed(LATER))
    assert format_time(stream.pipeline.feed.time) == updates[499]["seen"]
    stream.send(updates[500:]).finish()
    assert (len(stream.counted), stream.events) == (len(flights) + count, [])
    assert stream.pipeline.time < START + 32 * HOUR_MS


def test_a_burst_of_wrong_dates_within_a_feed_does_not_move_the_watermark():
    updates, stream = as_events(timetable(30)), FlightStream()
    stream.send(updates[:500]).send([update(44, 44, "departed", 9000 + n, delay=0) for n in range(50)]).send(
        updates[500:]
    )
    assert (stream.finish().events, format_time(stream.pipeline.feed.time)) == ([], updates[-1]["seen"])


def test_a_watermark_that_began_with_a_wrong_date_is_reset():
    stream = FlightStream().send([update(900, 900, "departed", delay=0)]).apply(GraceElapsed(LATER))
    storm = timetable(40, fate=lambda flight: 200 if flight["due"] > 30 else None)
    assert stream.send(as_events(storm)).finish().events[0].time[:13] == at(31)[:13]


def test_a_full_board_loses_the_furthest_flights_but_still_counts_their_departures():
    stream = FlightStream(max_flights=100).send([update(1 + n / 10, 0, "scheduled", n) for n in range(300)])
    assert len(stream.pipeline.feed.board) <= 100
    assert stream.pipeline.feed.board.flights["time"].min() == START + HOUR_MS
    assert stream.dropped("board_full") == 300 - len(stream.pipeline.feed.board)
    left = [update(1 + n / 10, 1 + n / 10, "departed", n, delay=0) for n in range(300)]
    assert len(stream.send(left).send(left).finish().counted) == 300


def test_a_bad_update_is_refused_with_its_reason():
    bad = update(1, 0, "teleported"), update(1, 0, "departed") | {"seen": "soon"}, update(1, 0, "scheduled", "")
    message, report = Message(json.dumps([*bad, update(1, 0, "Canceled")]).encode(), 0), DecodeReport()
    assert FlightStream().kind.decoder("json").decode([message], report).column("cancelled").tolist() == [1]
    assert report.refused == {"malformed": 1, "bad_time": 1, "no_entity": 1}
    assert "is not one of scheduled" in report.details["malformed"][0]


@pytest.mark.parametrize("form", ["csv", "parquet", "jsonl"])
@pytest.mark.slow
def test_a_file_is_played_in_the_order_seen_and_publishes_as_it_reads(tmp_path, form):
    updates = as_events(timetable(40, fate=lambda flight: "cancelled" if flight["due"] > 30 else None))
    table, path = pd.DataFrame(updates).sample(frac=1, random_state=1), tmp_path / f"updates.{form}"
    writers = {"csv": table.to_csv, "parquet": table.to_parquet}
    writers.get(form, lambda path: table.to_json(path, orient="records", lines=True))(path)
    replayed, published = FlightStream(), FlightStream()
    steps = replayed.kind.open([path], FileOptions(), pytest.fail).steps()
    for step in in_bursts(steps) if form == "csv" else steps:
        replayed.received += step.size()
        replayed.apply(Data(0, step, whole_step=True))
        published.send([json.loads(text) for _, text in replayed.kind.encode(step)])
    assert replayed.finish().events == published.finish().events == FlightStream().send(updates).finish().events != []


@pytest.mark.slow
def test_a_pipeline_restored_after_every_request_gives_the_same_results():
    updates = as_events(timetable(40, ("OSL", "TRF"), fate=lambda flight: 150 if 30 < flight["due"] < 33 else None))
    steady, restored = FlightStream().send(updates), FlightStream()
    for start in range(0, len(updates), 37):
        restored.pipeline = messagepack.load(messagepack.dump(restored.pipeline), restored.kind.pipeline(frames=False))
        assert restored.pipeline.resume().events == []
        restored.send(updates[start : start + 37])
    assert restored.finish().events == steady.finish().events != []
    assert restored.counted == steady.counted


def test_history_shows_a_correction_and_the_board_survives_a_kill(daemon):
    live = daemon(FLEET + FLIGHTS)
    base, now = "streams/flights", (now_ms() - START) // MINUTE_MS / 60

    def stored(**parameters):
        found = live.get(f"{base}/records", order="latest", **parameters)
        return sorted((row["flight"], row["delay"], row["arrival_delay"], row["tail"]) for row in found)

    assert live.get(f"{base}/present")["now"] is None
    assert live.http.get("/api/v1/streams/cluster/present").status_code == 404
    first = [update(now - 1, None, "departed", n, delay=n) for n in (1, 2)]
    first += [update(now - 1.5, None, "scheduled", 3), update(now + 1, None, "scheduled", 4, "ENBR")]
    live.ingest([*first, update(now + 2, None, "cancelled", 5)], "flights").raise_for_status()
    eventually(lambda: len(stored()) == 3)
    live.ingest([update(now - 1, None, "arrived", 2, arrival_delay=9, tail="LN-A")], "flights").raise_for_status()
    wanted = [("1", 1, None, None), ("2", 2, 9, "LN-A"), ("5", None, None, None)]
    eventually(lambda: stored() == wanted)
    live.kill()
    live.start()
    assert stored(where="origin:engm") == wanted
    assert live.get(f"{base}/qcats/origin/contexts")[0]["count"] == 3

    present = live.get(f"{base}/present")
    assert (present["open"], present["overdue"], present["feed"]["stalled"]) == (2, 1, False)
    assert present["feed"]["updates"]
    assert 0 < present["feed"]["age"] < 120
    assert present["has"] == {"causes": False, "arrivals": True, "aircraft": True, "destinations": False}
    rows = [[row[key] for key in ("code", "icao", "open", "overdue", "cancelled")] for row in present["airports"]]
    assert rows == [["OSL", "ENGM", 1, 1, 1], ["BGO", "ENBR", 1, 0, 0]]
    board = live.get(f"{base}/board", airport="ENGM")
    assert (board["airport"], board["zone"], len(board["flights"])) == ("OSL", "Europe/Oslo", 4)
    assert live.get(f"{base}/board")["flights"] == board["flights"][:1]
    assert board["flights"][0]["overdue"] in (90, 91)

    live.http.post(f"/api/v1/{base}/notes", json={"airport": "ENGM", "text": "Snow"}).raise_for_status()
    assert eventually(lambda: live.get(f"{base}/notes", place="OSL")) == live.get(f"{base}/notes", place="engm")


@pytest.mark.slow
def test_the_simulator_announces_flights_that_fall_overdue_and_leave():
    stream, overdue = FlightStream(), []

    async def send(batch, whole_step=False):
        stream.apply(Data(0, batch, whole_step))
        overdue.append(np.isfinite(stream.pipeline.feed.waits()).sum())
        if len(overdue) > 600:
            raise EOFError

    with suppress(EOFError):
        asyncio.run(feed_flights(Mock(latest=None, send=send), 1, 0))
    assert max(overdue) > 2 * overdue[-1] > 0
    storms = [event for event in stream.events if event.state == "firing"]
    assert {event.kind for event in storms} == {"disruption"}
    assert storms[0].entities[0] == "ORD"
    assert any("Note for ORD" in event.summary for event in storms)


def test_the_airports_are_those_that_their_package_lists():
    for code in ("IATA", "ICAO"):
        listed = airportsdata.load(code).items()
        assert _listed(code) == {k: (a["name"], a["city"], a["lat"], a["lon"], a["tz"], a["icao"]) for k, a in listed}
