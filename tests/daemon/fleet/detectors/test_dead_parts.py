"""These tests check the rules for parts that have stopped, vanished or stuck, and for GPUs that draw too little."""

import numpy as np
import pytest

from oddwatch_collectors.simulators.hardware import AIR, GPU
from tests.rig.room import Room

NODE, GPU_NODE = "compute-1-7", "gpu-1-7"


def test_a_fan_that_never_turned_is_dead_unless_its_bay_is_often_empty():
    def bays(minute, table):
        table.set(NODE, "fan1_rpm", 0)
        table.set([node for node in table.nodes if node[-1] in "123"], "fan4_rpm", 0)

    room = Room().run(60, bays)
    assert (room.told, room.pages[0].sensors) == ([("firing", "degraded", [NODE])], ["fan1_rpm"])
    room.accept(room.pages[0])
    assert len(room.run(120, bays).pages) == 1


@pytest.mark.slow
def test_a_cards_fan_may_rest_while_it_is_idle_and_cool_but_not_while_it_works():
    def cards(minute, table):
        warm = table.columns["gpu0_temp"]
        table.columns["gpu0_fan_percent"] = np.where((warm > 45) | (table.columns["gpu0_util"] > 20), warm, 0)
        table.set(GPU_NODE, "gpu0_fan_percent", 0)

    assert Room(300, {GPU: 48}).run(180, cards).named == {GPU_NODE}


@pytest.mark.slow
def test_a_gpu_that_vanishes_is_named_and_resolves_when_it_returns():
    room = Room(60, {GPU: 24}).ail("lost_gpu", GPU_NODE, 20, stop=40).run(70)
    assert room.told == [("firing", "degraded", [GPU_NODE]), ("resolved", "degraded", [GPU_NODE])]
    assert "gpu0 has sent no reading for" in room.pages[0].summary


@pytest.mark.parametrize("everywhere", [False, True])
def test_a_fan_that_vanishes_is_a_fault_unless_it_does_so_everywhere(everywhere):
    def vanish(minute, table):
        table.set((table.nodes if everywhere else NODE) if minute >= 30 else [], "fan3_rpm", np.nan)

    assert Room().run(90, vanish).named == (set() if everywhere else {NODE})


@pytest.mark.slow
def test_a_stuck_sensor():
    room = Room().ail("stuck", NODE, 30).run(600)
    assert room.named == {NODE}
    assert any("cpu1_temp is stuck" in event.summary and "sensor_fault" in event.kinds for event in room.pages)
    assert len({event.id for event in room.pages}) == 1


@pytest.mark.parametrize("step", [30, 300])
@pytest.mark.slow
def test_a_frozen_controller(step):
    room = Room(step, {AIR: 24}).ail("frozen", NODE, 30).run(110)
    assert room.told == [("firing", "sensor_fault", [NODE])]
    assert "seems frozen" in room.pages[0].summary


@pytest.mark.slow
def test_a_gpu_that_draws_too_little_for_its_work():
    room = Room(300, {GPU: 48}).ail("capped", GPU_NODE, 30).run(240)
    assert (room.told, room.pages[0].sensors) == ([("firing", "outlier", [GPU_NODE])], ["gpu0_power"])


@pytest.mark.slow
def test_where_programs_differ_in_what_they_draw_a_gpu_is_held_against_the_others_of_its_node():
    def programs(minute, table):
        appetite = np.array([0.45 + int(node.split("-")[2]) / 40 for node in table.nodes])
        for gpu in range(4):
            table.columns[f"gpu{gpu}_power"] *= appetite

    room = Room(300, {GPU: 48}, sensors=["gpu*_power", "gpu*_util"]).ail("capped", GPU_NODE, 30)
    assert room.run(300, programs).named == {GPU_NODE}


def test_a_temperature_that_is_zero_on_every_node_is_of_a_part_that_they_lack():
    def no_memory_sensor(minute, table):
        table.columns["gpu0_mem_temp"] = 0 * table.columns["power"]

    assert Room(300, {GPU: 24}).run(40, no_memory_sensor).told == []
