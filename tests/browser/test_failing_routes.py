"""These tests make each route that a view uses hang and then fail, and check that no figure stands in its place."""

import re
from pprint import pformat

import pytest
from playwright.sync_api import expect

from tests.rig.browser import panel, serious_violations
from tests.rig.daemon import FLEET, FLIGHTS, Oddwatch
from tests.rig.knock_on import storm_with_rotations
from tests.rig.needs import ROOT, program
from tests.rig.posted_nodes import post, three_faults
from tests.rig.programs import eventually
from tests.rig.slurm import Readings, Slurm
from tests.rig.whole_nodes import WholeNodes

REASON = "The disk is on fire."

# The page's `fetch` repeats the first reply to each request, so that two visits of a view can be compared.
_WRAP_FETCH = """{
    const [plain, replies] = [window.fetch, new Map()];
    const rig = (window.rig = { asked: new Set(), open: 0, broken: null, release: () => {}, held: null });
    window.fetch = async (address, options) => {
        const route = String(address).split("?")[0];
        rig.asked.add(route);
        if (route === rig.broken) {
            await rig.held;
            return Response.json({ detail: "%s" }, { status: 500 });
        }
        rig.open++;
        try {
            const key = address + (options.body ?? "");
            if (!replies.has(key)) {
                const reply = await plain(address, { ...options, signal: null });
                replies.set(key, [await reply.arrayBuffer(), { status: reply.status }]);
            }
            return new Response(...replies.get(key));
        } finally {
            rig.open--;
        }
    };
}""".replace("%s", REASON)

# The page is at rest once the socket is open, no request is under way, and its texts have not changed for some frames.
_TEXTS_AT_REST = """async () => {
    const texts = () => [...document.querySelectorAll("main *:not(.failure, option, .timebar *, .banner *)")]
        .map(element => [...element.childNodes].filter(node => node.data).map(node => node.data).join("").trim());
    for (let [before, calm] = ["", 0]; ; await new Promise(requestAnimationFrame)) {
        const now = texts();
        const isConnected = /^Now: (?!not known)/.test(document.querySelector(".present-link")?.textContent);
        calm = isConnected && !rig.open && `${now}` === before ? calm + 1 : 0;
        if (calm > 5) return now;
        before = `${now}`;
    }
}"""
_CLAIM = re.compile(r"\d|\b(no|none|nothing|quiet)\b", re.IGNORECASE)
_POLLED = {"api/v1/session", "api/v1/streams"}
"""A failure of these routes is an outage, which test_connection.py covers."""

PAGES = {
    "cluster": [
        "overview&time={time}",
        "overview&trend=entropy",
        "incidents",
        "incident&incident={incident}",
        "health",
        "heatmap",
        "compare&nodes=n02,n03",
        "node&node=n02",
        "jobs",
        "job&job={job}",
        "hardware",
        "silences&node=n02",
        "rules",
        "glyphs&reference=past&placement=network",
        "outliagnostics",
        "scagnostics",
        "sources",
        "audit",
    ],
    "checked": ["overview", "node&node=n02"],
    "flights": [
        "now&airport=OSL",
        "incident&incident={incident}",
        "map&airport=OSL",
        "matrices",
        "time&via=OSL+BGO",
        "qcats",
    ],
}


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    program("chromium-headless-shell", "chromium")
    config = FLEET.replace("5m", "1m") + "[stream.slurm]\n" + FLEET.replace("cluster", "checked") + FLIGHTS
    with Slurm() as slurm:
        job = slurm.allocate("n[01-04]", "solver")
        with Oddwatch(tmp_path_factory.mktemp("routes"), config, env=slurm.env) as started:
            started.job = job
            eventually(lambda: started.status()["slurm"]["jobs"])
            Readings(started, 5, str).send(5).stop_fans("n02").send(10)
            post(started, fleet := WholeNodes(), 3, stream="checked")
            post(started, fleet, 6, three_faults, stream="checked")
            started.ingest(storm_with_rotations(stop=34), "flights").raise_for_status()
            eventually(lambda: started.get("alerts", stream="flights") and started.status("flights")["steps"])
            yield started


