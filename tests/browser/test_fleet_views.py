"""These tests cover health, the heat map, comparison, charts and export, on a real recording and on GPU nodes."""

import base64
import csv
import gzip
import re
from functools import cache
from urllib.parse import parse_qsl

import pytest
from playwright.sync_api import expect

from tests.rig.browser import (
    chromium,
    field,
    fits_width,
    merged_colours,
    new_page,
    panel,
    picture,
    serious_violations,
    visit,
)
from tests.rig.daemon import FLEET, Oddwatch
from tests.rig.drawings import drawn_text, exported, exported_rows, keep_texts
from tests.rig.fleet import ill_fleet
from tests.rig.forking import ODDWATCH
from tests.rig.gpus import GpuCluster
from tests.rig.needs import recording
from tests.rig.programs import eventually

SCREENS = {"desk": {}, "phone": {"width": 390, "height": 664, "is_mobile": True, "has_touch": True}}
LAST = "2018-09-26T19:18:35Z"
on_both = pytest.mark.parametrize("page", SCREENS, indirect=True)
on_a_phone = pytest.mark.parametrize("page", ["phone"], indirect=True)


@pytest.fixture(scope="module")
def quanah(tmp_path_factory):
    command = [ODDWATCH, "demo", recording("quanah-2018-09-26")]
    with Oddwatch(tmp_path_factory.mktemp("quanah"), "", command=command) as live:
        eventually(lambda: live.status()["state"] == "finished")
        yield live


@pytest.fixture
def page(request):
    with chromium() as browser:
        screen = SCREENS[getattr(request, "param", "desk")]
        opened = new_page(browser, reduced_motion="reduce", timezone_id="America/Chicago", **screen)
        keep_texts(opened)
        yield opened
        assert not opened.problems


@cache
def recorded(sensor):
    """Return a sensor's readings by time and node, straight from the file."""
    with gzip.open(recording("quanah-2018-09-26"), "rt") as file:
        return {(row["time"], row["node"]): float(row[sensor]) for row in csv.DictReader(file) if row[sensor]}


def address(page):
    return dict(parse_qsl(page.evaluate("location.hash")[1:]))


def chart(page, name):
    """Return a chart, once it has its data and lies in view."""
    plot = page.get_by_role("img", name=name, exact=True)
    drawn_text(plot, r"\d:\d\d.* [\d,.]+$")
    plot.scroll_into_view_if_needed()
    return plot


def spot(plot, share):
    box = plot.locator(".u-over").bounding_box()
    return box["x"] + share * box["width"], box["y"] + box["height"] / 2


def share_of(page, file, colour):
    """Return the fraction of a PNG's pixels that have one of the theme's colours."""
    script = """async ([data, name]) => {
        const image = Object.assign(new Image(), { src: `data:image/png;base64,${data}` });
        await image.decode();
        const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
        context.drawImage(image, 0, 0);
        const read = () => new Uint32Array(context.getImageData(0, 0, image.width, image.height).data.buffer);
        const pixels = read();
        context.fillStyle = getComputedStyle(document.body).getPropertyValue(name);
        context.fillRect(0, 0, 1, 1);
        const [wanted] = read();
        return pixels.filter((pixel) => pixel === wanted).length / pixels.length;
    }"""
    return page.evaluate(script, [base64.b64encode(file.read_bytes()).decode(), f"--{colour}"])


@on_both
def test_three_clicks_list_the_worst_compare_one_and_export_it(page, quanah):
    page.goto(quanah.url)
    picture(page)
    page.get_by_role("navigation").get_by_role("link", name="Health").click()
    names = page.locator(".health td.node")
    expect(names).to_have_count(25)
    worst = names.all_inner_texts()[:10]
    assert worst == [node["entity"] for node in quanah.get("streams/cluster/health", limit=10)["nodes"]]
    assert {"compute-3-13", "compute-9-47"} <= set(worst)
    expect(page.get_by_role("row").filter(has_text="compute-9-47")).to_contain_text(re.compile("warning.*cpu2_temp"))

    page.get_by_role("link", name="Compare compute-9-47 with its neighbours").click()
    chart(page, "cpu2_temp")

    rows, readings = exported_rows(panel(page, "Comparison")), recorded("cpu2_temp")
    assert len(rows) == 20
    for node in (f"compute-9-{slot}" for slot in range(44, 51)):
        found = [float(row[f"{node} (°C)"]) if row[f"{node} (°C)"] else None for row in rows]
        assert found == [readings.get((row["time"], node)) for row in rows]
    assert share_of(page, exported(panel(page, "Comparison"), "PNG"), "accent") > 0.001


