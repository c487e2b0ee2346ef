"""These tests check that a table's layout is inferred from its data, so that one fleet reads alike in every export."""

import random
from functools import cache

import numpy as np
import pandas as pd
import pytest

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.pipeline.inputs import Data
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.layout import reader
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.recording import Recording
from oddwatch_collectors.times import format_time
from tests.rig.exports import CONTAINERS, LAYOUTS, START, csv, fleet, long, timed
from tests.rig.needs import shared

FLEETS = 16
ORDERS = [["at", "host", "gpu"], ["host", "gpu", "at"], ["gpu", "at", "host"], ["power"]]


def opened(folder, contents, **options):
    """Return a recording of one file's contents, or of several files by name, with its `warnings` attached."""
    paths, warnings = [], []
    for name, content in (contents if isinstance(contents, dict) else {"export": contents}).items():
        paths.append(folder / name)
        paths[-1].parent.mkdir(exist_ok=True)
        paths[-1].write_bytes(content if isinstance(content, bytes) else content.encode())
    recording = Recording(paths, FileOptions(**options), warn=warnings.append)
    recording.warnings = warnings
    return recording


def readings(recording):
    """Return a recording's values by minute, node and sensor."""
    return {
        (step.middle_time() // 60_000 - START // 60, nodes[row], sensors[column]): round(values[row, column], 3)
        for step in recording.steps()
        for nodes, sensors, values in [step.table()]
        for row, column in np.argwhere(values == values)
    }


def alerts(recording):
    pipeline = FleetPipeline(FleetStream(name="s", scagnostics_ms=0), frames=False)
    outcomes = (outcome for step in recording.steps() for outcome in pipeline.apply(Data(0, step, True)))
    return [(e.time[:16], e.severity, e.entities, e.sensors) for outcome in outcomes for e in outcome.events]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """Return a function that gives a seed's rows, its hot node, its readings, and its alerts in the plainest layout."""

    @cache
    def of_seed(seed):
        rows, hot_host = fleet(seed)
        truth = {((r.at - START) // 60, r.host, r.sensor): r.value for r in long(rows).itertuples()}
        plain = opened(tmp_path_factory.mktemp("plain"), LAYOUTS["a column for each sensor"](rows))
        return rows, hot_host, truth, alerts(plain)

    return of_seed


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_one_fleet_gives_the_same_alerts_in_every_layout_and_container(tmp_path, reference, name, container):
    rng = random.Random(name + container)
    seed, order, large = rng.randrange(FLEETS), rng.choice(ORDERS), rng.random() < 0.5
    rows, hot_host, truth, expected_alerts = reference(seed)
    with pytest.MonkeyPatch.context() as patch:
        if large:
            # This imitates a file whose first rows hold only one series, or part of one step.
            patch.setattr(reader, "_HEAD_ROWS", 12)
        recording = opened(tmp_path, CONTAINERS[container](LAYOUTS[name](rows.sort_values(order, ignore_index=True))))
    assert (readings(recording), len(recording), recording.warnings) == (truth, 14, [])
    found = alerts(recording)
    assert found == expected_alerts
    assert found[0][1:] == ("critical", [hot_host], ["gpu1_temp"])


def one_server(seed=1):
    rows, hot_host = fleet(seed)
    return rows[rows.host == hot_host]


@pytest.mark.parametrize(
    "export",
    [
        lambda rows: csv(timed(rows)),
        lambda rows: csv(timed(rows).drop(columns="host")),
        lambda rows: "".join(line.partition(", ")[2] for line in LAYOUTS["nvidia-smi"](rows).splitlines(True)),
        lambda rows: csv(timed(long(rows)).pivot(index="time", columns="sensor", values="value").reset_index()),
        lambda rows: csv(timed(long(rows)).drop(columns=["host", "sensor"])),
    ],
    ids=["with its name", "without", "nvidia-smi", "a column for each part and sensor", "a row for each reading"],
)
def test_the_parts_of_one_server_are_the_fleet(tmp_path, export):
    rows = one_server()
    truth = {((r.at - START) // 60, f"gpu{r.gpu}", r.metric): r.value for r in long(rows).itertuples()}
    assert readings(opened(tmp_path, export(rows))) == truth


def test_a_servers_own_sensors_are_not_taken_for_nodes(tmp_path):
    rows = "".join(f"{START + 60 * n},50,51,20,9000,9100,9200,9300\n" for n in range(3))
    recording = opened(tmp_path, "time,CPU1 Temp,CPU2 Temp,Inlet Temp,Fan1,Fan2,Fan3,Fan4\n" + rows)
    assert (recording.entities, len(recording.sensors)) == (["server"], 7)


def test_a_file_for_each_server_or_sensor_is_known_by_its_name(tmp_path):
    rows = timed(fleet(1, nodes=2)[0])
    logs = {
        f"{host}/{n}.csv": csv(part.drop(columns="host")[28 * n :][:28])
        for host, part in rows.groupby("host")
        for n in (0, 1)
    }
    assert opened(tmp_path, logs).entities == [f"gpu-1-{node}/gpu{gpu}" for node in (1, 2) for gpu in range(4)]
    assert opened(tmp_path, dict(list(logs.items())[:2])).entities == [f"gpu{gpu}" for gpu in range(4)]
    first = rows[rows.gpu == 0]
    metrics = {f"metric={m}/a.csv": csv(first[["time", "host"]].assign(value=first[m])) for m in ("temp", "power")}
    assert opened(tmp_path, metrics).sensors == ["temp", "power"]


def test_sensors_of_one_name_meet_their_peers_whatever_their_ids(tmp_path):
    ids = {"old": [("Temp", 14), ("Temp", 15), ("Inlet Temp", 4)], "new": [("Temp", 1), ("Temp", 2), ("Inlet Temp", 5)]}
    rows = [
        f"{START + 60 * step},{kind}{n},{name},{number},{40 + place}\n"
        for step in range(5)
        for kind, part in ids.items()
        for n in range(3)
        for place, (name, number) in enumerate(part)
    ]
    found = readings(opened(tmp_path, "time,instance,name,id,value\n" + "".join(rows)))
    assert {(sensor, value) for (*_, sensor), value in found.items()} == {
        ("Temp_1", 40),
        ("Temp_2", 41),
        ("Inlet Temp", 42),
    }


def test_the_node_is_the_polled_server_and_not_the_poller(tmp_path):
    rows = "".join(f"{START + 60 * step},poller,web{n},CPU1 Temp,{40 + n}\n" for step in range(3) for n in range(3))
    assert opened(tmp_path, "time,host,source,name,value\n" + rows).entities == ["web0", "web1", "web2"]


def test_a_state_that_changes_makes_no_new_series(tmp_path):
    rng = random.Random(1)
    rows = [
        f"{START + 60 * step + n},n{n},{rng.choice('ABC')},job{step // 5},{rng.randrange(3)},{40 + n}\n"
        for step in range(30)
        for n in range(5)
    ]
    assert opened(tmp_path, "time,node,state,job,queue_id,temp\n" + "".join(rows)).sensors == ["queue_id", "temp"]


def test_rows_that_would_be_dropped_as_repeats_stop_the_reading(tmp_path):
    rows = timed(fleet(1)[0])
    with pytest.raises(InputError, match=r"75% of the readings repeat.*differ in 'tag, temp, power'"):
        opened(
            tmp_path,
            csv(
                rows.assign(power=rows.index, temp=rows.index + 0.5, tag=[f"t{n}" for n in rows.index]).drop(
                    columns="gpu"
                )
            ),
        )
    with pytest.raises(InputError, match="in different files"):
        opened(tmp_path, {"a": csv(rows), "b": csv(rows.assign(temp=0))})
    assert opened(tmp_path, {"a": csv(rows), "b": csv(rows)}).warnings == []


def test_lists_without_times_and_of_several_sensors(tmp_path):
    recording = opened(tmp_path, 'node,temp,fan\nn1,"[[50, 51], [52, null]]","[9000 9100]"\n')
    assert sorted((sensor, value) for (*_, sensor), value in readings(recording).items()) == [
        ("fan", 9000), ("fan", 9100), ("temp_1", 50), ("temp_1", 52), ("temp_2", 51)
    ]  # fmt: skip
    assert "a minute apart" in recording.warnings[0]


@pytest.mark.parametrize("name", ["nvidia-smi-l40s", "nvidia-smi-h100"])
def test_real_logs_of_nvidia_smi(name):
    warnings = []
    recording = Recording([shared(f"data/formats/gpu/{name}.csv")], warn=warnings.append)
    assert ({"temperature.gpu", "power.draw", "memory.used [MiB]"} <= {*recording.sensors}, warnings) == (True, [])


CHANGE = pd.Timestamp("2019-11-03T07:00Z")


@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize("order", ["time", "node", "newest first"])
def test_a_file_in_order_across_the_autumn_change(tmp_path, minutes, order):
    times = pd.date_range(CHANGE - pd.Timedelta(hours=3), CHANGE + pd.Timedelta(hours=2), freq=f"{minutes}min")
    rows = [(time, node, number) for number, time in enumerate(times) for node in "abc"]
    rows = sorted(rows, key=lambda row: row[order == "node"], reverse=order == "newest first")
    text = "".join(f"{time.tz_convert('America/Chicago'):%F %T},{node},{number}\n" for time, node, number in rows)
    steps = opened(tmp_path, "time,node,t\n" + text, timezone="America/Chicago").steps()
    assert [(step.middle_time(), step.readings["value"].tolist()) for step in steps] == [
        (time.value // 10**6, [number] * 3) for number, time in enumerate(times)
    ]


@pytest.mark.parametrize(
    ("cells", "first", "warning"),
    [
        (["201903211240", "201903211245"], "2019-03-21T12:40:00Z", ""),
        (["2019032112", "2019032113"], "2019-03-21T12:00:00Z", ""),
        (["20190321124000500", "20190321124500500"], "2019-03-21T12:40:00.500Z", ""),
        (["2017-10-03 00:08:00 PDT", "2017-10-03 00:09:00 PDT"], "2017-10-03T07:08:00Z", ""),
        (["Thu Mar 21 12:40:00 CET 2019", "Thu Mar 21 12:45:00 CET 2019"], "2019-03-21T11:40:00Z", ""),
        (["900", "1200", "1500"], "1970-01-01T00:15:00Z", "count from zero"),
        (["99999999999", "99999999939"], "5138-11-16T09:45:39Z", "not plausible"),
    ],
)
def test_times(tmp_path, cells, first, warning):
    recording = opened(tmp_path, "time,node,t\n" + "".join(f"{cell},a,1\n" for cell in cells))
    assert (format_time(recording.period[0]), len(recording)) == (first, len(cells))
    assert [warning in text for text in recording.warnings] == ([True] if warning else [])


def test_a_row_for_each_job_and_a_stray_repeat_make_no_new_series(tmp_path):
    def sensors(rows):
        return opened(
            tmp_path, "time,node,tag,temp\n" + "".join(f"{START + 60 * t},n{n},{tag},{v}\n" for t, n, tag, v in rows)
        ).sensors

    steady = [(step, node, "a", 40.5 + step + node) for step in range(20) for node in range(5)]
    assert sensors([*steady, *((step, node, "b", value) for step, node, _, value in steady)]) == ["temp"]
    assert sensors([*steady, (3, 3, "b", 1.5)]) == ["temp"]


def test_parts_that_are_polled_in_turn_are_told_apart(tmp_path):
    rows = fleet(1)[0]
    recording = opened(tmp_path, csv(timed(rows.assign(at=rows["at"] + 15 * rows.gpu))))
    assert (sorted(recording.sensors), recording.interval) == (sorted({*long(rows).sensor}), 60)


def test_one_row_holds_the_times_of_the_others_lists(tmp_path):
    recording = opened(tmp_path, f'name,temp\ntimes,"[{START}, {START + 300}]"\nn1,"[50, 51]"\nn2,"[52, 53]"\n')
    assert readings(recording) == {
        (0, "n1", "temp"): 50,
        (5, "n1", "temp"): 51,
        (0, "n2", "temp"): 52,
        (5, "n2", "temp"): 53,
    }
