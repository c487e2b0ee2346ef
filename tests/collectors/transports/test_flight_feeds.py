"""These tests run the Avinor, AeroAPI and FAA collectors against real replies and local servers."""

import asyncio
import json
import threading
import time
import tomllib
from urllib.parse import parse_qs, urlsplit

import pytest
from pydantic import ValidationError

from oddwatch_collectors.registry import COLLECTORS
from oddwatch_collectors.tap import Tap
from oddwatch_collectors.times import HOUR_S, MINUTE_S, parse_time
from oddwatch_collectors.transports.flights import faa, request_budget
from tests.rig.collecting import collecting
from tests.rig.daemon import FLEET, FLIGHTS, oddwatch
from tests.rig.feeds import AeroApi, Avinor, Faa, stamp
from tests.rig.needs import shared
from tests.rig.programs import eventually
from tests.rig.web import WebServer

QUICK = {"page_budget": 10**10, "pages_per_minute": 60_000, "airports": ["ORD"]}


class FeedSink(Tap):
    """`FeedSink` keeps the objects of each message, and the texts that the collector stores."""

    def __init__(self, memos):
        super().__init__()
        self.polls, self.memos = [], memos

    def decoder(self, format_name, rules=None):
        return format_name

    def offer(self, decoder, message):
        self.polls.append(json.loads(message.payload))

    async def recall(self, subject):
        return self.memos.get(subject)

    async def remember(self, subject, text):
        self.memos[subject] = text

    def flights(self):
        return {update["flight"]: update for poll in list(self.polls) for update in poll}

    def next_poll(self):
        """Wait for a poll that began after this call, and return its objects."""
        start = len(self.polls) + 1
        return eventually(lambda: self.polls[start:])[0]


def collector(server, **settings):
    table = tomllib.loads(server.config)["stream"]["collector"][0] | {"interval": 0.05} | settings
    return COLLECTORS[table["type"]](**table)


def polling(server, memos=None, **settings):
    return collecting(collector(server, **settings), FeedSink({} if memos is None else memos))


def replying(server, body):
    server.judge = lambda _: (200, body)
    return server


def test_avinors_real_board_becomes_its_departures(running):
    server = replying(running(Avinor()), shared("data/formats/flights/avinor-TOS.xml").read_bytes())
    flights = eventually(running(polling(server, airports=["TOS"])).flights)
    assert {name: (one["carrier"], one["dest"], one["status"], one.get("delay")) for name, one in flights.items()} == {
        "926": ("WF", "ALF", "departed", 0),
        "1356": ("WF", "TRD", "departed", 2),
        "936": ("WF", "HFT", "departed", 16),
        "4425": ("SK", "OSL", "departed", -15),
        "946": ("AY", "HEL", "scheduled", 0),
        "3253": ("D8", "CPH", "scheduled", 0),
        "978": ("WF", "HFT", "scheduled", 0),
        "4403": ("SK", "OSL", "scheduled", None),
    }
    assert (flights["978"]["origin"], flights["978"]["time"]) == ("TOS", "2026-10-29T18:50:00Z")


def test_avinor_is_asked_by_iata_code_for_long_delays_and_early_cancellations(running):
    server = running(Avinor())
    now = server.now = server.now // 60 * 60 - HOUR_S
    late = server.add("OSL", "BGO", "SK1", now - 8 * HOUR_S, "N", now)
    server.add("OSL", "BGO", "SK2", now + 20 * HOUR_S, "C")
    server.add("OSL", "BGO", "SK3", now, "A", now, direction="A")
    server.add("BGO", "OSL", "DY4", now, "E", now + 50 * MINUTE_S)
    sink = running(polling(server, airports=["engm", "OSL", "BGO", "TRF"]))
    eventually(lambda: len(sink.flights()) == 3 and sink.detail)
    assert {name: (one["origin"], one["status"], one.get("delay")) for name, one in sink.flights().items()} == {
        "1": ("OSL", "scheduled", None),
        "2": ("OSL", "cancelled", None),
        "4": ("BGO", "scheduled", 50),
    }
    assert sink.state == "connected"
    assert "1 of 3 targets fail, such as TRF: the reply lists no departures" in sink.detail
    # The board has stood still for an hour, and so has the time of its updates.
    assert {one["seen"] for one in sink.flights().values()} == {stamp(now)}
    late["code"], server.now = "D", now + 100 * HOUR_S
    server.add("OSL", "BGO", "SK5", server.now)
    assert parse_time(eventually(lambda: sink.flights().get("5"))["seen"]) <= 1000 * time.time()


