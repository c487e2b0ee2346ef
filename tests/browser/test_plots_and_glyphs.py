"""These tests cover the heat map, the glyphs, outliagnostics and scagnostics, on a room of three kinds of hardware."""

import json
import re
from statistics import median

import pytest
from playwright.sync_api import expect

from oddwatch.fleet.assembly.assembler import whole_step
from oddwatch_collectors.simulators.hardware import AIR, GPU, LIQUID
from oddwatch_collectors.simulators.room import InjectedFault, SimulatedRoom
from oddwatch_collectors.times import MINUTE_MS, MINUTE_S, format_time
from tests.rig.browser import chromium, field, fits_width, new_page, panel, picture, serious_violations, spoilt_labels
from tests.rig.daemon import FLEET, Oddwatch
from tests.rig.drawings import drawn_text, exported, exported_rows, keep_texts
from tests.rig.needs import program
from tests.rig.programs import eventually
from tests.rig.room import START, Table

STEPS, FAULTS = 90, 78
"""From the step `FAULTS`, a fan stands still and rack 2 is warm."""
STOPPED = "compute-3-21"
PHONE = {"width": 390, "height": 664, "is_mobile": True, "has_touch": True}
on_a_phone = pytest.mark.parametrize("page", [PHONE], indirect=True, ids=["phone"])


def time_of(step):
    return format_time(START + 5 * MINUTE_MS * step)


def room_steps():
    room = SimulatedRoom({AIR: 72, GPU: 24, LIQUID: 24}, 5 * MINUTE_S)
    room.faults.append(InjectedFault("fan_stop", STOPPED, FAULTS * 5 * MINUTE_S))
    for step in range(STEPS):
        table = Table(whole_step(room.step(START)))
        if step >= FAULTS:
            table.columns["inlet_temp"][[node.startswith("compute-2-") for node in table.nodes]] += 9
        yield [
            {"time": time_of(step), "node": node}
            | {sensor: own[row] for sensor, own in table.columns.items() if own[row] == own[row]}
            for row, node in enumerate(table.nodes)
        ]


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    program("chromium-headless-shell", "chromium")
    with Oddwatch(tmp_path_factory.mktemp("room"), FLEET) as live:
        live.feed(list(room_steps()))
        eventually(lambda: len(live.get("streams/cluster/times")) == STEPS)
        yield live


@pytest.fixture
def page(request):
    with chromium() as browser:
        opened = new_page(browser, reduced_motion="reduce", **getattr(request, "param", {}))
        keep_texts(opened)
        yield opened
        assert not opened.problems


def tiles(page):
    return page.get_by_role("button", name=re.compile(r"UTC, outlying"))


def middle(element):
    element.scroll_into_view_if_needed()
    box = element.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def swipe(page, *points):
    tools = page.context.new_cdp_session(page)
    for index, (x, y) in enumerate(points):
        kind = "touchMove" if index else "touchStart"
        tools.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
    tools.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def test_outliagnostics_covers_the_period_and_leads_to_its_highest_step(page, room):
    stored = room.get("streams/cluster/steps", brief=True)
    highest = max(stored, key=lambda step: step["plots"][0]["outlying"])
    score = f"{highest['plots'][0]['outlying']:.2f}"
    assert highest["time"] < time_of(STEPS - 60)

    page.goto(f"{room.url}/#view=outliagnostics")
    view = panel(page, "Outliagnostics")
    expect(view).to_contain_text(f"45 of {STEPS} steps are drawn: the most outlying of each 10 min.")
    expect(tiles(page)).to_have_text([re.compile(r"^0\.\d\d$")] * 45)
    expect(view).to_contain_text(re.compile(r"12 of \d+ profiles"))
    rows = exported_rows(view)
    assert sum(map(int, {row["time"]: row["highest_of_steps"] for row in rows}.values())) == STEPS
    assert (rows[0]["plot"], rows[0]["group"]) == ("cpu1_temp × fan1_rpm", highest["plots"][0]["group"])
    assert (serious_violations(page), spoilt_labels(page)) == ({}, [])

    view.get_by_role("button", name=f"Highest: {score}").click()
    expect(panel(page, "Close-up")).to_contain_text(f"the tree: outlying {highest['plots'][0]['outlying']:.3f}")
    view.get_by_role("button", name="Zoom to").click()
    expect(view).to_contain_text("All 2 steps are drawn")


