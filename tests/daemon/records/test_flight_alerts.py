"""These tests check that a feed of flight updates raises alerts as soon as a disruption is known, and no others."""

import json

import pandas as pd
import pytest

from oddwatch.pipeline.inputs import GraceElapsed
from oddwatch_collectors.times import DAY_S, HOUR_MS, MINUTE_MS, SECOND_MS, format_time, parse_time
from tests.rig.daemon import FLIGHTS, alerts_in, mqtt, oddwatch, score
from tests.rig.flights import LATER, FlightStream, as_events, as_polls, at, days, timetable, update
from tests.rig.forking import ODDWATCH
from tests.rig.needs import shared
from tests.rig.programs import eventually
from tests.rig.scoreboards import load_scoreboard

FAR_APART = ("OSL", "MAD", "ATH", "DUB", "HEL", "FCO")


def alerts(updates):
    return FlightStream().send(updates).finish().events


def storm(flight):
    """Delay the flights that are due to leave Oslo in the hours 30 to 34 by five hours."""
    return 300 if flight["origin"] == "OSL" and 30 <= flight["due"] < 34 else None


@pytest.mark.parametrize("feed", [as_events, lambda flights: as_polls(flights, 14, 42)], ids=["events", "polls"])
@pytest.mark.slow
def test_overdue_flights_alert_before_any_has_left(feed):
    first, *_, last = events = alerts(feed(timetable(48, fate=storm)))
    assert (first.entities[0], first.labels["column"], last.state) == ("OSL", "origin", "resolved")
    assert at(31) < first.time < at(32)
    assert "yet to leave" in first.summary
    assert len({event.id for event in events}) == 1


@pytest.mark.slow
def test_an_airport_is_judged_against_its_own_baseline():
    def fate(flight):
        is_delayed = (flight["origin"] == "OSL" or flight["due"] > 110) and flight["flight"] % 2
        return 70 if is_delayed else None

    named = {name for event in alerts(as_events(timetable(120, ("OSL", "MAD"), fate=fate))) for name in event.entities}
    assert named & {"OSL", "MAD"} == {"MAD"}


def test_finished_flights_give_the_baseline():
    history = [fields for fields in as_events(timetable(30)) if fields["status"] == "departed"]
    stream = (
        FlightStream().send([fields | {"seen": None, "status": None} for fields in history]).apply(GraceElapsed(LATER))
    )
    stream.send([fields for fields in as_events(timetable(48, fate=storm)) if fields["seen"] > at(27.9)]).finish()
    assert "usually" in stream.events[0].summary


@pytest.mark.parametrize("silent", [{"origin": "MAD"}, {"carrier": "WF"}])
def test_departures_that_are_never_reported_are_not_overdue(silent):
    flights = timetable(
        40, FAR_APART[:2], fate=lambda flight: "unreported" if flight.items() >= silent.items() else None
    )
    assert alerts(as_events(flights)) == []


@pytest.mark.slow
def test_a_flight_that_drops_off_a_board_is_unknown():
    flights = timetable(48, fate=storm)
    assert alerts(as_polls(flights, 14, 40, lambda flight, now: not storm(flight) or now < flight["due"])) == []


def test_a_quiet_night_is_no_stall():
    stream = FlightStream().send(as_events(timetable(48, closed_at_night=True))).apply(GraceElapsed(LATER))
    assert (stream.events, stream.pipeline.allowed_silence()) == ([], DAY_S)


@pytest.mark.parametrize("feed", [as_events, lambda flights: as_polls(flights, 20, 40)], ids=["events", "polls"])
@pytest.mark.slow
def test_a_stalled_feed_is_one_alert_and_no_disruption(feed):
    updates = [fields for fields in feed(timetable(42, per_hour=20)) if not at(30) < fields["seen"] < at(34)]
    fired, ended = alerts(updates)
    assert (fired.kind, fired.entities, ended.id, ended.state) == ("silent", [], fired.id, "resolved")
    assert at(30.2) < fired.time < at(30.75)
    assert at(34) <= ended.time < at(34.5)


