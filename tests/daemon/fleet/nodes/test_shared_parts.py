"""These tests check that readings alone show shared fans and supplies, and that their nodes are one incident."""

from dataclasses import replace

import numpy as np
import pytest

from oddwatch.fleet.nodes.shared_parts import SharedParts
from oddwatch_collectors.simulators.hardware import AIR
from tests.rig.fleet import Fleet
from tests.rig.room import Room

CHASSIS = replace(AIR, chassis_nodes=4)


def found_sets(speeds, parts=None):
    """Show the finder these speeds, which are samples by nodes. Return its sets of rows, and the finder."""
    if parts is None:
        parts = SharedParts()
        parts.realign(np.full(speeds.shape[1], -1))
    start = parts.samples.last or 0
    for number, sample in enumerate(speeds, 1):
        parts.update(start + 300 * number, sample[:, None], [0])
    return sorted(np.flatnonzero(parts.sets == own).tolist() for own in set(parts.sets) - {-1}), parts


def moving(samples, columns, seed=1):
    return 8000 * np.exp(np.random.default_rng(seed).normal(0, 0.15, (samples, columns)))


def test_nodes_whose_fans_move_together_are_a_set_in_any_order_of_rows():
    noise = np.random.default_rng(2).normal(1, 0.003, (48, 7))
    assert found_sets(moving(48, 4)[:, [0, 1, 2, 0, 1, 3, 0]] * noise)[0] == [[0, 3, 6], [1, 4]]


def test_fans_that_all_rest_or_all_follow_one_job_are_not_shared():
    assert found_sets(np.full((48, 8), 6000.0))[0] == []
    assert found_sets(moving(48, 1)[:, [0] * 30])[0] == []


def test_a_set_outlives_an_hour_of_a_fault_and_a_change_of_rows_but_not_a_day_apart():
    _, parts = found_sets(moving(288, 2)[:, [0, 0, 1, 1]])
    parts.realign(np.array([3, -1, 0, 1]))
    assert found_sets(moving(12, 4), parts)[0] == [[2, 3]]
    assert found_sets(moving(288, 4), parts)[0] == []


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 300])
def test_a_chassis_is_one_incident_although_its_names_say_nothing(start):
    mates = [f"compute-1-{slot}" for slot in range(5, 9)]
    room = Room(300, {CHASSIS: 48}, name_pattern="(?P<nothing>x)").ail("fans_pegged", mates, start).run(start + 60)
    assert (room.named, len({event.id for event in room.pages})) == (set(mates), 1)


@pytest.mark.parametrize(("nodes_per_supply", "incidents"), [(3, 1), (1, 3)])
def test_a_stopped_fan_in_a_supply_is_one_incident_only_for_the_nodes_that_share_the_supply(
    nodes_per_supply, incidents
):
    fleet = Fleet(steps=48, nodes=24)
    speeds = moving(48, 24)[:, np.arange(24) // nodes_per_supply]
    fleet.sensors, fleet.cube = [*fleet.sensors, "psu1_fan_rpm"], np.dstack((fleet.cube, speeds))
    mates = fleet.nodes[3:6]
    fleet.cube[fleet.at(mates, "psu1_fan_rpm", start=36)] = 0
    pages = fleet.events(name_pattern="(?P<nothing>x)")
    assert {node for event in pages for node in event.entities} == set(mates)
    assert len({event.id for event in pages}) == incidents
