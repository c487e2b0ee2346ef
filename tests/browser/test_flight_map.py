"""These tests cover the map of flights and the ways to it, on days of February 2008 and on a made-up ground stop."""

import re

import pytest
from playwright.sync_api import expect

from tests.rig.browser import button, field, fits_width, new_page, panel, serious_violations, visit
from tests.rig.carriers import by_its_page, by_old_link, carrier_incidents, read_flights, shown_for, worst_airports
from tests.rig.daemon import FLIGHTS, Oddwatch
from tests.rig.drawings import exported, exported_rows
from tests.rig.flights import as_events, at, days, timetable, update
from tests.rig.forking import ODDWATCH
from tests.rig.needs import ROOT
from tests.rig.programs import eventually

STORM = "first=2008-02-22&last=2008-02-22"


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("carriers")
    path = days(folder, 9, 11, 12, 20, 21, 22, 23)
    with Oddwatch(folder / "daemon", "", command=[ODDWATCH, "demo", path]) as running:
        running.flights = read_flights(path)
        eventually(lambda: running.status("flights")["state"] == "finished", 300)
        yield running


def incident_of(live, entity, time):
    (incident,) = live.get("incidents", entity=entity, start=time, end=time)["incidents"]
    return incident


def ranked(page, code):
    return page.locator(".ranking tbody tr", has=page.get_by_text(code, exact=True))


def test_a_carriers_incident_shows_its_worst_airport_among_the_first_three(page, live):
    incidents = carrier_incidents(live)
    assert len(incidents) > 8
    for follow, incident in zip([by_its_page, by_old_link] * 3, incidents[::2], strict=False):
        shown_days, airports = follow(page, live, incident)
        for minutes in (15, 45):
            assert worst_airports(live.flights, incident["entities"][0], shown_days, minutes) & set(airports)


def test_ranks_rings_and_petals_are_the_carriers_own(page, live):
    page.goto(f"{live.url}/{incident_of(live, 'F9', '2008-02-13T01:00:00Z')['link']}")
    hits = panel(page, "Where and when F9 is hit")
    expect(hits).to_contain_text("On 2008-02-12, in local time, it had 251 flights, of which 145 were late or")
    expect(hits.locator("tbody tr").first).to_contain_text("DEN126772")
    assert serious_violations(page) == {}
    panel(page, "Timeline").get_by_role("link", name="F9", exact=True).first.click()
    assert shown_for(page, "F9")[1][0] == "DEN"
    # Chicago had alerts of its own that day, which spared F9.
    expect(page.locator("[data-alert]")).to_have_attribute("data-alert", "DEN")

    page.goto(f"{live.url}/#view=map&carrier=WN&top=10&{STORM}")
    expect(page.locator('.petal[aria-label^="MDW"]').first).to_be_attached()
    expect(page.locator('.petal[aria-label^="SFO"]')).to_have_count(0)
    own = live.flights.query("UniqueCarrier == 'WN' and date == '2008-02-22'").Origin.nunique()
    expect(panel(page, "Most disrupted")).to_contain_text(f" of {own}: the busiest")
    button(panel(page, "Most disrupted"), "Show all").click()
    expect(page.locator(".ranking tbody tr")).to_have_count(own)


def test_an_incident_opens_on_the_days_of_its_flights_and_not_of_its_own_times(page, live):
    overnight = [one for one in carrier_incidents(live) if one["started"] > "2008-02-22T12" and one["ended"]]
    last_to_fire = max((one for one in overnight if one["started"] < "2008-02-23T07"), key=lambda one: one["started"])
    assert last_to_fire["ended"] > "2008-02-23T10"
    assert by_its_page(page, live, last_to_fire)[0] == ("2008-02-22", "2008-02-22")
    expect(page.get_by_role("button", name="Period:")).to_contain_text("2008-02-22 05:00 to 2008-02-23 0")
    # This incident fired from 21 to 23 February, and two thirds of its bad flights were on the day between.
    three_days = incident_of(live, "OH", "2008-02-22T15:00:00Z")
    assert by_its_page(page, live, three_days)[0] == ("2008-02-22", "2008-02-22")

    airport = incident_of(live, "JFK", "2008-02-22T20:00:00Z")
    page.goto(f"{live.url}/#node=JFK&time=2008-02-23T06:00:00Z")
    page.get_by_role("link", name="Its flights").click()
    expect(field(page, "Airport")).to_have_value(airport["peak"]["entities"][0])
    expect(field(page, "From")).to_have_value("2008-02-22")