def test_a_feed_that_goes_on_with_no_departure_anywhere_is_stalled():
    flights = timetable(40, FAR_APART, fate=lambda flight: "unreported" if flight["due"] > 30 else None)
    assert [event.kind for event in alerts(as_events(flights))] == ["silent"]


def test_the_daemon_reports_a_stall_and_its_end(daemon):
    live, updates = daemon(FLIGHTS + 'stall_after = "2s"\n'), as_events(timetable(12))
    live.ingest(updates[:200], "flights")
    (alert,) = eventually(lambda: live.get("alerts"))
    assert "has sent no update" in alert["summary"]
    assert live.get("streams/flights/present")["feed"]["stalled"]
    live.ingest(updates[200:], "flights")
    eventually(lambda: "is reporting again" in live.http.get("/api/v1/alerts/events").text)


def test_cancellations_a_day_ahead_are_an_early_warning():
    ordinary = as_events(timetable(30))

    def ahead(count):
        return alerts(ordinary + [update(45 + n / 20, 30, "cancelled", 9000 + n) for n in range(count)])

    # The feed announces other flights only two hours ahead, so a dozen are not all of tomorrow's.
    assert ahead(12) == []
    assert ahead(150)[0].summary.startswith("OSL: early warning: 150 of about")


def toronto(day):
    """Yield each flight of a real departure board as an update, with its scheduled time and its latest time."""
    board = json.loads(shared(f"data/formats/flights/yyz-departures-{day}.json").read_text())
    for flight in board["list"]:
        due, latest = parse_time(flight["schTime"]), parse_time(flight["latestTm"])
        status = {"DEP": "departed", "CAN": "cancelled"}.get(flight["status"], "scheduled")
        key = {"time": flight["schTime"], "origin": "CYYZ", "carrier": flight["id2"][:2], "flight": flight["id2"][2:]}
        yield key | {"seen": board["serverTime"], "status": status, "delay": (latest - due) // MINUTE_MS}, due, latest


def test_torontos_boards_tell_the_storm_from_the_calm_day(tmp_path):
    calm, stormy = ([fields for fields, *_ in toronto(day)] for day in ("2024-08-17", "2026-01-25"))
    as_it_happened = [
        fields | change
        for fields, due, latest in toronto("2024-08-17")
        for change in ({"seen": format_time(due - 2 * HOUR_MS), "status": "scheduled"}, {"seen": format_time(latest)})
    ]
    assert alerts(calm) == alerts(as_it_happened) == []
    for updates in (stormy, calm + stormy):
        (path := tmp_path / "board.jsonl").write_text("\n".join(map(json.dumps, updates)))
        alert = score(path)[-1]
        assert (alert["entities"][0], alert["time"]) == ("YYZ", "2026-01-25T05:20:00Z")
        assert "early warning" in alert["summary"]


@pytest.mark.slow
def test_one_storm_is_one_incident_and_another_is_another():
    flights = timetable(40, ("OSL", "TRF", "MAD", "ATH", "DUB"), per_hour=20)
    for flight in flights:
        if flight["origin"] == "MAD" and flight["flight"] % 2:
            flight["dest"] = "OSL"
        if flight["due"] > 30 and ({flight["origin"], flight["dest"]} & {"OSL", "TRF"} or flight["origin"] == "ATH"):
            flight["delay"] = 200
    events = [event for event in alerts(as_events(flights)) if event.time < at(37)]
    storms = sorted({event.id: event.entities for event in events}.values(), key=len)
    assert [(entities[0], {*entities} - {"SK", "DY", "WF"}) for entities in storms] == [
        ("ATH", {"ATH"}),
        ("OSL", {"OSL", "TRF", "MAD"}),
    ]


@pytest.mark.slow
def test_the_incidents_of_a_hubs_spokes_merge_into_the_hubs_incident():
    flights = timetable(38, ("MAD", "ATH"), per_hour=15) + timetable(38, per_hour=45)
    for flight in flights:
        is_hub = flight["origin"] == "OSL"
        if not is_hub:
            flight["dest"] = "OSL"
        flight["carrier"] = flight["origin"]
        if flight["due"] > (31.5 if is_hub else 30):
            flight["delay"] = 200
    events = [event for event in alerts(as_events(flights)) if event.time < at(35)]
    (firing,) = (event for event in {event.id: event for event in events}.values() if event.state == "firing")
    assert firing.entities == ["OSL", "ATH", "MAD"]
    assert any("has joined the alert about OSL" in event.summary for event in events)


@pytest.mark.slow
def test_a_carrier_that_fails_everywhere_comes_first():
    flights = timetable(
        36, FAR_APART, fate=lambda flight: 200 if flight["due"] > 30 and flight["carrier"] == "DY" else None
    )
    events = alerts(as_events(flights))
    assert {(event.id, event.entities[0], event.labels["column"]) for event in events} == {
        (events[0].id, "DY", "carrier")
    }


def test_a_note_in_force_appears_in_the_alert_that_it_explains():
    flights = timetable(36, fate=storm)
    updates = as_events([flight | {"dest": "EGLL"} if storm(flight) else flight for flight in flights])
    stop = {"time": at(30), "airport": "LHR", "text": "Ground stop", "until": at(30.5)}
    others = [{"time": at(30), "airport": "JFK", "text": "Fog"}, {"time": at(2), "airport": "OSL", "text": "Ice"}]
    stream = (
        FlightStream().send([stop, *others], "notes").send([fields for fields in updates if fields["seen"] < at(32)])
    )
    assert stream.events != []
    assert "Note" not in str(stream.events)
    before = len(stream.events)
    for _ in range(2):
        stream.send([stop | {"until": at(33), "airport": "EGLL"}], "notes")
    (event,) = stream.events[before:]
    assert event.summary.endswith(". Note for LHR: Ground stop")
    assert [detail for detail in event.details if "Note" in detail] == ["Note for LHR: Ground stop"]


@pytest.fixture(scope="module")
def real_feed(tmp_path_factory):
    """Return a file of real updates from eight airports over a calm day and a storm, its table, and its alerts."""
    folder = tmp_path_factory.mktemp("feed")
    scoreboard = load_scoreboard("flight_feed")
    updates = scoreboard.updates(scoreboard.load([days(folder, 4, 5, 6)]))
    path = folder / "updates.parquet"
    table = updates.query("origin in ('ORD', 'MDW', 'MKE', 'DTW', 'MSP', 'LGA', 'STL', 'SFO')")
    table.to_parquet(path)
    return path, table, score(path)


def test_no_alert_depends_on_later_updates(real_feed, tmp_path):
    _, table, whole = real_feed
    for index, seconds in ((len(whole) // 3, -100), (2 * len(whole) // 3, 1)):
        cut = format_time(parse_time(whole[index]["time"]) + SECOND_MS * seconds)
        table[table.seen < pd.Timestamp(cut)].to_parquet(path := tmp_path / "short.parquet")
        assert [e for e in score(path) if e["time"] < cut] == [e for e in whole if e["time"] < cut] != []


def test_the_daemon_gives_the_alerts_of_score_over_mqtt_and_from_a_file(real_feed, broker, daemon):
    path, table, whole = real_feed
    live = daemon(FLIGHTS + mqtt(broker, 'topics = ["flights/#"]'))
    live.wait_connected("flights")
    with live.listening("flights") as messages:
        oddwatch("publish", path, "--broker", broker.url)
        eventually(lambda: live.get("streams/flights/records/about")["count"] == len(table) / 2)
        eventually(lambda: len(alerts_in(messages)) >= len(whole))
    assert alerts_in(messages) == whole
    live.stop()
    demo = daemon("", command=[ODDWATCH, "demo", path])
    eventually(lambda: demo.get("streams/flights/records/about")["count"] == len(table) / 2)
    assert sorted(demo.get("alerts/events", limit=1000), key=repr) == sorted(whole, key=repr)
