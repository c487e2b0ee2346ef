"""These tests cover what every view shares: the step inside the period, the present in sight, and Back."""

import re

import pytest
from playwright.sync_api import expect

from oddwatch_collectors.times import format_time
from tests.rig.browser import (
    answer_dialogs,
    button,
    chromium,
    field,
    new_page,
    panel,
    picture,
    serious_violations,
    time_slider,
    visit,
)
from tests.rig.daemon import FLEET, Oddwatch
from tests.rig.fleet import FANS, START, STEP, Fleet, ill_fleet
from tests.rig.needs import program
from tests.rig.programs import eventually


def at(step):
    return format_time(START + step * STEP)


def shown(step):
    return at(step).replace("T", " ").replace("Z", " UTC")


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """Yield a daemon whose fleet is quiet but for a stopped fan from step 8 to 20. Then 28 nodes fail in turn."""
    program("chromium-headless-shell", "chromium")
    fleet = Fleet(112, 128)
    fleet.cube[fleet.at("compute-1-5", "fan2_rpm", 8, 20)] = 0
    for index, node in enumerate(fleet.nodes[:112:4]):
        fleet.cube[fleet.at(node, FANS[index % 4], 26 + 3 * index)] = 0
    with Oddwatch(tmp_path_factory.mktemp("place"), FLEET) as started:
        started.feed(fleet.rows())
        yield started


def test_the_shown_step_moves_into_a_period_that_is_dragged_or_nudged(page, live):
    page.goto(f"{live.url}/#from={at(0)}&to={at(40)}&time={at(3)}")
    expect(panel(page, "Incidents")).to_contain_text("None was firing at this time")
    chart = panel(page, "Trends").locator(".u-over").first
    chart.scroll_into_view_if_needed()
    box = chart.bounding_box()
    page.mouse.move(box["x"] + box["width"] * 12 / 40, box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 18.5 / 40, box["y"] + 20, steps=3)
    page.mouse.up()
    expect(page.locator(".timebar time")).to_have_text(shown(18))
    expect(panel(page, "Incidents")).to_contain_text("compute-1-5")

    page.goto(f"{live.url}/#view=heatmap&from=1h")
    expect(page.locator(".timebar time")).to_have_text(shown(111))
    button(page, "Earlier").click()
    expect(page.locator(".timebar time")).to_have_text(shown(105))


def test_a_period_before_the_history_is_not_known_and_one_that_overlaps_it_shows_its_first_step(page, live):
    page.goto(f"{live.url}/#from={at(-30)}&to={at(-20)}")
    expect(page.locator(".verdict")).to_contain_text(re.compile(f"Not known.*history begins at {shown(0)}"))
    expect(page.locator("main")).not_to_contain_text("reporting")
    visit(page, "Incidents")
    expect(panel(page, "Incident history")).to_contain_text("Not known")
    page.goto(f"{live.url}/#from={at(-30)}&to={at(5)}&time={at(-10)}")
    expect(page.locator(".timebar time")).to_have_text(shown(0))
    page.problems[:] = [problem for problem in page.problems if "404" not in problem]


def test_a_period_in_the_future_says_so_and_dates_no_alert_in_it(page, live):
    page.goto(f"{live.url}/#from={at(200)}&to={at(210)}")
    expect(panel(page, "Incidents").locator("header")).to_contain_text(f"Firing at {shown(111)}")
    assert serious_violations(page) == {}
    visit(page, "Health")
    expect(page.get_by_role("alert")).to_contain_text(f"This period lies after the latest step, of {shown(111)}")


def test_a_period_older_than_the_single_steps_still_has_its_charts(page, daemon):
    live, steps = daemon(FLEET), ill_fleet(31).rows()
    live.feed(steps[:30])
    live.stop()
    live.configure(FLEET, 'retention = "0.001s"')
    live.start()
    eventually(lambda: not live.get("streams/cluster/times"))
    live.feed(steps[30:])
    for view, title in ("node", "Sensors"), ("compare", "Comparison"), ("overview", "Trends"):
        page.goto(f"{live.url}/#view={view}&node=compute-1-5&from={at(0)}&to={at(24)}")
        expect(page.locator(".verdict")).to_contain_text("No step of this period is stored")
        expect(panel(page, title).get_by_role("img", name="fan2_rpm")).to_be_visible(timeout=10_000)
    page.problems[:] = [problem for problem in page.problems if "404" not in problem]


def test_the_slider_keeps_its_size_and_the_keyboard_while_a_step_is_slow_to_come(page, live):
    page.goto(f"{live.url}/#view=heatmap")
    slider = time_slider(page)
    box = slider.bounding_box()
    page.evaluate("""() => {
        const plain = fetch;
        window.fetch = (url, options) => url.includes("/frame?") ? new Promise(() => {}) : plain(url, options);
    }""")
    slider.press("ArrowLeft")
    expect(page.locator("main > .loading")).to_be_visible()
    page.keyboard.press("ArrowLeft")
    expect(page.locator(".timebar time")).to_have_text(shown(109), timeout=5000)
    expect(slider).to_be_focused()
    assert slider.bounding_box() == box


