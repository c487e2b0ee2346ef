"""These tests check which flights are named as waiting for a held-up aircraft, and how an incident tells of them."""

import csv
import json
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from oddwatch.model.finding import Finding
from oddwatch.model.knock_on import knock_on_sentence
from oddwatch.pipeline.inputs import Data
from oddwatch.records.flights.knock_on import KnockOnTracer
from oddwatch.store.codec import messagepack
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.records.batch import SEEN, join
from oddwatch_collectors.simulators.flights import CALM_STEPS, SimulatedFlights, as_updates
from oddwatch_collectors.times import HOUR_MS
from tests.rig.daemon import FLEET, FLIGHTS, alerts_in, webhook
from tests.rig.flights import LATER, START, FlightStream, at, update
from tests.rig.knock_on import storm_with_rotations
from tests.rig.programs import eventually


def leg(flight, due, origin, dest, status="scheduled", seen=9, tail="LN-RGA", **more):
    return update(due, seen, status, flight, origin, dest=dest, tail=tail, **more)


def waiting(*legs, now=12, disrupted=("origin", "OSL")):
    """Return the waiting flights at the hour `now`, each with the flight that it waits for and its least delay.

    Other flights leave Oslo and Bergen every 15 minutes, so the feed is known to report departures there.
    """
    hours = np.arange(8, now + 0.1, 0.25)
    others = [update(hour, hour, "departed", 900, origin, delay=0) for hour in hours for origin in ("OSL", "BGO")]
    feed = FlightStream().send([*others, *legs]).pipeline.feed
    column, name = disrupted
    finding = Finding(
        rule="disruption", kind="disruption", subject=name, entities=(name,), summary="", labels={"column": column}
    )
    rows, held_rows, delays = KnockOnTracer(feed).waiting([finding])
    numbers, held = (map(int, feed.board.batch(own).column("flight")) for own in (rows, held_rows))
    return {n: (by, None if np.isnan(d) else round(d)) for n, by, d in zip(numbers, held, delays, strict=True)}


# By the estimate, an aircraft can leave Bergen 89 minutes after it has left Oslo. So these legs have a minute of slack.
OVERDUE = leg(1, 10, "OSL", "BGO")
LEFT_LATE = leg(1, 10, "OSL", "BGO", "departed", 11.75, delay=105)
CANCELLED = leg(1, 11, "OSL", "BGO", "cancelled")
NEXT = leg(2, 11.5, "BGO", "OSL")


def test_a_delay_passes_along_a_rotation_until_the_slack_has_taken_it_up():
    later = leg(3, 13.5, "OSL", "BGO"), leg(4, 16, "BGO", "OSL"), leg(5, 17.5, "OSL", "BGO")
    assert waiting(OVERDUE, NEXT, *later) == {2: (1, 119), 3: (1, 88)}
    assert waiting(LEFT_LATE, NEXT, *later) == {2: (1, 104), 3: (1, 73)}


def test_only_the_flights_of_the_disrupted_airport_or_carrier_hold_an_aircraft_up():
    assert waiting(OVERDUE, NEXT, disrupted=("carrier", "SK")) == {2: (1, 119)}
    assert waiting(OVERDUE, NEXT, disrupted=("carrier", "DY")) == {}
    assert waiting(OVERDUE, NEXT, disrupted=("origin", "TRD")) == {}


def test_a_flight_still_waits_for_the_held_one_after_another_has_flown_between_them():
    between = leg(2, 11.5, "BGO", "OSL", "departed", 13.25, delay=105)
    assert waiting(LEFT_LATE, between, leg(3, 14, "OSL", "BGO"), now=13.5) == {3: (1, 44)}


def test_a_flight_stops_waiting_when_its_aircraft_is_there():
    assert waiting(LEFT_LATE, NEXT, now=13) == {2: (1, 104)}
    assert waiting(LEFT_LATE, NEXT, now=13.5) == {}
    made_up_time = leg(1, 10, "OSL", "BGO", "arrived", 11.9, arrival_delay=20)
    assert waiting(LEFT_LATE, made_up_time, leg(2, 12.1, "BGO", "OSL")) == {}


def test_a_feeds_estimate_holds_nothing_up():
    assert waiting(leg(1, 12.5, "OSL", "BGO", delay=200), leg(2, 14, "BGO", "OSL")) == {}


def test_a_cancellation_strands_the_next_flight_unless_that_leaves_from_where_the_aircraft_is():
    stranded, after = leg(2, 12.5, "BGO", "TRD"), leg(3, 14, "TRD", "OSL")
    assert waiting(CANCELLED, stranded, after) == {2: (1, None)}
    assert waiting(CANCELLED, stranded | {"status": "cancelled"}, after) == {3: (1, None)}
    assert waiting(CANCELLED, leg(2, 12.5, "BGO", "OSL", "cancelled"), leg(3, 14, "OSL", "TRD")) == {}
    assert waiting(CANCELLED, leg(2, 30, "BGO", "OSL")) == {}
    sent_elsewhere = leg(7, 10.9, "OSL", "TRD", "departed", 10.9, delay=0)
    assert waiting(CANCELLED, sent_elsewhere, after) == {}


