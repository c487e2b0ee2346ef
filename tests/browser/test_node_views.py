"""These tests cover what Node, Compare, Health, Sources and Trends say of a fleet that has two kinds of nodes."""

import re
from itertools import combinations
from urllib.parse import parse_qsl

import numpy as np
import pytest
from playwright.sync_api import expect

from oddwatch_collectors.times import MINUTE_MS, format_time, parse_time
from tests.rig.browser import button, chromium, field, fits_width, new_page, panel, picture, serious_violations
from tests.rig.daemon import FLEET, Oddwatch
from tests.rig.drawings import exported, exported_rows
from tests.rig.programs import eventually

AIR, GPU = [f"air{n}" for n in range(1, 31)], [f"gpu{n}" for n in range(1, 9)]
START, STEPS = parse_time("2024-03-01T10:00:00Z"), 310
PHONE = {"width": 390, "height": 664, "is_mobile": True, "has_touch": True}
GROUPS = "".join(f'[[stream.group]]\nname = "{name}"\nmatch = "{name}*"\n' for name in ("air", "gpu"))


def steps():
    """Return the rows of each step. A fan of air30 stops, and gpu8 runs hot, shortly before the end."""
    random = np.random.default_rng(1)

    def row(step, node):
        own = {"cpu1_temp": 55, "fan1_rpm": 9000, "fan2_rpm": 9000} if node in AIR else {"gpu0_temp": 60}
        readings = {name: round(value * random.normal(1, 0.01), 1) for name, value in (own | {"power": 300}).items()}
        if step >= STEPS - 20:
            readings |= {"air30": {"fan2_rpm": 0}, "gpu8": {"gpu0_temp": 103}}.get(node, {})
        return {"time": format_time(START + step * MINUTE_MS), "node": node, "s17": 1000 + 7 * step} | readings

    return [[row(step, node) for node in AIR + GPU] for step in range(STEPS)]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with Oddwatch(tmp_path_factory.mktemp("mixed"), FLEET.replace("5m", "1m") + GROUPS) as started:
        started.ingest([row for rows in steps() for row in rows]).raise_for_status()
        started.wait_for_steps(STEPS)
        eventually(lambda: len(started.get("alerts")) >= 2)
        yield started


@pytest.fixture
def phone():
    with chromium() as browser:
        opened = new_page(browser, reduced_motion="reduce", **PHONE)
        yield opened
        assert not opened.problems


def address(page):
    return dict(parse_qsl(page.evaluate("location.hash")[1:]))


def test_compare_tells_16_lines_apart_and_says_what_a_longer_link_leaves_out(page, live):
    page.goto(f"{live.url}/#view=compare&sensor=cpu1_temp&nodes={','.join(AIR[:18])}")
    key, chosen = panel(page, "Comparison").locator(".key"), panel(page, "Nodes to compare")
    expect(key.locator(".sample")).to_have_count(17)
    looks = "paths => paths.map(getComputedStyle).map(one => `${one.stroke} ${one.strokeDasharray}`)"
    *nodes, expected = key.locator(".sample path").evaluate_all(looks)
    assert len(set(nodes)) == 16
    assert not any(look.startswith(expected.partition(")")[0]) for look in nodes)

    before = picture(page, ".plot canvas")
    button(key, "air16").click()
    eventually(lambda: picture(page, ".plot canvas") != before)
    page.get_by_role("img", name="cpu1_temp").hover()
    expect(page.get_by_role("tooltip")).to_contain_text(re.compile("air16.*expected of air1.*90% of peers"))

    expect(chosen).to_contain_text("16 of 18 nodes are drawn. Left out:air17air18")
    assert not serious_violations(page)
    button(chosen, "Draw air18 in place of the last").click()
    expect(chosen).to_contain_text("Left out:air16air17")
    button(chosen, "Remove air2").click()
    expect(key).to_contain_text("air15air18air16")


def test_sources_gives_the_reason_and_readings_of_a_guess_and_the_members_of_a_group(page, live):
    page.goto(f"{live.url}/#view=sources")
    table, groups = panel(page, "Sensor table"), panel(page, "Peer groups")
    guess = table.get_by_role("row").filter(has_text="s17")
    expect(guess).to_contain_text(re.compile("counter.*values.*keep rising.*3,163, on 38 nodes"))
    saved = next(row for row in exported_rows(table) if row["Sensor"] == "gpu0_temp")
    assert (saved["Reason"], saved["Greatest"], saved["Nodes"]) == ("Its name says “temp”.", "103", "8")
    button(groups, "Members of air").click()
    expect(groups.get_by_role("link")).to_have_text(AIR)
    assert not serious_violations(page)