def test_cancelled_bearings_stand_out_and_every_route_is_drawn_or_counted(page, live):
    page.goto(f"{live.url}/#view=map&airport=EWR&{STORM}")
    north = page.get_by_role("button", name="EWR, bearing 0° to 30°")
    expect(north.locator("path")).to_have_attribute("data-grounded", "failed")
    north.hover()
    expect(page.get_by_role("tooltip")).to_contain_text(re.compile(r"cancelled\d+ \(100%\).*departure delaynot known"))
    routes = live.get(
        "streams/flights/records/aggregate", by="dest", where="origin:EWR", first="2008-02-22", last="2008-02-22"
    )
    expect(page.locator(".thread")).to_have_count(len(routes))
    expect(panel(page, "From EWR")).to_contain_text("share cancelled")

    rows = {row["dest"]: row for row in exported_rows(panel(page, "From EWR"))}
    sfo = next(route for route in routes if route["key"] == ["SFO"])
    assert (rows["SFO"]["first_day"], rows["SFO"]["last_day"]) == ("2008-02-22", "2008-02-22")
    weather = float(rows["SFO"]["mean arrival delay from weather (min)"])
    assert weather == pytest.approx(sfo["causes"][1] / (sfo["count"] - sfo["failed"]), abs=1e-3)

    page.goto(f"{live.url}/#view=map&layers=threads&top=10&{STORM}")
    said = page.get_by_text(re.compile(r"Threads show 70 of [\d,]+ routes")).inner_text()
    button(page, "Draw all routes").click()
    expect(page.locator(".thread")).to_have_count(int(re.search(r"70 of ([\d,]+)", said)[1].replace(",", "")))


def test_filters_that_can_match_nothing_get_a_plain_message(page, live):
    messages = {
        "first=2008-02-22&last=2008-02-12": "From, 2008-02-22, is after To, 2008-02-12",
        "airport=XQX": "knows no airport named “XQX”",
        "carrier=Q9": "knows no carrier named “Q9”",
        "first=2007-01-01&last=2007-01-02": "Not known. The stored flights are from 2008-02-09 to 2008-02-23",
        "from=2007-01-01&to=2007-01-03": "Not known. The stored flights are from",
    }
    for address, message in messages.items():
        page.goto(f"{live.url}/#view=time&{address}")
        expect(page.locator("main")).to_contain_text(message)
        expect(page.locator("main")).not_to_contain_text("0 flights")


def test_a_day_that_is_slow_or_fails_shows_no_figures_and_now_forgets_the_day(page, live):
    page.goto(f"{live.url}/#view=map&carrier=UA&{STORM}")
    expect(ranked(page, "ORD")).to_be_visible()
    held = []
    page.route("**/records/aggregate*", lambda route: held.append(route))
    field(page, "From").fill("2008-02-21")
    expect(page.get_by_role("button", name="Period:")).to_contain_text("2008-02-21 05:00 to 2008-02-23 05:00")
    expect(panel(page, "Most disrupted")).to_have_text("Most disrupted2008-02-21 to 2008-02-22Loading…")
    expect(page.locator(".airport")).to_have_count(0)
    page.route("**/records/aggregate*", lambda route: route.fulfill(status=500, json={"detail": "Broken."}))
    field(page, "From").fill("2008-02-20")
    expect(panel(page, "Most disrupted")).to_contain_text("cannot be shown. Broken.")
    expect(page.locator(".airport, .ranking")).to_have_count(0)
    for route in held:
        route.abort()
    page.unroute_all()

    visit(page, "Now")
    panel(page, "Departures").get_by_role("link", name="map").click()
    expect(field(page, "From")).to_have_value("2008-02-23")
    expect(field(page, "Carrier")).to_have_value("")
    page.problems[:] = [problem for problem in page.problems if "Failed to load" not in problem]


