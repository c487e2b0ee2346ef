"""This benchmark measures the overview's CPU time for each frame in headless Chromium, and its memory."""

from benchmarks.common import daemon, finish, lines, report, simulated, write
from tests.rig.browser import chromium, new_page
from tests.rig.daemon import FLEET

# The page keeps the daemon's real frames, and is then handed them again through its own socket.
TAP = """
window.heard = [];
window.WebSocket = class extends WebSocket {
  constructor(address) {
    super(address);
    window.socket = this;
    this.addEventListener("message", ({ data }) => typeof data === "string" || heard.push(data));
  }
};
window.play = async (count) => {
  for (let frame = 0; frame < count; frame++) {
    socket.onmessage({ data: heard[frame % heard.length].slice(0) });
    await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  }
};
"""


def run(browser, nodes, frames, most):
    with daemon(FLEET) as live:
        page = new_page(browser)
        page.add_init_script(TAP)
        page.goto(live.url)
        page.get_by_text("Waiting for data").first.wait_for()
        for number, step in enumerate(simulated(nodes, 12)):
            write(live, b"\n".join(lines(step)), number)
        live.wait_for_steps(12)
        tools = page.context.new_cdp_session(page)
        tools.send("Performance.enable", {"timeDomain": "threadTicks"})

        def after(count):
            page.evaluate("count => play(count)", count)
            tools.send("HeapProfiler.collectGarbage")
            return {metric["name"]: metric["value"] for metric in tools.send("Performance.getMetrics")["metrics"]}

        first, last = after(frames // 10), after(frames)
        assert not page.problems, page.problems
        page.close()
    each = {name: (last[name] - first[name]) / frames * 1e3 for name in ("ScriptDuration", "TaskDuration")}
    report(f"{nodes:,} glyphs, ms of script a frame", each["ScriptDuration"], most=most)
    report(f"{nodes:,} glyphs, ms of all main-thread work a frame", each["TaskDuration"])
    growth = (last["JSHeapUsedSize"] - first["JSHeapUsedSize"]) / 1e6
    report(f"{nodes:,} glyphs, MB of heap gained over {frames:,} frames", growth, most=2)


if __name__ == "__main__":
    with chromium() as browser:
        run(browser, 10_000, 100, most=100)
        run(browser, 500, 5000, most=16)
    finish()
