"""These tests check the rules in rooms with other control laws and meters, and with fans that hunt or rest."""

from dataclasses import replace

import numpy as np
import pytest

from oddwatch_collectors.simulators.hardware import AIR, GPU, LIQUID, FanSetpoint
from tests.rig.fleet import FANS
from tests.rig.random_rooms import Figures, pages_of, simulate
from tests.rig.room import Room, minute_of

NODE = "compute-1-7"
pytestmark = pytest.mark.slow

ROOMS = {
    "setpoint": replace(AIR, fan_law=FanSetpoint(celsius=62, gain_per_celsius=0.02)),
    "shared fans": replace(AIR, chassis_nodes=4),
    "boost": replace(AIR, base_mhz=2400, max_boost=1.3, heat_limit_celsius=68),
    "warm water": replace(LIQUID, prefix="compute", weather_celsius=6, has_supply_sensor=False),
    "sampled power": replace(GPU, prefix="compute", ripple_fraction=0.3),
}


@pytest.mark.parametrize("hardware", ROOMS.values(), ids=ROOMS)
def test_a_poor_heatsink_is_found_and_no_other_node_is_named(hardware):
    room = Room(300, {hardware: 48}).ail("heatsink", NODE, 240, 20).run(600)
    # In its first hour, a room with sampled power names one healthy node, before the scatter is known.
    later = [event for event in room.pages if event.state == "firing" and minute_of(event) > 60]
    assert {(event.id, *event.entities) for event in later} == {(later[0].id, NODE)}


def test_a_busy_cpu_that_is_stuck_at_a_low_clock_pages_and_an_idle_cpu_does_not():
    room = Room(300, {replace(AIR, base_mhz=2400): 48}).ail("low_clock", NODE, 60).run(300)
    assert (room.named, room.pages[0].rules) == ({NODE}, ["slow_clock"])
    assert "given that it is busy" in room.pages[0].summary


def test_a_capped_gpu_is_found_although_its_power_is_sampled_at_an_instant():
    room = Room(60, {ROOMS["sampled power"]: 24}).ail("capped", NODE, 90).run(240)
    assert (room.named, room.pages[0].rules) == ({NODE}, ["weak_gpu"])


def test_fans_that_hunt_and_are_read_one_after_another_are_no_fault():
    def hunting(minute, table):
        for number, fan in enumerate(FANS):
            is_high = minute % 10 == 0 and not (number == 1 and minute > 100)
            table.columns[fan] = np.full(len(table.nodes), 6000.0 + minute % 3 * 10)
            table.set(NODE, fan, 8500 if is_high else 6400 + minute % 3 * 10)

    assert Room(300, {AIR: 24}).run(240, hunting).told == []


@pytest.mark.parametrize(("speed", "named"), [(6000, set()), (4500, {NODE})])
def test_a_fan_may_rest_at_its_floor_while_the_others_speed_up_but_not_below_it(speed, named):
    def zones(minute, table):
        for fan in FANS:
            table.columns[fan] = np.full(len(table.nodes), 6000.0)
            if minute > 100:
                table.set(NODE, fan, speed if fan == "fan2_rpm" else 7800)

    assert Room(300, {AIR: 24}).run(220, zones).named == named


def test_nothing_is_expected_that_no_node_has_ever_read():
    room = Room(300, {AIR: 24}).ail("fans_pegged", [NODE, "compute-1-8", "compute-1-9"])

    def warm_corner(minute, table):
        table.columns["inlet_temp"][:] = 15
        table.set([NODE, "compute-1-8", "compute-1-9"], "inlet_temp", 19)
        table.set("compute-1-20", "inlet_temp", 24)

    room.run(60, warm_corner)
    assert room.named == {NODE, "compute-1-8", "compute-1-9"}
    (group,) = room.engine.state.groups.members.values()
    assert np.nanmax(group.expectations.values) < 1.1 * AIR.top_rpm


def test_random_rooms_keep_their_accuracy():
    """The bounds are a little under those measured on this seed. The manual's seeds stay out of the tests."""
    figures = Figures()
    for design in ("chassis", "boost", "warm_water"):
        trial = simulate(design, 2, 300)
        figures.add(trial, pages_of(trial))
    assert figures.caught >= 0.86
    assert figures.false_rate <= 10
