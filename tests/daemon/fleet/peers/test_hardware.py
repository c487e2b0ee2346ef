"""Kinds of hardware become peer groups, and nodes that only share a fault do not."""

import pytest

from oddwatch_collectors.simulators.hardware import AIR, GPU, LIQUID, OLDER
from tests.rig.room import Room, minute_of

CHASSIS = [[f"compute-{rack}-{slot}" for slot in range(5, 9)] for rack in range(1, 5)]


@pytest.mark.parametrize("step", [30, 300])
@pytest.mark.slow
def test_kinds_are_found_by_their_parts_and_their_behaviour_before_any_is_an_outlier(step):
    room = Room(step, {AIR: 48, OLDER: 12, GPU: 8, LIQUID: 8}).run(20)
    names = room.simulated.names
    found = room.groups
    assert found == {
        "2cpu-4fan": set(names[AIR]),
        "2cpu-4fan-2": set(names[OLDER]),
        "4gpu-4fan": set(names[GPU]),
        "2cpu-liquid": set(names[LIQUID]),
    }
    assert (room.run(60 if step < 60 else 600).groups, room.told) == (found, [])


@pytest.mark.slow
def test_two_gpu_nodes_are_not_judged_against_the_rest():
    room = Room(300, {AIR: 48, GPU: 2}).run(200)
    assert (set(room.groups), room.told) == ({"all", "4gpu-4fan"}, [])


def test_several_chassis_with_one_symptom_are_no_kind_and_do_not_mask_each_other():
    room = Room(60, {AIR: 96})
    for chassis in CHASSIS:
        room.ail("fans_pegged", chassis)
    room.run(40)
    assert set(room.groups) == {"all"}
    assert sorted(sorted(event.entities) for event in {e.id: e for e in room.pages}.values()) == CHASSIS
    assert max(map(minute_of, room.pages)) <= 30


@pytest.mark.slow
def test_a_dusty_rack_is_no_kind():
    dusty = [f"compute-1-{slot}" for slot in range(1, 11)]
    room = Room(300, {AIR: 96}).ail("dust", dusty).run(360)
    assert (set(room.groups), room.named) == ({"all"}, set(dusty))


@pytest.mark.slow
def test_a_node_that_comes_later_joins_its_own_generation():
    room = Room(300, {AIR: 48, OLDER: 12}).ail("silent", "older-3-4", stop=200).run(300)
    assert ("older-3-4" in room.groups["2cpu-4fan-2"], room.told) == (True, [])


@pytest.mark.parametrize(
    ("settings", "groups"), [({"find_groups": False}, {"all"}), ({"group_by": "rack"}, {"1", "2"})]
)
def test_config_overrules(settings, groups):
    assert set(Room(300, {AIR: 24, GPU: 8}, **settings).run(30).groups) == groups
