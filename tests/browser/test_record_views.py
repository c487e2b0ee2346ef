"""These tests cover the views QCATs, Matrices and Calendar on real flights, on a live feed, and on other records."""

import re

import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.rig.browser import (
    answer_dialogs,
    button,
    field,
    fits_width,
    new_page,
    panel,
    serious_violations,
    spoilt_labels,
    visit,
)
from tests.rig.daemon import FLIGHTS, Oddwatch
from tests.rig.drawings import exported_rows
from tests.rig.flights import as_events, at, days, timetable
from tests.rig.needs import ROOT
from tests.rig.programs import eventually

STORM = "stream=flights&first=2008-02-06&last=2008-02-06"
QCATS = "/api/v1/streams/flights/qcats"


def ground_stop():
    """Return a feed up to its 34th hour, in which nothing has left Oslo since the 30th."""
    flights = timetable(36, ("OSL", "BGO"), fate=lambda one: one["origin"] == "OSL" and one["due"] >= 30 and 600)
    return [update for update in as_events(flights) if update["seen"] < at(34)]


def shipments():
    """Return two days of shipments from 25 warehouses. The courier `c0` loses all that it takes from `w00`."""
    return [
        {"shipped_at": at(n / 25), "order": str(n), "warehouse": f"w{n % 25:02}", "courier": f"c{n % 3}"}
        | ({"lost": 1} if n % 75 == 0 else {"lost": 0, "hours": 10 + n % 40})
        for n in range(1200)
    ]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """Yield a daemon with the three streams. Its attribute `storm` has the real flights of 6 February 2008."""
    folder = tmp_path_factory.mktemp("records")
    path = days(folder, 5, 6)
    config = f'{FLIGHTS}[[stream.collector]]\ntype = "file"\npaths = ["{path}"]\n'
    config += FLIGHTS.replace('name = "flights"', 'name = "feed"')
    with Oddwatch(folder / "daemon", config + (ROOT / "deploy/examples/shipments.toml").read_text()) as running:
        table = pd.read_csv(path)
        running.storm = table[table.DayofMonth == 6]
        running.ingest(ground_stop(), "feed").raise_for_status()
        running.ingest(shipments(), "shipments").raise_for_status()
        for stream, count in {"flights": len(table), "shipments": 1200, "feed": 700}.items():
            eventually(lambda: running.get(f"streams/{stream}/records/about")["count"] >= count, 120)  # noqa: B023
        yield running


@pytest.fixture
def library(live):
    """Save two QCATs, and yield a function that returns all that are saved. They are deleted afterwards."""

    def saved():
        return {one["name"]: one for one in live.get("streams/flights/qcats") if not one["fixed"]}

    live.http.put(f"{QCATS}/first", json={"given": ["dest"], "vary": {"delay": 30}}).raise_for_status()
    live.http.put(f"{QCATS}/second", json={"vary": {"dest": "category", "delay": 60}}).raise_for_status()
    yield saved
    for name in saved():
        live.http.delete(f"{QCATS}/{name}")


def figure(row):
    return int(re.search(r"[\d,]+", row.inner_text())[0].replace(",", ""))


def fact(page, name):
    return page.get_by_role("tooltip").locator("tr", has=page.get_by_text(name, exact=True)).locator("td")


def test_no_slip_deletes_or_overwrites_a_qcat(page, live, library):
    questions = answer_dialogs(page, accept=False)
    page.goto(f"{live.url}/#view=qcats&{STORM}&airport=MKE")
    before = library()
    place = button(page, "Make active: first").bounding_box()
    button(page, "Make active: first").click()
    expect(panel(page, "Surprisal heat map")).to_contain_text("Under the active QCAT, first")
    expect(button(page, "Delete first")).to_be_enabled()
    page.mouse.click(place["x"] + place["width"] / 2, place["y"] + place["height"] / 2)
    assert not questions

    button(page, "Delete first").click()
    assert "Delete the QCAT “first”" in questions.pop()
    button(page, "second").click()
    expect(field(page, "Name")).to_have_value("second")
    button(page, "route").click()
    expect(field(page, "Name")).to_have_value("")
    field(page, "Name").fill("second")
    button(page, "Save").click()
    assert "Replace it?" in questions.pop()
    assert {name: one["spec"] for name, one in library().items()} == {name: one["spec"] for name, one in before.items()}

    field(page, "Role of distance").select_option("given")
    button(page, "first").click()
    assert "The draft is not saved" in questions.pop()
    visit(page, "Calendar")
    page.go_back()
    expect(field(page, "Role of distance")).to_have_value("given")
    page.reload()
    expect(field(page, "Role of distance")).to_have_value("given")
    expect(panel(page, "QCAT designer")).to_contain_text("unsaved draft, from route")


