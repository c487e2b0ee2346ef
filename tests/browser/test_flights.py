"""This test walks through the flight views on six real days, and saves a QCAT across a restart."""

from playwright.sync_api import expect

from tests.rig.browser import field, panel, picture, visit
from tests.rig.flights import days
from tests.rig.forking import ODDWATCH
from tests.rig.needs import shared
from tests.rig.programs import eventually


def test_from_the_calendar_to_a_storm_and_a_qcat_that_survives_a_restart(page, daemon, tmp_path):
    flights, aircraft = days(tmp_path, *range(2, 8)), shared("data/flights/plane-data.csv.gz")
    live = daemon("", command=[ODDWATCH, "demo", flights, "--aircraft", aircraft, "--state-dir", "state"])
    eventually(lambda: live.status("flights")["state"] == "finished", 200)
    note = {"time": "2008-02-06T15:00:00Z", "airport": "ORD", "text": "<b>Snowing</b> hard"}
    live.http.post("/api/v1/streams/flights/notes", json=note).raise_for_status()
    page.goto(live.url)
    picture(page)

    visit(page, "Calendar")
    page.get_by_role("button", name="snowing").click()
    expect(page.locator(".tagged")).to_have_count(1)
    page.get_by_role("button", name="2008-02-06", exact=True).click()
    expect(panel(page, "Notes")).to_contain_text(note["text"])
    first = page.locator(".ranking tbody tr", has_text="ORD")
    expect(first).to_contain_text("ORD ◆992")
    field(page, "Itinerary").fill("sea ord lga")
    expect(panel(page, "Along an itinerary")).to_contain_text("ORD → LGA")
    first.get_by_role("button").click()

    page.get_by_role("link", name="On the map").click()
    expect(panel(page, "From ORD").locator(".thread").first).to_be_attached()
    expect(panel(page, "Most surprising flights")).to_contain_text("UA 943 ORD→LAX")
    petals = page.locator(".petal")
    before = petals.count()
    assert 8 <= before <= 12
    petals.nth(3).press("Shift+Enter")
    expect(petals).to_have_count(before - 1)

    visit(page, "Matrices")
    expect(panel(page, "Departure delay by aircraft age in years")).to_contain_text("10–14")

    visit(page, "QCATs")
    field(page, "Role of hour").select_option("ignored")
    field(page, "Role of carrier").select_option("given")
    expect(panel(page, "Preview")).to_contain_text("On 992 flights: 13 contexts")
    field(page, "Name").fill("mine")
    page.get_by_role("button", name="Save").click()
    page.get_by_role("button", name="Make active: mine").click()
    expect(panel(page, "Surprisal heat map")).to_contain_text("Under the active QCAT, mine")
    page.locator(".cell").first.click()
    expect(page.locator(".records").last).to_contain_text("ORD→")

    address = page.url
    page.goto("about:blank")
    live.stop()
    live.start()
    page.goto(address)
    expect(page.locator(".saved", has_text="mine")).to_contain_text("origin, carrier → delayactive")
    expect(page.locator(".cell").first).to_be_attached()
    assert live.get("streams/flights/records/about")["count"] == len(flights.read_text().splitlines()) - 1
