"""These tests follow live flights from a feed, through its collector and the daemon, to the page."""

import re
import time

import pytest
from playwright.sync_api import expect

from oddwatch_collectors.times import HOUR_S, MINUTE_S
from tests.rig.browser import field, merged_colours, panel, serious_violations, spoilt_labels, visit
from tests.rig.daemon import FLIGHTS
from tests.rig.feeds import AeroApi, Avinor, Faa


def norway(server):
    """Add a flight every ten minutes, from half a day ago to three hours ahead. Bergen has been stuck for two hours."""
    now = server.now = time.time() // 60 * 60
    for origin, ends in {"OSL": ["BGO", "TOS", "LHR"], "BGO": ["OSL", "SVG"], "TOS": ["OSL", "LYR"]}.items():
        for number in range(-66, 18):
            due = now + number * 10 * MINUTE_S + 5 * MINUTE_S
            left = due + number % 5 * MINUTE_S if number < (-12 if origin == "BGO" else 0) else None
            server.add(origin, ends[number % len(ends)], f"SK{number + 100}", due, left and "D", left)
    server.add("BGO", "TRD", "WF7", now + HOUR_S, "C")
    return server


def row(page, title, text):
    return panel(page, title).locator("tbody tr", has_text=text)


@pytest.mark.parametrize(("theme", "width"), [("light", 390), ("dark", 1440)])
def test_avinors_flights_fall_overdue_and_leave_on_the_page(page, running, daemon, theme, width):
    server = norway(running(Avinor()))
    live = daemon(f'{FLIGHTS}{server.config}airports = ["OSL", "ENBR", "TOS"]\ninterval = 0.5\n')
    page.emulate_media(color_scheme=theme)
    page.set_viewport_size({"width": width, "height": 900})
    page.goto(f"{live.url}/#view=now")
    expect(page.locator("h1")).to_contain_text(re.compile(r"^\d+ overdue of 66 open flights"))
    expect(page.locator(".verdict")).to_contain_text(re.compile(r"latest news is of .* UTC. Last heard from \d+ s ago"))
    expect(page.get_by_role("link", name="Flight data from Avinor")).to_have_attribute("href", "https://www.avinor.no")
    expect(panel(page, "Airports").locator("tbody tr").first).to_contain_text("BGO ENBR")
    expect(panel(page, "Most overdue").locator("tbody tr").first).to_contain_text(re.compile("SK 88BGO→OSLoverdue 11"))

    field(page, "Airport").fill("enbr")
    expect(panel(page, "Departures from BGO")).to_contain_text("Europe/Oslo")
    expect(row(page, "Departures from BGO", "WF 7")).to_contain_text("cancelled")
    expect(row(page, "Departures from BGO", "SK").first).to_contain_text("SK 88")
    assert serious_violations(page) == {}
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    server.now += 1
    next(one for one in server.flights if (one["origin"], one["name"]) == ("BGO", "SK99")).update(
        code="D", at=server.now
    )
    expect(row(page, "Departures from BGO", "SK 99")).to_contain_text("left 5 min late")
    expect(page.locator("h1")).to_contain_text("of 65 open flights")

    page.goto(f"{live.url}/#view=map&first=2000-01-01")
    expect(page.locator(".petal").first).to_be_attached()
    expect(panel(page, "From all airports")).to_contain_text("This feed does not give the causes of delay")
    expect(page.get_by_role("link", name="Flight data from Avinor")).to_be_visible()
    expect(page.locator(".halo")).to_have_count(3)
    assert (spoilt_labels(page), merged_colours(page), serious_violations(page)) == ([], [], {})
    visit(page, "Matrices")
    expect(panel(page, "Mean departure delay")).to_contain_text("LHR")
    expect(panel(page, "Main cause")).to_contain_text("does not give the causes")
    expect(panel(page, "Departure delay by aircraft age in years")).to_contain_text("need tail numbers")
    visit(page, "Calendar")
    expect(panel(page, "Trends")).to_contain_text("does not give the causes")


def test_a_ground_stop_is_in_the_alert_of_the_airport_that_aeroapi_shows_stuck(page, running, daemon):
    flights, faa, now = running(AeroApi()), running(Faa()), time.time()
    faa.stops = {"ORD": "snow and ice"}
    for number in range(-720, 20):
        due = now + number * 4 * MINUTE_S
        flights.add("KORD", number + 1000, due, left=due + number % 7 * MINUTE_S if number < -40 else None)
    keys = 'airports = ["ORD"]\npage_budget = 1000000000\npages_per_minute = 6000\nlook_back = "50h"\ninterval = 1\n'
    live = daemon(f"{FLIGHTS}{flights.config}{keys}{faa.config}interval = 1\n")
    page.goto(f"{live.url}/#view=now&airport=KORD")
    expect(row(page, "Departures from ORD", "ZZ 960")).to_contain_text("overdue 16")
    expect(page.locator(".credit")).to_contain_text(re.compile(r"Contains AeroAPI data © FlightAware LLC \d{4}.*FAA"))
    expect(panel(page, "Incidents")).to_contain_text("FAA ground stop of inbound flights (snow and ice)")
    expect(row(page, "Airports", "ORD").get_by_role("img")).to_be_visible()
    assert len(live.get("streams/flights/notes")) == 1
    assert serious_violations(page) == {}


def test_a_board_that_has_frozen_shows_as_a_stalled_feed(page, running, daemon):
    server = norway(running(Avinor()))
    live = daemon(f'{FLIGHTS}stall_after = 1\n{server.config}airports = ["OSL"]\ninterval = 0.2\n')
    page.goto(f"{live.url}/#view=now")
    expect(page.locator("h1")).to_have_text("The feed has stalled")