def test_a_qcat_is_replaced_and_deleted_once_that_is_confirmed_and_bad_input_gets_plain_words(page, live, library):
    questions = answer_dialogs(page)
    page.goto(f"{live.url}/#view=qcats&{STORM}&airport=MKE")
    button(page, "first").click()
    width = field(page, "Bin width of delay")
    for text in ("0", "-5", ""):
        width.fill(text)
        width.press("Enter")
        expect(panel(page, "Preview")).to_have_text("PreviewThe bin width of delay must be a number above 0.")
        expect(button(page, "Save")).to_be_disabled()
    width.fill("45")
    width.press("Enter")
    for name, words in {"my qcat": "A name has up to 64", "origin": "comes from the config"}.items():
        field(page, "Name").fill(name)
        button(page, "Save").click()
        expect(panel(page, "Library").get_by_role("alert")).to_contain_text(words)
    field(page, "Name").fill("first")
    button(page, "Save").click()
    expect(panel(page, "QCAT designer")).not_to_contain_text("unsaved")
    button(page, "Delete second").click()
    expect(button(page, "second")).to_have_count(0)
    assert ({name: one["spec"]["vary"] for name, one in library().items()}, len(questions)) == (
        {"first": {"delay": 45}},
        2,
    )


@pytest.mark.parametrize("busiest", [None, 10])
def test_a_cell_of_the_heat_map_lists_as_many_flights_as_it_counts(page, live, busiest):
    page.goto(f"{live.url}/#view=qcats&{STORM}&top={busiest or ''}")
    flights = live.storm.Origin.value_counts()[:busiest].sum()
    heat_map, listed = panel(page, "Surprisal heat map"), panel(page, "Most surprising flights")
    expect(heat_map).to_contain_text(f"The cells hold all {flights:,} flights")
    assert sum(int(row["flights"]) for row in exported_rows(heat_map)) == flights
    # The first is the last of a long tail's cells, and the others are where small airports have most of the flights.
    for name in (r"delay:\d+\.\.$", r"^hour:4\.\.6, delay:0\.\.15$", r"^hour:22\.\.24, delay:failed$"):
        cell = heat_map.get_by_role("button", name=re.compile(name)).last
        cell.click()
        cell.hover(position={"x": 2, "y": 2})
        count = figure(fact(page, "flights"))
        expect(listed).to_contain_text(f": {min(count, 16)} of {count} flight")
        expect(listed.locator("tbody tr")).to_have_count(min(count, 16))
        if 16 < count <= 80:
            button(listed, "Show more").click()
            expect(listed.locator("tbody tr")).to_have_count(count)


def test_the_heat_map_says_which_values_it_leaves_out_and_offers_them(page, live, library):
    live.http.post(f"{QCATS}/second/activate").raise_for_status()
    page.goto(f"{live.url}/#view=qcats&{STORM}")
    heat_map = panel(page, "Surprisal heat map")
    expect(heat_map).to_contain_text(f"Of {live.storm.Dest.nunique()} values of dest,")
    expect(panel(page, "QCAT designer")).to_contain_text(f"{live.storm.Origin.nunique() - 24} others")
    button(heat_map, "Show all bins").click()
    expect(heat_map).to_contain_text(f"The cells hold all {len(live.storm):,} flights")


