"""This test follows a storm's knock-on through the incident's page, the map and a departure board."""

import re

from playwright.sync_api import expect

from tests.rig.browser import button, fits_width, panel, serious_violations
from tests.rig.daemon import FLIGHTS
from tests.rig.flights import at
from tests.rig.knock_on import storm_with_rotations
from tests.rig.programs import eventually


def test_an_incident_the_map_and_the_board_show_the_flights_that_wait(page, daemon):
    live = daemon(FLIGHTS)
    live.ingest(storm_with_rotations(stop=34.5), "flights").raise_for_status()
    eventually(lambda: (live.get("streams/flights/knock-on")["now"] or "") > at(34.4))
    (alert,) = eventually(lambda: [own for own in live.get("alerts") if own.get("knock_on")])
    reply = live.get("streams/flights/knock-on")

    page.goto(f"{live.url}/#incident={alert['id']}")
    counts = panel(page, "Knock-on")
    expect(counts).to_contain_text(re.compile(rf"Now, 2024-03-05 10:\S+ UTC: {reply['total']} later flights at 5 airp"))
    expect(counts.locator("tbody tr").first).to_have_text("{code}{waiting}".format(**reply["airports"][0]))
    assert serious_violations(page) == {}

    counts.get_by_role("link", name="Threads on the map").click()
    threads, key = page.locator("[data-knock-on]"), page.locator(".knock-on-key")
    expect(threads).to_have_count(5)
    expect(key).to_contain_text(
        re.compile(f"Knock-on of one incident, as of .*: {reply['total']} flights at 5 airports")
    )
    page.locator('[data-knock-on="OSL CPH"]').dispatch_event("pointermove")
    expect(page.get_by_role("tooltip")).to_contain_text(re.compile("at CPH wait for aircraft held at OSL.*SK 1361"))
    assert serious_violations(page) == {}
    button(page, "Knock-on of all incidents").click()
    expect(key).to_contain_text("Knock-on, as of")

    page.goto(f"{live.url}/#view=map&carrier=DY")
    expect(key).to_contain_text(f": {live.get('streams/flights/knock-on', carrier='DY')['total']} flights")
    page.goto(f"{live.url}/#view=map&time={at(20)}")
    expect(page.locator(".airport").first).to_be_attached()
    expect(threads).to_have_count(0)

    page.set_viewport_size({"width": 390, "height": 900})
    page.goto(f"{live.url}/#view=now&airport=CPH")
    row = panel(page, "Departures from CPH").locator("tbody tr", has_text="SK 1361")
    expect(row).to_contain_text("waits for the aircraft of SK 361 from OSL")
    assert fits_width(page)

    live.ingest([fields for fields in storm_with_rotations() if fields["seen"] >= at(34.5)], "flights")
    eventually(lambda: live.get(f"incidents/{alert['id']}")["ended"])
    highest = live.get(f"incidents/{alert['id']}")["knock_on"]["flights"]
    page.goto(f"{live.url}/#incident={alert['id']}")
    expect(counts).to_contain_text(re.compile(f"Highest count, .*: {highest} later flights at 5 airports"))
    expect(counts.get_by_role("link")).to_have_count(0)