def test_the_health_table_sorts_and_its_file_follows(page, quanah):
    page.goto(f"{quanah.url}/#view=health&worst=10&time={LAST}")
    names = page.locator(".health td.node")
    expect(names).to_have_count(10)
    ranked = names.all_inner_texts()
    by_name = sorted(ranked, key=lambda name: [*map(int, name.split("-")[1:])])
    for order in (by_name, by_name[::-1]):
        page.get_by_role("button", name=re.compile("^Node")).click()
        expect(names).to_have_text(order)
    rows = exported_rows(panel(page, "Least healthy nodes"))
    assert [(row["entity"], int(row["rank"])) for row in rows] == [(one, ranked.index(one) + 1) for one in order]
    page.go_back()
    expect(names).to_have_text(by_name)


def test_any_nodes_are_compared_and_neighbours_are_a_click_away(page, quanah):
    page.goto(f"{quanah.url}/#view=compare&sensor=fan1_rpm&time={LAST}")
    for text in ("3-13", "nowhere", "compute-1-1"):
        field(page, "Node to add").fill(text)
        page.keyboard.press("Enter")
        expect(page.locator(".error")).to_have_count(int(text == "nowhere"))
    page.get_by_role("button", name="Add the neighbours of compute-3-13").click()
    page.get_by_role("button", name="Remove compute-3-16").click()
    nodes = ["compute-3-13", "compute-1-1", *(f"compute-3-{slot}" for slot in (10, 11, 12, 14, 15))]
    assert address(page)["nodes"].split(",") == nodes
    expect(panel(page, "Comparison").get_by_role("listitem")).to_contain_text(nodes)


@on_both
def test_the_heat_map_has_each_node_at_its_rack_and_slot(page, quanah):
    page.goto(f"{quanah.url}/#view=heatmap&time={LAST}")
    field(page, "Sensor").select_option("cpu2_temp")
    grid = page.get_by_role("img", name="cpu2_temp of each node")
    drawn_text(grid, "59 60 Rack 1 .* Rack 9 Rack 10 .* 98 ")
    expect(panel(page, "Highest").get_by_role("link")).to_contain_text(["compute-3-13", "compute-9-47"])
    found = {(row["time"], row["node"]): row["cpu2_temp (°C)"] for row in exported_rows(panel(page, "Heat map"))}
    wanted = {key: value for key, value in recorded("cpu2_temp").items() if key[0] == LAST}
    assert {key: float(text) for key, text in found.items() if text} == wanted
    # Next to the racks' medians, the far corner is the empty last slot of rack 10. Beside it is that of rack 9.
    box = grid.bounding_box()
    x, y = (40, 60) if box["height"] > box["width"] else (60, 60)
    grid.click(position={"x": box["width"] - x, "y": box["height"] - y})
    expect(panel(page, "compute-9-60")).to_be_visible()


def test_the_wall_shows_illness_and_not_load(page, quanah):
    page.goto(f"{quanah.url}/#view=overview&time={LAST}")

    def bulges():
        """Return the length of each node's longest spoke."""
        picture(page)
        rows = exported_rows(panel(page, "Nodes"))
        return {row["node"]: max(abs(float(row[key] or 0)) for key in row if key.endswith("drawn")) for row in rows}

    def worse(drawn):
        return [node for node in drawn if node.startswith("compute-10-") and drawn[node] > drawn["compute-9-47"] / 2]

    drawn = bulges()
    assert not worse(drawn)
    assert set(sorted(drawn, key=drawn.get)[-5:]) == {"compute-9-47", *(f"compute-3-{n}" for n in range(10, 14))}
    field(page, "Against").select_option("peers")
    assert len(worse(bulges())) > 10


