"""Every page tells the same story of an incident: its peak, its times, how it ended, and who did what.

The tests share one daemon, and each has a stream of its own.
"""

import re

import pytest
from playwright.sync_api import expect

from oddwatch_collectors.times import format_time, parse_time
from tests.rig.browser import (
    answer_dialogs,
    button,
    chromium,
    field,
    fits_width,
    new_page,
    panel,
    serious_violations,
    visit,
)
from tests.rig.daemon import FLEET, Oddwatch
from tests.rig.drawings import exported_rows
from tests.rig.fleet import Fleet
from tests.rig.programs import eventually

STREAMS = ["peak", "export", "accept", "acknowledge", "worse", "health", "tap", "names", "silences"]
HOT, NEIGHBOUR = "compute-1-5", "compute-1-6"
PHONE = {"width": 390, "height": 664, "is_mobile": True, "has_touch": True}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Oddwatch(tmp_path_factory.mktemp("site"), "".join(FLEET.replace("cluster", name) for name in STREAMS)) as live:
        yield live


class Stream:
    """`Stream` is one stream of the shared daemon, with a healthy fleet whose readings a test changes and plays."""

    def __init__(self, site, name):
        assert name in STREAMS
        self.site, self.name, self.fleet, self.played = site, name, Fleet(60, 24), 0

    def set(self, node, sensor, reading, start, stop=None):
        self.fleet.cube[self.fleet.at(node, sensor, start, stop)] = reading

    def add(self, node, sensor, change, start, stop=None):
        self.fleet.cube[self.fleet.at(node, sensor, start, stop)] += change

    def play(self, until):
        for rows in self.fleet.rows()[self.played : until]:
            self.site.ingest(rows, self.name).raise_for_status()
        self.played = until
        self.site.wait_for_steps(until, self.name)

    def incident(self, state="firing"):
        """Return the stream's one paging incident in this state, with its timeline."""
        query = {"stream": self.name, "state": state, "worst": "warning,critical"}
        (row,) = eventually(lambda: self.site.get("incidents", **query)["incidents"])
        return self.site.get(f"incidents/{row['id']}")

    def address(self, view):
        return f"{self.site.url}/#stream={self.name}&view={view}"

    def link(self, incident):
        return f"{self.address('incident')}&incident={incident['id']}"

    def shown_time(self, step):
        return shown(format_time(self.fleet.times[step]))


def shown(time):
    return f"{time[:10]} {time[11:19]} UTC"


def history(page):
    return panel(page, "Incident history")


def entries(page):
    return panel(page, "Timeline").get_by_role("listitem")


def test_a_resolved_incident_is_headed_by_its_peak_and_not_by_the_node_that_recovered_last(page, site):
    stream = Stream(site, "peak")
    stream.set(HOT, "cpu1_temp", 103, 20, 28)
    stream.add(NEIGHBOUR, "cpu1_temp", 16, 21, 38)
    stream.play(60)
    assert stream.incident("resolved")["events"][-2]["entities"] == [NEIGHBOUR]
    peak = re.compile(f"^{HOT}: cpu1_temp reads 103 °C")

    page.goto(stream.address("incidents"))
    field(page, "Search incidents").fill("103 °C")
    expect(history(page).locator("td.cause > a")).to_have_text([peak])
    expect(history(page).locator("a.tag")).to_have_text([HOT, NEIGHBOUR])
    (saved,) = exported_rows(history(page))
    assert saved["entities"] == f"{HOT} {NEIGHBOUR}"
    assert peak.match(saved["cause"])
    history(page).locator("td.cause > a").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(peak)
    expect(panel(page, "Evidence").get_by_role("heading", level=3)).to_have_text([HOT, NEIGHBOUR])


