"""These tests check how flights and other records are read and scored, and what the API serves about them."""

import asyncio
import io
import json
import re
from unittest.mock import AsyncMock, Mock

import numpy as np
import pandas as pd
import pytest

from oddwatch.config.records import RecordStream
from oddwatch.kinds import RecordKind
from oddwatch.pipeline.inputs import Data, GraceElapsed
from oddwatch_collectors.collector import Message
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.times import LATEST, format_time
from oddwatch_collectors.transports.replay import ReplayCollector
from oddwatch_scoring import Qcat
from tests.rig.daemon import FLIGHTS, Oddwatch, mqtt, oddwatch, score
from tests.rig.flights import days
from tests.rig.needs import ROOT, shared
from tests.rig.programs import eventually

KIND = RecordKind(RecordStream(name="flights", preset="flights"))
CAUSES = ["CarrierDelay", "WeatherDelay", "NASDelay", "SecurityDelay", "LateAircraftDelay"]


def decode(*objects, kind=KIND):
    """Return the batch that these JSON objects decode to, and the reason for each refusal."""
    refused = []
    batch = kind.decoder("json").decode([Message(json.dumps(objects).encode(), 0)], lambda *why: refused.append(why[0]))
    return batch, refused


def flight(date="2008-01-03", scheduled=1955, origin="ORD", **more):
    return {"FL_DATE": date, "CRS_DEP_TIME": scheduled, "ORIGIN": origin, "DEST": "ATL", "DEP_DELAY": 5} | more


@pytest.mark.parametrize(
    ("record", "time", "hour"),
    [
        (flight(), "2008-01-04T01:55:00Z", 19),
        (flight(scheduled=5), "2008-01-03T06:05:00Z", 0),
        (flight(scheduled="0005", origin="hnl"), "2008-01-03T10:05:00Z", 0),
        (flight(scheduled=2400), "2008-01-04T06:00:00Z", 0),
        (flight("7/4/2008 12:00:00 AM", "12:00", "PHX"), "2008-07-04T19:00:00Z", 12),
        (flight("2008-03-09", 130), "2008-03-09T07:30:00Z", 1),
        (flight("2008-03-09", 230), "2008-03-09T08:30:00Z", 2),
        (flight("2008-03-09", 330), "2008-03-09T08:30:00Z", 3),
        (flight("2008-11-02", 130), "2008-11-02T06:30:00Z", 1),
        ({"time": "2008-01-04T01:55:00Z", "origin": "LAX", "delay": 5}, "2008-01-04T01:55:00Z", 17),
    ],
)
def test_a_flights_time_is_its_scheduled_departure_at_its_origin(record, time, hour):
    batch, refused = decode(record)
    assert ([(row["time"], row["hour"]) for row in batch.records()], refused) == ([(time, hour)], [])


def test_a_bad_flight_is_refused_alone_and_an_unknown_airport_is_kept():
    batch, refused = decode(
        flight(scheduled=2460), flight("2008-02-30"), flight(origin=""), {"x": 1}, flight(origin="ZZZ9"), flight()
    )
    assert sorted(row["origin"] for row in batch.records()) == ["ORD", "ZZZ9"]
    assert sorted(refused) == ["bad_time", "bad_time", "malformed", "no_entity", "unknown_airport"]


@pytest.mark.parametrize("name", ["kaggle2015", "prezip_2015-02_mini", "prezip_2020-12", "transtats_2019-01"])
def test_each_dialect_reads_alike_as_a_file_as_csv_and_as_json(name):
    path = shared(f"data/flights/dialects/{name}.csv")
    table = pd.read_csv(path)
    delays = table.filter(regex="^(DepDelay|DEP_DELAY|DEPARTURE_DELAY)$").squeeze()
    from_file = [record for step in KIND.open([path], FileOptions(), pytest.fail).steps() for record in step.records()]
    assert (len(from_file), sum(record["delay"] or 0 for record in from_file)) == (len(table), delays.sum())
    assert all(record["carrier"] and record["dest"] and record["flight"] for record in from_file)
    for form, payload in (("csv", path.read_bytes()), ("json", table.to_json(orient="records").encode())):
        records = KIND.decoder(form).decode([Message(payload, 0)], lambda *why: pytest.fail(str(why))).records()
        assert sorted(records, key=repr) == sorted(from_file, key=repr)


NYC = """year,month,day,dep_time,sched_dep_time,dep_delay,arr_delay,flight,origin,dest
2013,2,8,559,603,-4,-8,1,JFK,ORD
2013,2,8,NA,1409,NA,NA,2,JFK,ORD
2013,2,8,1500,1500,NA,NA,3,JFK,ORD
2013,2,8,25,2355,30,NA,4,JFK,ORD
"""


