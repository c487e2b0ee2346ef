"""This benchmark measures how often a flight that is named as knock-on does leave an hour late, or is cancelled.

The real flights of January and February 2008 are sent as a feed would know them, with their tail numbers. Each is
announced some hours ahead. Its departure is seen when it happens, and its cancellation when it was due. The product's
own pipeline scores them, and is asked for the waiting flights whenever it has judged the board.
"""

import numpy as np
import pandas as pd

from benchmarks.common import finish, report, scratch
from oddwatch.config.records import RecordStream
from oddwatch.kinds import RecordKind
from oddwatch.pipeline.inputs import Data
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.records.airports import airports
from tests.rig.needs import shared

IDENTITY = ["time", "origin", "carrier", "flight"]
MINUTE = pd.Timedelta(minutes=1)
MONTHS = {1: "January (tuned on)", 2: "February"}
NOTICE_HOURS = 2, 12


def read_flights(months):
    """Return the flights that have an outcome and a known origin, each with its scheduled departure in UTC."""
    table = pd.concat([pd.read_csv(shared(f"data/flights/2008-{month:02}.csv.gz")) for month in months])
    names = {"Origin": "origin", "Dest": "dest", "UniqueCarrier": "carrier", "TailNum": "tail", "Month": "month"}
    flights = table.rename(columns=names).reset_index(drop=True)
    flights["flight"], flights["cancelled"] = flights.FlightNum.astype(str), flights.Cancelled == 1
    flights["delay"] = flights.DepDelay.mask(flights.cancelled)
    local = pd.to_datetime({"year": flights.Year, "month": flights.month, "day": flights.DayofMonth})
    local += (flights.CRSDepTime // 100 * 60 + flights.CRSDepTime % 100) * MINUTE
    zones = flights.origin.map({code: airport.zone for code, airport in airports().items()})
    # The clocks change in neither month, so every local time is one moment.
    flights["time"] = pd.concat(own.dt.tz_localize(zone).dt.tz_convert("UTC") for zone, own in local.groupby(zones))
    flights = flights[flights.time.notna() & (flights.cancelled | flights.delay.notna())]
    return flights[[*IDENTITY, "dest", "tail", "month", "delay", "cancelled"]].drop_duplicates(IDENTITY)


def write_updates(flights, notice_hours, path):
    known = flights.drop(columns=["month", "cancelled"])
    announced = known.assign(seen=known.time - 60 * notice_hours * MINUTE, status="scheduled", delay=np.nan)
    ended = known.assign(
        seen=known.time + known.delay.fillna(0).clip(lower=1 - 60 * notice_hours) * MINUTE,
        status=np.where(flights.cancelled, "cancelled", "departed"),
    )
    pd.concat([announced, ended]).sort_values("seen", kind="stable").to_parquet(path, index=False)


def named_flights(path):
    """Score the updates, and return each flight that was named before it was due, with when it was first named.

    Only flights that have neither left nor been cancelled are ever named, so no outcome was known by then.
    """
    kind = RecordKind(RecordStream(name="flights", preset="flights"))
    pipeline, recording = kind.pipeline(frames=False, records=False), kind.open([path], FileOptions(), print)
    feed, judged, named = pipeline.feed, 0, {}
    for step in recording.steps():
        for outcome in pipeline.apply(Data(0, step, whole_step=True)):
            assert not outcome.errors, outcome.errors
            if feed.evaluated_at == judged or not pipeline.alerts.incidents:
                continue
            judged, board = feed.evaluated_at, feed.board
            rows = np.concatenate([np.empty(0, np.int64), *(own.rows for own in pipeline.knock_on().values())])
            new = [row for row in rows[board.flights["time"][rows] > judged] if board.flights["key"][row] not in named]
            for row, record in zip(new, board.batch(np.array(new)).records() if new else [], strict=True):
                named[board.flights["key"][row]] = [*map(record.get, IDENTITY), judged]
    recording.close()
    table = pd.DataFrame(named.values(), columns=[*IDENTITY, "named"])
    return table.assign(time=pd.to_datetime(table.time), named=pd.to_datetime(table.named, unit="ms", utc=True))


def report_month(title, flights):
    """Print a month's figures. An hour of an airport is the hour in which a named flight was due there."""
    flights = flights.assign(bad=flights.cancelled | (flights.delay >= 60), hour=flights.time.dt.floor("h"))
    is_named = flights.named.notna()
    named, hours = flights[is_named], [flights.origin, flights.hour]
    beside = flights[is_named.groupby(hours).transform("any")]
    matched = flights.bad.groupby(hours).transform("mean")[is_named].mean()
    print(title)
    report("  Flights named", len(named))
    report("  Of those, % an hour late or cancelled", 100 * named.bad.mean(), least=round(100 * matched))
    report("  Of those, % 15 minutes late or cancelled", 100 * (named.bad | (named.delay >= 15)).mean())
    report("  Of all flights of the same airports and hours, % an hour late or cancelled", 100 * beside.bad.mean())
    report("  The same, with each hour weighted by its named flights", 100 * matched)
    report("  Median minutes from being named to being due", ((named.time - named.named) / MINUTE).median())


if __name__ == "__main__":
    flights = read_flights(MONTHS)
    for notice_hours in NOTICE_HOURS:
        with scratch() as folder:
            write_updates(flights, notice_hours, folder / "updates.parquet")
            marked = flights.merge(named_flights(folder / "updates.parquet"), how="left", on=IDENTITY)
        for month, name in MONTHS.items():
            report_month(f"{name}, announced {notice_hours} hours ahead", marked[marked.month == month])
    finish()
