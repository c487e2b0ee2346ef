"""These tests cover the views of finished flights, on the days around a snowstorm in Chicago."""

import re

import pytest
from playwright.sync_api import expect

from tests.rig.browser import field, merged_colours, panel, picture, serious_violations, spoilt_labels, visit
from tests.rig.daemon import Oddwatch
from tests.rig.drawings import drawn_text, exported_rows, keep_texts
from tests.rig.flights import days
from tests.rig.forking import ODDWATCH
from tests.rig.programs import eventually

STORM = "first=2008-02-06&last=2008-02-06"


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("storm")
    with Oddwatch(folder / "daemon", "", command=[ODDWATCH, "demo", days(folder, *range(2, 9))]) as running:
        eventually(lambda: running.status("flights")["state"] == "finished", 300)
        yield running


def ranked(page, code):
    return page.locator(".ranking tbody tr", has=page.get_by_role("button", name=code, exact=True))


def test_a_carriers_alert_leads_to_its_flights_and_either_code_to_an_airport(page, live):
    events = live.get("alerts/events", limit=2000)
    alert, carrier = next((e, n) for e in events if e["state"] == "firing" for n in e["entities"] if len(n) == 2)
    page.goto(f"{live.url}/#stream=flights&node={carrier}&time={alert['time']}")
    expect(panel(page, f"Alerts of {carrier}")).to_contain_text(alert["summary"])
    expect(page.locator(".records tbody tr").first).to_contain_text(f"{carrier} ")
    assert "airport=" not in page.url

    page.goto(f"{live.url}/#view=map&airport=EV")
    expect(field(page, "Carrier")).to_have_value("EV")
    expect(field(page, "Airport")).to_have_value("")
    page.goto(f"{live.url}/#view=map&airport=kord&{STORM}")
    expect(panel(page, "From ORD").locator(".thread").first).to_be_attached()
    field(page, "Airport").fill("PHNL")
    expect(panel(page, "From HNL")).to_be_visible()
    page.goto(f"{live.url}/#node=KORD&time=2008-02-06T20:00:00Z")
    expect(panel(page, "ORD")).to_be_visible()
    page.goto(f"{live.url}/#view=time&via=KSEA+ord")
    expect(panel(page, "Along an itinerary")).to_contain_text(re.compile(r"SEA → ORD, [1-9]"))


@pytest.mark.parametrize("shape", ["insets", "true"])
def test_threads_run_from_airport_to_airport_at_any_zoom(page, live, shape):
    page.goto(f"{live.url}/#view=map&airport=MIA&layers=threads&shape={shape}&{STORM}")
    expect(page.locator('[data-route="MIA SJU"]')).to_be_attached()
    page.get_by_role("button", name="Zoom in").click()
    misses = page.evaluate("""() => [...document.querySelectorAll(".thread")].flatMap(thread => {
        const line = thread.firstChild;
        return thread.dataset.route.split(" ").map((code, end) => {
            const at = line.getPointAtLength(end * line.getTotalLength()).matrixTransform(line.getCTM());
            const dot = document.querySelector(`[data-code="${code}"]`);
            return Math.hypot(at.x - dot.cx.baseVal.value, at.y - dot.cy.baseVal.value);
        });
    })""")
    assert len(misses) > 40
    assert max(misses) < 0.5


def test_marks_are_those_of_the_chosen_day_and_a_small_airport_is_not_left_out(page, live):
    page.goto(f"{live.url}/#view=map&{STORM}&top=10")
    for code in ("ORD", "MKE"):
        expect(ranked(page, code).get_by_role("img", name="critical")).to_be_visible()
        expect(page.locator(f'[data-alert="{code}"] circle')).to_have_count(2)
    expect(panel(page, "Most disrupted")).to_contain_text("warning alert in this period")
    # The time cursor is in the storm, and the chosen day is not.
    page.goto(f"{live.url}/#view=map&first=2008-02-02&last=2008-02-02&time=2008-02-06T20:00:00Z&top=10")
    expect(ranked(page, "MKE")).to_have_count(0)
    expect(ranked(page, "ORD")).to_be_visible()
    expect(page.locator(".ranking").get_by_role("img", name="critical")).to_have_count(0)


def test_latest_day_leaves_a_past_time_and_trends_follow_every_filter(page, live):
    keep_texts(page)

    def flights(**query):
        return f"{live.get('streams/flights/records/aggregate', **query)[0]['count']:,} flights"

    page.goto(f"{live.url}/#view=time&time=2008-02-07T03:00:00Z")
    trends, day = panel(page, "Trends"), {"first": "2008-02-06", "last": "2008-02-06"}
    expect(trends).to_contain_text(f"2008-02-06: {flights(**day)}")
    expect(field(trends, "By")).to_have_value("hour")
    field(page, "Busiest").select_option("10")
    expect(trends).to_contain_text(f"the 10 busiest: {flights(**day, top=10)}")
    field(page, "Carrier").select_option("UA")
    ranked(page, "ORD").get_by_role("button").click()
    expect(trends).to_contain_text(f"ORD, UA: {flights(**day, where=['origin:ORD', 'carrier:UA'])}")
    page.get_by_role("button", name="Latest day").click()
    expect(field(page, "From")).to_have_value("2008-02-08")

    page.get_by_role("button", name="All days").click()
    field(trends, "By").select_option("month")
    drawn_text(trends.get_by_role("img", name="Totals"), "Feb 2008")
    assert [row["at"] for row in exported_rows(trends, "Totals")] == ["Feb 2008"]
    picture(page, "[aria-label='Totals'] canvas")

    page.goto(f"{live.url}/#view=overview&time=2008-02-03T20:00:00Z")
    drawn_text(page.get_by_role("img", name="Mean surprisal"), r"00:00 Feb [34]")


@pytest.mark.slow
@pytest.mark.parametrize(("theme", "width"), [("light", 1440), ("dark", 390)])
def test_each_view_can_be_read_by_all(page, live, theme, width):
    page.emulate_media(color_scheme=theme)
    page.set_viewport_size({"width": width, "height": 900})
    page.goto(f"{live.url}/#view=now&first=2008-02-02&last=2008-02-08&time=2008-02-06T20:00:00Z&carrier=UA&via=SEA+ORD")
    views = {"Now": "h1", "Map": ".rings", "Matrices": ".cell", "Calendar": ".ranking", "QCATs": ".cell"}
    for title, drawn in views.items():
        visit(page, title)
        expect(page.locator(drawn).first).to_be_attached()
        page.wait_for_timeout(1000)
        assert (title, spoilt_labels(page), merged_colours(page), serious_violations(page)) == (title, [], [], {})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_carriers_incident_leads_to_its_flights_whose_days_follow_the_picker(page, live):
    incidents = live.get("incidents", limit=1000)["incidents"]
    incident = next(one for one in incidents if one["entities"] and all(len(name) == 2 for name in one["entities"]))
    page.goto(f"{live.url}/{incident['link']}")
    expect(panel(page, "Present state")).to_contain_text(incident["cause"])
    page.get_by_role("link", name="The records of").click()
    expect(field(page, "Carrier")).to_have_value(incident["entities"][0])

    page.get_by_role("button", name="Period:").click()
    picker = page.get_by_role("dialog")
    field(picker, "From").fill("2008-02-04")
    field(picker, "To").fill("2008-02-07")
    picker.get_by_role("button", name="Apply").click()
    first, last = page.locator(".filters [type=date]").all()
    expect(first).to_have_value("2008-02-04")
    expect(last).to_have_value("2008-02-06")