def read(tmp_path, table):
    """Save CSV text or a data frame as a file, and return the records and the warnings from reading that file."""
    (path := tmp_path / "flights.csv").write_text(table if isinstance(table, str) else table.to_csv(index=False))
    warnings = []
    steps = KIND.open([path], FileOptions(), warnings.append).steps()
    return [record for step in steps for record in step.records()], warnings


def test_in_a_file_a_flight_that_never_left_is_cancelled(tmp_path):
    table = pd.read_csv(io.StringIO(NYC))

    def cancelled(table):
        return [record["flight"] for record in read(tmp_path, table)[0] if record["cancelled"]]

    assert cancelled(NYC) == cancelled(table) == ["2"]
    assert "is taken as cancelled" in read(tmp_path, NYC)[1][0]
    assert cancelled(table.drop(columns="dep_time")) == ["2", "3"]
    assert cancelled(table.assign(cancelled=0)) == cancelled(table.assign(status="scheduled")) == []
    assert cancelled("time,origin,delay\n2013-02-08T15:00:00Z,JFK,\n") == []


def test_a_live_flight_that_lacks_a_delay_is_not_cancelled():
    for form, payload in (("csv", NYC), ("json", pd.read_csv(io.StringIO(NYC)).to_json(orient="records"))):
        batch = KIND.decoder(form).decode([Message(payload.encode(), 0)], lambda *why: pytest.fail(str(why)))
        assert batch.column("cancelled").tolist() == [0] * 4


def test_the_schedule_follows_from_a_departure_and_its_delay(tmp_path):
    records, warnings = read(tmp_path, pd.read_csv(io.StringIO(NYC)).drop(columns="sched_dep_time"))
    assert [record["time"] for record in records] == ["2013-02-08T11:03:00Z", "2013-02-09T04:55:00Z"]
    assert "cancelled flights are left out" in warnings[0]


@pytest.mark.parametrize(
    "table",
    [
        "date;scheduled;origin;flight;delay\n2013-02-08;1.000;JFK;3.280;1,5",
        "date;scheduled;origin;flight;delay\n2013-02-08;1 000;JFK;3 280;1,5",
        "date,scheduled (hhmm),origin,flight,Delay [min]\n2013-02-08,10:00 AM,jfk,3280.00,1.5",
        "date,time,origin,flight,delay,cancelled\n2013-02-08,15:00,JFK,3280,1.5,0",
    ],
)
def test_a_flight_as_a_spreadsheet_formats_it(tmp_path, table):
    (record,), _ = read(tmp_path, table)
    assert [record[key] for key in ("time", "origin", "flight", "delay")] == [
        "2013-02-08T15:00:00Z",
        "JFK",
        "3280",
        1.5,
    ]


def test_a_column_or_name_that_is_not_understood_gives_a_warning(tmp_path):
    _, warnings = read(tmp_path, "time,origin,tail,delay (s),cancelled\n2013-02-08T15:00:00Z,JFK,\x1b[1mN1,60,0")
    assert "no column of departure delays" in warnings[0]
    assert "is not a name" in warnings[1]


def test_a_replayed_step_holds_only_its_own_names(tmp_path):
    path = days(tmp_path, 2, 6)
    sink = Mock(reader=KIND, send=AsyncMock())
    asyncio.run(ReplayCollector(type="file", paths=[path]).run(sink))
    steps = [call.args[0] for call in sink.send.call_args_list]
    assert sum(step.size() for step in steps) == len(pd.read_csv(path))
    assert all(set(step.names["tail"]) == set(step.column("tail")) for step in steps)


def test_a_cancellation_is_scored_and_the_age_comes_from_the_aircraft_table(tmp_path):
    (tmp_path / "planes.csv").write_text("tailnum,type,year\nN1,x,1998\nN2\nN3,x,None\n")
    kind = RecordKind(RecordStream(name="f", preset="flights", aircraft=tmp_path / "planes.csv"))
    cancelled = flight(scheduled=1959, DEP_DELAY=None, CANCELLED=1.0, CANCELLATION_CODE="B", TAIL_NUM="N1")
    batch, _ = decode(*(flight(FL_NUM=number, TAIL_NUM="N2", DIVERTED=1) for number in range(63)), cancelled, kind=kind)
    (outcome,) = kind.pipeline().apply(Data(0, batch, whole_step=True))
    (top,) = outcome.records.most_surprising(1)
    assert (top["cancelled"], top["reason"], top["age"], top["surprisals"]["origin"]) == (1, "weather", 10, 7)
    assert outcome.events == []


