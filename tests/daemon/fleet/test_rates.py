"""A rule means the same at any polling rate."""

import numpy as np
import pytest

from oddwatch.model.clock import Clock
from oddwatch_collectors.simulators.hardware import AIR, GPU
from tests.rig.room import Room, minute_of

NODE = "compute-1-7"
FANS = [f"fan{number}_rpm" for number in range(1, 5)]


@pytest.mark.slow
def test_the_same_faults_give_the_same_alerts_at_about_the_same_minute():
    faults = {"fan_stop": NODE, "fan_slow": "compute-1-12", "hot_inlet": "compute-1-17", "silent": "compute-1-22"}
    faults |= {"nonsense": "compute-1-2", "fans_pegged": "compute-2-5"}
    found = []
    for step in (10, 60, 300):
        room = Room(step, {AIR: 30})
        for illness, node in faults.items():
            room.ail(illness, node, 40)
        found.append({(*event.entities, event.kind): minute_of(event) for event in room.run(70).pages})
    assert {node for node, _ in found[0]} == set(faults.values())
    for other in found[1:]:
        assert other == pytest.approx(found[0], abs=5)


@pytest.mark.parametrize("step", [3600, 86_400])
@pytest.mark.slow
def test_hourly_and_daily_steps(step):
    room = Room(step, {AIR: 24}).ail("fan_slow", NODE, 15 * step / 60).ail("hot_inlet", "compute-1-20", 15 * step / 60)
    assert room.run(20 * step / 60).named == {NODE, "compute-1-20"}


@pytest.mark.slow
def test_fans_that_are_polled_less_often_than_temperatures():
    def slow(minute, table):
        for sensor in [*FANS, "inlet_temp", "power"] if minute % 10 else []:
            table.columns[sensor][:] = np.nan

    room = Room(60).ail("fan_stop", NODE, 95).run(200, slow)
    assert (room.told, minute_of(room.pages[0])) == ([("firing", "degraded", [NODE])], 110)


@pytest.mark.slow
def test_nodes_that_are_polled_in_turns_are_not_silent_between_them():
    def in_turns(minute, table):
        for sensor in table.columns:
            table.set([node for node in table.nodes if (int(node.split("-")[2]) + minute) % 15], sensor, np.nan)

    assert Room(60).ail("silent", NODE, 60).run(130, in_turns).told == [("firing", "silent", [NODE])]


def test_a_reboot_is_no_silence_however_many_steps_it_takes():
    assert Room(10, {AIR: 12}).ail("silent", NODE, 5, stop=11).ail("fans_pegged", NODE, 11, stop=15).run(25).told == []


@pytest.mark.parametrize("step", [20, 300])
@pytest.mark.slow
def test_a_room_that_warms_and_recovers_is_one_incident(step):
    room = Room(step, {AIR: 32, GPU: 16})

    def weather(minute, table):
        room.simulated.extra_celsius = np.clip(min(minute - 30, 110 - minute) / 3, 0, 8)

    assert room.run(135, weather).told == [("firing", "fleet_shift", []), ("resolved", "fleet_shift", [])]
    assert len({event.id for event in room.pages}) == 1
    assert 38 <= minute_of(room.pages[0]) <= 50


def test_an_outage_or_a_step_back_counts_as_few_steps():
    clock = Clock()
    assert [clock.tick(1000 * time) for time in (0, 15, 30, 45, 90_000, 60)] == [0, 15, 15, 15, 75, 15]
