"""This module drives Debian's Chromium, cut off from all but loopback, and checks what its pages show."""

import asyncio
import re
from contextlib import ExitStack, closing, contextmanager
from itertools import combinations

import numpy as np
from playwright.sync_api import expect, sync_playwright

from tests.rig.needs import ROOT, missing, program, skip_if_quick
from tests.rig.programs import eventually

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


_shared = None


def _launch(stack, program_path, flags=()):
    playwright = stack.enter_context(sync_playwright())
    # Drawing in software costs less than emulating a GPU.
    arguments = [*_OFFLINE, "--disable-gpu", *flags]
    return stack.enter_context(playwright.chromium.launch(executable_path=program_path, args=arguments))


class _SharedBrowser:
    """`_SharedBrowser` keeps one Chromium open from its first use until `close`.

    Playwright leaves its event loop marked as running in this thread, which would make `asyncio.run` fail in any later
    test. The mark is therefore set only while a test borrows the browser.
    """

    def __init__(self):
        self._stack, self._browser, self._loop = ExitStack(), None, None

    @contextmanager
    def borrow(self):
        asyncio._set_running_loop(self._loop)
        try:
            if self._browser is None or not self._browser.is_connected():
                self._stack.close()
                # The headless shell draws the same pages as the full browser, with no window to set up for each.
                self._browser = _launch(self._stack, program("chromium-headless-shell", "chromium"))
                self._loop = asyncio.get_running_loop()
            try:
                yield self._browser
            finally:
                for context in self._browser.contexts:
                    context.close()
        finally:
            asyncio._set_running_loop(None)

    def close(self):
        asyncio._set_running_loop(self._loop)
        self._stack.close()
        asyncio._set_running_loop(None)


@contextmanager
def one_browser():
    """Within this context, every use of `chromium` without flags shares one browser."""
    global _shared
    with closing(_SharedBrowser()) as _shared:
        try:
            yield
        finally:
            _shared = None


@contextmanager
def chromium(*flags):
    """Yield a browser, and close its pages afterwards. Each new page has cookies and storage of its own."""
    skip_if_quick()
    with ExitStack() as stack:
        if _shared and not flags:
            yield stack.enter_context(_shared.borrow())
        else:
            yield _launch(stack, program("chromium"), flags)


def new_page(browser, width=1440, height=900, **options):
    """Return a new page, whose attribute `problems` collects the console's errors."""
    page = browser.new_page(viewport={"width": width, "height": height}, **{"timezone_id": "UTC"} | options)
    page.problems = []
    page.on("console", lambda message: message.type == "error" and page.problems.append(message.text))
    page.on("pageerror", lambda error: page.problems.append(str(error)))
    return page


def picture(page, selector=".wall canvas"):
    """Wait until a canvas has something on it, and return its pixels as a data URL."""
    painted = """selector => {
        const canvas = document.querySelector(selector);
        const pixels = canvas?.width && canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        return pixels && pixels.filter(Boolean).length > 2000 && canvas.toDataURL();
    }"""
    return eventually(lambda: page.evaluate(painted, selector))


def visit(page, title):
    """Click a tab. On a phone most tabs are under More, which is opened first."""
    tabs = page.get_by_role("navigation")
    tab = tabs.locator("a", has_text=re.compile(rf"^{title}\d*$"))
    tab.wait_for(state="attached")
    if not tab.is_visible():
        tabs.get_by_role("button").click()
    tab.click()


def time_slider(page):
    """Return the time slider, once it knows the steps that it can move to."""
    slider = page.get_by_role("slider", name="Time")
    expect(slider).to_have_attribute("aria-busy", "false")
    return slider


def fits_width(page):
    """Return whether the page fits the viewport. The window would not tell, since a phone widens that to the page."""
    return page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def panel(page, title):
    return page.get_by_role("region", name=title, exact=True)


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def field(within, label):
    """Return the input with exactly this label, since part of a label could match what the page shows later."""
    return within.get_by_label(label, exact=True)


def answer_dialogs(page, name="Ada", accept=True):
    """Accept or dismiss every dialog, giving the name where one is asked for. The result fills with their questions."""
    questions = []

    def answer(dialog):
        questions.append(dialog.message)
        return dialog.accept(name) if accept else dialog.dismiss()

    page.on("dialog", answer)
    return questions


# A rule's impact is fixed, so the milder rules, among which are the slowest, need not run.
_RUN_AXE = """async () => {
    const mild = axe._audit.rules.filter(rule => ["minor", "moderate"].includes(rule.impact));
    const rules = Object.fromEntries(mild.map(rule => [rule.id, { enabled: false }]));
    return (await axe.run({ resultTypes: ["violations"], rules, preload: false })).violations;
}"""


def serious_violations(page):
    """Return axe-core's serious findings, as each broken rule with its first few elements."""
    script = ROOT / "dashboards/web/node_modules/axe-core/axe.min.js"
    if not script.exists():
        missing("axe-core", "`make setup-dev` installs it")
    if not page.evaluate("'axe' in window"):
        page.evaluate(script.read_text())
    found = page.evaluate(_RUN_AXE)
    serious = [rule for rule in found if rule["impact"] in ("serious", "critical")]
    return {rule["id"]: [(node["html"], node["failureSummary"]) for node in rule["nodes"][:3]] for rule in serious}


def spoilt_labels(page):
    """Return a sentence for each text in a drawing that is cut off or overlaps another."""
    return page.evaluate("""() => [...document.querySelectorAll("main svg")].flatMap(drawing => {
        const frame = drawing.getBoundingClientRect();
        const texts = [...drawing.querySelectorAll("text")].map(one => [one.textContent, one.getBoundingClientRect()]);
        // A text's box is higher than its letters.
        const shared = (a, b, from, to) => Math.min(a[to], b[to]) - Math.max(a[from], b[from]);
        const across = (a, b) => shared(a, b, "left", "right"), down = (a, b) => shared(a, b, "top", "bottom");
        return texts.flatMap(([text, box], index) => [
            ...(across(box, frame) < box.width - 1 || down(box, frame) < box.height - 3 ? [`${text} is cut`] : []),
            ...texts.slice(0, index).filter(([, other]) => across(box, other) > 1 && down(box, other) > 2)
                .map(([other]) => `${text} is on ${other}`),
        ]);
    })""")


_DEUTERANOPIA = np.array(
    [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.01182, 0.04294, 0.968881]]
)
"""This matrix is from Machado, Oliveira and Fernandes (2009), at full severity, and applies to linear RGB."""
_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def _lab_without_green(colour):
    rgb = np.array(colour[:3], float) / 255
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = _XYZ @ (_DEUTERANOPIA @ linear).clip(0, 1) / _XYZ.sum(1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def merged_colours(page, least=20):
    """Return the pairs in a legend whose colours are less than `least` apart in CIELAB under deuteranopia."""
    keys = page.evaluate("""() => [...document.querySelectorAll("ul.key")].map(key =>
        [...key.querySelectorAll("li > i")].map(swatch =>
            [swatch.parentNode.textContent, getComputedStyle(swatch).backgroundColor.match(/[\\d.]+/g)]))""")
    pairs = (pair for key in keys for pair in combinations(key, 2))
    return [(a, b) for (a, x), (b, y) in pairs if np.linalg.norm(_lab_without_green(x) - _lab_without_green(y)) < least]