def test_a_period_that_takes_several_requests_says_so_until_it_is_scored(page, room):
    held = []

    def unfinished(route):
        route.fulfill(json=route.fetch().json() | {"scored": 30})

    page.route("**/outliagnostics/period?*", lambda route: held.append(route))
    page.route("**/outliagnostics/period?*", unfinished, times=1)
    page.goto(f"{room.url}/#view=outliagnostics")
    view = panel(page, "Outliagnostics")
    expect(view).to_contain_text(re.compile("among the 30 that are scored so far.*Highest so far"))
    eventually(lambda: page.evaluate("1") and held)[0].continue_()
    expect(view).not_to_contain_text("so far")


@pytest.mark.parametrize("node", ["gpu-4-3", "liquid-5-3"])
def test_a_nodes_close_up_opens_its_own_group_with_points(page, room, node):
    frame = room.get("streams/cluster/frame")
    page.goto(f"{room.url}/#view=node&node={node}")
    page.get_by_role("link", name="Close-up of this step").click()
    for _ in range(2):
        expect(field(page, "Group")).to_have_value(frame["labels"]["group"][frame["names"].index(node)])
        expect(panel(page, "Close-up")).to_contain_text(re.compile(f"24 points.*Without {node}"))
        # The second link names a plot that only another group has.
        page.goto(f"{room.url}/#view=outliagnostics&node={node}&plot={json.dumps(['cpu1_temp', 'fan1_rpm'])}")


def test_the_two_views_of_a_pair_link_to_each_other_and_say_why_their_scores_differ(page, room):
    page.goto(f"{room.url}/#view=scagnostics")
    group = field(page, "Group").select_option(index=2)[0]
    for link in ("Follow this pair in Outliagnostics", "This pair in Scagnostics"):
        page.get_by_role("link", name=link).click()
        expect(page.get_by_text("outlying scores differ")).to_contain_text("hexagons")
        expect(field(page, "Group")).to_have_value(group)
    field(page, "View").select_option("top")
    expect(page.locator(".best").first).to_be_visible()
    assert serious_violations(page) == {}
    assert {(row["step"], row["group"]) for row in exported_rows(panel(page, "Scagnostics"))} == {
        (time_of(STEPS - 1), group)
    }


def test_the_heat_map_has_a_figure_for_each_rack_and_marks_a_racks_warning(page, room):
    page.goto(f"{room.url}/#view=heatmap")
    view = panel(page, "Heat map")
    drawn_text(view, r"Rack 5( [\d,.]+){5} median")

    page.goto(f"{room.url}/#view=heatmap&sensor=inlet_temp&heat=difference")
    drawn_text(page.get_by_role("img", name="inlet_temp"), r"( ▲ [-\d.]+){24}")
    rows = [row for row in exported_rows(view) if row["rack"] == "2"]
    differences = [float(row["inlet_temp (°C)"]) - float(row["expected"]) for row in rows]
    assert [float(row["difference (°C)"]) for row in rows] == pytest.approx(differences, abs=1e-3)
    assert float(rows[0]["rack's median (°C)"]) == pytest.approx(median(differences), abs=1e-3)
    assert {(row["alert"], row["shown"]) for row in rows} == {("warning", "difference")}


def first_glyph(page):
    """Point at the glyph in the top left corner, and return its tooltip."""
    picture(page)
    box = page.locator(".wall canvas").bounding_box()
    for y, x in ((y, x) for y in range(20, 200, 20) for x in range(20, 120, 20)):
        page.mouse.move(box["x"] + x, box["y"] + y)
        if page.evaluate("document.querySelector('.wall canvas').style.cursor"):
            return page.get_by_role("tooltip")
    pytest.fail("no glyph is near the corner")


def test_the_wall_rings_the_nodes_of_a_rack_that_is_under_an_alert(page, room):
    page.add_init_script("""const { setLineDash, clearRect } = CanvasRenderingContext2D.prototype;
        Object.assign(CanvasRenderingContext2D.prototype, {
          clearRect(...given) { this.canvas.broken = 0; clearRect.apply(this, given); },
          setLineDash(pattern) { this.canvas.broken += pattern.length > 0; setLineDash.call(this, pattern); },
        });""")
    page.goto(f"{room.url}/#view=glyphs&placement=raster&order=(name)&apart=1")
    picture(page)
    assert page.locator(".wall canvas").evaluate("canvas => canvas.broken") >= 24
    assert {row["alert"] for row in exported_rows(panel(page, "Raster")) if "compute-2-" in row["node"]} == {"warning"}


def test_the_walls_picture_grows_by_its_caption_and_does_not_squeeze_the_glyphs(page, room):
    page.goto(room.url)
    picture(page)
    wall = panel(page, "Nodes")
    height = wall.bounding_box()["height"]
    assert int.from_bytes(exported(wall, "PNG").read_bytes()[20:24]) > height + 40