def test_matrices_keep_the_chosen_airport_and_a_carriers_busiest_and_export_the_screens_means(page, live):
    page.goto(f"{live.url}/#view=matrices&{STORM}&airport=BTV")
    means = panel(page, "Mean departure delay")
    for code in ("BTV", "MKE"):
        expect(button(means, f"Choose {code}")).to_be_visible()
    expect(page.locator("main")).to_contain_text(re.compile(rf"\d\d of {live.storm.Origin.nunique()} origins"))
    rows = {(row["origin"], row["dest"]): row for row in exported_rows(means)}
    assert {dest for origin, dest in rows if origin == "BTV"} == set(live.storm.query("Origin == 'BTV'").Dest)

    route, row = live.storm.query("Origin == 'ORD' and Dest == 'LGA'"), rows["ORD", "LGA"]
    flown = route[route.Cancelled == 0]
    assert (int(row["flights"]), int(row["cancelled"]), row["first_day"]) == (
        len(route),
        route.Cancelled.sum(),
        "2008-02-06",
    )
    assert float(row["mean delay (min)"]) == pytest.approx(flown.DepDelay.mean(), abs=1e-3)
    weather = float(row["mean arrival delay from weather (min)"])
    assert weather == pytest.approx(flown.WeatherDelay.sum() / len(flown), abs=1e-3)

    page.goto(f"{live.url}/#view=map&{STORM}&airport=ORD")
    [on_map] = (one for one in exported_rows(page.locator("main"), "routes") if one["dest"] == "LGA")
    assert on_map["z"] == row["z"] != ""

    page.goto(f"{live.url}/#view=matrices&{STORM}&carrier=WN&top=10")
    for code in live.storm.query("UniqueCarrier == 'WN'").Origin.value_counts().index[:9]:
        expect(button(means, f"Choose {code}")).to_be_visible()
    button(page, "All rows and columns").click()
    flights = (live.storm.UniqueCarrier == "WN").sum()
    expect(means).to_contain_text(f"The cells hold {flights:,} of {flights:,} flights")