def test_sources_counts_the_skewed_clocks_that_it_does_not_list(page, live):
    def with_skew(route):
        streams = route.fetch().json()
        route.fulfill(json=[streams[0] | {"skew": {node: -600 - n for n, node in enumerate(AIR)}, "skewed": 70}])

    page.route("**/api/v1/streams", with_skew)
    page.goto(f"{live.url}/#view=sources")
    scoring = panel(page, "Scoring")
    expect(scoring).to_contain_text(re.compile("The clock of air30 .*the furthest 8 of 70 clocks"))
    button(scoring, "Show all 30").click()
    expect(scoring).to_contain_text("the furthest 30 of 70 clocks")
    page.unroute_all(behavior="ignoreErrors")


@pytest.mark.parametrize(("node", "sensor"), [("gpu8", "gpu0_temp"), ("air30", "fan2_rpm")])
def test_a_nodes_close_up_is_of_its_own_group_and_of_the_sensor_at_fault(page, live, node, sensor):
    page.goto(f"{live.url}/#view=node&node={node}")
    expect(panel(page, "Alerts")).to_contain_text(sensor)
    with page.expect_response(re.compile(r"/plot\?")) as asked:
        page.get_by_role("link", name="Close-up of this step").click()
    expect(field(page, "Group")).to_have_value(node[:3])
    assert sensor in address(page)["plot"]
    assert node in asked.value.text()


def test_trends_says_that_entropy_covers_part_of_the_period_and_offers_the_rest(page, live):
    page.goto(f"{live.url}/#view=overview")
    trends = panel(page, "Trends")
    expect(trends).to_contain_text("Entropy before 2024-03-01 10:10:00 UTC is not drawn")
    button(trends, "Draw up to 2,000 steps").click()
    expect(trends).not_to_contain_text("is not drawn")
    assert len(exported_rows(trends, "Entropy")) == STEPS


def test_a_finger_reads_a_chart_and_the_glyphs_over_time_and_a_second_tap_goes_there(phone, live):
    for label, reading in (("gpu0_temp", r"gpu8[\d.]+ °C"), ("The glyph at each of several times", "gpu0_temp")):
        phone.goto(f"{live.url}/#view=node&node=gpu8")
        expect(phone.locator(".loading")).to_have_count(0)
        drawing = phone.get_by_role("img", name=label, exact=True)
        drawing.scroll_into_view_if_needed()
        drawing.tap(position={"x": 90, "y": 30})
        expect(phone.get_by_role("tooltip")).to_contain_text(re.compile(reading))
        assert "time" not in address(phone)
        drawing.tap(position={"x": 90, "y": 30})
        eventually(lambda: "time" in address(phone))


_TEXT_BOXES = """async source => {
    const drawing = new DOMParser().parseFromString(decodeURIComponent(source.split(",")[1]), "image/svg+xml");
    const frame = document.body.appendChild(document.createElement("iframe"));
    const copy = frame.contentDocument.body.appendChild(drawing.querySelector("foreignObject > *"));
    return [...copy.querySelectorAll("tbody td")].flatMap(cell => {
        const range = frame.contentDocument.createRange();
        range.selectNodeContents(cell);
        const { left, top, right, bottom } = range.getBoundingClientRect();
        return cell.textContent ? [[cell.textContent, left, top, right, bottom]] : [];
    });
}"""
_KEEP_PICTURE = """{
    const { drawImage } = CanvasRenderingContext2D.prototype;
    CanvasRenderingContext2D.prototype.drawImage = function (image, ...rest) {
        window.pictured = image.src;
        drawImage.call(this, image, ...rest);
    };
}"""


def test_on_a_phone_health_shows_every_column_and_its_picture_prints_no_text_over_another(phone, live):
    phone.add_init_script(_KEEP_PICTURE)
    phone.goto(f"{live.url}/#view=health&worst=10")
    health = panel(phone, "Least healthy nodes")
    expect(health.locator("td.incidents").first).to_have_text("1 incident", use_inner_text=True)
    assert fits_width(phone)
    assert not serious_violations(phone)
    assert exported_rows(health)[0]["to"] == format_time(START + (STEPS - 1) * MINUTE_MS)
    exported(health, "PNG")
    boxes = phone.evaluate(_TEXT_BOXES, phone.evaluate("pictured"))
    phone.problems.clear()
    assert len(boxes) >= 70

    def overlap(a, b):
        return min(a[3], b[3]) - max(a[1], b[1]) > 2 and min(a[4], b[4]) - max(a[2], b[2]) > 2

    assert [(a[0], b[0]) for a, b in combinations(boxes, 2) if overlap(a, b)] == []


def test_health_names_the_alerting_nodes_that_rank_too_low_to_be_listed(page, live):
    page.goto(f"{live.url}/#view=health&worst=200000")
    health = panel(page, "Least healthy nodes")
    expect(health.locator("td.node")).to_have_count(len(AIR + GPU))
    expect(health).not_to_contain_text("Not listed")
    page.goto(f"{live.url}/#view=health&worst=10&to={format_time(START + 200 * MINUTE_MS)}")
    expect(health.locator("td.node")).to_have_count(10)
    expect(health).to_contain_text("Not listed, but under an alert now:")
    expect(health.get_by_role("link", name=re.compile("^(air30|gpu8)$"))).to_have_count(2)