def test_oddness_orders_the_glyphs_by_what_is_drawn(page, room):
    for reference in ("expected", "past"):
        page.goto(f"{room.url}/#view=glyphs&placement=raster&order=(oddness)&reference={reference}")
        rows = exported_rows(panel(page, "Raster"))
        oddest = max(rows, key=lambda row: max(abs(float(row[key] or 0)) for key in row if key.endswith("drawn")))
        expect(first_glyph(page).locator("caption")).to_have_text(oddest["node"])
        assert (rows[0]["drawn_as"].startswith("z-scores"), "fan2_rpm (RPM)" in rows[0]) == (True, True)


def test_a_star_tells_of_its_stopped_fan_and_of_no_sensor_that_the_node_lacks(page, room):
    page.goto(f"{room.url}/#view=glyphs&glyph=star&placement=raster&order=(name)&node={STOPPED}")
    picture(page)
    # The chosen node's frame is the only thing in the accent's colour.
    x, y = page.locator(".wall canvas").evaluate("""canvas => {
        const context = canvas.getContext("2d");
        context.fillStyle = getComputedStyle(canvas).getPropertyValue("--accent");
        context.fillRect(0, 0, 1, 1);
        const pixels = new Uint32Array(context.getImageData(0, 0, canvas.width, canvas.height).data.buffer);
        const corner = pixels.lastIndexOf(pixels[0]);
        return [corner % canvas.width, Math.floor(corner / canvas.width)];
    }""")
    page.locator(".wall canvas").hover(position={"x": x - 30, "y": y - 30})
    expect(page.get_by_role("tooltip")).to_contain_text(re.compile(f"{STOPPED}.*fan2_rpm0 RPM"))
    expect(page.get_by_role("tooltip")).not_to_contain_text(re.compile("gpu|coolant|–"))


def test_the_legend_has_a_groups_own_spokes_and_numbers_those_that_are_many(page, room):
    page.goto(f"{room.url}/#view=glyphs")
    legend = panel(page, "Legend")
    assert "gpu" not in drawn_text(legend, "cpu1_temp")
    field(page, "Group").select_option(index=2)
    drawn_text(legend, r"^1 2 3 [\d ]+$")
    expect(legend.get_by_role("listitem").first).to_have_text("1 gpu0_temp")
    assert serious_violations(page) == {}


def test_glyphs_against_their_own_past_wait_for_it(page, room):
    held = []
    page.route("**/baseline?*", lambda route: held.append(route))
    page.goto(f"{room.url}/#view=overview")
    picture(page)
    field(page, "Against").select_option("past")
    expect(panel(page, "Nodes")).to_contain_text("Loading")
    expect(panel(page, "Nodes").locator("canvas, .export")).to_have_count(0)
    eventually(lambda: page.evaluate("1") and held)[0].continue_()
    expect(panel(page, "Nodes")).to_contain_text("above its own last 48 steps")


@on_a_phone
def test_a_finger_moves_the_lens_and_reads_tiles_profiles_and_points(page, room):
    page.goto(f"{room.url}/#view=outliagnostics")
    x, y = middle(page.locator(".lens .band"))
    before = page.url
    swipe(page, (x + 60, y), (x, y), (x - 130, y))
    expect(tiles(page).first).to_have_attribute("tabindex", "0")
    assert (fits_width(page), spoilt_labels(page)) == (True, [])

    targets = {
        r"outlying0\.\d{3}.*The highest of \d+ steps": tiles(page).nth(2),
        "at 20.*influence": page.locator(".profile rect").first,
        "cpu1_temp.*°C.*influence": page.get_by_role("img", name="A scatterplot").first,
    }
    for text, target in targets.items():
        target.scroll_into_view_if_needed()
        # Scrolling hides a tooltip, and its event comes with the next frame.
        page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        page.touchscreen.tap(*middle(target))
        expect(page.get_by_role("tooltip")).to_contain_text(re.compile(text))
    assert page.url == before


@on_a_phone
def test_a_finger_reads_a_cell_and_a_glyph_and_its_drag_only_pans(page, room):
    for view, drawing in (("heatmap", "main canvas"), ("glyphs&placement=spiral", ".wall canvas")):
        page.goto(f"{room.url}/#view={view}")
        drawn, before = picture(page, drawing), page.url
        x, y = middle(page.locator(drawing))
        page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        page.touchscreen.tap(x + 12, y)
        expect(page.get_by_role("tooltip")).to_contain_text(re.compile(r"-\d+.*expected"))
        assert page.url == before
    swipe(page, (x, y), (x + 20, y), (x + 60, y + 20))
    eventually(lambda: picture(page) != drawn)
    page.mouse.move(x + 60, y + 20)
    page.mouse.down()
    page.mouse.move(x, y, steps=3)
    page.mouse.up()
    assert page.url == before
