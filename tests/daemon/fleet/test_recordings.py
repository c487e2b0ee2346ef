"""The known events of the real recordings, through `oddwatch score` with default settings."""

import importlib.util
import shlex
from collections import Counter
from functools import cache

from tests.rig.daemon import score
from tests.rig.forking import ODDWATCH
from tests.rig.needs import recording, shared

COMMAND = f"{shlex.quote(str(ODDWATCH))} score {{}} --format jsonl"


@cache
def events(name):
    return score(recording(name))


def loud(name):
    return [event for event in events(name) if event["state"] == "firing" and event["severity"] != "info"]


def openings(found):
    return list({event["id"]: event for event in reversed(found)}.values())


def test_the_overheating_node_is_named_early_and_its_chassis_is_one_incident():
    found = loud("quanah-2018-09-26")
    early = [e for e in found if e["kind"] == "outlier" and e["time"] <= "2018-09-26T16:41:24Z"]
    assert any(event["entities"] == ["compute-3-13"] for event in early)
    chassis = next(e for e in found if set(e["entities"]) == {f"compute-3-{slot}" for slot in range(10, 14)})
    assert chassis["time"] <= "2018-09-26T17:28:00Z"
    assert chassis["entities"][0] == "compute-3-13"
    assert len(openings(found)) <= 15


def test_the_chilled_water_event_is_one_fleet_shift():
    first = next(event for event in events("quanah-2019-03-21") if event["kind"] == "fleet_shift")
    assert "2019-03-21T15:35" <= first["time"] <= "2019-03-21T15:45:00Z"
    assert (first["sensors"][0], first["entities"], first["severity"]) == ("inlet_temp", [], "warning")
    assert sum(event["time"] >= "2019-03-21T15:40" for event in openings(loud("quanah-2019-03-21"))) - 1 <= 10


def test_temperatures_that_lag_their_power_by_twenty_minutes_raise_few_alerts():
    assert len(openings(loud("quanah-2018-10-04"))) <= 8


def test_a_calm_night_has_no_fleet_shift():
    assert "fleet_shift" not in {event["kind"] for event in events("quanah-2019-04-26")}


def test_nodes_that_report_the_least_integer_are_sensor_faults_and_no_outliers():
    broken = {"compute-5-14", "compute-8-45", "compute-8-47", "compute-8-12"}
    found = [event for event in events("quanah-2020-08-14") if broken & set(event["entities"])]
    assert {event["kind"] for event in found} == {"sensor_fault"}
    assert broken <= set(found[0]["entities"])


def test_fans_that_run_flat_out_are_reported_at_once_and_do_not_flap():
    (event,) = [event for event in events("nocona-2023-04-13") if "cpu-23-54" in event["entities"]]
    assert set(event["entities"]) == {"cpu-23-53", "cpu-23-54", "cpu-23-55"}
    assert event["time"] < "2023-04-13T12:00"


def test_at_one_minute_only_the_nodes_with_racing_fans_page():
    found, flat_out = loud("nocona-2021-08-11"), {f"cpu-24-{slot}" for slot in range(5, 9)}
    assert {node for event in found if event["time"] <= "2021-08-11T05:30" for node in event["entities"]} >= flat_out
    assert {node for event in found for node in event["entities"]} <= flat_out | {"cpu-23-57", "cpu-23-58", "cpu-23-60"}


def test_a_cooling_failure_in_daily_means_is_a_fleet_shift():
    opened = [e for e in openings(loud("marconi100-2021-daily")) if e["time"][:10] in ("2021-07-28", "2021-07-29")]
    assert ("fleet_shift", "2021-07-28") in {(event["kind"], event["time"][:10]) for event in opened}
    assert len(opened) <= 10


def test_real_incidents_send_a_notice_only_for_a_change_or_a_new_fault():
    for name in ("quanah-2018-09-26", "quanah-2018-10-04", "quanah-2019-03-21", "quanah-2020-08-14"):
        last = {}
        for event in loud(name):
            said = {key: set(event[key]) for key in ("entities", "sensors", "rules")} | {"severity": event["severity"]}
            assert said != last.get(event["id"]) or "limit of" in event["summary"].partition(" New: ")[2], event
            last[event["id"]] = said


def test_real_gpus_that_fall_off_the_bus_are_told_and_are_not_called_normal_while_they_are_dead():
    """One node is under an alert for heat when its GPU goes, and the other's GPUs stay dead for two days."""
    fleets = measurer("real_fleets")
    found = Counter()
    for table in fleets.pieces(shared("data/fleets/gwdg-gpus.csv.gz")):
        day = table["time"].dt.strftime("%m-%d")
        table = table[day.between("01-06", "01-09") | (day.between("03-15", "03-17") & (table["node"] == "ggpu142"))]
        found.update(fleets.lost_gpus(table, fleets.run(COMMAND, table)))
    assert (found["onsets"], found["untold"], found["comforted"]) == (2, 0, 0)


def measurer(name):
    spec = importlib.util.spec_from_file_location(name, shared(f"scoreboard/{name}.py"))
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_the_machine_rooms():
    rooms, results, false = measurer("machine_room"), [], []
    for room in ("air", "gpu", "liquid", "mixed"):
        sensors, readings, faults = rooms.simulate(room, 1)
        own, wrong = rooms.judge(faults, rooms.namings(COMMAND, rooms.table(sensors, readings, 300)))
        results, false = results + own, false + wrong
    figures = rooms.figures(results, false, 4)
    assert (figures["caught"] >= 0.95, figures["false"] <= 10) == (True, True), figures


def test_the_scoreboard():
    scoreboard = measurer("scoreboard")
    paths = [recording(name) for name in ("quanah-2019-04-26", "quanah-2020-08-14", "nocona-2023-04-13")]
    result = scoreboard.measure(scoreboard.command(COMMAND), paths, [1, 2, 3])
    assert result["caught"] >= 0.97, result
    assert min(result["by_kind"].values()) >= 0.9, result
    assert result["delay"] <= 3, result
    assert result["noise"] <= 0.09, result
    assert result["burden"] <= 0.03, result
