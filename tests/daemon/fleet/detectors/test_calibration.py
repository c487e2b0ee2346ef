"""These tests check that margins are learned from the site, and that evidence and danger decide what pages."""

import re

import numpy as np
import pytest

from oddwatch.fleet.detectors.calibration import Calibration
from oddwatch.fleet.detectors.heat_rule import heat_severity
from oddwatch.model.sensor import Sensor
from oddwatch_collectors.simulators.hardware import AIR
from oddwatch_collectors.times import HOUR_S
from tests.rig.room import Room, minute_of

NODE = "compute-1-7"


def learned_wander(step, hours, deviations_at, nodes=60):
    """Return the wander above zero that one test learns from `deviations_at(seconds)`, and how unsure that is."""
    calibration = Calibration()
    calibration.set_targets(["t"], 1, nodes)
    for seconds in np.arange(0, hours * HOUR_S, step):
        calibration.learn(step, step, deviations_at(seconds).reshape(1, 1, nodes), ["a CPU"], np.zeros(nodes, bool))
    size, unsure = calibration.wander("a CPU", 1)
    return size[0, 0], unsure[0]


def jobs(spread, nodes=60):
    """Return a function that gives deviations which change every four hours, as with each new job."""
    offsets = np.random.default_rng(1).normal(0, spread, (100, nodes))
    return lambda seconds: offsets[int(seconds // (4 * HOUR_S))].copy()


def test_the_wander_follows_the_site_and_is_much_the_same_at_any_step():
    sizes = [learned_wander(step, 48, jobs(3))[0] for step in (60, 600, 3600)]
    assert max(sizes) < 1.2 * min(sizes)
    assert learned_wander(600, 48, jobs(1))[0] == pytest.approx(sizes[1] / 3)


@pytest.mark.parametrize("excess", [lambda seconds: 40, lambda seconds: seconds / HOUR_S], ids=["large", "slow"])
def test_a_few_ill_nodes_hardly_widen_the_wander(excess):
    healthy = jobs(1)
    with_ill, _ = learned_wander(600, 48, lambda seconds: healthy(seconds) + excess(seconds) * (np.arange(60) < 4))
    assert with_ill < 1.5 * learned_wander(600, 48, healthy)[0]


def test_spikes_of_a_few_minutes_teach_nothing():
    assert learned_wander(60, 6, lambda seconds: np.full(60, 20.0 * (seconds % 1800 < 300)))[0] == 0


def test_the_wander_is_there_in_the_first_hour_and_grows_surer():
    (size, unsure_at_first), (_, unsure_later) = (learned_wander(300, hours, jobs(3)) for hours in (1, 24))
    assert size > 3
    assert unsure_later < 0.05 < 0.5 < unsure_at_first


def test_under_five_nodes_nothing_is_learned():
    assert learned_wander(600, 24, jobs(3, nodes=4), nodes=4) == (0, 1)


def wandering(extra=lambda minute: 0):
    """Return a tamper by which one job in five heats its sockets up to a quarter more, or by 11 °C, for hours."""
    random = np.random.default_rng(2)
    offsets = 0.25 * random.uniform(0.4, 1, (100, 48)) * (random.random((100, 48)) < 0.2)
    phases = random.uniform(0, 180, 48)

    def tamper(minute, table):
        rows = [int(name.split("-")[1]) * 24 + int(name.split("-")[2]) - 25 for name in table.nodes]
        own = offsets[((minute + phases[rows]) // 180).astype(int), rows]
        for sensor in ("cpu1_temp", "cpu2_temp"):
            rise = table.columns[sensor] - table.columns["inlet_temp"]
            table.columns[sensor] += own * rise + extra(minute) * (np.array(table.nodes) == NODE)

    return tamper


def named_once_learned(room):
    """Return the nodes that are named after the first six hours, in which the wander is not yet well known."""
    return {node for e in room.pages if e.state == "firing" and minute_of(e) > 360 for node in e.entities}


def margin_over_peers(room):
    (group,) = room.engine.state.groups.records()
    (text,) = (margin["text"] for margin in group["margins"] if margin["rule"] == "hot_part")
    return float(re.fullmatch(r"a CPU must be \S+ °C over its own baseline, or (\S+) °C over like nodes", text)[1])


@pytest.mark.slow
def test_a_site_whose_healthy_sockets_wander_gets_a_wider_margin_and_still_hears_of_a_large_excess():
    calm, restless = Room(600).run(900), Room(600).run(900, wandering())
    assert (calm.told, named_once_learned(restless)) == ([], set())
    assert margin_over_peers(calm) < 8 < 12 < margin_over_peers(restless)
    restless.run(960, wandering(lambda minute: 30))
    assert named_once_learned(restless) == {NODE}


@pytest.mark.slow
def test_a_small_excess_is_info_until_it_has_outlasted_the_work():
    room = Room(600).run(2600, wandering(lambda minute: 8 * (minute > 600)))
    shown = [event for event in room.info if event.entities == [NODE] and minute_of(event) > 600]
    page = next(event for event in room.pages if event.entities == [NODE])
    assert named_once_learned(room) == {NODE}
    assert minute_of(shown[0]) + 120 < minute_of(page)
    assert shown[0].id != page.id


@pytest.mark.slow
def test_a_part_that_is_far_too_warm_for_its_work_but_cool_is_only_info():
    def chilled(minute, table):
        for sensor in ("cpu1_temp", "cpu2_temp"):
            table.columns[sensor] = np.rint(10 + table.columns[sensor] / 4)
        table.columns["cpu1_temp"] += 12 * (minute > 150) * (np.array(table.nodes) == NODE)

    room = Room(300, {AIR: 24}).run(260, chilled)
    assert (room.told, {node for event in room.info for node in event.entities}) == ([], {NODE})


@pytest.mark.parametrize(("reading", "severity"), [(55, "warning"), (88, "critical")])
def test_a_large_excess_is_critical_only_on_a_part_that_is_in_danger(reading, severity):
    sensor = Sensor("cpu1_temp", "temperature", "°C", "temperature", warning_above=95)
    assert heat_severity(sensor, reading, 30, is_change=True) == severity
