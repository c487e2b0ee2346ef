"""These tests walk through a cluster's views, on a real recording that arrives over MQTT."""

import re

import pytest
from playwright.sync_api import expect

from tests.rig.browser import answer_dialogs, field, panel, picture, time_slider, visit
from tests.rig.daemon import FLEET, Oddwatch, mqtt, oddwatch
from tests.rig.fleet import ill_fleet
from tests.rig.forking import ODDWATCH
from tests.rig.needs import recording, shared
from tests.rig.programs import Mosquitto, eventually

ONSET = "time=2018-09-26T16:41:24Z"


@pytest.fixture(scope="module")
def quanah(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quanah")
    with (
        Mosquitto(folder / "broker") as broker,
        Oddwatch(folder / "daemon", FLEET.replace("0.3", "2") + mqtt(broker)) as live,
    ):
        live.wait_connected()
        oddwatch("publish", recording("quanah-2018-09-26"), "--broker", broker.url, "--speed", "max")
        live.wait_for_steps(19)
        yield live


def each_option(page, label):
    """Choose each option in turn, and yield its text."""
    select = field(page, label)
    select.wait_for()
    for text in select.locator("option").all_inner_texts():
        select.select_option(label=text)
        yield text


def test_from_the_incident_to_the_node_and_its_close_up(page, quanah):
    page.goto(quanah.url)
    picture(page)
    expect(page.get_by_role("status")).to_contain_text("2 incidents")
    incidents = panel(page, "Incidents")
    expect(incidents).to_contain_text("cpu2_temp reads 98 °C")
    incidents.get_by_role("link", name="2018-09-26 17:12:35 UTC").click()
    expect(page.locator(".timebar time")).to_have_text("2018-09-26 17:12:35 UTC")
    incidents.get_by_role("link", name="compute-3-13", exact=True).click()
    expect(panel(page, "Sensors")).to_contain_text("cpu2_temp: 98")
    page.get_by_role("link", name="Close-up of this step").click()
    close_up = panel(page, "Close-up")
    expect(close_up).to_contain_text("2018-09-26 17:12:35 UTC")
    expect(close_up).to_contain_text("Without compute-3-13")
    picture(page, "[aria-label='Close-up'] canvas")
    page.reload()
    expect(close_up).to_contain_text("Without compute-3-13")


def test_sources_shows_what_was_decided(page, quanah):
    page.goto(quanah.url)
    visit(page, "Sources")
    expect(panel(page, "Peer groups")).to_contain_text("467")
    expect(panel(page, "Learned margins")).to_contain_text("Here an inlet must be")
    row = panel(page, "Sensor table").get_by_role("row").filter(has_text="cpu2_temp")
    expect(row).to_contain_text(re.compile(r"temperature.*cpu2.*°C.*high"))


def test_every_glyph_and_placement_draws_a_picture_of_its_own(page, quanah):
    page.goto(f"{quanah.url}/#view=glyphs&{ONSET}")
    expect(page.locator(".timebar")).to_contain_text("16:41:24")
    seen = []

    def drawn_anew():
        seen.append(eventually(lambda: (now := picture(page)) not in seen and now))

    for _ in each_option(page, "Type"):
        drawn_anew()
    field(page, "Type").select_option("z-star-d")
    for label in ("Against", "Baseline", "Hierarchy", "Placement"):
        options = each_option(page, label)
        next(options)
        for text in options:
            if text == "Set values":
                page.get_by_role("spinbutton", name="cpu1_temp").fill("20")
                page.keyboard.press("Tab")
            drawn_anew()
    field(page, "Box-Cox").check()
    drawn_anew()
    page.get_by_role("slider", name="Base belt").fill("3")
    drawn_anew()
    page.get_by_role("button", name="Zoom in").click()
    drawn_anew()
    assert len(seen) == 6 + 2 + 3 + 1 + 9 + 3


def test_every_view_fits_a_desk_and_a_phone(page, quanah):
    page.goto(f"{quanah.url}/#view=overview&node=compute-3-13&{ONSET}")
    landmarks = {
        "Overview": "Trends",
        "Glyphs": "Legend",
        "Outliagnostics": "Close-up",
        "Scagnostics": "Scagnostics",
        "Node": "Glyph over time",
        "Incidents": "Incident history",
        "Sources": "mqtt",
    }
    for width in (1440, 390):
        page.set_viewport_size({"width": width, "height": 900})
        for view, landmark in landmarks.items():
            visit(page, view)
            expect(panel(page, landmark)).to_be_visible()
            eventually(lambda: page.evaluate("document.documentElement.scrollWidth <= innerWidth"))
        page.get_by_role("button", name=re.compile("^(Dark|Light)$")).click()


def test_a_pair_picked_among_the_shapes_is_followed(page, quanah):
    page.goto(f"{quanah.url}/#view=scagnostics&{ONSET}")
    page.get_by_role("button", name="cpu2_temp × inlet_temp").click()
    notes = set()
    for _ in each_option(page, "View"):
        notes.add(
            eventually(
                lambda: (note := panel(page, "Scagnostics").locator("header .note").inner_text()) not in notes and note
            )
        )
    assert len(notes) == 5
    page.get_by_role("link", name="Follow this pair").click()
    expect(field(page, "Plot")).to_have_value('["cpu2_temp","inlet_temp"]')
    field(page, "Plot").select_option(label=page.get_by_text("(radar)").inner_text())
    expect(page.get_by_role("img", name="A radar chart")).to_have_count(3)


def test_the_keyboard_searches_and_steps_through_time(page, quanah):
    page.goto(f"{quanah.url}/#{ONSET}")
    expect(page.locator(".timebar")).to_contain_text("16:41:24")
    picture(page)
    time_slider(page)
    page.keyboard.press("ArrowRight")
    expect(page.locator(".timebar")).to_contain_text("16:56:59")
    page.keyboard.press("/")
    page.keyboard.type("9-47\n")
    expect(panel(page, "compute-9-47")).to_be_visible()


def test_a_name_of_markup_stays_text_and_can_be_acknowledged_and_silenced(page, daemon):
    name = "<img src=x onerror=alert(1)>"
    live = daemon(FLEET)
    questions = answer_dialogs(page)
    page.goto(live.url)
    expect(panel(page, "Waiting for data")).to_be_visible()
    live.feed(ill_fleet(node=name).rows())
    panel(page, "Incidents").get_by_role("link", name=name, exact=True).click()
    expect(page.get_by_role("heading", name=name)).to_be_visible()
    page.get_by_role("button", name="Acknowledge").click()
    eventually(lambda: live.get("alerts")[0]["acknowledged"])
    page.get_by_role("button", name="Silence", exact=True).click()
    page.get_by_role("button", name="Add silence").click()
    expect(panel(page, "Alerts")).to_contain_text("silenced")
    visit(page, "Silences")
    expect(panel(page, "Silences")).to_contain_text(name)
    assert page.locator("main img").count() == 0
    page.get_by_role("button", name="End now").click()
    eventually(lambda: not live.get("alerts")[0]["silenced_by"])
    assert [question.split()[0] for question in questions] == ["Your", "End"]


def test_a_table_without_times_is_one_step(page, daemon):
    live = daemon("", command=[ODDWATCH, "demo", shared("data/papers/kidney-disease.csv")])
    page.goto(f"{live.url}/#view=glyphs&placement=pca")
    expect(page.locator(".timebar")).to_contain_text("one step")
    picture(page)
