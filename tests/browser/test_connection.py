"""These tests cover the dashboard's link to the daemon: outages, long histories, a proxy and late steps."""

import csv
import re
import signal

from playwright.sync_api import expect

from oddwatch_collectors.times import MINUTE_MS, format_time
from tests.rig.browser import answer_dialogs, field, panel, picture, visit
from tests.rig.daemon import FLEET
from tests.rig.fleet import Fleet, ill_fleet
from tests.rig.mixtures import CONFIG, Sender
from tests.rig.nginx import nginx
from tests.rig.ports import free_port
from tests.rig.programs import eventually

TOKEN = "admin-token-0123456789"


def forgive_the_outage(page):
    page.problems[:] = [problem for problem in page.problems if not re.search("net::ERR|503|WebSocket", problem)]


def test_stale_and_disconnected_are_plain_and_it_reconnects(page, daemon):
    live, steps = daemon(FLEET + "stall_after = 3\n"), ill_fleet().rows()
    live.feed(steps[:2])
    page.goto(live.url)
    expect(page.get_by_role("alert")).to_contain_text("Stale")
    live.stop()
    expect(page.get_by_role("alert")).to_contain_text("Disconnected")
    live.start().feed(steps[2:])
    expect(panel(page, "Incidents")).to_contain_text("compute-1-5")
    expect(page.get_by_text("Disconnected")).to_have_count(0)
    forgive_the_outage(page)


def test_lists_say_that_the_daemon_is_down_or_frozen_and_fill_when_it_returns(page, daemon):
    live = daemon(FLEET)
    live.feed(ill_fleet(24, stop=14).rows())
    page.goto(live.url)
    expect(panel(page, "Incidents")).to_contain_text("Nothing needs attention")
    live.stop()
    expect(panel(page, "Incidents")).to_contain_text("Not known")
    visit(page, "Silences")
    expect(panel(page, "Silences")).to_contain_text("cannot be shown")
    visit(page, "Incidents")
    expect(panel(page, "Incident history")).to_contain_text("cannot be shown")
    live.start()
    expect(panel(page, "Incident history")).to_contain_text("compute-1-5")
    expect(page.get_by_role("alert")).to_have_count(0)

    live.process.send_signal(signal.SIGSTOP)
    try:
        expect(page.get_by_role("alert")).to_contain_text("the daemon does not answer")
    finally:
        live.process.send_signal(signal.SIGCONT)
    expect(page.get_by_role("alert")).to_have_count(0)

    stuck = [live.status() | {"stuck": True}]
    page.route("**/api/v1/streams", lambda route: route.fulfill(json=stuck))
    expect(page.get_by_role("alert")).to_contain_text("has stopped scoring")
    forgive_the_outage(page)


def test_a_socket_that_died_unnoticed_is_opened_anew(page, daemon):
    live, steps, sockets = daemon(FLEET), ill_fleet().rows(), []

    def deafen_the_first(socket):
        sockets.append(server := socket.connect_to_server())
        if len(sockets) == 1:
            server.on_message(lambda message: "snapshot" in str(message) and socket.send(message))

    live.feed(steps[:2])
    page.route_web_socket(re.compile("/live"), deafen_the_first)
    page.goto(live.url)
    for _ in range(2):
        page.wait_for_event("response", lambda response: response.url.endswith("/streams"))
    live.feed(steps[2:])
    expect(panel(page, "Incidents")).to_contain_text("compute-1-5")
    assert len(sockets) == 2


def test_a_long_history_is_paged_and_exported_whole_and_a_repair_is_recorded(page, daemon):
    fleet = Fleet(88, 144)
    for index, node in enumerate(fleet.nodes[::4]):
        fleet.cube[fleet.at(node, "fan2_rpm", 8 + 2 * index)] = 0
    live = daemon(FLEET)
    live.feed(fleet.rows())
    every = live.get("incidents", limit=100)["incidents"]
    assert 25 < len(every) <= 50
    page.goto(f"{live.url}/#view=incidents")
    history = panel(page, "Incident history")
    history.get_by_role("button", name="Older").click()
    page.reload()
    expect(history).to_contain_text(f"26 to {len(every)} of {len(every)} incidents")
    expect(history.locator("td.cause > a")).to_have_text([one["cause"] for one in every[25:]])
    with page.expect_download() as download:
        history.get_by_role("button", name="as CSV").click()
    saved = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
    assert [row["id"] for row in saved] == [one["id"] for one in every]
    field(history, "State").select_option("firing")
    expect(history).to_contain_text("1 to 25 of")

    history.locator("td.cause > a").first.click()
    state = panel(page, "Present state")
    answer_dialogs(page)
    field(state, "Comment").fill("New fans")
    state.get_by_role("button", name="Mark as repaired").click()
    expect(state).to_contain_text(re.compile("Ended after.*repaired by Ada New fans"))


def test_logging_in_behind_nginx_under_a_prefix(page, daemon, running, tmp_path):
    port = free_port()
    address = f"http://127.0.0.1:{port}/oddwatch"
    live = daemon(FLEET, server=f'external_url = "{address}"\ntokens.admin = "{TOKEN}"', token=TOKEN)
    running(nginx(tmp_path / "nginx", port, "nginx.conf", {9750: live.port}))

    page.goto(address)
    field(page, "Token").fill(TOKEN)
    page.get_by_role("button", name="Log in").click()
    expect(panel(page, "Waiting for data")).to_be_visible()
    live.feed(ill_fleet().rows())
    picture(page)
    answer_dialogs(page)
    page.get_by_role("button", name="Acknowledge").click()
    expect(panel(page, "Incidents")).to_contain_text("acknowledged")
    page.goto(f"{address}/docs")
    expect(page.get_by_text("/api/v1/streams/{name}/ingest")).to_be_visible()
    page.goto(address)
    page.get_by_role("button", name="Log out").click()
    expect(field(page, "Token")).to_be_visible()
    eventually(lambda: not page.context.cookies())


def test_a_step_that_came_too_late_says_so_and_opens_in_every_view(page, daemon):
    live = daemon(CONFIG)
    sender = Sender(live, 2000).steps([*range(5), *range(6, 10)]).steps([5])
    eventually(lambda: 5 in sender.minutes())
    for view in ("glyphs", "outliagnostics", "scagnostics", "overview"):
        page.goto(f"{live.url}/#view={view}&time={format_time(sender.start + 5 * MINUTE_MS)}")
        page.wait_for_load_state("networkidle")
    expect(page.get_by_role("heading", name="Came too late to score")).to_be_visible()