def test_late_records_are_kept_repeats_are_not_and_a_wrong_date_does_not_move_the_watermark():
    pipeline, scored, repeated = KIND.pipeline(), [], 0
    inputs = [[flight(scheduled=hour * 100, FL_NUM=n) for n in range(5)] for hour in (8, 9, 10)]
    inputs += [[flight("2019-01-01")], [flight(scheduled=800, FL_NUM=n) for n in (4, 5)], [flight(scheduled=1100)]]
    for records in inputs:
        for outcome in (*pipeline.apply(Data(0, decode(*records)[0])), *pipeline.apply(GraceElapsed(LATEST))):
            if outcome.records:
                scored.append(outcome.scored)
            repeated += outcome.dropped.get("repeated", 0)
    assert (scored, repeated) == ([5, 5, 5, 1, 1, 1], 1)
    assert format_time(pipeline.time) == "2008-01-03T17:00:00Z"


def test_shipments_from_a_config_alone(tmp_path):
    random, count = np.random.default_rng(0), 8000
    table = pd.DataFrame(
        {
            "Shipped At": pd.date_range("2024-01-01", periods=count, freq="90s"),
            "Order": np.arange(count),
            "Warehouse": random.choice(["Leeds", "Lyon", "Łódź"], count),
            "Courier": random.choice(list("abcdefghijklmnop"), count),
            "Hours": random.gamma(9, 3, count).round(),
            "Lost": random.random(count) < 0.005,
        }
    )
    table.loc[(table.index > 7000) & (table.Warehouse == "Łódź"), "Hours"] += 60
    table.to_csv(tmp_path / "shipments.csv", index=False)
    arguments = tmp_path / "shipments.csv", "--config", ROOT / "deploy/examples/shipments.toml"
    first = score(*arguments)[0]
    assert (first["kind"], first["entities"], first["time"][:10]) == ("disruption", ["Łódź"], "2024-01-08")
    assert re.search(r"shipments in the .* to 2024-01-08 ..:00 UTC, .* had hours of \d+ h or more", first["summary"])
    assert (
        len(oddwatch("score", *arguments, "--emit", "records", "--top", 3, "--format", "csv").stdout.splitlines()) == 4
    )


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    """Yield a daemon that has read three real days of flights, and the same flights as a data frame."""
    folder, planes = tmp_path_factory.mktemp("flights"), shared("data/flights/plane-data.csv.gz")
    path = days(folder, 5, 6, 7)
    config = FLIGHTS + f'aircraft = "{planes}"\n[[stream.collector]]\ntype = "file"\npaths = ["{path}"]\n'
    table = pd.read_csv(path)
    built = pd.to_numeric(pd.read_csv(planes, index_col="tailnum").year, errors="coerce")
    age = 2008 - table.TailNum.map(built[built > 1900])
    day = (
        pd.to_datetime({"year": table.Year, "month": table.Month, "day": table.DayofMonth}) - pd.Timestamp(0)
    ).dt.days
    table = table.assign(
        day=day, hour=table.CRSDepTime // 100, age=age.where(age >= 0) // 5 * 5, late=table.DepDelay >= 15
    )
    with Oddwatch(folder / "daemon", config) as live:
        eventually(lambda: live.status("flights")["state"] == "finished")
        yield live, table


@pytest.mark.parametrize(
    ("parameters", "keys", "condition"),
    [
        ({"by": "origin"}, ["Origin"], "day > 0"),
        (
            {"by": ["origin", "dest"], "top": 12, "top_in": ["origin", "dest"]},
            ["Origin", "Dest"],
            "Origin in @top and Dest in @top",
        ),
        ({"by": ["origin", "carrier"], "top": 12}, ["Origin", "UniqueCarrier"], "Origin in @top"),
        ({"by": ["origin", "age:5"], "where": "age:0.."}, ["Origin", "age"], "age >= 0"),
        ({"by": "day", "where": "carrier:AA"}, ["day"], "UniqueCarrier == 'AA'"),
        ({"by": "weekday"}, ["DayOfWeek"], "day > 0"),
        ({"by": "hour", "first": "2008-02-06", "last": "2008-02-06"}, ["hour"], "DayofMonth == 6"),
        (
            {"by": "hour", "where": ["origin:ORD", "dest:LGA", "dest:EWR"]},
            ["hour"],
            "Origin == 'ORD' and Dest in ('LGA', 'EWR')",
        ),
    ],
    ids=["map", "routes", "carriers", "ages", "calendar", "weekdays", "clock", "itinerary"],
)
def test_each_views_aggregates_equal_those_from_the_csv(loaded, parameters, keys, condition):
    live, table = loaded
    groups = table.query(condition, local_dict={"top": list(table.Origin.value_counts().index[:12])}).groupby(keys)
    sums = groups[["Cancelled", "late", *CAUSES]].sum()
    expected = pd.concat([groups.size(), groups.DepDelay.mean(), sums], axis=1).reset_index().to_numpy().tolist()
    found = live.get("streams/flights/records/aggregate", **parameters)
    ours = sorted(
        [*g["key"], g["count"], np.nan if g["measure"] is None else g["measure"], g["failed"], g["late"], *g["causes"]]
        for g in found
    )
    assert len(ours) == len(expected)
    for row, theirs in zip(ours, expected, strict=True):
        assert row == pytest.approx(theirs, abs=1e-3, nan_ok=True)


