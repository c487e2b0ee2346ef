"""Alerts on a feed of flight updates: on what is known, as soon as it is, and on nothing else."""

import json

import pandas as pd
import pytest

from oddwatch.pipeline.inputs import GraceElapsed
from oddwatch_collectors.times import format_time, parse_time
from tests.rig.daemon import FLIGHTS, alerts_in, mqtt, oddwatch, score
from tests.rig.flights import HOUR, LATER, Fed, as_events, as_polls, at, days, feed_scoreboard, timetable, update
from tests.rig.forking import ODDWATCH
from tests.rig.needs import shared
from tests.rig.programs import eventually

FAR_APART = ("OSL", "MAD", "ATH", "DUB", "HEL", "FCO")


def alerts(updates):
    return Fed().send(updates).finish().events


def storm(flight):
    return flight["origin"] == "OSL" and 30 <= flight["due"] < 34 and 300


@pytest.mark.parametrize("feed", [as_events, lambda flights: as_polls(flights, 14, 42)], ids=["events", "polls"])
def test_overdue_flights_alert_before_any_has_left(feed):
    first, *_, last = events = alerts(feed(timetable(48, fate=storm)))
    assert (first.entities[0], first.labels["column"], last.state) == ("OSL", "origin", "resolved")
    assert at(31) < first.time < at(32)
    assert "yet to leave" in first.summary
    assert len({event.id for event in events}) == 1


def test_an_airport_is_judged_against_its_own_usual():
    def fate(flight):
        return (flight["origin"] == "OSL" or flight["due"] > 110) and flight["flight"] % 2 and 70

    named = {name for event in alerts(as_events(timetable(120, ("OSL", "MAD"), fate=fate))) for name in event.entities}
    assert named & {"OSL", "MAD"} == {"MAD"}


def test_finished_flights_teach_what_is_usual():
    history = [one for one in as_events(timetable(30)) if one["status"] == "departed"]
    fed = Fed().send([one | {"seen": None, "status": None} for one in history]).apply(GraceElapsed(LATER))
    fed.send([one for one in as_events(timetable(48, fate=storm)) if one["seen"] > at(27.9)]).finish()
    assert "usually" in fed.events[0].summary


@pytest.mark.parametrize("silent", [{"origin": "MAD"}, {"carrier": "WF"}])
def test_departures_that_are_never_reported_are_not_overdue(silent):
    flights = timetable(40, FAR_APART[:2], fate=lambda flight: flight.items() >= silent.items() and "unreported")
    assert alerts(as_events(flights)) == []


def test_a_flight_that_drops_off_a_board_is_unknown():
    flights = timetable(48, fate=storm)
    assert alerts(as_polls(flights, 14, 40, lambda flight, now: not storm(flight) or now < flight["due"])) == []


def test_a_quiet_night_is_no_stall():
    fed = Fed().send(as_events(timetable(48, night=True))).apply(GraceElapsed(LATER))
    assert (fed.events, fed.pipeline.allowed_silence()) == ([], 86_400)


@pytest.mark.parametrize("feed", [as_events, lambda flights: as_polls(flights, 20, 40)], ids=["events", "polls"])
def test_a_stalled_feed_is_one_alert_and_no_disruption(feed):
    updates = [one for one in feed(timetable(42, each=20)) if not at(30) < one["seen"] < at(34)]
    fired, ended = alerts(updates)
    assert (fired.kind, fired.entities, ended.id, ended.state) == ("silent", [], fired.id, "resolved")
    assert at(30.2) < fired.time < at(30.75)
    assert at(34) <= ended.time < at(34.5)


def test_a_feed_that_goes_on_with_no_departure_anywhere_is_stalled():
    flights = timetable(40, FAR_APART, fate=lambda flight: flight["due"] > 30 and "unreported")
    assert [event.kind for event in alerts(as_events(flights))] == ["silent"]


def test_the_daemon_tells_of_a_stall_and_of_its_end(daemon):
    live, updates = daemon(FLIGHTS + 'stall_after = "2s"\n'), as_events(timetable(12))
    live.ingest(updates[:200], "flights")
    (alert,) = eventually(lambda: live.get("alerts"))
    assert "has sent no update" in alert["summary"]
    assert live.get("streams/flights/present")["feed"]["stalled"]
    live.ingest(updates[200:], "flights")
    eventually(lambda: "is reporting again" in live.http.get("/api/v1/alerts/events").text)


def test_cancellations_a_day_ahead_are_an_early_warning():
    usual = as_events(timetable(30))

    def ahead(count):
        return alerts(usual + [update(45 + n / 20, 30, "cancelled", 9000 + n) for n in range(count)])

    # The feed announces other flights only two hours ahead, so a dozen are not all of tomorrow's.
    assert ahead(12) == []
    assert ahead(150)[0].summary.startswith("OSL: early warning: 150 of about")


