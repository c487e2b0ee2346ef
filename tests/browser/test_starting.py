"""This test covers what the page shows while the daemon compiles its kernels."""

import os
import re
import signal

from playwright.sync_api import expect

from tests.rig.browser import fits_width, panel, serious_violations
from tests.rig.daemon import FLEET
from tests.rig.starting import Starting, cache_without


def test_the_page_shows_a_start_and_then_becomes_the_dashboard(page, tmp_path, running):
    live = running(Starting(tmp_path / "daemon", FLEET, env=cache_without(tmp_path, "robust._thin")))
    child = live.pause_child()
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(live.url)
    expect(panel(page, "Oddwatch is starting")).to_contain_text(re.compile(r"compiling kernels, \d+ of \d+"))
    expect(page.get_by_role("progressbar")).to_have_attribute("max", re.compile(r"\d+"))
    assert fits_width(page)
    assert not serious_violations(page)
    os.kill(child, signal.SIGCONT)
    expect(panel(page, "Waiting for data")).to_be_visible()

    live.stop()
    for path in tmp_path.glob("kernels/*/robust._thin*"):
        path.unlink()
    child = live.start().pause_child()
    expect(page.get_by_role("alert")).to_contain_text(re.compile("starting again.*compiling kernels"))
    os.kill(child, signal.SIGCONT)
    expect(page.get_by_role("alert")).to_have_count(0)
    page.problems[:] = [one for one in page.problems if not re.search("503|ERR_CONNECTION|WebSocket", one)]