def test_the_heat_map_and_its_flights_equal_a_qcat_over_the_csv(loaded):
    live, table = loaded
    chicago = table.query("Origin == 'ORD'").assign(
        bin=lambda t: (t.DepDelay // 15 * 15).astype(object).where(t.Cancelled == 0, "failed")
    )
    cells = live.get("streams/flights/records/aggregate", by=["hour:2", "delay:15"], where="origin:ORD")
    assert {tuple(cell["key"]): cell["count"] for cell in cells} == chicago.groupby(
        [chicago.hour // 2 * 2, "bin"], sort=False
    ).size().to_dict()
    listed = live.get("streams/flights/records", where=["origin:ORD", "hour:8..10", "delay:failed"], limit=1000)
    assert len(listed) == len(chicago.query("8 <= hour < 10 and Cancelled == 1"))

    model = Qcat(vary={"hour": 2, "delay": 15})
    model.learn_many({"hour": chicago.hour, "delay": chicago.DepDelay.where(chicago.Cancelled == 0, np.inf)})
    contexts = {row["context"]: row for row in live.get("streams/flights/qcats/origin/contexts")}
    assert contexts["ORD"]["entropy"] == pytest.approx(model.entropy())
    routes = pd.DataFrame(live.get("streams/flights/records/aggregate", by="dest", where="origin:ORD")).dropna(
        subset="z"
    )
    np.testing.assert_allclose(
        routes.z, (routes.surprisal - routes.surprisal.mean()) / routes.surprisal.std(ddof=0), atol=1e-3
    )
    top = live.get("streams/flights/records", where="origin:ORD", limit=1)[0]["surprisal"]
    assert top == pytest.approx(routes.max_surprisal.max(), abs=1e-3)


def test_a_saved_qcat_is_filled_from_history_and_then_follows_the_stream(daemon):
    live, base = daemon(FLIGHTS), "/api/v1/streams/flights/qcats"
    live.ingest([flight(scheduled=800, FL_NUM=n, DEP_DELAY=n) for n in range(60)], "flights")
    live.wait_for_steps(1, "flights")
    spec = {"given": ["dest"], "vary": {"delay": 30}}
    assert live.http.post(f"{base}/preview", json=spec).json()["largest"][0]["entropy"] == 1
    assert [live.http.put(f"{base}/{name}", json=spec).status_code for name in ("mine", "origin")] == [200, 400]
    assert "no attribute 'gate'" in live.http.put(f"{base}/bad", json={"vary": {"gate": 1}}).text
    live.http.post(f"{base}/mine/activate").raise_for_status()
    live.ingest([flight(scheduled=900, FL_NUM=n, DEP_DELAY=60 + n) for n in range(60)], "flights")
    eventually(lambda: live.metric("oddwatch_qcat_entropy", qcat="mine", context="ATL") == 2)
    live.kill()
    live.start()
    assert [(row["name"], row["active"]) for row in live.get("streams/flights/qcats")][-1] == ("mine", True)
    assert live.get("streams/flights/qcats/mine/contexts")[0]["count"] == 120
    assert live.http.delete(f"{base}/mine").status_code == 204
    assert [row["name"] for row in live.get("streams/flights/qcats") if row["active"]] == ["origin"]


def test_notes_over_http_and_mqtt(daemon, broker):
    live = daemon(FLIGHTS + mqtt(broker, 'topics = ["notes"]\nformat = "notes"'))
    live.wait_connected("flights")
    note = {"time": "2008-02-07T03:00:00Z", "airport": "ord", "text": "<b>Snow</b> is delaying the flights"}
    assert live.http.post("/api/v1/streams/flights/notes", json=[note, note, {"text": ""}]).json()["refused"] == 1
    broker.publish(("notes", json.dumps({"time": "2008-02-08T18:00:00Z", "text": "Delays at every gate"})))
    eventually(lambda: len(live.get("streams/flights/notes")) == 2)
    assert live.get("streams/flights/tags")[0] == {
        "stem": "delay",
        "word": "delays",
        "count": 2,
        "days": {"13915": 1, "13917": 1},
    }
    assert [row["text"] for row in live.get("streams/flights/notes", first="2008-02-06", last="2008-02-06")] == [
        note["text"]
    ]
    assert len(live.get("streams/flights/notes", place="JFK", tag="delay")) == 1