def test_zoomed_glyphs_and_large_plots_name_their_nodes(page, quanah):
    page.goto(f"{quanah.url}/#view=glyphs&time={LAST}")
    picture(page)
    page.get_by_role("button", name="Zoom in").click()
    drawn_text(page.locator(".wall"), r" (compute-)?8-1 (compute-)?8-\d")

    page.goto(f'{quanah.url}/#view=scagnostics&time={LAST}&plot=["cpu1_temp","cpu2_temp"]')
    plot = page.get_by_role("img", name="cpu2_temp against cpu1_temp")
    drawn_text(plot, r"40 60 80 cpu1_temp \(°C\) 20 40 60 80 cpu2_temp \(°C\)")
    plot.hover(position={"x": 105, "y": 14})
    expect(page.get_by_role("tooltip")).to_contain_text(re.compile("compute-3-13.*cpu2_temp98 °C"))
    field(page, "View").select_option("parallel")
    plot = page.get_by_role("img", name="Parallel coordinates")
    drawn_text(plot, "98 °C 15 cpu2_temp")
    plot.hover(position={"x": 200, "y": 300})
    expect(page.get_by_role("tooltip")).to_contain_text("compute-")


def test_a_click_on_a_trend_keeps_its_later_data_and_a_drag_sets_every_period(page, quanah):
    page.goto(f"{quanah.url}/#view=overview&time={LAST}&node=compute-9-47")
    plot = chart(page, "inlet_temp")
    page.mouse.click(*spot(plot, 0.42))
    expect(page.locator(".timebar")).to_contain_text("16:41:24")
    assert len(exported_rows(panel(page, "Trends"), "inlet_temp")) == 20

    page.mouse.move(*spot(chart(page, "inlet_temp"), 0.34))
    page.mouse.down()
    page.mouse.move(*spot(plot, 0.6), steps=3)
    page.mouse.up()
    period = eventually(lambda: "to" in address(page) and address(page))
    assert "2018-09-26T16:10" < period["from"] < "2018-09-26T16:25" < "2018-09-26T17:29" < period["to"]
    inside = sorted({time for time, _ in recorded("inlet_temp") if period["from"] <= time <= period["to"]})
    assert len(inside) == 5
    for view, title in (("Overview", "Trends"), ("Node", "Sensors"), ("Outliagnostics", "Outliagnostics")):
        visit(page, view)
        eventually(lambda title=title: sorted({row["time"] for row in exported_rows(panel(page, title))}) == inside)
    assert share_of(page, exported(panel(page, "Outliagnostics"), "PNG"), "outlier") > 0.001


@on_a_phone
def test_a_tap_shows_values_and_only_a_swipe_zooms(page, quanah):
    page.goto(f"{quanah.url}/#view=node&node=compute-9-47&time={LAST}")
    plot, before = chart(page, "cpu2_temp"), address(page)
    page.touchscreen.tap(*spot(plot, 0.42))
    expect(page.get_by_role("tooltip")).to_contain_text("16:41:24")
    assert address(page) == before

    tools = page.context.new_cdp_session(page)
    for kind, share in (("Start", 0.3), ("Move", 0.5), ("Move", 0.7), ("End", None)):
        points = [dict(zip("xy", spot(plot, share), strict=True))] if share else []
        tools.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    eventually(lambda: address(page).get("from", "").startswith("2018-09-26T16:0"))


def test_axes_follow_the_zone_and_long_ones_have_dates(page, quanah):
    node = f"{quanah.url}/#view=node&node=compute-9-47&time={LAST}"
    axes = {
        "zone=utc": "^15:00 Sep 26 16:00",
        "zone=local": "^10:00 Sep 26 11:00",
        "zone=utc&from=2018-09-25T12:00:00Z": r"Sep 25 .*00:00 Sep 26",
        "zone=utc&from=2018-09-01T00:00:00Z": r"^Sep \d+ 2018 Sep \d+",
    }
    for rest, labels in axes.items():
        page.goto(f"{node}&{rest}")
        drawn_text(page.get_by_role("img", name="cpu2_temp", exact=True), labels)


