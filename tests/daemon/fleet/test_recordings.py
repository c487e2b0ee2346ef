"""These tests check the alerts that `oddwatch score`, with default settings, gives for the real recordings.

The times and counts are exact where docs/benchmarks.md states them, so change that page together with a test.
"""

from functools import cache

from tests.rig.daemon import score
from tests.rig.needs import recording


@cache
def events(name):
    """Return all the events of a recording, which is scored only once."""
    return score(recording(name))


def pages(name):
    """Return the firing events of severity warning or critical."""
    return [event for event in events(name) if event["state"] == "firing" and event["severity"] != "info"]


def openings(name):
    """Return the first page of each alert, in order of time."""
    first_pages = {}
    for event in pages(name):
        first_pages.setdefault(event["id"], event)
    return list(first_pages.values())


def test_the_overheating_node_is_named_a_step_early_and_its_chassis_is_one_incident():
    name = "quanah-2018-09-26"
    (opening,) = (e for e in openings(name) if (e["kind"], e["entities"]) == ("outlier", ["compute-3-13"]))
    assert opening["time"] == "2018-09-26T16:41:24Z"
    incident = [event for event in pages(name) if event["id"] == opening["id"]]
    overheated = next(event for event in incident if "98 °C" in event["summary"])
    assert overheated["time"] == "2018-09-26T16:56:59Z"
    chassis = next(e for e in incident if set(e["entities"]) == {f"compute-3-{slot}" for slot in range(10, 14)})
    assert (chassis["time"], chassis["entities"][0]) == ("2018-09-26T17:12:35Z", "compute-3-13")


def test_the_day_of_the_overheating_node_has_five_alerts_and_one_is_for_warm_air_at_42_nodes():
    name = "quanah-2018-09-26"
    assert len(openings(name)) == 5
    widest = max(pages(name), key=lambda event: len(event["entities"]))
    assert (widest["sensors"], len(widest["entities"])) == (["inlet_temp"], 42)


def test_the_chilled_water_event_is_one_fleet_shift_and_no_other_alert():
    name = "quanah-2019-03-21"
    first = next(event for event in events(name) if event["kind"] == "fleet_shift")
    assert first["time"] == "2019-03-21T15:45:00Z"
    assert (first["sensors"][0], first["entities"], first["severity"]) == ("inlet_temp", [], "warning")
    assert [event for event in openings(name) if event["time"] >= "2019-03-21T15:40"] == [first]


def test_temperatures_that_lag_their_power_by_twenty_minutes_raise_few_alerts():
    assert len(openings("quanah-2018-10-04")) <= 7


def test_a_calm_night_has_no_fleet_shift():
    assert "fleet_shift" not in {event["kind"] for event in events("quanah-2019-04-26")}


def test_nodes_that_report_the_least_integer_are_sensor_faults_and_not_outliers():
    broken = {"compute-5-14", "compute-8-45", "compute-8-47", "compute-8-12"}
    about_broken = [event for event in events("quanah-2020-08-14") if broken & set(event["entities"])]
    assert {event["kind"] for event in about_broken} == {"sensor_fault"}
    assert broken <= set(about_broken[0]["entities"])


def test_fifteen_nodes_with_broken_sensors_are_one_alert():
    (opening,) = (event for event in openings("quanah-2020-08-14") if event["kind"] == "sensor_fault")
    assert len(opening["entities"]) == 15


def test_fans_that_run_flat_out_are_reported_at_once_and_do_not_flap():
    (event,) = [event for event in events("nocona-2023-04-13") if "cpu-23-54" in event["entities"]]
    assert set(event["entities"]) == {"cpu-23-53", "cpu-23-54", "cpu-23-55"}
    assert event["time"] <= "2023-04-13T11:20:00Z"


def test_at_one_minute_steps_only_the_two_chassis_with_racing_fans_page():
    assert sorted((event["time"], sorted(event["entities"])) for event in pages("nocona-2021-08-11")) == [
        ("2021-08-11T05:18:00Z", ["cpu-23-57", "cpu-23-58", "cpu-23-60"]),
        ("2021-08-11T05:18:00Z", ["cpu-24-5", "cpu-24-6", "cpu-24-7", "cpu-24-8"]),
    ]


def test_a_cooling_failure_in_daily_means_is_a_fleet_shift_and_no_other_new_alert():
    opened = [e for e in openings("marconi100-2021-daily") if e["time"][:10] in ("2021-07-28", "2021-07-29")]
    assert ("fleet_shift", "2021-07-28") in {(event["kind"], event["time"][:10]) for event in opened}
    assert len(opened) == 1


def test_a_real_incident_pages_again_only_for_a_change_or_a_newly_crossed_limit():
    for name in ("quanah-2018-09-26", "quanah-2018-10-04", "quanah-2019-03-21", "quanah-2020-08-14"):
        previous = {}
        for event in pages(name):
            content = (event["severity"], *(set(event[key]) for key in ("entities", "sensors", "rules")))
            crosses_a_limit = "limit of" in event["summary"].partition(" New: ")[2]
            assert content != previous.get(event["id"]) or crosses_a_limit, event
            previous[event["id"]] = content