def test_the_card_list_page_timeline_and_exports_give_one_start_and_one_duration(page, site):
    stream = Stream(site, "export")
    stream.add(HOT, "cpu1_temp", 18, 20, 48)
    stream.play(30)
    started = stream.incident()["started"]
    assert stream.incident()["since"] < started
    page.goto(stream.address("overview"))
    minutes = (stream.fleet.times[29] - parse_time(started)) // 60_000
    expect(panel(page, "Incidents")).to_contain_text(f"since {shown(started)}, for {minutes} min")

    stream.play(60)
    incident = stream.incident("resolved")
    seconds = (parse_time(incident["ended"]) - parse_time(started)) // 1000
    lasted = f"{seconds // 3600} h {seconds // 60 % 60} min"
    visit(page, "Incidents")
    expect(history(page).locator("td.started")).to_have_text(shown(started)[:16])
    expect(history(page).locator("td.lasted")).to_have_text(lasted)
    (saved,) = exported_rows(history(page))
    wanted = {"started": started, "seconds": str(seconds), "outcome": "recovered", "entities": HOT}
    assert saved.items() >= (wanted | {"peak_time": incident["peak"]["time"]}).items()

    history(page).locator("td.cause > a").click()
    expect(page.get_by_role("status")).to_have_text(f"✓ Resolved after {lasted}: back to normal")
    expect(panel(page, "Present state")).to_contain_text(f"From {shown(started)} to {shown(incident['ended'])}")
    expect(entries(page).first).to_contain_text(f"fired · {shown(started)}")
    expect(entries(page).last).to_contain_text(f"✓ recovered · {shown(incident['ended'])}")
    expect(entries(page).last).to_contain_text(f"after {lasted}")
    with page.expect_download() as download:
        page.get_by_role("link", name="Export").click()
    ticket = download.value.path().read_text()
    assert all(text in ticket for text in (shown(started)[:16], lasted, incident["cause"]))


def test_accepting_records_who_and_why_does_not_look_like_healing_and_can_be_undone(page, site):
    stream = Stream(site, "accept")
    stream.add(HOT, "cpu1_temp", 18, 20)
    stream.play(30)
    page.goto(stream.link(stream.incident()))
    answer_dialogs(page)
    state = panel(page, "Present state")
    expect(state).to_contain_text("What to check")
    field(state, "Your name").fill("<i>Ada</i>")
    field(state, "Comment").fill("=New <b>heat sink</b>")
    button(state, "Accept as normal").click()
    expect(state.get_by_role("status")).to_have_text(re.compile("^Ended after .*: accepted as normal$"))
    expect(state).to_contain_text("accepted by <i>Ada</i> =New <b>heat sink</b>")
    expect(entries(page).filter(has_text="accepted by <i>Ada</i>").first).to_contain_text("=New <b>heat sink</b>")
    expect(page.locator("main")).not_to_contain_text(re.compile("✓|back to normal|What to check"))
    expect(page.locator("main .resolved")).to_have_count(0)
    expect(button(state, "Undo accept")).to_be_visible()

    visit(page, "Incidents")
    expect(history(page)).to_contain_text("accepted by <i>Ada</i>")
    (saved,) = exported_rows(history(page))
    wanted = {"outcome": "accepted", "accepted_by": "<i>Ada</i>", "comment": "'=New <b>heat sink</b>"}
    assert saved.items() >= wanted.items()

    visit(page, "Silences")
    accepted = panel(page, "Accepted as normal")
    expect(accepted).to_contain_text(re.compile(f"{HOT}.*accepted by <i>Ada</i>.*=New <b>heat sink</b>"))
    assert not serious_violations(page)
    button(accepted, "Undo accept").click()
    expect(accepted).to_contain_text("Nothing is accepted")
    stream.play(40)
    assert stream.incident()["entities"] == [HOT]