def test_a_node_of_a_past_incident_opens_then_and_going_live_keeps_it(page, quanah):
    page.goto(f"{quanah.url}/#view=node&node=compute-9-58&time={LAST}")
    panel(page, "Its incidents").get_by_role("link", name=re.compile(r"^compute-\d+-\d+$")).first.click()
    expect(page.locator(".timebar")).to_contain_text("16:41:24")
    expect(panel(page, "Alerts")).to_contain_text("warning")
    # An old link names no view.
    page.goto(f"{quanah.url}/#stream=cluster&node=compute-9-47&time=2018-09-26T15:06:38Z")
    page.get_by_role("button", name="Go live").click()
    expect(page.locator(".timebar")).to_contain_text("19:34:10")
    expect(panel(page, "compute-9-47")).to_be_visible()


def test_a_quiet_past_is_not_green_while_an_alert_fires(page, quanah):
    page.goto(f"{quanah.url}/#view=overview&time=2018-09-26T14:35:24Z")
    expect(page.locator(".verdict.critical")).to_contain_text("Quiet then, but not now")
    expect(panel(page, "Streams").locator(".alert.critical")).to_contain_text("1 critical")


@pytest.mark.slow
@pytest.mark.parametrize(("page", "theme"), [("desk", "light"), ("desk", "dark"), ("phone", "dark")], indirect=["page"])
def test_each_view_can_be_read_by_all(page, quanah, theme):
    page.emulate_media(color_scheme=theme)
    views = {
        "overview": ".plot canvas",
        "health": ".health",
        "heatmap": ".extremes",
        "compare": ".plot canvas",
        "node": ".plot canvas",
        "glyphs": ".wall canvas",
        "outliagnostics": "figure canvas",
        "scagnostics": ".thumb",
    }
    for view, drawn in views.items():
        page.goto(f"{quanah.url}/#view={view}&node=compute-3-13&time={LAST}")
        expect(page.locator(drawn).first).to_be_attached()
        assert (view, serious_violations(page), merged_colours(page), fits_width(page)) == (view, {}, [], True)


def test_a_name_that_is_a_formula_is_exported_as_text(page, daemon):
    live, name = daemon(FLEET), '=HYPERLINK("x","y")'
    live.feed(ill_fleet(node=name).rows())
    page.goto(f"{live.url}/#view=health")
    expect(page.locator(".health td.node").first).to_have_text(name)
    assert exported_rows(panel(page, "Least healthy nodes"))[0]["entity"] == f"'{name}"
    page.get_by_role("link", name=f"Compare {name} with").click()
    page.get_by_role("link", name=name, exact=True).click()
    expect(page.get_by_role("heading", name=name)).to_be_visible()


@pytest.mark.slow
@on_a_phone
def test_gpu_nodes_with_two_hundred_sensors_and_no_racks(page, daemon):
    def overheat(minute, fields):
        fields["MEMORY_TEMP"][4, 5] = 101 if minute > 5 else fields["MEMORY_TEMP"][4, 5]

    live, cluster = daemon(FLEET.replace("5m", "1m").replace("0.3", "2")), GpuCluster(gpus=8, step=60)
    for _ in range(12):
        live.ingest(b"".join(cluster.scrapes(overheat)), format="prometheus").raise_for_status()
    live.wait_for_steps(12)
    page.goto(f"{live.url}/#view=node&node=gpu05")
    drawn_text(panel(page, "gpu05"), "^GPU_TEMP MEMORY_TEMP POWER_USAGE SM_CLOCK GPU checks$")
    charts = panel(page, "Sensors").get_by_role("img")
    expect(charts).to_have_count(12)
    expect(charts.first).to_have_accessible_name(re.compile("MEMORY_TEMP_5"))
    field(page, "Find a sensor").fill("xid errors")
    expect(charts).to_have_count(8)
    assert fits_width(page)

    page.goto(f"{live.url}/#view=glyphs&reference=peers&node=gpu05")
    spokes = page.get_by_role("img", name="A glyph whose spokes").get_attribute("aria-label")
    assert ("GPU_UTIL" in spokes, "XID" in spokes, spokes.count(",") < 24) == (True, False, True)

    for view in ("Overview", "Outliagnostics", "Compare", "Heat map"):
        visit(page, view)
        expect(page.locator("main canvas").first).to_be_visible()
        assert (view, fits_width(page)) == (view, True)
    drawn_text(panel(page, "Heat map"), "gpu01 .*gpu05 .*gpu12")
