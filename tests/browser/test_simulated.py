"""These tests open the main pages on the project's own simulators, so they also run without ../shared."""

import re

import pytest
from playwright.sync_api import expect

from tests.rig.browser import field, fits_width, panel, picture, serious_violations, visit
from tests.rig.daemon import FLEET, Oddwatch
from tests.rig.fleet import ill_fleet
from tests.rig.forking import ODDWATCH
from tests.rig.needs import program


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    program("chromium-headless-shell", "chromium")
    with Oddwatch(tmp_path_factory.mktemp("demo"), "", command=[ODDWATCH, "demo"]) as live:
        yield live


def test_the_overview_leads_to_an_incident_to_its_node_and_to_health(page, daemon):
    node, live = "compute-1-5", daemon(FLEET)
    live.feed(ill_fleet(node=node).rows())
    page.goto(live.url)
    picture(page)
    expect(page.get_by_role("status")).to_contain_text("1 incident")
    panel(page, "Incidents").locator("a.cause", has_text=f"{node}: ").click()

    state = panel(page, "Present state")
    expect(state.get_by_role("status")).to_contain_text("Critical, firing for")
    expect(state).to_contain_text(re.compile(f"{node}: fan2_rpm has stopped.*What to check"))
    expect(panel(page, "Timeline")).to_contain_text("fired")
    expect(panel(page, "Evidence").get_by_role("heading", level=3)).to_have_text([node])
    assert (serious_violations(page), fits_width(page)) == ({}, True)

    panel(page, "Timeline").get_by_role("link", name=node, exact=True).first.click()
    expect(panel(page, node)).to_be_visible()
    expect(panel(page, "Its incidents")).to_contain_text("fan2_rpm has stopped")
    picture(page, "[aria-label='Sensors'] canvas")

    page.goto(f"{live.url}/#view=health")
    expect(page.locator(".health td.node").first).to_have_text(node)
    expect(page.locator(".health tbody .state").first).to_have_text("◆ critical firing")
    expect(page.locator(".health tbody .reason").first).to_contain_text("fan2_rpm")


# The demo uses the processor for as long as it runs, so its tests come last.
def test_the_demo_says_that_it_is_simulated_and_maps_its_flights(page, demo):
    for stream in ("cluster", "flights"):
        page.goto(f"{demo.url}/#stream={stream}")
        expect(field(page, "Stream")).to_have_value(stream)
        expect(page.get_by_text("Simulated data")).to_be_visible()
        picture(page)
    visit(page, "Map")
    expect(page.locator(".petal").first).to_be_attached()
    page.goto(f"{page.url}&airport=ORD")
    expect(panel(page, "From ORD").locator(".thread").first).to_be_attached()
    expect(panel(page, "Most surprising flights")).to_contain_text("ORD→")


def test_the_demo_has_a_gpu_partition_with_jobs(page, demo):
    page.goto(f"{demo.url}/#view=jobs")
    first = panel(page, "Running jobs").get_by_role("row").nth(1)
    expect(first).to_contain_text(re.compile(r"user\d.*gpu"))
    first.get_by_role("link").click()
    expect(panel(page, "Nodes side by side")).to_contain_text("gpu0_temp")
