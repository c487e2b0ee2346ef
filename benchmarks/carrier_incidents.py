"""This benchmark opens every carrier's incident of February 2008 in a browser, and checks the airports that it shows.

The airport with most of the carrier's late or cancelled flights, on the days that the page shows, must be among the
page's first three. That airport is counted from the file with pandas.
"""

from benchmarks.common import daemon, finish, report
from tests.rig.browser import chromium, new_page
from tests.rig.carriers import by_its_page, by_old_link, carrier_incidents, read_flights, worst_airports
from tests.rig.forking import ODDWATCH
from tests.rig.needs import shared
from tests.rig.programs import eventually

WAYS = {"its page": by_its_page, "an old alert's link": by_old_link}
LATE_MINUTES = 15, 45

if __name__ == "__main__":
    path = shared("data/flights/2008-02.csv.gz")
    flights = read_flights(path)
    with daemon("", command=[ODDWATCH, "demo", path]) as live, chromium() as browser:
        eventually(lambda: live.status("flights")["state"] == "finished", 600)
        page, incidents = new_page(browser), carrier_incidents(live)[::-1]
        report("Carriers' incidents", len(incidents), least=1)
        shown = {way: [follow(page, live, incident) for incident in incidents] for way, follow in WAYS.items()}
    for incident, (days, airports) in zip(incidents, shown["its page"], strict=True):
        print(incident["entities"][0], incident["started"], "shows", *days, *airports)
    for way, pages in shown.items():
        for minutes in LATE_MINUTES:
            places = [
                next((place for place, code in enumerate(airports) if code in worst), None)
                for incident, (days, airports) in zip(incidents, pages, strict=True)
                for worst in [worst_airports(flights, incident["entities"][0], days, minutes)]
            ]
            report(f"By {way}, late from {minutes} min: the worst airport is first", places.count(0))
            report(f"By {way}, late from {minutes} min: it is not among the first three", places.count(None), most=0)
    finish()
