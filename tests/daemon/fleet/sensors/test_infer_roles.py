"""These tests check that roles which no name gives are inferred from how the nodes differ, and only where that
shows.
"""

import numpy as np
import pandas as pd
import pytest

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.sensors.table import SensorTable
from oddwatch.store.codec import messagepack
from tests.rig.needs import recording
from tests.rig.room import Room

OPAQUE = ["x1", "x2", "x3", "x4", "x5", "x6"]
ROLES = ["temperature", "temperature", "inlet", "fan", "fan", "power"]


def servers(seed=0, count=40, busy=None):
    """Return made-up readings of two sockets, an inlet, two fans and the power, with a row for each node."""
    random = np.random.default_rng(seed)
    work = random.uniform(0, 1, count) if busy is None else np.full(count, busy)
    inlet, fans = random.normal(20, 1.5, count), random.normal(6000, 500, count) + 2000 * work
    sockets = [inlet + 15 + 35 * work + random.normal(0, 1.5, count) for _ in range(2)]
    return np.column_stack([*sockets, inlet, fans, 1.05 * fans, 140 + 300 * work + random.normal(0, 9, count)]).round()


def table_of(names, **settings):
    table = SensorTable(FleetStream(name="s", **settings))
    table.realign(np.full(len(names), -1))
    return table


def roles(names, *steps, **settings):
    table = table_of(names, **settings)
    return [sensor.role for sensor in [table.learn(step, names, {}) for step in steps][-1]]


@pytest.mark.parametrize(
    "names",
    [
        OPAQUE,
        ["Prozessor1", "Prozessor2", "Zuluft", "Luefter1", "Luefter2", "Leistung"],
        ["CPU1 Temp", "CPU2 Temp", "System Temp", "FAN1", "FAN2", "Meter"],
        ["CPU0_TEMP", "CPU1_TEMP", "MB_INLET_TEMP", "FAN0_TACH", "FAN1_TACH", "HSC_IN_POWER"],
        ["temp1", "temp2", "temp3", "fan1", "fan2", "power1"],
    ],
    ids=lambda names: names[2],
)
def test_the_causes_of_heat_are_found(names):
    assert roles(names, servers()) == ROLES


@pytest.mark.parametrize("name", ["quanah-2020-08-14", "nocona-2023-04-13"])
def test_they_are_found_in_real_readings(name):
    readings = pd.read_csv(recording(name), nrows=3000)
    first = readings[readings.iloc[:, 0] == readings.iloc[0, 0]].iloc[:, 2:]
    named = roles(list(first), first.to_numpy(float))
    assert roles([f"s{column}" for column in range(first.shape[1])], first.to_numpy(float)) == named


def test_a_guess_says_so_and_brings_no_limit():
    inlet = table_of(OPAQUE).learn(servers(), OPAQUE, {})[2]
    assert (inlet.source, inlet.unit, inlet.warning_above, inlet.valid_max) == ("values", "°C", np.inf, np.inf)


def test_values_in_the_right_ranges_are_not_enough():
    random = np.random.default_rng(1)
    for count in (4, 6, 10, 40):
        unrelated = [random.permuted(servers(seed, count), axis=0) for seed in range(100)]
        assert set(roles(OPAQUE, *unrelated)) == {"other"}


def test_half_of_the_pattern_is_not_enough():
    """A latency follows its throughput, as a temperature does its power."""
    assert set(roles(["x1", "x6"], servers()[:, [0, 5]])) == {"other"}


def test_a_name_that_says_something_else_is_believed():
    names = ["CPU1 Temp", "CPU2 Temp", "PSU1 Inlet Temp", "FAN1", "FAN2", "io_latency"]
    assert roles(names, servers()) == ["temperature"] * 3 + ["fan", "fan", "other"]


def test_config_overrules_a_guess():
    assert roles(OPAQUE, servers(), sensor={"x2": {"role": "other"}}) == ["temperature", "other", *ROLES[2:]]


def test_an_idle_fleet_waits_for_work_and_then_keeps_what_it_learned():
    assert set(roles(OPAQUE, servers(busy=0))) == {"other"}
    assert roles(OPAQUE, servers(busy=0), servers(), servers(busy=0), np.full((40, 6), np.nan)) == ROLES


def test_a_guess_outlasts_a_restart():
    table = table_of(OPAQUE)
    table.learn(servers(), OPAQUE, {})
    restored = messagepack.load(messagepack.dump(table), table_of(OPAQUE))
    assert [sensor.role for sensor in restored.learn(servers(busy=0), OPAQUE, {})] == ROLES


def test_a_name_that_arrives_late_replaces_the_guess():
    names = ["CPU1 Temp", "CPU2 Temp", "System Temp", "FAN1", "FAN2", "Meter"]
    table, values = table_of(names), servers()
    table.learn(values, names, {})
    table.realign(np.array([*range(6), -1]))
    sensors = table.learn(np.column_stack([values, values[:, 2] - 1]), [*names, "Inlet Temp"], {})
    assert [sensors[2].role, sensors[5].role, sensors[6].role] == ["temperature", "power", "inlet"]


@pytest.mark.slow
def test_a_room_of_unnamed_sensors_pages_for_its_ill_node_and_for_no_job():
    def rename(minute, table):
        table.columns = {f"s{place}": table.columns[name] for place, name in enumerate(sorted(table.columns))}

    assert Room().ail("heatsink", "compute-1-7").run(600, rename).named == {"compute-1-7"}