def visit_afresh(page, address, broken=None):
    """Open a view by way of a stream that does not exist, which drops all that was fetched, and return its texts."""
    page.evaluate("location.hash = 'stream=none'")
    page.get_by_text("No stream is named").wait_for()
    page.evaluate(
        """([address, broken]) => {
            Object.assign(rig, { broken, asked: new Set(), held: new Promise(done => (rig.release = done)) });
            location.hash = address;
        }""",
        [address, broken],
    )
    return page.evaluate(_TEXTS_AT_REST)


def new_claims(texts, healthy):
    """Return the texts that give a figure or say that there is nothing, and that the healthy page does not have.

    A text may have lost a part, such as a count in a heading. The clock runs on between two visits.
    """

    def words(text):
        return set(re.findall(r"[\w.]*\w", re.sub(r"\b\d+ (s|min)\b|\d\d:\d\d:\d\d", "", text)))

    known = [words(text) for text in healthy]
    return [text for text in texts if _CLAIM.search(text) and not any(words(text) <= one for one in known)]


def test_every_view_is_listed():
    source = (ROOT / "dashboards/web/src/main.tsx").read_text()
    views = set(re.findall(r"^  (\w+): \{", source, re.MULTILINE))
    assert views == {address.partition("&")[0] for addresses in PAGES.values() for address in addresses}


@pytest.mark.parametrize("stream", PAGES)
def test_no_view_shows_a_figure_for_a_route_that_hangs_or_fails(page, live, stream):
    alert = live.get("alerts", stream=stream)[0]
    page.add_init_script(_WRAP_FETCH)
    page.goto(live.url)
    faults, skipped = {}, set(_POLLED)
    for template in PAGES[stream]:
        address = f"stream={stream}&view=" + template.format(time=alert["time"], incident=alert["id"], job=live.job)
        healthy = visit_afresh(page, address)
        assert not page.locator(".failure, .loading").all_inner_texts(), address
        for route in sorted(set(page.evaluate("[...rig.asked]")) - skipped):
            waiting = new_claims(visit_afresh(page, address, route), healthy)
            busy = page.locator("main").get_attribute("aria-busy") == "true"
            page.evaluate("rig.release()")
            failed = new_claims(page.evaluate(_TEXTS_AT_REST), healthy)
            said = page.locator(".failure", has_text=REASON).count() > 0
            if waiting or failed or not (busy and said):
                faults[template, route] = {"waiting": waiting, "busy": busy, "failed": failed, "said": said}
        # Every view has the same time bar.
        skipped |= {f"api/v1/streams/{stream}/{name}" for name in ("span", "times")}
    assert not faults, pformat(faults, width=120)


def test_figures_that_cannot_be_refreshed_are_dated_and_never_stand_under_another_filter(page, live):
    page.add_init_script(_WRAP_FETCH)
    page.clock.install()
    page.goto(f"{live.url}/#view=incidents")
    history = panel(page, "Incident history")
    expect(history).to_contain_text("fan2_rpm")
    page.evaluate("rig.broken = 'api/v1/incidents'")
    page.clock.fast_forward(10_000)
    expect(history).to_contain_text(re.compile(f"The incidents may be out of date, as of .* UTC. {REASON}.*fan2_rpm"))
    assert serious_violations(page) == {}
    history.get_by_label("State").select_option("firing")
    expect(history).to_contain_text(f"The incidents cannot be shown. {REASON}")
    expect(history).not_to_contain_text("fan2_rpm")
    page.evaluate("rig.broken = null")
    page.clock.fast_forward(5000)
    expect(history).to_contain_text("fan2_rpm")
    expect(page.locator(".failure")).to_have_count(0)
