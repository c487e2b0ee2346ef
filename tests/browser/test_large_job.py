"""These tests find the straggler of a large job: one of 100 nodes on a real Slurm, and one of 2,000 that has ended."""

import re

import numpy as np
from playwright.sync_api import expect

from oddwatch_collectors.times import MINUTE_MS, format_time, parse_time
from tests.rig.browser import button, field, fits_width, panel, serious_violations
from tests.rig.daemon import FLEET
from tests.rig.drawings import exported, exported_rows
from tests.rig.programs import eventually
from tests.rig.slurm import Readings, Slurm

EACH_MINUTE = FLEET.replace("5m", "1m")
WATCH_FOR_LOADING = """() => new MutationObserver(() => (window.hasLoaded ||= !!document.querySelector(".loading")))
    .observe(document.body, { childList: true, subtree: true })"""


def chart_of(page, sensor):
    return page.locator(".job-chart").filter(has=page.get_by_role("img", name=sensor, exact=True))


def photographed_text(figure):
    """Export a figure as PNG, and return the text that it had at the moment of the picture."""
    figure.evaluate("one => new MutationObserver(() => (one.seen ??= one.innerText)).observe(one, { childList: true })")
    exported(figure, "PNG")
    return figure.evaluate("one => one.seen")


def test_a_job_of_100_nodes_shows_its_straggler_before_under_and_after_its_alert(page, daemon, running):
    names = [f"n{number:02}" for number in range(1, 101)]
    slurm = running(Slurm(names))
    job = slurm.allocate("n[01-100]", "solver")
    live = daemon(EACH_MINUTE + "[stream.slurm]\ninterval = 0.5\n", env=slurm.env)
    eventually(lambda: live.status()["slurm"]["jobs"])
    fleet = Readings(live, 5, str, names).send(5)
    fleet.changed = {"n100": {"power": 255}}
    fleet.send(4)
    assert not live.get("alerts")
    page.goto(f"{live.url}/#view=job&job={job}")
    power, table = chart_of(page, "power"), panel(page, "Nodes side by side")
    expect(panel(page, "Nodes that differ")).to_contain_text("n100 Stands out in power.")
    expect(page.locator(".job-chart").first).to_contain_text(re.compile(r"^power.* 2 of 100 nodes drawn"))
    expect(power.locator(".key")).to_contain_text(re.compile(r"^n100 \(stands out\).*the other 98 nodes"))
    expect(table.get_by_role("row").nth(1)).to_contain_text(re.compile("^n100.*255"))
    expect(table).to_contain_text("25 of 100 nodes")
    last = exported_rows(power)[-1]
    assert (last["n100 (W)"], last["job"], last["to"]) == ("255", job, last["time"])
    assert 280 < float(last["the other 98 nodes, low (W)"]) < float(last["the other 98 nodes, high (W)"]) < 320
    words = f"n100 \\(stands out\\).*job {job} · from .* UTC · to .* UTC"
    assert re.search(words, photographed_text(power.locator("figure")), re.DOTALL)

    field(page, "Also draw").select_option("n42")
    expect(power.locator(".key")).to_contain_text("n42 (chosen)")
    button(power, "Draw all 100 nodes").click()
    expect(power.locator(".key")).to_contain_text("the other 97")
    expect(power).not_to_contain_text("nodes drawn")
    assert {f"{name} (W)" for name in names} <= exported_rows(power)[0].keys()
    button(table, "Show all 100").click()
    expect(table.get_by_role("row")).to_have_count(101)

    page.evaluate(WATCH_FOR_LOADING)
    fleet.stop_fans("n99").send(10)
    assert ["n99"] in [alert["entities"] for alert in live.get("alerts")]
    fan = chart_of(page, "fan2_rpm").locator(".key")
    expect(fan).to_contain_text("n99 (stands out, critical alert)")
    assert not page.evaluate("window.hasLoaded")
    del fleet.changed["n99"]
    eventually(lambda: fleet.send(5) and not any("n99" in alert["entities"] for alert in live.get("alerts")))
    page.reload()
    expect(fan).to_contain_text("n99 (stands out, critical alert)")
    assert not serious_violations(page)
    page.set_viewport_size({"width": 390, "height": 800})
    eventually(lambda: fits_width(page))


def test_a_job_of_2000_nodes_shows_its_straggler_after_it_has_ended(page, daemon, tmp_path):
    times = [format_time(parse_time("2024-03-01T10:00:00Z") + minute * MINUTE_MS) for minute in range(12)]
    (tmp_path / "jobs").write_text(
        f"JobID|JobName|User|Partition|Start|End|NodeList\n7|big|ann|all|{times[2][:-1]}|{times[9][:-1]}|n[0001-2000]\n"
    )
    live = daemon(EACH_MINUTE + f'[stream.slurm]\njobs_file = "{tmp_path / "jobs"}"\n')
    power = np.random.default_rng(1).normal(300, 3, (len(times), 2000)).round(1)
    power[2:9, -1] = 250
    live.feed(
        [
            [{"time": time, "node": f"n{node:04}", "power": value} for node, value in enumerate(step, 1)]
            for time, step in zip(times, power.tolist(), strict=True)
        ]
    )
    reply = live.get("streams/cluster/jobs/7")
    assert (reply["times"], reply["steps"], len(reply["series"]["power"])) == (times[2:9], 7, 32)
    assert reply["series"]["power"]["n2000"] == [250] * 7
    assert live.get("streams/cluster/jobs/7", start=times[5], end=times[11])["times"] == times[5:9]
    assert live.get("streams/cluster/jobs/7", start=times[10])["charts"] == {}

    page.goto(f"{live.url}/#view=job&job=7")
    chart, table = chart_of(page, "power"), panel(page, "Nodes side by side")
    expect(chart.locator(".key")).to_contain_text(re.compile(r"^n2000 \(stands out\).*the other 1,998 nodes"))
    table.get_by_role("link", name="Go to its last step").click()
    expect(table.get_by_role("row").nth(1)).to_have_text("n2000250")
    button(chart, "Draw all 2,000 nodes").click()
    expect(chart).not_to_contain_text("nodes drawn")
    chart.get_by_role("img").hover()
    expect(page.get_by_role("tooltip")).to_contain_text(re.compile("n2000250 W.*and 1,993 more"))
