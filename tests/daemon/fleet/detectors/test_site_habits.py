"""These tests check what is no fault at a site: its work, its absent sensors, its usual shifts and its own limits."""

import numpy as np
import pytest

from oddwatch_collectors.simulators.hardware import AIR
from tests.rig.room import Room

NODE = "compute-1-7"


def setting(**sensors):
    """Return a tamper that gives every node these sensors. A pair is the value of most nodes, and of `NODE`."""

    def tamper(minute, table):
        for sensor, value in sensors.items():
            most, own = value if isinstance(value, tuple) else (value, value)
            table.columns[sensor] = np.full(len(table.nodes), float(most))
            table.set(NODE, sensor, own)

    return tamper


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cpuusage", "No_Of_Running_vms", "node_forks_rate", "q17"])
@pytest.mark.parametrize("most_are_zero", [False, True])
def test_work_never_pages_whatever_it_is_called(name, most_are_zero):
    def work(minute, table):
        table.columns[name] = (np.arange(len(table.nodes)) % 5 + 1.0) * (not most_are_zero)
        if minute > 90:
            table.set(NODE, name, 400)

    assert Room(300, {AIR: 24}).run(180, work).told == []


@pytest.mark.slow
@pytest.mark.parametrize(("name", "values"), [("q17", (12, 3)), ("disk_latency_ms", (2, 30))])
def test_a_sensor_that_the_peers_hold_steady_still_pages(name, values):
    assert Room(300, {AIR: 24}).run(90, setting(**{name: values})).named == {NODE}


@pytest.mark.parametrize(
    ("sensors", "named"),
    [
        ({"cpu3_temp": -128, "rear_inlet_temp": 0, "fan9_rpm": -(2**31)}, set()),
        ({"pcie3_temp": (40, 0)}, set()),
        ({"cpu2_temp": (40, 0)}, {NODE}),
    ],
)
def test_a_sensor_that_has_never_worked_is_absent_unless_every_other_node_needs_it(sensors, named):
    assert Room(300, {AIR: 12}).run(30, setting(**sensors)).named == named


def test_a_sensor_in_a_wrong_unit_on_every_node_is_still_told():
    (page,) = Room(300, {AIR: 12}).run(30, setting(cpu3_temp=45_000)).pages
    assert "wrong unit" in page.summary


@pytest.mark.parametrize(
    ("sensors", "severities"),
    [
        ({"vr_temp": (60, 101), "vr_temp_crit": 115}, []),
        ({"vr_temp": (60, 101), "vr_temp_crit": 65_261}, ["critical"]),
        ({"nvme0_temp": (40, 81), "nvme0_temp_crit": 85}, ["warning"]),
        ({"nvme0_temp": (40, 86), "nvme0_temp_crit": 85}, ["critical"]),
        ({"nvme0_temp": (40, 86), "nvme1_temp_crit": 85}, []),
        ({"gpu0_temp": (60, 90), "gpu0_slowdown_temp": 89, "gpu0_shutdown_temp": 92}, ["warning"]),
        ({"cpu1_temp": (60, 90), "cpu1_temp_max": 80, "cpu1_temp_crit": 100}, []),
    ],
)
def test_a_devices_own_limits_go_before_the_defaults(sensors, severities):
    room = Room(300, {AIR: 12}, detectors=["limit"]).run(20, setting(**sensors))
    assert [event.severity for event in room.pages] == severities


def test_the_configs_limits_go_before_a_devices_own():
    room = Room(300, {AIR: 12}, detectors=["limit"], sensor={"vr_temp": {"warning_above": 70}})
    assert room.run(20, setting(vr_temp=(60, 75), vr_temp_crit=115)).named == {NODE}


def test_a_default_limit_that_the_hardware_has_always_been_over_is_told_once_and_raised():
    room = Room(300, {AIR: 24}, detectors=["limit"]).run(60, setting(inlet_temp=36))
    (page,) = room.pages
    assert (page.severity, page.entities) == ("warning", [])
    assert page.summary.startswith("On 24 nodes, inlet_temp has always been at or over the default warning limit")
    room.accept(page)
    assert room.run(120, setting(inlet_temp=(36, 41))).told[1:] == [("firing", "limit", [NODE])]


def test_a_room_that_warms_past_a_default_limit_does_not_raise_it():
    room = Room(300, {AIR: 24}, detectors=["limit"]).run(30).run(600, setting(inlet_temp=36))
    assert (len(room.named), room.pages[-1].state) == (24, "firing")


@pytest.mark.slow
def test_a_shift_pages_only_if_it_is_large_beside_the_fleets_earlier_shifts():
    def weather(minute, table):
        table.columns["inlet_temp"] += (5 if minute < 1500 else 9) * (minute % 400 > 300)

    room = Room(600, {AIR: 12}, detectors=["fleet_shift"]).run(1490, weather)
    assert [state for state, _, _ in room.told].count("firing") == 2
    assert [state for state, _, _ in room.run(1600, weather).told].count("firing") == 3