def test_a_flight_with_a_bad_time_is_counted_and_costs_no_other(running):
    board = shared("data/formats/flights/avinor-TOS.xml").read_bytes().replace(b"2026-10-29T16:45:00Z", b"soon")
    sink = running(polling(replying(running(Avinor()), board), airports=["TOS"], interval="1h"))
    assert len(eventually(sink.flights)) == 7
    assert sink.counters.snapshot()["samples"] == [
        {"reason": "bad_time", "detail": "TOS: a time of 'WF936' cannot be read"}
    ]


@pytest.mark.parametrize(("kind", "root"), [(Avinor, "airport"), (Faa, "AIRPORT_STATUS_INFORMATION")])
def test_xml_that_is_broken_foreign_or_has_entities_is_refused(running, tmp_path, kind, root):
    server, other = running(kind()), running(WebServer())
    (tmp_path / "private").write_text("private")
    sink = running(polling(replying(server, b""), airports=["OSL"]))
    for body, complaint in [
        (f'<!DOCTYPE a [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><{root}>&b;</{root}>', "declares entities"),
        ("<html><body>Maintenance</body></html>", f"holds 'html', not {root}"),
        (f'<!DOCTYPE a [<!ENTITY a SYSTEM "file://{tmp_path}/private">]><{root}>&a;</{root}>', "declares entities"),
        (f"<{root}><flights>", "not XML"),
        (f'<!DOCTYPE a [<!ENTITY % a SYSTEM "{other.url}">%a;]><{root}/>', "declares entities"),
        (f'<?xml version="1.0" encoding="none"?><{root}/>', "not XML"),
        (f"<{root}>{' ' * (9 << 20)}</{root}>", "is over"),
    ]:
        replying(server, body.encode())
        eventually(lambda complaint=complaint: complaint in sink.detail)
        assert sink.state == "disconnected"
    assert (sink.polls, other.seen) == ([], [])


def test_the_faas_real_status_gives_its_programmes_and_no_harmless_closure(running):
    status = shared("data/formats/flights/faa-nas-status.xml").read_bytes()
    server = replying(running(Faa()), status)
    sink = running(polling(server))
    assert {note["airport"]: note["text"] for note in sink.next_poll()} == {
        "SFO": "FAA ground delay programme for inbound flights (low ceilings): "
        "on average 41 minutes, at most 1 hour and 40 minutes",
        "SAN": "FAA departure delays (VOL:Compacted Demand): at least 31 minutes, at most 45 minutes",
    }
    assert {note["time"] for note in sink.next_poll()} == {"2026-07-29T14:41:01Z"}
    whole = status.replace(b"CLSD DLY 0630-1315", b"CLSD").replace(b"DLY 0430-0915 260728", b"260730")
    replying(server, whole)
    assert [note["airport"] for note in sink.next_poll() if "closure" in note["text"]] == ["SNA"]