def test_an_acknowledgement_stays_in_the_timeline_when_the_incident_worsens_and_ends(page, site):
    stream = Stream(site, "acknowledge")
    stream.add(HOT, "cpu1_temp", 18, 20, 30)
    stream.set(HOT, "cpu1_temp", 103, 30, 36)
    stream.play(30)
    page.goto(stream.link(stream.incident()))
    state = panel(page, "Present state")
    field(state, "Your name").fill("Ada")
    field(state, "Comment").fill("On my way")
    button(state, "Acknowledge").click()
    expect(state).to_contain_text("acknowledged by Ada")
    (act,) = (entry for entry in stream.incident()["timeline"] if entry["type"] == "acknowledged")
    trace = re.compile(f"acknowledged by Ada · {shown(act['recorded'])}.*On my way")
    for step, status in ((35, "Critical"), (60, "Resolved")):
        stream.play(step)
        expect(state.get_by_role("status")).to_contain_text(status)
        expect(entries(page).filter(has_text=trace)).to_have_count(1)


def test_a_reading_that_gets_worse_shows_everywhere_with_the_present_reading_beside_it(page, site):
    stream = Stream(site, "worse")
    for reading, start in ((96, 20), (108, 28), (99, 29)):
        stream.set(HOT, "cpu1_temp", reading, start)
    stream.play(28)
    page.goto(stream.address("overview"))
    card = panel(page, "Incidents").locator("li.critical")
    expect(card.locator("a.cause")).to_contain_text("reads 96 °C")
    stream.play(32)
    present = re.compile(f"Latest step, {stream.shown_time(31)}: [^.]*reads 99 °C")
    expect(card.locator("a.cause")).to_contain_text("reads 108 °C")
    expect(card).to_contain_text(f"Peak at {stream.shown_time(28)}")
    expect(card).to_contain_text(present)
    expect(card).not_to_contain_text("96 °C")

    button(page, "Pause").click()
    expect(button(page, "Go live")).to_be_visible()
    page.reload()
    expect(card.locator("a.cause")).to_contain_text("reads 108 °C")
    expect(button(card, "Acknowledge")).to_be_enabled()
    button(page, "Go live").click()

    stream.set(HOT, "fan2_rpm", 0, 32)
    stream.play(36)
    expect(card).to_contain_text("fan2_rpm")
    expect(card).to_contain_text("reads 108 °C")
    present = re.compile(f"Latest step, {stream.shown_time(35)}: ")
    page.goto(f"{stream.address('overview')}&time={stream.fleet.rows()[5][0]['time']}")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("Firing now: ◆ critical.*Peak, .*Latest step, "))

    page.goto(stream.link(stream.incident()))
    expect(page.get_by_role("heading", level=1)).to_contain_text("reads 108 °C")
    expect(panel(page, "Present state")).to_contain_text(f"peak at {stream.shown_time(28)}")
    expect(panel(page, "Present state")).to_contain_text(present)
    expect(panel(page, "Evidence")).to_contain_text(f"At its worst, {stream.shown_time(28)} · cpu1_temp: 108 °C")
    expect(entries(page).first).to_contain_text("reads 96 °C")
    with page.expect_download() as download:
        page.get_by_role("link", name="Export").click()
    assert "reads 108 °C" in download.value.path().read_text()

    questions = answer_dialogs(page, accept=False)
    button(page, "Accept as normal").click()
    assert "A limit is not accepted" in eventually(lambda: questions)[0]


def test_health_dates_its_reason_gives_the_present_reading_and_says_firing_only_while_it_is(page, site):
    stream = Stream(site, "health")
    for step in range(20, 40):
        stream.set(HOT, "cpu1_temp", 62 + step, step)
    stream.set(HOT, "cpu1_temp", 97, 40)
    stream.add("compute-1-20", "cpu2_temp", 20, 20, 28)
    stream.play(50)
    page.goto(stream.address("health"))
    hot, healed = (page.locator(f".health tr:has(td.node a:text-is('{name}'))") for name in (HOT, "compute-1-20"))
    expect(hot.locator(".state")).to_have_text("◆ critical firing")
    expect(hot.locator(".reason")).to_contain_text(f"At its worst, {stream.shown_time(39)}")
    expect(hot.locator(".reason")).to_contain_text(re.compile(f"101 °C.*Latest step, {stream.shown_time(49)}.*97 °C"))
    expect(healed.locator(".state")).to_have_text("▲ warning ended")
    saved = exported_rows(panel(page, "Least healthy nodes"))[0]
    assert (saved["entity"], saved["firing_severity"], saved["present_reading"]) == (HOT, "critical", "97")