def test_a_tooltip_follows_the_step_under_a_resting_pointer(page, live):
    page.goto(f"{live.url}/#view=heatmap&sensor=fan2_rpm&time={at(20)}")
    time_slider(page)
    grid, tooltip = page.get_by_role("img", name="fan2_rpm of each node"), page.get_by_role("tooltip")
    spots = ({"x": x, "y": 28} for x in range(70, 600, 14))
    next(spot for spot in spots if grid.hover(position=spot) or "compute-1-5" in "".join(tooltip.all_inner_texts()))
    expect(tooltip).not_to_contain_text("fan2_rpm0 RPM")
    page.keyboard.press("ArrowLeft")
    expect(tooltip).to_contain_text("fan2_rpm0 RPM", timeout=5000)


def test_a_quiet_past_period_has_the_banner_of_what_fires_now(page, live):
    for view in ("incidents", "health", "hardware", "rules"):
        page.goto(f"{live.url}/#view={view}&from={at(0)}&to={at(5)}")
        expect(page.get_by_role("alert")).to_contain_text("This is the past. Firing now: ◆ critical")


def test_typed_times_are_kept_when_the_zone_changes(live):
    with chromium() as browser:
        page = new_page(browser, timezone_id="Europe/Oslo")
        page.goto(f"{live.url}/#view=incidents&from={at(0)}&to={at(12)}")
        page.get_by_role("button", name="Period:").click()
        field(page, "From").fill("2023-11-14 23:30")
        button(page, "Local time").click()
        expect(field(page, "From")).to_have_value("2023-11-14 23:30")
        expect(field(page, "To")).to_have_value("2023-11-15 00:15:00")
        button(page, "Apply").click()
        expect(page).to_have_url(re.compile("from=2023-11-14T22%3A30%3A00Z&to=2023-11-14T23%3A15%3A00Z"))


def test_a_baseline_that_is_being_typed_outlasts_a_new_step(page, live):
    page.goto(f"{live.url}/#view=glyphs&reference=peers&baseline=set")
    box = page.locator(".baseline input").first
    box.press_sequentially("-4.05")
    page.evaluate(f"location.hash += '&time={at(3)}'")
    expect(page.locator(".timebar time")).to_have_text(shown(3))
    expect(box).to_have_value("-4.05", timeout=5000)


def test_a_views_choices_stay_behind(page, live):
    page.goto(f"{live.url}/#view=compare&nodes=compute-1-1,compute-1-2&sensor=fan1_rpm&find=fan&from=6h")
    visit(page, "Heat map")
    expect(page).to_have_url(f"{live.url}/#view=heatmap&from=6h")


def test_back_returns_to_the_place_in_a_list(page, live):
    page.set_viewport_size({"width": 1440, "height": 600})
    page.goto(f"{live.url}/#view=incidents")
    last = panel(page, "Incident history").locator("td.cause > a").nth(24)
    last.click()
    expect(panel(page, "Present state")).to_be_in_viewport()
    page.go_back()
    expect(last).to_be_in_viewport()

    visit(page, "Overview")
    cards = panel(page, "Incidents")
    cards.get_by_role("button", name="Show all").click()
    cards.locator("a.cause").nth(25).click()
    expect(panel(page, "Present state")).to_be_visible()
    page.go_back()
    expect(cards.locator("a.cause").nth(25)).to_be_in_viewport()


def test_a_double_click_acts_once_but_a_stepper_repeats(page, live):
    page.goto(f"{live.url}/#view=heatmap&from=1h")
    button(page, "Pause").dblclick()
    expect(button(page, "Go live")).to_be_visible()
    button(page, "Earlier").dblclick()
    expect(page.locator(".timebar time")).to_have_text(shown(99))


def test_a_first_tap_reads_and_a_second_opens(live):
    with chromium() as browser:
        page = new_page(browser, 390, 664, is_mobile=True, has_touch=True)
        page.goto(f"{live.url}/#view=glyphs&placement=raster&apart=1")
        picture(page)
        wall = page.locator(".wall canvas")
        spots = ({"x": x, "y": y} for y in range(150, 300, 27) for x in range(60, 300, 31))
        spot = next(spot for spot in spots if wall.tap(position=spot) or page.get_by_role("tooltip").count())
        expect(page.get_by_role("tooltip")).to_contain_text(re.compile("compute-.*Tap again"))
        assert "view=glyphs" in page.url
        wall.tap(position=spot)
        expect(page).to_have_url(re.compile("view=node"))


def test_the_present_and_an_outage_stay_in_sight_and_no_error_outlasts_the_outage(page, daemon):
    live = daemon(FLEET)
    live.feed(ill_fleet().rows())
    answer_dialogs(page)
    page.set_viewport_size({"width": 1440, "height": 500})
    page.goto(f"{live.url}/#view=node&node=compute-1-5")
    picture(page, "[aria-label='Glyph over time'] canvas")
    page.mouse.wheel(0, 400)
    expect(page.locator(".in-sight .present-link")).to_have_text("Now: ◆ 1 critical")
    expect(page.locator(".in-sight .present-link")).to_be_in_viewport()
    live.stop()
    button(page, "Acknowledge").click()
    expect(panel(page, "Alerts")).to_contain_text("The daemon does not answer.")
    assert page.evaluate("scrollY") > 100
    expect(page.get_by_text("Disconnected")).to_be_in_viewport()
    live.start()
    expect(page.get_by_text(re.compile("does not answer|Disconnected"))).to_have_count(0, timeout=15_000)
    page.problems[:] = [problem for problem in page.problems if not re.search("net::ERR|503|WebSocket", problem)]
