"""These tests hold `oddwatch score` to the figures that docs/benchmarks.md gives for the real flights of 2008."""

from zoneinfo import ZoneInfo

import pandas as pd

from oddwatch_collectors.records.airports import airports
from tests.rig.daemon import score
from tests.rig.needs import shared
from tests.rig.scoreboards import load_scoreboard


def month(number):
    return shared(f"data/flights/2008-{number:02}.csv.gz")


def busy_airport_days(paths):
    """Yield each airport-day from 8 January on that has 100 or more departures.

    Each comes as its airport, its local midnight, its share of cancelled flights and its mean delay in minutes.
    """
    columns = ["Origin", "Month", "DayofMonth", "Cancelled", "DepDelay"]
    table = pd.concat(pd.read_csv(path, usecols=columns) for path in paths)
    summary = table.groupby(columns[:3]).agg({"Cancelled": ["size", "mean"], "DepDelay": "mean"})
    for (airport, *date), departures, cancelled, delay in summary.itertuples():
        if departures >= 100 and date >= [1, 8]:
            yield airport, pd.Timestamp(2008, *date, tz=ZoneInfo(airports()[airport].zone)), cancelled, delay


def test_two_real_months_of_disruptions():
    paths = [month(1), month(2)]
    alerted = load_scoreboard("flight_feed").spans(score(*paths))
    heavy, calm = [], []
    for airport, midnight, cancelled, delay in busy_airport_days(paths):
        next_midnight = midnight + pd.Timedelta("1D")
        periods = alerted.get(airport, [])
        if cancelled >= 0.25:
            heavy.append(any(opened < next_midnight and closed > midnight for opened, closed in periods))
        elif cancelled < 0.03 and delay < 15:
            calm.append(any(midnight <= opened < next_midnight for opened, _ in periods))
    print(f"Heavy days under an alert: {sum(heavy)} of {len(heavy)}. Calm days with one: {sum(calm)} of {len(calm)}")
    assert (sum(heavy), len(heavy), len(calm)) == (25, 25, 1750)
    assert sum(calm) <= 1
    assert any(opened < pd.Timestamp("2008-02-06T11:00-06:00") < closed for opened, closed in alerted["ORD"])


def test_february_as_a_feed_of_updates_has_an_alert_before_each_disruption_is_evident(tmp_path):
    scoreboard = load_scoreboard("flight_feed")
    flights = scoreboard.load([month(2)])
    scoreboard.updates(flights).to_parquet(tmp_path / "updates.parquet")
    figures = scoreboard.measure(flights, score(tmp_path / "updates.parquet"))
    print(figures)
    assert (figures["heavy"], figures["found"], figures["lag"], figures["lag_90"]) == (38, 1, 0, 0)
    assert figures["false"] == 0