@pytest.mark.parametrize(
    ("notice", "is_whole"),
    [
        ("CLSD", True),
        ("CLSD EXC EMERG", True),
        ("CLSD EXC EMERG ACFT 2607290000-2607300000", True),
        ("CLSD EXC EMERGENCY AND MILITARY 2607290000-2607300000EST", True),
        ("CLSD TO ALL ACFT EXC MEDEVAC/MIL OPS 1HR PPR 555-010-0100\n2607290000-PERM", True),
        ("CLSD EXC HEL.", True),
        ("CLSD EXC EMERG ACFT 2607300000-2607310000", False),
        ("CLSD EXC EMERG ACFT DLY 0430-0915 2607280430-2608010915", False),
        ("CLSD EXC EMERG ACFT 0430-0915 2607280430-2608010915", False),
        ("CLSD EXC EMERG AND SKED ACFT 2607290000-2607300000", False),
        ("CLSD EXC PPR 555-010-0100 2607290000-2607300000", False),
        ("CLSD TO TRANSIENT GA ACFT EXC EMERG 2607290000-2607300000", False),
    ],
)
def test_a_closure_counts_unless_the_airlines_may_still_fly(notice, is_whole):
    assert faa._stops_airlines(f"!MSY 07/001 MSY AD AP {notice}", parse_time("2026-07-29T12:00:00Z")) == is_whole


def test_a_ground_stop_is_one_note_across_a_restart_until_it_disappears(running):
    server, memos = running(Faa()), {}
    start = server.now = server.now - 5 * HOUR_S
    server.stops = {"ORD": "snow", "JFK": "wind"}
    with polling(server, memos, airports=["KORD"]) as sink:
        [first] = sink.next_poll()
    assert first["text"] == "FAA ground stop of inbound flights (snow): until 4:15 pm CST"
    assert stamp(start) == first["time"] < stamp(start + 10 * MINUTE_S) < first["until"] < stamp(start + HOUR_S)
    server.now += HOUR_S
    with polling(server, memos, airports=["ORD"]) as sink:
        [again] = sink.next_poll()
        assert again | {"until": first["until"]} == first
        assert again["until"] > stamp(server.now)
        server.now, server.stops = server.now - MINUTE_S, {}
        eventually(lambda: "older than the one before" in sink.detail)
        server.now += 2 * MINUTE_S
        eventually(lambda: [first | {"until": stamp(server.now)}] in sink.polls and sink.polls[-1] == [])
        assert sink.state == "connected"


def busy_airport(server, count=40):
    for number in range(count):
        server.add("KORD", number, time.time() - 5 * HOUR_S + number * MINUTE_S)
    return server


def test_aeroapi_is_read_page_by_page_at_its_rate_and_take_offs_are_paid_for_once(running):
    server, now = busy_airport(running(AeroApi(gap=0.04))), time.time()
    server.add("KORD", 100, now - 4 * HOUR_S, left=now - 3 * HOUR_S)
    sink = running(polling(server, **QUICK | {"pages_per_minute": 1200}))
    eventually(lambda: len(server.seen) >= 12)
    assert {seen.status for seen in server.seen} == {200}
    assert len(sink.flights()) == 41
    assert sum(update["flight"] == "100" for poll in sink.polls for update in poll) == 1
    assert sum(update["flight"] == "39" for poll in sink.polls for update in poll) > 1
    assert "pages are left" in sink.detail
    assert all(parse_qs(urlsplit(seen.path).query)["type"] == ["Airline"] for seen in server.seen)
    assert not any("Authorization" in seen.headers for seen in server.seen)
    server.flights["KORD"][0] |= {"actual_off": stamp(now - 5 * MINUTE_S), "departure_delay": 17_400}
    assert eventually(lambda: sink.flights()["0"]["delay"]) == 290


def test_an_airports_cancellations_are_not_judged_before_its_take_offs_have_been_read(running, daemon):
    server, now = running(AeroApi()), time.time()
    for number in range(240):
        due = now - (number + 10) * MINUTE_S
        server.add("KORD", number, due, **({"left": due} if number % 10 else {"cancelled": True}))
    keys = 'airports = ["ORD"]\npage_budget = 1000000\npages_per_minute = 600\n'
    live = daemon(FLIGHTS.replace("grace = 0.3", "grace = 0.02") + server.config + keys)
    live.wait_connected("flights")
    live.wait_for_steps(1, "flights")
    assert live.get("incidents")["incidents"] == []


