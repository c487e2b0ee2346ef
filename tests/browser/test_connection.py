import getpass
import re

from playwright.sync_api import expect

from oddwatch_collectors.times import format_time
from tests.rig.bad_days import MINUTE
from tests.rig.browser import panel, picture
from tests.rig.daemon import FLEET
from tests.rig.fleet import ill_fleet
from tests.rig.mixtures import CONFIG, Sender
from tests.rig.needs import ROOT, program
from tests.rig.programs import Program, eventually, free_port

TOKEN = "admin-token-0123456789"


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
    page.problems[:] = [problem for problem in page.problems if not re.search("net::ERR|503|WebSocket", problem)]


def test_logging_in_behind_nginx_under_a_prefix(page, daemon, running, tmp_path):
    port = free_port()
    address = f"http://127.0.0.1:{port}/oddwatch"
    live = daemon(FLEET, server=f'external_url = "{address}"\ntokens.admin = "{TOKEN}"', token=TOKEN)
    nginx = Program(tmp_path / "nginx", [program("nginx"), "-p", ".", "-c", "nginx.conf", "-e", "stderr"], port)
    sample = (ROOT / "deploy/nginx.conf").read_text().replace("9750", str(live.port))
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (nginx.folder / "nginx.conf").write_text(
        f"daemon off; user {getpass.getuser()}; pid pid; events {{}}\n"
        f"http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{port};\n{sample} }} }}"
    )
    running(nginx)

    page.goto(address)
    page.get_by_label("Token").fill(TOKEN)
    page.get_by_role("button", name="Log in").click()
    expect(panel(page, "Waiting for data")).to_be_visible()
    live.feed(ill_fleet().rows())
    picture(page)
    page.get_by_role("button", name="Acknowledge").click()
    expect(panel(page, "Incidents")).to_contain_text("acknowledged")
    page.goto(f"{address}/docs")
    expect(page.get_by_text("/api/v1/streams/{name}/ingest")).to_be_visible()
    page.goto(address)
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_label("Token")).to_be_visible()
    eventually(lambda: not page.context.cookies())


def test_a_step_that_came_too_late_says_so_and_opens_in_every_view(page, daemon):
    live = daemon(CONFIG)
    sender = Sender(live, 2000).steps([*range(5), *range(6, 10)]).steps([5])
    eventually(lambda: 5 in sender.minutes())
    for view in ("glyphs", "outliagnostics", "scagnostics", "overview"):
        page.goto(f"{live.url}/#view={view}&time={format_time(sender.start + 5 * MINUTE)}")
        page.wait_for_load_state("networkidle")
    expect(page.get_by_role("heading", name="Came too late to score")).to_be_visible()
