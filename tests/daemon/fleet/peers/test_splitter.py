"""A peer group that is too large is split into stable parts, which keep what the group had learned."""

from collections import Counter

import pytest

from oddwatch.fleet.peers.splitter import GroupSplitter
from oddwatch_collectors.simulators.hardware import AIR
from tests.rig.room import Room


def split(splitter, nodes, sensors=10, rack_size=None):
    names = [f"n{number}" for number in range(nodes)]
    racks = [rack_size and f"r{number // rack_size}" for number in range(nodes)]
    return splitter.split(["all"] * nodes, names, racks, sensors), racks


def test_a_group_within_the_limit_stays_whole():
    assert set(split(GroupSplitter(10_000), 1000)[0]) == {"all"}
    assert set(split(GroupSplitter(1), 31)[0]) == {"all"}


@pytest.mark.parametrize("rack_size", [None, 20, 1500])
def test_parts_are_of_like_size_and_keep_small_racks_whole(rack_size):
    names, racks = split(GroupSplitter(10_000), 4000, rack_size=rack_size)
    sizes = Counter(names)
    assert sorted(sizes) == ["all/1", "all/2", "all/3", "all/4"]
    assert max(sizes.values()) < 1.3 * min(sizes.values())
    assert (len(set(zip(racks, names, strict=True))) == len(set(racks))) == (rack_size == 20)


def test_no_node_moves_while_others_come_and_go_near_the_limit():
    splitter = GroupSplitter(10_000)
    first = split(splitter, 1001)[0]
    for nodes in (999, 1500, 600, 2000):
        assert split(splitter, nodes)[0][:600] == first[:600]
    assert set(split(splitter, 400)[0]) == {"all"}


def test_each_new_part_comes_out_of_one_old_one():
    splitter = GroupSplitter(10_000)
    before, after = (split(splitter, 2000, sensors)[0] for sensors in (10, 20))
    assert len(set(zip(before, after, strict=True))) == len(set(after)) == 4


@pytest.mark.slow
def test_what_was_learned_before_a_split_finds_a_fault_after_it():
    def add_sensors(minute, table):
        if minute >= 240:
            table.columns |= {f"memory{n}_used": table.columns["inlet_temp"] * 0 + 5 for n in range(12)}

    room = Room(hardware={AIR: 96}, max_group=1000).ail("heatsink", "compute-2-7", start=240).run(235)
    assert list(room.groups) == ["all"]
    room.run(330, add_sensors)
    assert list(room.groups) == ["all/1", "all/2"]
    # Only a node's own past can show that it has changed.
    assert room.told[0] == ("firing", "degraded", ["compute-2-7"])
    assert room.named == {"compute-2-7"}


@pytest.mark.slow
def test_a_room_that_warms_is_one_incident_in_all_its_parts():
    def warm(minute, table):
        for name in table.columns:
            table.columns[name] = table.columns[name] + 7 * (minute >= 180 and name.endswith("_temp"))

    room = Room(hardware={AIR: 192}, max_group=500).run(240, warm)
    assert len(room.groups) == 4
    assert {event.kind for event in room.pages} == {"fleet_shift"}
    assert len({event.id for event in room.pages}) == 1