def test_each_kind_of_aeroapi_row(running):
    server, due = running(AeroApi()), time.time() // 60 * 60 - 3 * HOUR_S
    server.add("KORD", 1, due, departure_delay=4200, registration="N12", arrival_delay=4000)
    server.add("KORD", 2, due, actual_out=stamp(due + 600), departure_delay=600)
    server.add("KORD", 3, due, left=due + 120, actual_in=stamp(due + HOUR_S), arrival_delay=-300)
    server.add("KORD", 4, due, cancelled=True)
    server.add("KORD", 5, due, left=due + 60, cancelled=True)
    server.add("KORD", 6, due, scheduled_out=None, destination=None, operator_iata=None, departure_delay=None)[
        "origin"
    ] = None
    server.add("KORD", 7, due, position_only=True)
    server.add("KORD", 8, due, scheduled_out="never")
    server.add("KORD", 9, due, departure_delay="long")
    sink = running(polling(server, **QUICK, interval="1h"))
    eventually(lambda: sink.state == "connected")
    common = {"origin": "ORD", "time": stamp(due), "dest": "DEN", "carrier": "ZZ"}.items()
    differences = {name: dict(one.items() - common - {("flight", name)}) for name, one in sink.flights().items()}
    assert all(one.pop("seen") > stamp(due + 2 * HOUR_S) for one in differences.values())
    assert differences == {
        "1": {"status": "scheduled", "delay": 70, "tail": "N12"},
        "2": {"status": "departed", "delay": 10},
        "3": {"status": "arrived", "delay": 2, "arrival_delay": -5},
        "4": {"status": "cancelled"},
        "5": {"status": "departed", "delay": 1},
        "6": {"status": "scheduled", "time": stamp(due + 600), "carrier": "ZZZ"},
    }
    assert sink.counters.snapshot()["dropped"] == {"malformed": 2}


@pytest.mark.slow
def test_a_refused_page_is_asked_for_again_later_and_a_bad_airport_costs_no_other(running):
    server, asked = busy_airport(running(AeroApi())), []

    def judge(_):
        asked.append(time.monotonic())
        return {3: (429, b"{}"), 4: (503, b"")}.get(len(asked))

    server.judge = judge
    sink = running(polling(server, **QUICK | {"airports": ["ZZZZ", "KORD"], "pages_per_minute": 6000}, interval="1h"))
    eventually(lambda: sink.state == "connected")
    assert sink.detail.startswith("1 of 2 airports fail, such as ZZZZ: HTTP status 400;")
    assert len(sink.flights()) == 40
    assert [seen.status for seen in server.seen] == [400, 200, 429, 503, 200, 200, 200]
    assert len({seen.path for seen in server.seen[2:5]}) == 1
    assert (asked[3] - asked[2] >= 0.075, asked[4] - asked[3] >= 0.15) == (True, True)
    assert sum(json.loads(sink.memos["pages"]).values()) == 7


def test_a_wrong_key_ends_the_round_and_is_named_but_not_shown(running):
    server = busy_airport(running(AeroApi()))
    sink = running(polling(server, **QUICK | {"airports": ["ORD", "DEN"]}, token="wrong-secret", interval="1h"))
    eventually(lambda: sink.state == "disconnected")
    assert sink.detail.startswith("ORD: HTTP status 401; the token is wrong, or its tier lacks this;")
    assert len(server.seen) == 1


@pytest.mark.parametrize(
    ("reply", "complaint", "pages"),
    [
        ({"links": {"next": "/airports/KORD/again"}, "scheduled_departures": []}, "leads elsewhere, or back", 2),
        ({"links": {"next": "/../account"}, "scheduled_departures": []}, "leads elsewhere, or back", 1),
        ({"links": None}, "no list of scheduled_departures", 1),
        ([], "not a page of flights", 1),
    ],
)
def test_a_page_that_makes_no_sense_is_not_followed(running, reply, complaint, pages):
    server = replying(running(AeroApi()), json.dumps(reply).encode())
    sink = running(polling(server, **QUICK, interval="1h"))
    eventually(lambda: complaint in sink.detail)
    assert len(server.seen) == pages