def test_a_double_tap_is_one_acknowledgement(site):
    stream = Stream(site, "tap")
    stream.set(HOT, "fan2_rpm", 0, 8)
    stream.play(16)
    with chromium() as browser:
        page = new_page(browser, **PHONE)
        page.goto(stream.link(stream.incident()))
        state = panel(page, "Present state")
        field(state, "Your name").fill("Ada")
        field(state, "Comment").fill("On my way")
        button(state, "Acknowledge").tap()
        # The second tap lands on the button that has taken the first one's place, wherever the page has moved it.
        box = button(state, "Undo acknowledge").bounding_box()
        page.wait_for_timeout(300)
        page.touchscreen.tap(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        expect(button(state, "Undo acknowledge")).to_be_enabled()
        incident = stream.incident()
        assert incident["acknowledged"]["comment"] == "On my way"
        assert [entry["type"] for entry in incident["timeline"] if entry["by"]] == ["acknowledged"]
        assert fits_width(page)
        assert not page.problems


def test_a_card_asks_once_for_a_name_and_a_repair_can_be_undone(page, site):
    stream = Stream(site, "names")
    stream.set(HOT, "fan2_rpm", 0, 8)
    stream.play(16)
    page.goto(stream.address("overview"))
    cards = panel(page, "Incidents")
    # Playwright dismisses a dialog that nothing listens for.
    button(cards, "Acknowledge").click()
    expect(cards).to_contain_text("no name was given")
    assert not stream.incident()["acknowledged"]

    questions = answer_dialogs(page, name="Grace")
    button(cards, "Acknowledge").click()
    expect(cards).to_contain_text("acknowledged by Grace")
    page.reload()
    button(cards, "Undo acknowledge").click()
    expect(button(cards, "Acknowledge")).to_be_visible()
    assert len(questions) == 1

    before = stream.incident()
    cards.locator("a.cause").click()
    button(page, "Mark as repaired").click()
    expect(page.get_by_role("status")).to_have_text(re.compile("^Ended after .*: marked as repaired$"))
    button(page, "Undo repair").click()
    expect(page.get_by_role("status")).to_contain_text("firing for")
    assert stream.incident()["id"] == before["id"]
    acts = [f"{act} by Grace" for act in ("acknowledged", "unacknowledged", "repaired", "undone")]
    expect(entries(page).locator(".badge")).to_have_text(acts)


def test_a_silence_lists_its_alerts_warns_of_an_unknown_name_and_leaves_a_blank_form(page, site):
    stream = Stream(site, "silences")
    stream.set(HOT, "fan2_rpm", 0, 8)
    stream.set(HOT, "cpu1_temp", 103, 12)
    stream.play(18)
    page.goto(stream.address("silences"))
    answer_dialogs(page)
    form, listed = panel(page, "New silence"), panel(page, "Silences").locator("li.silence")
    names = field(form, "Names, list or pattern")

    names.fill(f"{HOT} compute-1-55")
    field(form, "Only this rule").fill("limit")
    expect(form.locator(".error")).to_contain_text("compute-1-55")
    expect(form.get_by_role("list", name="Alerts covered")).to_contain_text(f"other findings still page {HOT}")
    button(form, "Add silence").click()
    expect(listed.locator(".error")).to_contain_text("compute-1-55")
    assert not serious_violations(page)
    listed.get_by_role("link", name=HOT).click()
    expect(panel(page, "Present state")).to_contain_text("partly silenced")

    visit(page, "Silences")
    names.fill(HOT)
    expect(form.get_by_role("list", name="Alerts covered")).to_have_text(re.compile(rf"^◆ critical\s+{HOT}"))
    field(form, "Starts").select_option("later")
    button(form, "Add silence").click()
    expect(listed.filter(has_text="planned")).to_have_count(1)
    expect(field(form, "Starts")).to_have_value("now")
    expect(names).to_be_empty()