def test_a_swap_of_aircraft_frees_the_flight():
    assert waiting(OVERDUE, NEXT, NEXT | {"seen": at(11), "tail": "LN-RGB"}) == {}
    assert waiting(OVERDUE, NEXT, OVERDUE | {"seen": at(11), "tail": "LN-RGB"}) == {}
    assert waiting(OVERDUE, NEXT, NEXT | {"seen": at(11), "tail": None}) == {2: (1, 119)}


def test_a_swap_that_is_only_half_reported_names_nothing():
    left_on_another = leg(7, 10.5, "OSL", "BGO", "departed", 10.5, delay=0)
    assert waiting(OVERDUE, left_on_another, leg(2, 12.5, "BGO", "OSL")) == {}
    assert waiting(leg(1, 11, "OSL", "MAD"), leg(2, 12.1, "MAD", "OSL")) == {}


@pytest.mark.parametrize("tail", [None, "", "0", "000000", "UNKNOW", "unknown", "-N/A-", "äNKNOæ", "TBA", "N00000"])
def test_a_placeholder_is_no_aircraft(tail):
    real = leg(8, 9, "OSL", "TRD", "departed", delay=0)
    assert waiting(OVERDUE | {"tail": tail}, NEXT | {"tail": tail}, real) == {}


def test_a_tail_is_followed_however_it_is_spelled():
    assert waiting(OVERDUE, NEXT | {"tail": "lnrga"}) == {2: (1, 119)}


def test_missing_and_unknown_places_are_made_up_for():
    assert waiting(OVERDUE | {"dest": None}, NEXT) == {2: (1, 119)}
    assert waiting(OVERDUE | {"dest": "ENBR"}, NEXT) == {2: (1, 119)}
    # A feed of one airport lacks the flight back. With no position, each way is taken to be the shortest flight.
    assert waiting(OVERDUE, leg(3, 13, "OSL", "TRD")) == {3: (1, 118)}
    assert waiting(OVERDUE | {"dest": "Q9Q"}, leg(3, 13, "OSL", "TRD")) == {3: (1, 70)}


def test_a_flight_under_two_numbers_counts_once():
    assert len(waiting(OVERDUE, OVERDUE | {"flight": "5"}, NEXT, NEXT | {"flight": "6"})) == 1


def test_the_sentence_names_the_airports_with_most():
    def sentence(**airports):
        return knock_on_sentence({"time": at(5), "flights": sum(airports.values()), "airports": airports})

    assert sentence(LGA=5, DEN=4, BOS=3, SFO=1) == (
        "As of 2024-03-04 05:00 UTC, 13 later flights at 4 airports wait for aircraft that the disruption holds up, "
        "most at LGA (5), DEN (4) and BOS (3)."
    )
    assert "3 later flights at LGA (2) and DEN (1) wait for aircraft" in sentence(LGA=2, DEN=1)


@pytest.fixture(scope="module")
def storm():
    return FlightStream().send(storm_with_rotations()).finish()


def test_an_incident_tells_of_its_knock_on_and_ends_with_the_highest_count(storm):
    counted = [event for outcome in storm.outcomes for event in outcome.updates if event.knock_on]
    *firing, resolved = counted
    assert all(knock_on_sentence(event.knock_on) in event.summary for event in firing)
    assert all(event.knock_on["time"] == event.time for event in firing)
    assert resolved.record()["knock_on"] == max((event.knock_on for event in firing), key=lambda own: own["flights"])
    assert resolved.knock_on["airports"].keys() == {"CPH", "LHR", "AMS", "FRA", "ARN"}
    assert f"{resolved.knock_on['flights']} later flights at 5 airports waited" in resolved.summary


def test_without_tails_nothing_is_said_and_with_them_few_events_are_added(storm):
    plain = FlightStream().send([fields | {"tail": None} for fields in storm_with_rotations()]).finish()
    assert not any("knock_on" in event.record() or "aircraft" in event.summary for event in plain.events)
    assert plain.pipeline.knock_on() is None

    def outline(stream):
        return {(event.id, event.time, event.state, event.severity, *event.entities) for event in stream.events}

    assert outline(plain) < outline(storm)
    assert len(storm.events) <= len(plain.events) + 2


def test_a_note_without_a_full_stop_does_not_run_into_the_count():
    stream = FlightStream().send([{"time": at(30), "airport": "OSL", "text": "Snow"}], "notes")
    assert "Note for OSL: Snow. As of " in stream.send(storm_with_rotations(stop=34)).events[-1].summary