def test_an_hour_in_which_all_was_cancelled_is_the_tallest_of_its_leg_and_has_no_delay(page, live):
    page.goto(f"{live.url}/#view=time&{STORM}&via=BOS+ORD+SFO+XYZ&airport=ORD")
    itinerary = panel(page, "Along an itinerary")
    expect(itinerary).to_contain_text("This stream has no airport “XYZ”.")
    for origin, dest in (("BOS", "ORD"), ("ORD", "SFO")):
        flights = live.storm[(live.storm.Origin == origin) & (live.storm.Dest == dest)]
        shares = flights.groupby(flights.CRSDepTime // 100).Cancelled.mean()
        leg = itinerary.get_by_role("img", name=f"{origin} to {dest} by hour")
        tallest = max(bar.bounding_box()["height"] for bar in leg.locator(".delay").all())
        assert (shares == 1).any()
        for hour in shares.index[shares == 1]:
            expect(leg.locator(f'[data-hour="{hour}"] .delay')).to_have_count(0)
            assert leg.locator(f'[data-hour="{hour}"] [data-grounded]').bounding_box()["height"] >= tallest - 2
    expect(page.locator('[data-day="2008-02-06"] [data-grounded="failed"]')).to_be_visible()
    assert [(row["day"], row["origin"], row["flights"]) for row in exported_rows(panel(page, "Calendar"))][1:] == [
        ("2008-02-06", "ORD", "992")
    ]


def test_a_ground_stops_overdue_flights_are_in_every_view(page, live):
    page.goto(f"{live.url}/#stream=feed&view=time&airport=OSL&via=OSL+CPH")
    overdue = live.get("streams/feed/records/aggregate", where="origin:OSL", overdue=True)[0]["overdue"]
    assert overdue > 40
    trends = panel(page, "Trends")
    expect(trends).to_contain_text(f"{overdue} overdue")
    assert sum(int(row["overdue (flights)"]) for row in exported_rows(trends, "Totals")) == overdue
    stopped = exported_rows(trends, "Mean departure delay")[-2]
    assert (stopped["mean (min)"], float(stopped["wait of the overdue so far (min)"]) > 60) == ("", True)
    views = {
        "Calendar": ["Calendar", "Clock", "Along an itinerary"],
        "Matrices": ["Mean departure delay", "Anomaly", "Departure delay by carrier"],
        "QCATs": ["Surprisal heat map"],
    }
    for view, titles in views.items():
        visit(page, view)
        for title in titles:
            expect(panel(page, title).locator('[data-grounded="overdue"]').first).to_be_visible()
        assert (view, spoilt_labels(page), serious_violations(page)) == (view, [], {})


def test_notes_and_tags_say_how_many_there_are_and_all_can_be_reached(page, live):
    notes = [
        {"time": f"2008-02-06T15:{n:02}:00Z", "airport": "ORD", "text": f"Snow at {word}a and {word}o"}
        for n, word in enumerate(f"gate{first}{second}" for first in "bcdfghjkl" for second in "mnpqr")
    ]
    live.http.post("/api/v1/streams/flights/notes", json=notes).raise_for_status()
    page.goto(f"{live.url}/#view=time&{STORM}")
    shown = panel(page, "Notes")
    expect(shown).to_contain_text("60 of 91 tags")
    for pages in ("1 to 20", "21 to 40"):
        expect(shown).to_contain_text(f"{pages} of 45 notes")
        button(shown, "Older").click()
    expect(shown.locator(".written").last).to_contain_text(notes[0]["text"])
    button(shown, "More tags").click()
    button(shown, "gatelro").click()
    expect(shown.locator(".written")).to_have_count(1)
    expect(page.locator(".tagged")).to_have_count(1)


def test_a_finger_reads_each_drawings_values_before_it_chooses(page, live):
    phone = new_page(page.context.browser, width=390, has_touch=True)
    shapes = {
        "time": {
            '[data-day="2008-02-05"]': "2008-02-05",
            '[aria-label=Clock] [data-hour="15"]': "15:00",
            '[aria-label="Along an itinerary"] [data-hour="7"]': "BOS → ORD, 07:00",
        },
        "matrices": {'[data-cell="ORD · ATL"]': "ORD · ATL"},
        "qcats": {'[aria-label="Parallel coordinates"] rect': "origin: ", ".cell": "hour "},
    }
    for view, titles in shapes.items():
        phone.goto(f"{live.url}/#view={view}&{STORM}&via=BOS+ORD")
        expect(phone.locator(next(iter(titles))).first).to_be_attached()
        expect(phone.locator(".loading")).to_have_count(0)
        address = phone.url
        for selector, title in titles.items():
            shape = phone.locator(selector).first
            shape.evaluate("shape => shape.scrollIntoView({ block: 'center' })")
            # Scrolling hides the tooltip, and its event comes with the next frame.
            phone.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
            shape.tap()
            expect(phone.get_by_role("tooltip")).to_contain_text(title)
        assert (phone.url, fits_width(phone), phone.problems) == (address, True, [])


def test_a_stream_of_shipments_has_the_three_views(page, live):
    page.goto(f"{live.url}/#stream=shipments&view=matrices&first=2024-03-04&airport=w24")
    means = panel(page, "Mean hours")
    expect(means.locator('[data-cell="w00 · c0"] [data-grounded="failed"]')).to_be_visible()
    rows = {(row["warehouse"], row["courier"]): row for row in exported_rows(means)}
    assert [rows["w00", "c0"][name] for name in ("shipments", "lost", "mean hours (h)")] == ["16", "16", ""]
    assert ("w24", "c0") in rows
    visit(page, "Calendar")
    expect(panel(page, "Trends")).to_contain_text("w24: 48 shipments, 0 lost, mean hours")
    expect(panel(page, "Clock").locator("[data-hour]").first).to_be_attached()
    visit(page, "QCATs")
    expect(panel(page, "Surprisal heat map")).to_contain_text("The cells hold all 48 shipments")
