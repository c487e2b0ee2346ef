"""A resolved alert says why it ended, and is called recovered only if the readings show the fault to be gone."""

import numpy as np
import pytest

from oddwatch.pipeline.inputs import Accept
from oddwatch_collectors.times import parse_time
from tests.rig.gpus import START, GpuCluster
from tests.rig.paging import Paging, racks

ILL = "compute-1-3"
FLEET = racks(3, 24)


def room(degrees, nodes=FLEET):
    return {node: {"inlet_temp": degrees} for node in nodes}


def endings(made):
    return [event for event in made.sent() if event.state == "resolved"]


@pytest.mark.parametrize(
    "faults",
    [
        {ILL: {"fan2_rpm": 0}},
        {ILL: {"fan2_rpm": 6000}},
        {ILL: {"fan2_rpm": None}},
        {ILL: {"cpu1_temp": 104}},
        {ILL: {"cpu1_temp": -128}},
        {ILL: {"inlet_temp": 27}},
        {ILL: None},
        dict.fromkeys(FLEET[:24]),
        room(31),
        room(27, FLEET[:24]),
    ],
    ids=["stopped", "slow", "lost", "hot", "impossible", "inlet", "silent", "outage", "room", "rack"],
)
@pytest.mark.parametrize("heals", [True, False])
@pytest.mark.slow
def test_only_a_fault_that_heals_is_called_recovered(tmp_path, faults, heals):
    made = Paging(tmp_path, FLEET, accept_after="2h").run(12).run(8, faults)
    assert made.alerts
    if heals:
        assert ([event.outcome for event in endings(made.heal(12))], made.alerts) == (["recovered"], [])
        return
    for event in endings(made.run(40)):
        assert (event.outcome, "has not recovered" in event.summary) == ("expired", True)
        assert "back to normal" not in event.summary


def test_an_inlet_that_the_room_has_caught_up_with_has_not_recovered(tmp_path):
    made = Paging(tmp_path, FLEET, detectors=["degraded"]).run(12).run(6, {ILL: {"inlet_temp": 27}}).run(12, room(27))
    (ended,) = endings(made)
    assert (ended.outcome, "inlet_temp has not recovered, and reads 2" in ended.summary) == ("expired", True)


@pytest.mark.slow
def test_a_warm_rack_is_not_called_normal_when_the_whole_room_follows(tmp_path):
    made = Paging(tmp_path, FLEET).run(12).run(30, room(27, FLEET[:24])).run(30, room(27))
    assert endings(made) == []
    assert {event.outcome for event in endings(made.heal(8))} == {"recovered"}


def test_a_limit_that_the_config_has_raised_is_no_recovery(tmp_path):
    made = Paging(tmp_path, detectors=["limit"]).run(2).run(2, {ILL: {"cpu1_temp": 104}})
    assert [event.outcome for event in endings(made.restart(default_limits=False).run(5))] == ["expired"]


def test_an_outage_that_leaves_nodes_behind_says_so_and_they_page(tmp_path):
    made = Paging(tmp_path, FLEET).run(12).run(6, dict.fromkeys(FLEET[:24])).heal(6, *FLEET[1:])
    (ended,) = endings(made)
    assert (ended.outcome, "1 of the nodes had not recovered" in ended.summary) == ("expired", True)
    assert [alert.event.entities for alert in made.alerts] == [FLEET[:1]]


@pytest.mark.slow
def test_an_incident_has_recovered_only_if_all_its_findings_have(tmp_path):
    both = {ILL: {"inlet_temp": 27}, "compute-1-4": {"cpu1_temp": 104}}
    made = Paging(tmp_path, accept_after="2h").run(12).run(36, both).heal(12, "compute-1-4")
    (ended,) = endings(made)
    assert (ended.outcome, ended.summary.startswith(f"{ILL} has a new baseline")) == ("expired", True)


@pytest.mark.slow
def test_a_slow_fan_that_stops_for_a_day_and_is_replaced_has_recovered(tmp_path):
    made = Paging(tmp_path).run(12).run(4, {ILL: {"fan2_rpm": 6000}}).run(90, {ILL: {"fan2_rpm": 0}})
    assert [event.outcome for event in endings(made.heal(12))] == ["recovered"]


def falls_off(*periods, code_from=None, energy=True):
    """Return a tamper that freezes one GPU within these periods of minutes, and shows XID 79 from the first on."""
    frozen = {}

    def tamper(minute, fields):
        if not energy:
            del fields["TOTAL_ENERGY_CONSUMPTION"]
        dead = any(start <= minute < end for start, end in periods)
        for name, values in fields.items():
            frozen[name] = values[2, 1] = frozen.get(name, values[2, 1]) if dead else values[2, 1]
        fields["XID_ERRORS"][2, 1] = 79 * (minute >= (periods[0][0] if code_from is None else code_from))

    return tamper


def errors_of(made):
    return [
        (event.outcome or event.state, (parse_time(event.time) - START) // 60_000)
        for event in made.events
        if "gpu_error" in event.rules
    ]


def gpus():
    return GpuCluster(4, 2, 600, detectors=["degraded"])


@pytest.mark.slow
@pytest.mark.parametrize("energy", [True, False], ids=["by its energy", "by its heat and power"])
def test_a_gpu_is_dead_for_as_long_as_it_is_frozen_and_well_when_it_works_under_the_old_code(energy):
    made = gpus().run(1800, falls_off((30, 1600), energy=energy))
    assert errors_of(made) == [("firing", 30), ("recovered", 1640)]


def test_a_gpu_that_stops_again_under_the_same_code_pages_again():
    assert errors_of(gpus().run(300, falls_off((30, 60), (200, np.inf)))) == [
        ("firing", 30),
        ("recovered", 100),
        ("firing", 220),
    ]


@pytest.mark.parametrize(("periods", "told"), [([], []), ([(0, np.inf)], [("firing", 10)])], ids=["works", "dead"])
def test_a_code_from_before_the_first_reading_is_a_fault_only_on_a_gpu_that_is_dead(periods, told):
    assert errors_of(gpus().run(60, falls_off(*periods, code_from=0))) == told


def test_a_gpu_that_falls_off_the_bus_pages_though_its_node_is_critical_already():
    fall = falls_off((60, np.inf))

    def tamper(minute, fields):
        fields["ROW_REMAP_FAILURE"][2, 1] = 1
        fall(minute, fields)

    first, second = gpus().run(80, tamper).pages
    assert (second.id, "XID 79" in second.summary) == (first.id, True)


def test_a_dead_gpu_that_is_marked_as_repaired_pages_anew():
    made, dead = gpus(), falls_off((30, np.inf))
    list(made.run(60, dead).pipeline.apply(Accept(0, made.pages[0].id, repaired=True)))
    assert errors_of(made.run(80, dead)) == [("firing", 30), ("firing", 60)]


def test_a_part_that_is_as_hot_as_ever_has_not_recovered_when_its_fans_stop_too(tmp_path):
    made = Paging(tmp_path, detectors=["degraded"]).run(12).run(4, {ILL: {"cpu1_temp": 90}})
    (alert,) = made.run(12, {ILL: {"fan1_rpm": 0, "fan2_rpm": 0}}).alerts
    assert "recovered" not in {one.ending.outcome for one in alert.event.ended.values()}


def test_a_part_that_was_hot_beside_a_stopped_fan_recovers_with_it(tmp_path):
    made = Paging(tmp_path).run(14).run(8, {ILL: {"fan2_rpm": 0}}).run(12, {ILL: {"cpu1_temp": 104}})
    assert [event.outcome for event in endings(made.heal(8))] == ["recovered"]