def test_a_restart_changes_no_count(storm):
    restored, updates = FlightStream(), storm_with_rotations()
    for start, stop in pairwise([0, *np.arange(31.05, 33, 0.1), 35, 48]):
        restored.pipeline = messagepack.load(messagepack.dump(restored.pipeline), restored.kind.pipeline(frames=False))
        assert restored.pipeline.resume().updates == []
        restored.send([fields for fields in updates if at(start) <= fields["seen"] < at(stop)])
    assert restored.finish().events == storm.events


@pytest.mark.parametrize(
    ("heading", "suffix"), [("TAIL_NUM", "csv"), ("Registration", "parquet"), ("tailNumber", "json")]
)
def test_a_tail_reaches_the_board_from_a_file(tmp_path, heading, suffix):
    rows = [{heading if key == "tail" else key: value for key, value in fields.items()} for fields in (OVERDUE, NEXT)]
    path, stream = tmp_path / f"updates.{suffix}", FlightStream()
    if suffix == "parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
    elif suffix == "json":
        path.write_text(json.dumps(rows))
    else:
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    for step in stream.kind.open([path], FileOptions(), print).steps():
        stream.apply(Data(0, step, whole_step=True))
    list(stream.pipeline.finish())
    assert stream.pipeline.feed.board.batch(np.arange(2)).column("tail").tolist() == ["LN-RGA", "LN-RGA"]


@pytest.mark.slow
def test_the_simulators_aircraft_fly_rotations_that_its_storm_holds_up():
    simulator, random, stream = SimulatedFlights(cascading=True), np.random.default_rng(1), FlightStream()
    batches = [simulator.step(START + (13 + hour) * HOUR_MS) for hour in range(CALM_STEPS + 14)][-40:]
    last_flights = {}
    for flight in sorted((own for batch in batches[-8:] for own in batch.records()), key=lambda own: own["time"]):
        if before := last_flights.get(flight["tail"]):
            assert flight["origin"] == before["origin" if before["cancelled"] else "dest"]
            assert flight["carrier"] == before["carrier"]
        last_flights[flight["tail"]] = flight

    hourly = [as_updates(batch, random) for batch in batches]
    updates = join(hourly, hourly[0])
    stream.apply(Data(LATER, updates.take(np.flatnonzero(updates.rows[SEEN] < batches[-3].middle_time())), True))
    (incident,) = stream.pipeline.alerts.incidents.values()
    assert len(incident.knock_on["airports"]) >= 5


def test_the_daemon_lists_the_waiting_flights_and_pages_no_one_for_their_count(daemon, receiver):
    live = daemon(FLEET + FLIGHTS + webhook(receiver))

    def knock_on(**parameters):
        return live.get("streams/flights/knock-on", **parameters)

    assert (knock_on()["total"], knock_on()["flights"]) == (None, [])
    with live.listening("flights") as messages:
        live.ingest(storm_with_rotations(stop=34.5), "flights").raise_for_status()
        eventually(lambda: any(event.get("knock_on", {}).get("flights", 0) >= 10 for event in alerts_in(messages)))
    eventually(lambda: knock_on()["now"] > at(34.4))
    (alert,) = live.get("alerts")
    assert live.get(f"incidents/{alert['id']}")["peak"]["knock_on"]["flights"] >= 10

    reply = knock_on(incident=alert["id"], limit=3)
    assert reply["total"] == sum(thread["flights"] for thread in reply["threads"]) == knock_on()["total"] > 10
    assert {thread["held_at"] for thread in reply["threads"]} >= {"OSL"}
    first, _, _ = reply["flights"]
    assert (first["time"], first["origin"], first["flight"], first["tail"]) == (at(33), "CPH", "1361", "LN-361")
    held = first["waits_for"]
    assert (held["time"], held["origin"], held["flight"], held["status"]) == (at(30), "OSL", "361", "scheduled")
    assert first["incidents"] == [alert["id"]]
    assert knock_on(airport="engm")["total"] == reply["total"]
    assert {flight["origin"] for flight in knock_on(airport="CPH")["flights"]} == {"CPH"}
    assert {flight["carrier"] for flight in knock_on(carrier="dy")["flights"]} == {"DY"}
    assert knock_on(airport="MAD")["total"] == 0
    board = live.get("streams/flights/board", airport="CPH")["flights"]
    assert live.get("streams/flights/board", airport="CPH", limit=1)["total"] == len(board) > 1
    marked = {flight["flight"]: flight["waits_for"] for flight in board if flight["waits_for"]}
    assert marked == {flight["flight"]: flight["waits_for"] for flight in knock_on(airport="CPH")["flights"]}
    for path in ("flights/knock-on?incident=none", "cluster/knock-on"):
        assert live.http.get(f"/api/v1/streams/{path}").status_code == 404

    plain = FlightStream().send([fields | {"tail": None} for fields in storm_with_rotations(stop=34.5)])
    assert len(alerts_in(messages)) > len(plain.events)
    eventually(lambda: len(receiver.taken()) >= len(plain.events))
    assert [sent["time"] for sent in receiver.taken()] == [event.time for event in plain.events]
    assert "later flights" in receiver.taken()[-1]["summary"]
