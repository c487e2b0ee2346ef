"""This test follows an alert to its job and to the drain that it caused, on a real Slurm."""

import re

from playwright.sync_api import expect

from tests.rig.browser import answer_dialogs, panel, visit
from tests.rig.daemon import FLEET
from tests.rig.drawings import exported_rows
from tests.rig.programs import eventually
from tests.rig.slurm import Readings, Slurm


def test_from_an_alert_to_its_job_and_to_what_was_done(page, daemon, running):
    slurm, name = running(Slurm()), "<img src=x onerror=alert(1)>"
    job = slurm.allocate("n[01-04]", name)
    slurm.update("n09", "state=drain", f"reason={name}")
    config = FLEET.replace("5m", "1m") + '[stream.slurm]\ninterval = 0.5\naction = "drain"\nmax_per_hour = 1\n'
    live = daemon(config, env=slurm.env)
    Readings(live, 5, str).send(5).stop_fans("n02", "n07").send(10)
    page.goto(live.url)
    panel(page, "Incidents").get_by_role("link", name=f"job {job} · root").click()
    expect(panel(page, f"Job {job}")).to_contain_text(name)
    rows = panel(page, "Nodes side by side").get_by_role("row")
    expect(rows).to_have_count(5)
    expect(rows.nth(1)).to_contain_text(re.compile("n02.*critical"))
    first, *_ = exported_rows(panel(page, "Over the job's run"), "fan2_rpm of job .*")
    assert sorted(first) == ["from", "job", *(f"n0{n} (RPM)" for n in range(1, 5)), "time", "to"]
    rows.get_by_role("link", name="n02").click()
    expect(panel(page, "In Slurm")).to_contain_text(re.compile(", drain.*drain n02 done", re.DOTALL))

    panel(page, "Alerts").locator("a.cause").first.click()
    expect(panel(page, "Jobs")).to_contain_text(f"job {job}")

    for width in (1440, 390):
        page.set_viewport_size({"width": width, "height": 900})
        for view, landmark in (("Job", "Nodes side by side"), ("Jobs", "Running jobs")):
            visit(page, view)
            expect(panel(page, landmark).get_by_role("table")).to_be_visible()
            eventually(lambda: page.evaluate("document.documentElement.scrollWidth <= innerWidth"))
    expect(panel(page, "Out of service")).to_contain_text(name)
    assert page.locator("main img").count() == 0
    answer_dialogs(page)
    page.get_by_role("button", name="Allow actions again").click()
    expect(panel(page, "Actions")).to_contain_text("drain n07 done")
    slurm.controller.stop()
    visit(page, "Sources")
    expect(page.get_by_role("alert")).to_contain_text("Slurm does not answer")
