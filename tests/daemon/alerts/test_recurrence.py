"""These tests check that one problem is one incident, however often it returns and however many sensors show it."""

import numpy as np
import pytest

from oddwatch_collectors.simulators.hardware import AIR
from tests.rig.room import Room

NODE = "compute-1-7"
pytestmark = pytest.mark.slow


def with_spells(fault, *starts, step=300):
    room = Room(step, {AIR: 24})
    for start in starts:
        room.ail(fault, NODE, start, stop=start + 60)
    return room


def test_a_fault_that_keeps_returning_is_one_incident_and_soon_stays_open_between_its_spells():
    room = with_spells("fan_slow", 60, 400, 740, 1080).run(1200)
    assert len({event.id for event in room.pages}) == 1
    assert [event.state for event in room.pages] == ["firing", "resolved", "firing"]
    assert room.pages[2].started == room.pages[0].started
    assert room.pages[2].since > room.pages[1].time


def test_an_incident_that_has_returned_still_ends_once_its_fault_stays_away():
    room = with_spells("fan_slow", 60, 400).run(1200)
    assert [(event.state, event.outcome) for event in room.pages[2:]] == [("firing", None), ("resolved", "recovered")]


def test_another_fault_of_the_same_node_is_another_incident():
    room = with_spells("fan_slow", 60).ail("hot_inlet", NODE, 400).run(480)
    assert len({event.id for event in room.pages}) == 2


def test_each_silence_is_an_incident_of_its_own():
    assert len({event.id for event in with_spells("silent", 60, 400).run(480).pages}) == 2


def test_a_fault_that_returns_after_a_person_has_ended_its_incident_is_a_new_one():
    room = with_spells("fan_stop", 60, 400).run(100)
    room.accept(room.pages[0])
    assert len({event.id for event in room.run(480).pages}) == 2


def test_a_board_that_dies_is_one_incident_for_its_voltages_and_its_temperatures():
    def board(minute, table):
        table.columns["board_12v"] = 12 + 0.02 * np.sin(np.arange(len(table.nodes)) + minute)
        table.columns["board_temp"] = table.columns["inlet_temp"] + 10
        if minute > 120:
            table.set(NODE, "board_12v", 0.4)
            table.set(NODE, "board_temp", -128)

    room = Room(300, {AIR: 24}).run(200, board)
    assert len({event.id for event in room.pages}) == 1
    assert set(room.pages[-1].rules) == {"sensor_fault", "unexplained"}