def test_rounds_are_spread_over_the_month_and_a_restart_hurries_none(running, monkeypatch):
    server, memos = busy_airport(running(AeroApi())), {}
    monkeypatch.setattr(request_budget.RequestBudget, "renewal", lambda _: round(1000 * (time.time() + 30 * HOUR_S)))
    for state in ("connected", "starting"):
        with polling(server, memos, **QUICK | {"page_budget": 40}) as sink:
            eventually(lambda: sink.detail.startswith("36 "))
            time.sleep(0.2)
        assert sink.state == state
        assert sink.detail == "36 of this month's 40 pages are left; to make them last, rounds are 3 h apart"
    assert len(server.seen) == 4


def test_each_month_has_its_own_count_whichever_way_the_clock_goes(monkeypatch):
    async def spent_in(*months):
        allowance, counts = request_budget.RequestBudget(FeedSink({}), 2), []
        for month in months:
            monkeypatch.setattr(request_budget, "now_ms", lambda month=month: parse_time(month))
            counts.append(allowance.left())
            while allowance.left():
                await allowance.spend()
        with pytest.raises(request_budget.BudgetError, match="cut short"):
            await allowance.spend()
        assert allowance.renewal() == parse_time("2027-02")
        return counts

    assert asyncio.run(spent_in("2026-12-31", "2036-02", "2026-12", "2027-01-31")) == [2, 2, 0, 2]


def test_no_page_is_asked_for_that_cannot_be_counted(running):
    class Full(dict):
        def __setitem__(self, *_):
            pass

    server = busy_airport(running(AeroApi()))
    sink = running(polling(server, Full(), **QUICK))
    eventually(lambda: "cannot be stored" in sink.detail)
    assert not server.seen


def test_a_kill_in_the_middle_of_a_page_does_not_overspend(running, daemon):
    server, held, killed = busy_airport(running(AeroApi()), 200), threading.Event(), threading.Event()

    def hold_the_third(_):
        if len(server.seen) == 2 and not held.is_set():
            held.set()
            killed.wait(60)

    def config(pages, airports):
        keys = f"airports = {airports}\npage_budget = {pages}\npages_per_minute = 6000\ninterval = 0.05\n"
        return FLIGHTS + server.config + keys

    server.judge = hold_the_third
    live = daemon(config(5, ["ORD"]))
    assert held.wait(60)
    live.kill()
    killed.set()
    # Neither a change of airports nor a smaller budget starts the count afresh.
    live.configure(config(3, ["DEN", "KORD"]))
    live.start()
    status = eventually(lambda: [one for one in live.status("flights")["collectors"] if "is spent" in one["detail"]])
    assert (status[0]["state"], len(server.seen)) == ("disconnected", 3)
    assert server.KEY not in json.dumps(live.status("flights")) + live.log


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"airports": ["ORD"]}, "page_budget"),
        (QUICK | {"token": None}, "token or as token_file"),
        (QUICK | {"airports": ["../x"]}, "airports"),
        (QUICK | {"look_ahead": "3d"}, "look_ahead"),
    ],
)
def test_settings_that_cannot_work_are_refused(running, settings, complaint):
    with pytest.raises(ValidationError, match=complaint):
        collector(running(AeroApi()), **settings)


@pytest.mark.parametrize(("kind", "keys"), [(Avinor, ""), (Faa, ""), (AeroApi, "page_budget = 1")])
def test_a_feed_on_a_fleet_is_an_error_of_the_config(running, tmp_path, kind, keys):
    server, path = running(kind()), tmp_path / "oddwatch.toml"
    path.write_text(f'{FLEET}{server.config}airports = ["OSL"]\n{keys}')
    assert 'give its stream preset = "flights"' in oddwatch("check", "-c", path, status=2).stderr
