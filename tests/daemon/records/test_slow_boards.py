"""These tests check that a flight is late only as far as the feed has said so, however seldom the feed is polled."""

from itertools import accumulate, cycle, takewhile

import pytest

from oddwatch.analytics.live_flights import LiveFlights
from oddwatch.pipeline.inputs import GraceElapsed
from oddwatch.records.flights.reporting import AirportReporting
from oddwatch.store.codec import messagepack
from oddwatch_collectors.times import DAY_S, parse_time
from tests.rig.flights import LATER, FlightStream, as_events, at, timetable, update, update_at

CARRIERS = {"SK", "DY", "WF"}


def as_boards(flights, hours, back=1, ahead=24):
    """Return a feed that sends the board at each of these hours, with the flights from `back` hours ago to `ahead`."""
    return [update_at(flight, now) for now in hours for flight in flights if -ahead < now - flight["due"] < back]


def in_batches(updates, hours):
    """Return a feed of changes as it is seen by a program that fetches the new ones every so many hours."""
    start, period = parse_time(at(0)), hours * 3_600_000
    return [fields | {"seen": at(-((start - parse_time(fields["seen"])) // period) * hours)} for fields in updates]


def merged(*feeds, until=1000):
    updates = (fields for feed in feeds for fields in feed if fields["seen"] <= at(until))
    return sorted(updates, key=lambda fields: parse_time(fields["seen"]))


def played(updates):
    return FlightStream().send(updates).apply(GraceElapsed(LATER))


def disruptions(updates):
    return [event for event in played(updates).events if event.kind == "disruption"]


def overdue(stream):
    """Return the minutes of each flight that the board route lists as overdue, and check the Now view's count."""
    live = LiveFlights.of(stream.pipeline)
    minutes = [flight["overdue"] for flight in live.board(None, 10_000)["flights"]]
    assert live.summary(10, set(), 0, stalled=False)["overdue"] == len(minutes)
    return minutes


def stop(start, end):
    """Return the fate of flights in a ground stop at Oslo, after which they all leave at once."""
    return lambda flight: (
        flight["origin"] == "OSL" and start <= flight["due"] < end and round(60 * (end - flight["due"]))
    )


def ordinary(hours, origins=("OSL",), per_hour=12):
    """Return flights of which none is late and every 25th is cancelled."""
    return timetable(hours, origins, per_hour, lambda flight: 1 if flight["flight"] % 25 else "cancelled")


POLLS = {
    "daily": (range(1, 100, 24), 1, 23),
    "daily, two days ahead": (range(1, 100, 24), 1, 48),
    "every 6 h": (range(1, 50, 6), 1, 24),
    "every 6 h, the next 3 h": (range(1, 50, 6), 1, 3),
    "hourly, the last 20 min": (range(1, 30), 0.34, 3),
    "hourly, the next hour": (range(1, 30), 0.5, 1),
    "irregular": (list(takewhile((70).__gt__, accumulate(cycle([1, 1, 9, 2, 1, 17, 3])))), 1, 12),
}


@pytest.mark.parametrize("polls", POLLS.values(), ids=POLLS)
@pytest.mark.parametrize("others", [(), ("MAD",)], ids=["alone", "beside a live airport"])
def test_flights_that_a_board_never_follows_up_are_unknown(polls, others):
    last = polls[0][-1]
    updates = merged(as_boards(ordinary(last + 30), *polls), as_events(ordinary(last + 14, others, 6)))
    stream = FlightStream()
    # The stream is looked at every five hours, so also on its first day, before any gap is known.
    for hour in range(-5, last + 10, 5):
        stream.send([fields for fields in updates if at(hour) <= fields["seen"] < at(hour + 5)])
        assert overdue(stream.apply(GraceElapsed(LATER))) == []
    assert {event.kind for event in stream.events} <= {"silent"}


def test_cancellations_that_a_board_announces_are_not_taken_for_all_its_flights():
    flights = ordinary(100, per_hour=60)
    announced = [
        fields | {"status": "cancelled"} if int(fields["flight"]) % 25 == 0 else fields
        for fields in as_boards(flights, range(1, 75, 24), back=0.2)
    ]
    stream = played(merged(announced, as_events(ordinary(75, ("MAD",), 3))))
    assert stream.events == []
    # Nor does the baseline learn that many of the airport's flights are cancelled.
    (expected,) = next(iter(stream.pipeline.detectors.values())).baselines.usual(["OSL"]).expected
    assert expected[1] < 0.05


@pytest.mark.parametrize("period", [6, 24])
@pytest.mark.parametrize("others", [(), ("MAD",)], ids=["alone", "beside a live airport"])
def test_a_later_board_tells_of_a_disruption_that_is_over(period, others):
    flights = timetable(100, fate=lambda flight: 49 <= flight["due"] < 52 and "cancelled")
    boards = as_boards(flights, range(1, 100, period), back=period + 2, ahead=period)
    first, *_, last = events = disruptions(merged(boards, as_events(timetable(100, others, 3))))
    assert (first.time, first.entities[0], {event.id for event in events}) == (at(49 + period), "OSL", {first.id})
    assert "of 36 flights due in the 3 h to 2024-03-06 04:00 UTC, 97% were cancelled (usually 0%)" in first.summary
    assert last.state == "resolved"
    assert last.time <= at(49 + 2 * period)


def test_ordinary_days_that_later_boards_tell_of_are_quiet_and_become_the_baseline():
    stream = played(as_boards(timetable(150), range(1, 150, 24), back=26))
    assert {event.kind for event in stream.events} <= {"silent"}
    (observed,) = next(iter(stream.pipeline.detectors.values())).baselines.usual(["OSL"]).observed
    assert observed == pytest.approx([0.04, 0], abs=0.015)
    assert stream.pipeline.allowed_silence() > 2 * DAY_S


def test_flights_that_a_board_lists_as_waiting_are_late_as_of_that_board():
    boards = as_boards(timetable(80, fate=stop(21, 40)), [1, 25, 49, 73], back=6)
    stream = played(merged(boards, as_events(ordinary(40, ("MAD",), 3)), until=35))
    (first, *_) = (event for event in stream.events if event.kind == "disruption")
    assert (first.time, first.entities[0]) == (at(25), "OSL")
    assert "yet to leave" in first.summary
    assert (min(minutes := overdue(stream)), max(minutes)) == (15, 240)


def test_an_alert_ends_at_the_next_daily_board_and_not_as_a_recovery():
    flights = timetable(100, fate=stop(21, 40))
    stream = played(as_boards(flights, [1, 25], back=6) + as_boards(flights, [49, 73, 97]))
    *_, last = (event for event in stream.events if event.kind == "disruption")
    assert (last.time, last.state, last.outcome) == (at(49), "resolved", "expired")
    assert "nothing is known of" in last.summary
    assert max(overdue(stream), default=0) <= 60


def test_an_early_warning_ends_at_the_next_daily_board():
    boards = as_boards(timetable(100), [1, 25, 49, 73])
    cancelled = [update(30 + n / 20, 25, "cancelled", 9000 + n) for n in range(100)]
    first, *_, last = disruptions(merged(boards, cancelled))
    assert "flights due in the 24 h from 2024-03-05 01:00 UTC were already cancelled" in first.summary
    assert (last.time, last.state, last.outcome) == (at(49), "resolved", "expired")


def day_ahead(flights):
    """Return a feed that announces a day's flights at once, and then only departures, so that a stop is silence."""
    announced = [update_at(flight, flight["due"] // 24 * 24 - 1) for flight in flights]
    return announced + [fields for fields in as_events(flights) if fields["status"] != "scheduled"]


def delayed(updates, hours):
    """Return a feed that takes so many hours to report a departure."""
    start = parse_time(at(0))
    return [
        fields | {"seen": at((parse_time(fields["seen"]) - start) / 3_600_000 + hours)} if "delay" in fields else fields
        for fields in updates
    ]


CHANGES = {
    "as they happen": (as_events, 32),
    "announced a day ahead": (day_ahead, 32),
    "20 min late": (lambda flights: delayed(as_events(flights), 1 / 3), 32),
    "every 15 min": (lambda flights: in_batches(as_events(flights), 0.25), 32),
    "hourly": (lambda flights: in_batches(as_events(flights), 1), 33),
    "with a board every 6 h": (lambda flights: as_events(flights) + as_boards(flights, range(0, 40, 6)), 32),
}


@pytest.mark.parametrize(("feed", "by"), CHANGES.values(), ids=CHANGES)
def test_a_ground_stop_at_one_airport_is_found_in_a_feed_of_changes(feed, by):
    stream = played(merged(feed(timetable(40, ("OSL", "MAD"), fate=stop(30, 36))), until=34))
    assert at(30.75) < stream.events[0].time <= at(by)
    assert {name for event in stream.events for name in event.entities} - CARRIERS == {"OSL"}
    assert max(overdue(stream)) >= 170


def test_long_delays_are_told_afterwards_by_changes_that_are_fetched_too_seldom_to_differ_from_boards():
    flights = timetable(50, fate=lambda flight: 30 <= flight["due"] < 34 and 300)
    events = disruptions(merged(in_batches(as_events(flights), 3)))
    assert [(event.time, event.entities[0]) for event in events[:1]] == [(at(36), "OSL")]
    assert len({event.id for event in events}) == 1


def test_a_ground_stop_is_found_in_the_first_hours_of_a_feed_with_one_airport():
    (first, *_) = disruptions(merged(as_events(timetable(12, per_hour=20, fate=stop(1, 9))), until=5))
    assert (first.entities[0], first.time < at(3.5)) == ("OSL", True)


@pytest.mark.parametrize("is_upgrade", [False, True], ids=["restart", "upgrade"])
def test_a_live_airport_is_found_beside_one_that_is_polled_daily_also_after_a_restart(is_upgrade):
    live = as_events(timetable(40, fate=stop(30, 36)))
    updates = merged(live, as_boards(timetable(60, ("MAD",)), [1, 25]), until=34)
    stream = FlightStream().send([fields for fields in updates if fields["seen"] < at(30.5)])
    if is_upgrade:
        # Earlier releases did not store how each airport is reported.
        stream.pipeline.feed.board._reporting = AirportReporting()
    stream.pipeline = messagepack.load(messagepack.dump(stream.pipeline), stream.kind.pipeline(frames=False))
    stream.send([fields for fields in updates if fields["seen"] >= at(30.5)])
    assert stream.events[0].time < at(32)
    assert {name for event in stream.events for name in event.entities} - CARRIERS == {"OSL"}
    assert {flight["origin"] for flight in LiveFlights.of(stream.pipeline).board(None, 1000)["flights"]} == {"OSL"}


def test_a_live_airports_quiet_night_is_no_stall_though_a_daily_boards_flights_fall_due():
    live = as_events(timetable(80, closed_at_night=True))
    boards = as_boards(timetable(100, ("SYD",)), [12, 25, 49, 73])
    assert played(merged(live, boards)).events == []
    # The live airport's own silence by day is still a stall.
    cut = played(merged([fields for fields in live if not at(36) < fields["seen"] < at(39)], boards))
    assert [(event.kind, event.state) for event in cut.events] == [("silent", "firing"), ("silent", "resolved")]


def test_what_is_known_of_an_airport_survives_when_others_leave_the_board():
    gone = [update(0, 0, "departed", origin=code, delay=0) for code in ("ATH", "DUB", "HEL", "FCO", "BGO", "TRD")]
    stream = played(merged(gone, day_ahead(timetable(48, ("MAD", "OSL"), fate=stop(35.9, 44))), until=39))
    assert len(stream.pipeline.feed.board.names["origin"]) == 3
    assert stream.events[0].entities[0] == "OSL"


def read_slowly(flights, hours, minutes, **window):
    """Return a feed of boards that each take so many minutes to read, as under a limit on the rate of requests."""
    boards = {now: as_boards(flights, [now], **window) for now in hours}
    return [
        fields | {"seen": at(now + minutes / 60 * row / len(board))}
        for now, board in boards.items()
        for row, fields in enumerate(board)
    ]


@pytest.mark.parametrize(("period", "back", "ahead"), [(1, 0.5, 3), (6, 1, 6), (6, 8, 6), (24, 26, 24)])
def test_a_board_that_takes_many_minutes_to_read_is_not_taken_for_changes(period, back, ahead):
    hours = range(1, 7 * period + 12, period)
    assert disruptions(read_slowly(ordinary(hours[-1] + ahead), hours, 20, back=back, ahead=ahead)) == []


def test_a_ground_stop_is_found_on_a_board_that_takes_many_minutes_to_read():
    (first, *_) = disruptions(read_slowly(timetable(40, fate=stop(30, 36)), range(1, 35), 20, back=6, ahead=2))
    assert (first.entities[0], at(31) < first.time < at(32.5)) == ("OSL", True)