def toronto(day):
    board = json.loads(shared(f"data/formats/flights/yyz-departures-{day}.json").read_text())
    for flight in board["list"]:
        due, latest = parse_time(flight["schTime"]), parse_time(flight["latestTm"])
        status = {"DEP": "departed", "CAN": "cancelled"}.get(flight["status"], "scheduled")
        key = {"time": flight["schTime"], "origin": "CYYZ", "carrier": flight["id2"][:2], "flight": flight["id2"][2:]}
        yield key | {"seen": board["serverTime"], "status": status, "delay": (latest - due) // 60_000}, due, latest


def test_torontos_boards_tell_the_storm_from_the_calm_day(tmp_path):
    calm, stormy = ([one for one, *_ in toronto(day)] for day in ("2024-08-17", "2026-01-25"))
    as_it_happened = [
        one | change
        for one, due, latest in toronto("2024-08-17")
        for change in ({"seen": format_time(due - 2 * HOUR), "status": "scheduled"}, {"seen": format_time(latest)})
    ]
    assert alerts(calm) == alerts(as_it_happened) == []
    for updates in (stormy, calm + stormy):
        (path := tmp_path / "board.jsonl").write_text("\n".join(map(json.dumps, updates)))
        alert = score(path)[-1]
        assert (alert["entities"][0], alert["time"]) == ("YYZ", "2026-01-25T05:20:00Z")
        assert "early warning" in alert["summary"]


def test_one_storm_is_one_incident_and_another_is_another():
    flights = timetable(40, ("OSL", "TRF", "MAD", "ATH", "DUB"), each=20)
    for flight in flights:
        flight["dest"] = "OSL" if flight["origin"] == "MAD" and flight["flight"] % 2 else flight["dest"]
        if flight["due"] > 30 and ({flight["origin"], flight["dest"]} & {"OSL", "TRF"} or flight["origin"] == "ATH"):
            flight["delay"] = 200
    events = [event for event in alerts(as_events(flights)) if event.time < at(37)]
    storms = sorted({event.id: event.entities for event in events}.values(), key=len)
    assert [(entities[0], {*entities} - {"SK", "DY", "WF"}) for entities in storms] == [
        ("ATH", {"ATH"}),
        ("OSL", {"OSL", "TRF", "MAD"}),
    ]


def test_the_incidents_of_a_hubs_spokes_end_in_that_of_the_hub():
    flights = timetable(38, ("MAD", "ATH"), each=15) + timetable(38, each=45)
    for flight in flights:
        flight["dest"] = "OSL" if flight["origin"] != "OSL" else flight["dest"]
        flight["carrier"] = flight["origin"]
        flight["delay"] = 200 if flight["due"] > 30 + 1.5 * (flight["origin"] == "OSL") else flight["delay"]
    events = [event for event in alerts(as_events(flights)) if event.time < at(35)]
    (firing,) = (event for event in {event.id: event for event in events}.values() if event.state == "firing")
    assert firing.entities == ["OSL", "ATH", "MAD"]
    assert any("has joined the alert about OSL" in event.summary for event in events)


def test_a_carrier_that_fails_everywhere_comes_first():
    flights = timetable(36, FAR_APART, fate=lambda flight: flight["due"] > 30 and flight["carrier"] == "DY" and 200)
    events = alerts(as_events(flights))
    assert {(event.id, event.entities[0], event.labels["column"]) for event in events} == {
        (events[0].id, "DY", "carrier")
    }


def test_a_note_in_force_appears_in_the_alert_that_it_explains():
    flights = timetable(36, fate=storm)
    updates = as_events([flight | {"dest": "EGLL"} if storm(flight) else flight for flight in flights])
    stop = {"time": at(30), "airport": "LHR", "text": "Ground stop", "until": at(30.5)}
    others = [{"time": at(30), "airport": "JFK", "text": "Fog"}, {"time": at(2), "airport": "OSL", "text": "Ice"}]
    fed = Fed().send([stop, *others], "notes").send([one for one in updates if one["seen"] < at(32)])
    assert fed.events != []
    assert "Note" not in str(fed.events)
    before = len(fed.events)
    for _ in range(2):
        fed.send([stop | {"until": at(33), "airport": "EGLL"}], "notes")
    (told,) = fed.events[before:]
    assert told.summary.endswith(". Note for LHR: Ground stop")
    assert [detail for detail in told.details if "Note" in detail] == ["Note for LHR: Ground stop"]


@pytest.fixture(scope="module")
def real_feed(tmp_path_factory):
    """A calm day and a storm at the airports of the Midwest and a few others, with the alerts that `score` gives."""
    folder = tmp_path_factory.mktemp("feed")
    feed_scoreboard("--write", path := folder / "updates.parquet", days(folder, 4, 5, 6))
    table = pd.read_parquet(path).query("origin in ('ORD', 'MDW', 'MKE', 'DTW', 'MSP', 'LGA', 'STL', 'SFO')")
    table.to_parquet(path)
    return path, table, score(path)


@pytest.mark.slow
def test_no_alert_knows_the_future(real_feed, tmp_path):
    _, table, whole = real_feed
    for index, seconds in ((len(whole) // 3, -100), (2 * len(whole) // 3, 1)):
        cut = format_time(parse_time(whole[index]["time"]) + 1000 * seconds)
        table[table.seen < pd.Timestamp(cut)].to_parquet(path := tmp_path / "short.parquet")
        assert [e for e in score(path) if e["time"] < cut] == [e for e in whole if e["time"] < cut] != []


@pytest.mark.slow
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
