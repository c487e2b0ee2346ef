"""These tests open the main pages on `oddwatch demo`. They need no recording, so they also run without ../shared."""

import re

import pytest
from playwright.sync_api import expect

from tests.rig.browser import fits_width, panel, picture, serious_violations, visit
from tests.rig.daemon import ODDWATCH, Oddwatch
from tests.rig.needs import program
from tests.rig.programs import eventually


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    program("chromium-headless-shell", "chromium")
    with Oddwatch(tmp_path_factory.mktemp("demo"), "", command=[ODDWATCH, "demo"]) as live:
        yield live


@pytest.fixture
def stopped_fan(demo):
    """Return the incident of the fan that the simulator stops, once that has happened."""
    return eventually(lambda: demo.get("incidents", stream="cluster", q="has stopped")["incidents"], 120)[-1]


def test_the_demo_says_that_it_is_simulated(page, demo):
    for stream in ("cluster", "flights"):
        page.goto(f"{demo.url}/#stream={stream}")
        expect(page.get_by_label("Stream", exact=True)).to_have_value(stream)
        expect(page.get_by_text("Simulated data")).to_be_visible()
        picture(page)
    visit(page, "Map")
    expect(page.locator(".petal").first).to_be_attached()


def test_the_demo_has_a_gpu_partition_with_jobs(page, demo):
    page.goto(f"{demo.url}/#view=jobs")
    first = panel(page, "Running jobs").get_by_role("row").nth(1)
    expect(first).to_contain_text(re.compile(r"user\d.*gpu"))
    first.get_by_role("link").click()
    expect(panel(page, "Nodes side by side")).to_contain_text("gpu0_temp")


def test_the_overview_leads_to_an_incident_and_its_node(page, demo, stopped_fan):
    node = stopped_fan["entities"][0]
    page.goto(f"{demo.url}/#stream=cluster")
    picture(page)
    panel(page, "Incidents").locator("a.cause", has_text=f"{node}: ").first.click()
    expect(panel(page, "Present state").get_by_role("status")).to_contain_text("firing for")
    expect(panel(page, "Present state")).to_contain_text(re.compile(f"{node}: .*has stopped.*What to check"))
    expect(panel(page, "Timeline")).to_contain_text("fired")
    expect(panel(page, "Evidence").get_by_role("heading", level=3).first).to_have_text(node)
    assert (serious_violations(page), fits_width(page)) == ({}, True)

    panel(page, "Evidence").get_by_role("link", name=node, exact=True).first.click()
    expect(panel(page, node)).to_be_visible()
    expect(panel(page, "Its incidents")).to_contain_text("has stopped")
    picture(page, "[aria-label='Sensors'] canvas")


def test_health_lists_the_ill_node_among_the_worst(page, demo, stopped_fan):
    page.goto(f"{demo.url}/#stream=cluster&view=health")
    row = page.locator(f".health tr:has(td.node a:text-is('{stopped_fan['entities'][0]}'))")
    expect(row.locator(".state")).to_contain_text("firing")
    expect(row.locator(".reason")).to_contain_text("RPM")


def test_the_map_draws_the_busiest_airports_and_the_routes_of_one(page, demo):
    page.goto(f"{demo.url}/#stream=flights&view=map&first=2000-01-01")
    expect(page.locator(".petal").first).to_be_attached()
    page.get_by_label("Airport", exact=True).fill("ORD")
    expect(panel(page, "From ORD").locator(".thread").first).to_be_attached()
    expect(panel(page, "Most surprising flights")).to_contain_text("ORD→")
