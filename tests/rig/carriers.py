"""This module compares what the dashboard shows for a carrier's incident with a count from the flights' own file."""

import pandas as pd
from playwright.sync_api import expect

from tests.rig.browser import field, panel


def read_flights(path):
    """Return the flights of a file of the Bureau of Transportation Statistics, each with its ISO `date`."""
    columns = ["Year", "Month", "DayofMonth", "UniqueCarrier", "Origin", "DepDelay", "Cancelled"]
    flights = pd.read_csv(path, usecols=columns)
    dates = pd.to_datetime({"year": flights.Year, "month": flights.Month, "day": flights.DayofMonth})
    return flights.assign(date=dates.dt.strftime("%Y-%m-%d"))


def worst_airports(flights, carrier, days, late_minutes):
    """Return the airports that have most of a carrier's late or cancelled flights in some days, which may be tied."""
    own = flights[(flights.UniqueCarrier == carrier) & flights.date.between(*days)]
    counts = own[(own.Cancelled == 1) | (own.DepDelay >= late_minutes)].Origin.value_counts()
    return set(counts.index[counts == counts.max()])


def carrier_incidents(live):
    incidents = live.get("incidents", limit=1000)["incidents"]
    return [incident for incident in incidents if incident["labels"].get("column") == "carrier"]


def shown_for(page, carrier):
    """Wait for the map of a carrier, and return its first and last day, and its first three airports."""
    expect(field(page, "Carrier")).to_have_value(carrier)
    airports = panel(page, "Most disrupted").locator("tbody button")
    expect(airports.first).to_be_visible()
    days = tuple(box.input_value() for box in page.locator(".filters [type=date]").all())
    return days, airports.all_inner_texts()[:3]


def by_its_page(page, live, incident):
    """Follow the link on an incident's page, and return what `shown_for` does."""
    carrier = incident["entities"][0]
    page.goto(f"{live.url}/{incident['link']}")
    page.get_by_role("link", name=f"The records of {carrier}").click()
    return shown_for(page, carrier)


def by_old_link(page, live, incident):
    """Open the link that an earlier release put in the incident's first alert, and return what `shown_for` does."""
    carrier = incident["entities"][0]
    page.goto(f"{live.url}/#view=audit")
    expect(page.locator(".filters")).to_have_count(0)
    page.goto(f"{live.url}/#stream=flights&node={carrier}&time={incident['started']}")
    return shown_for(page, carrier)