def centre(shape):
    shape.scroll_into_view_if_needed()
    box = shape.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_a_drag_pans_without_a_click_and_a_first_tap_only_reads(page, live):
    address = f"{live.url}/#view=map&airport=EWR&layers=petals&{STORM}"
    page.goto(address)
    for shape in (page.get_by_role("button", name="EWR, bearing 0° to 30°"), page.locator('[data-code="SLC"]')):
        (x, y), before = centre(shape), centre(page.locator(".land"))
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x - 40, y + 10, steps=4)
        page.mouse.up()
        assert centre(page.locator(".land"))[0] == pytest.approx(before[0] - 40, abs=1)
        assert "petals=" not in page.url
        assert "airport=EWR" in page.url

    phone = new_page(page.context.browser, width=390, has_touch=True, is_mobile=True)
    phone.goto(address)
    point = centre(phone.get_by_role("button", name="EWR, bearing 0° to 30°"))
    phone.touchscreen.tap(*point)
    expect(phone.get_by_role("tooltip")).to_contain_text("EWR, bearing 0° to 30°")
    assert "petals=" not in phone.url
    phone.touchscreen.tap(*point)
    expect(button(phone, "12 petals")).to_be_attached()
    phone.touchscreen.tap(*centre(phone.locator('[data-code="SLC"]')))
    expect(phone.get_by_role("tooltip")).to_contain_text("SLC: ")
    assert "airport=EWR" in phone.url
    assert fits_width(phone)
    phone.close()


def test_a_ground_stop_shows_on_the_map_its_card_and_its_board(page, daemon):
    def fate(flight):
        return 600 if flight["origin"] == "BGO" and flight["due"] >= 33 else None

    updates = as_events(timetable(40, ("OSL", "BGO", "TOS"), fate=fate))
    live = daemon(FLIGHTS)
    live.ingest([one for one in updates if one["seen"] <= at(36.5)], "flights").raise_for_status()
    eventually(lambda: live.get("streams/flights/present")["now"] == at(36.5) and live.get("alerts"))
    page.goto(f"{live.url}/#view=overview")
    card = page.locator("li.alert", has_text="BGO").first
    expect(card).to_contain_text("since 2024-03-05")
    figures = "Now, 2024-03-05 12:30:00 UTC: of BGO's 34 flights due in the last 3 h, 0 cancelled, 34 overdue"
    expect(card).to_contain_text(figures)
    card.locator(".cause").click()
    expect(panel(page, "Present state")).to_contain_text(figures)
    page.get_by_role("link", name="Departure board of BGO").click()

    board = panel(page, "Departures from BGO")
    first = exported_rows(board)[0]
    assert [first[key] for key in ("date", "due", "zone", "airport")] == ["2024-03-05", "10:00", "Europe/Oslo", "BGO"]
    board.get_by_role("link", name="On the map").click()
    expect(page.locator(".ranking th")).to_contain_text(["overdue"])
    expect(ranked(page, "BGO").locator("td").nth(4)).to_have_text("40")
    for drawn in ('[data-at="BGO"]', ".petal [data-grounded]", ".thread [data-grounded]"):
        expect(page.locator(drawn).first).to_have_attribute("data-grounded", "overdue")
    expect(panel(page, "From BGO")).to_contain_text("share overdue")
    assert exported(panel(page, "From BGO"), "PNG").stat().st_size > 10_000
    assert serious_violations(page) == {}


