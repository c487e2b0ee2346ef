"""This benchmark times every query of the flight views, on two months of flights, while more flights arrive."""

import threading
import time

from benchmarks.common import daemon, finish, megabytes, report, scratch, seconds
from tests.rig.browser import chromium, new_page
from tests.rig.flights import days, two_months
from tests.rig.programs import eventually

VIEWS = ("overview", "map", "matrices", "time&via=ATL+ORD+SFO", "qcats", "outliagnostics")
FILTERS = ("", "airport=ORD&carrier=UA")
PERIODS = {"one day": "first=2008-02-06&last=2008-02-06", "all days": "first=2008-01-01&last=2008-03-31"}


def queries(live, period):
    """Return the queries that a real browser makes in each view."""
    asked = {}
    with chromium() as browser:
        for address in (f"view={view}&{period}&{chosen}" for view in VIEWS for chosen in FILTERS):
            page = new_page(browser)
            page.on(
                "request", lambda one: "/api/" in one.url and asked.update({(one.method, one.url, one.post_data): 1})
            )
            page.goto(f"{live.url}/#{address}", wait_until="networkidle")
            page.close()
    return list(asked)


def keep_feeding(live, stop):
    """Send February again as March, at 200 flights a second, several hundred times the real rate."""
    with scratch() as folder:
        header, *rows = days(folder, 2, 3, 4).read_text().replace("\n2008,2,", "\n2008,3,").splitlines()
    rows.sort(key=lambda row: [int(row.split(",")[header.split(",").index(n)]) for n in ("DayofMonth", "CRSDepTime")])
    while rows and not stop.wait(0.25):
        live.ingest("\n".join([header, *rows[:50]]), "flights", format="csv").raise_for_status()
        del rows[:50]


def ask(live, method, url, body):
    live.http.request(method, url, content=body, headers={"Content-Type": "application/json"}).raise_for_status()


if __name__ == "__main__":
    began = time.perf_counter()
    with daemon("", command=two_months()) as live:
        eventually(lambda: live.status("flights")["state"] == "finished", 600)
        report("Seconds to load", time.perf_counter() - began)
        time.sleep(2)
        report("The first query of all, ms", seconds(1, live.get, "streams/flights/records/about") * 1e3, most=300)
        asked = {name: queries(live, period) for name, period in PERIODS.items()}
        stop, before = threading.Event(), live.status("flights")["steps"]
        feeder = threading.Thread(target=keep_feeding, args=(live, stop))
        feeder.start()
        for name, own in asked.items():
            timed = sorted(
                (max(seconds(1, ask, live, *query) for _ in range(3)), query[1].removeprefix(live.url)) for query in own
            )
            report(f"{name}, median of {len(timed)} queries, ms", timed[len(timed) // 2][0] * 1e3)
            for taken, url in timed[-3:]:
                report(f"{name}, {url}, ms", taken * 1e3, most=300)
        stop.set()
        feeder.join()
        report("Steps scored meanwhile", live.status("flights")["steps"] - before, least=1)
        report("Peak MB", megabytes(live.process.pid, "VmHWM"))
    finish()
