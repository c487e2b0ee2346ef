"""This test checks the rule `unexplained` on drives whose latency and throughput wander with the work."""

import numpy as np
import pytest

from oddwatch.model.step import Step
from oddwatch_collectors.times import MINUTE_MS
from tests.rig.room import START, Room

DRIVES = [f"drive{number:03}" for number in range(120)]


def wander(random, width, minutes, size):
    series, keep = np.zeros((240, width)), np.exp(-1 / minutes)
    for minute in range(len(series)):
        series[minute] = keep * series[minute - 1] + random.normal(0, size * np.sqrt(1 - keep**2), width)
    return np.repeat(series, len(DRIVES) // width, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [["latency", "throughput"], ["m1", "m2"]], ids=str)
def test_only_what_is_large_and_lasting_pages(sensors):
    random, room = np.random.default_rng(4), Room()
    work = np.exp(wander(random, 10, 30, 0.5) + random.normal(0, 0.2, (240, 120)))
    latency = 60 * work**0.3 * np.exp(wander(random, 120, 10, 0.12) + 0.1 * random.standard_t(3, (240, 120)))
    for drive in range(20, 60):
        latency[4 * drive : 4 * drive + 8, drive] *= 5
    latency[:, 3] *= 6
    latency[100:, 90] *= 5
    for minute, values in enumerate(np.stack((latency.round(1), (3e7 * work).round()), axis=2)):
        room.score(Step(START + MINUTE_MS * minute, DRIVES, sensors, values, {}, {}, {}))
    assert [(state, nodes) for state, _, nodes in room.told] == [("firing", ["drive003"]), ("firing", ["drive090"])]