def test_a_long_board_and_the_overdue_flights_of_yesterday_are_counted_and_offered(page, daemon):
    left = [update(due, 24.5, "departed", 1, delay=0, dest="BGO") for due in (22, 24)]
    waiting = [update(22.5 if number < 9 else 26, 24.5, "scheduled", number, dest="BGO") for number in range(2, 522)]
    live = daemon(FLIGHTS)
    live.ingest(left + waiting, "flights").raise_for_status()
    eventually(lambda: live.status("flights")["steps"])
    page.goto(f"{live.url}/#view=now&airport=OSL")
    board = panel(page, "Departures from OSL")
    expect(board).to_contain_text("500 of 522 flights")
    button(board, "Show all").click()
    expect(board.locator("tbody tr")).to_have_count(522)
    board.get_by_role("link", name="On the map").click()
    expect(page.locator("main")).to_contain_text("Also overdue: 7 flights of the day before")
    button(page, "Include 2024-03-04").click()
    expect(ranked(page, "OSL").locator("td").nth(4)).to_have_text("7")


def test_an_early_warning_opens_on_its_cancellations_and_updates_spare_a_half_typed_day(page, daemon):
    updates = as_events(timetable(43))
    cancelled = [update(55 + number / 20, 40, "cancelled", 9000 + number, dest="BGO") for number in range(150)]
    live = daemon(FLIGHTS)
    live.ingest([one for one in updates if one["seen"] <= at(40)] + cancelled, "flights").raise_for_status()
    live.ingest([one for one in updates if at(40) < one["seen"] <= at(41.2)], "flights").raise_for_status()
    eventually(lambda: live.get("alerts"))
    page.goto(f"{live.url}/#view=now")
    page.get_by_role("link", name="Its flights").first.click()
    expect(field(page, "To")).to_have_value("2024-03-06")
    expect(field(page, "From")).to_have_value("2024-03-05")
    expect(ranked(page, "OSL").locator("td").nth(3)).to_have_text("150")
    expect(page.locator("main")).to_contain_text("Flights that are not yet due count only if cancelled")

    visit(page, "QCATs")
    tried = panel(page, "Preview").get_by_text(re.compile(r"^On \d+ flights"))
    before, address = tried.inner_text(), page.url
    field(page, "From").press("0")
    live.ingest([one for one in updates if at(41.2) < one["seen"] <= at(43)], "flights").raise_for_status()
    expect(tried).not_to_have_text(before)
    expect(field(page, "From")).to_have_value("")
    page.keyboard.type("3042024")
    expect(page).to_have_url(re.compile("first=2024-03-04&"))
    page.go_back()
    expect(page).to_have_url(address)


def test_a_couriers_incident_leads_to_its_shipments(page, daemon):
    def shipment(number):
        fields = {"shipped_at": at(number / 60), "order": str(number), "courier": f"c{number % 3}"}
        lost = number > 60 * 46 and number % 3 == 0 and number % 20 < 10
        return fields | {"warehouse": f"w{number % 20}"} | ({"lost": 1} if lost else {"lost": 0, "hours": 10})

    live = daemon((ROOT / "deploy/examples/shipments.toml").read_text())
    live.ingest([*map(shipment, range(60 * 52))], "shipments").raise_for_status()
    eventually(lambda: live.get("incidents", entity="c0")["incidents"])
    page.goto(f"{live.url}/#stream=shipments&view=node&node=c0")
    expect(field(page, "courier")).to_have_value("c0")
    expect(field(page, "From")).to_have_value("2024-03-05")
    panel(page, "Alerts of c0").locator(".cause").click()
    expect(panel(page, "Where and when c0 is hit")).to_contain_text(re.compile(r"shipments, of which \d+ were lost\."))
    expect(panel(page, "Present state")).to_contain_text(re.compile(r"of c0's \d+ shipments in the last 3 h, \d+ lost"))
