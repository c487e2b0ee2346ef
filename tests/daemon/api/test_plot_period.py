"""These tests cover the route that follows one scatterplot's outlying score through a whole period."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddwatch.api.streams import plot_period, plots
from oddwatch.api.streams.plot_period import choose_tiles
from oddwatch_collectors.times import DAY_MS, MINUTE_MS, format_time
from tests.rig.daemon import FLEET
from tests.rig.fleet import START, STEP, Fleet
from tests.rig.in_process import InProcess
from tests.rig.programs import eventually

STEPS, SPIKE = 40, 3
SCORED, UNSCORED = ["cpu1_temp", "fan1_rpm"], ["cpu1_temp", "cpu2_temp"]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """Yield a daemon whose fleet has one far outlier at one early step. Its nodes fill more than one stored block."""
    fleet = Fleet(steps=STEPS, nodes=270)
    fleet.cube[fleet.at(fleet.nodes[-1], "cpu1_temp", SPIKE, SPIKE + 1)] = 124
    fleet.cube[fleet.at(fleet.nodes[-1], ["cpu2_temp", "fan1_rpm"], SPIKE, SPIKE + 1)] *= [0.2, 4]
    with InProcess(tmp_path_factory.mktemp("plots"), FLEET) as daemon:
        daemon.feed(fleet.rows())
        eventually(lambda: len(daemon.get("streams/cluster/times")) == STEPS)
        yield daemon


def period(live, sensor, **parameters):
    group = live.get("streams/cluster/frame")["labels"]["group"][0]
    return live.get("streams/cluster/outliagnostics/period", sensor=sensor, group=group, **parameters)


@given(
    gaps=st.lists(st.sampled_from([1, 1000, MINUTE_MS, 5 * MINUTE_MS, DAY_MS, 400 * DAY_MS]), max_size=300),
    first=st.integers(-DAY_MS, START),
    most=st.integers(2, 72),
)
def test_tiles_cover_every_step_and_show_the_highest_of_each_interval(gaps, first, most):
    times = first + np.cumsum(gaps, dtype=np.int64)
    scores = np.random.default_rng(len(gaps)).random(len(times))
    _, tiles = choose_tiles(times, scores, most)
    assert len(tiles) <= most
    assert sum(tile.steps for tile in tiles) == len(times)
    for tile in tiles:
        inside = (tile.first <= times) & (times <= tile.last)
        assert (tile.steps, tile.time) == (inside.sum(), times[inside][scores[inside].argmax()])


def test_intervals_stay_as_they_are_while_a_live_day_advances():
    times = START + MINUTE_MS * np.arange(1500)
    (width, before), (_, after) = (choose_tiles(times[at : at + 1440], np.zeros(1440), 60) for at in (0, 1))
    assert (width, before[1:-1]) == (30 * MINUTE_MS, after[1:-1])


@pytest.mark.parametrize("sensor", [SCORED, UNSCORED])
def test_each_tile_is_the_highest_of_the_steps_that_the_close_up_scores(live, sensor):
    found = period(live, sensor, tiles=8)
    assert (found["steps"], found["scored"], found["interval"]) == (STEPS, STEPS, 1800)
    times = [format_time(START + STEP * step) for step in range(STEPS)]
    scores = {time: live.get("streams/cluster/plot", sensor=sensor, time=time)["outlying"] for time in times}
    for tile in found["tiles"]:
        assert tile["outlying"] == max(scores[time] for time in times if tile["first"] <= time <= tile["last"])
    assert max(found["tiles"], key=lambda tile: tile["outlying"])["time"] == times[SPIKE]


def test_a_plot_that_the_stream_scored_is_not_scored_again(live, monkeypatch):
    scored, plain = [], plot_period.outliagnostics
    monkeypatch.setattr(plot_period, "outliagnostics", lambda *given, **more: scored.append(1) or plain(*given, **more))
    found = period(live, ["cpu2_temp", "fan2_rpm"], tiles=2)
    assert (found["scored"], len(scored)) == (STEPS, len(found["tiles"]))


def test_a_request_that_runs_out_of_time_says_so_and_the_next_goes_on(live, monkeypatch):
    monkeypatch.setattr(plots, "_SCORING_BUDGET_S", 0)
    assert [period(live, ["fan1_rpm", "power"], tiles=4)["scored"] for _ in range(3)] == [1, 2, 3]


def test_few_steps_are_those_of_the_released_route(live):
    end = format_time(START + 9 * STEP)
    found = period(live, UNSCORED, start=format_time(START + 5 * STEP), end=end)
    released = live.get("streams/cluster/outliagnostics", sensor=UNSCORED, end=end, limit=5)
    assert found["interval"] is None
    assert found["tiles"] == [one | {"steps": 1, "first": one["time"], "last": one["time"]} for one in released]


def test_an_empty_period_and_an_unknown_sensor_have_nothing_to_draw(live):
    assert period(live, SCORED, end="2001-01-01") == {"steps": 0, "scored": 0, "interval": None, "tiles": []}
    assert [tile["bins"] for tile in period(live, ["cpu1_temp", "nothing"], tiles=2)["tiles"]] in ([[]], [[], []])


@pytest.mark.parametrize("sensor", [SCORED, UNSCORED])
def test_a_late_reading_changes_the_tile_of_its_step(tmp_path, sensor):
    fleet = Fleet(steps=12, nodes=60)
    steps, time = fleet.rows(), format_time(START + SPIKE * STEP)
    late = steps[SPIKE].pop() | {"cpu1_temp": 124, "cpu2_temp": 12, "fan1_rpm": 24_000}
    with InProcess(tmp_path, FLEET) as live:
        live.feed(steps)
        eventually(lambda: len(live.get("streams/cluster/times")) == len(steps))
        before = [period(live, sensor, tiles=tiles)["tiles"] for tiles in (2, 12)][-1][SPIKE]
        live.ingest([late]).raise_for_status()
        eventually(lambda: live.get("streams/cluster/plot", sensor=sensor, time=time)["outlying"] > before["outlying"])
        highest = max(period(live, sensor, tiles=2)["tiles"], key=lambda tile: tile["outlying"])
        score = live.get("streams/cluster/plot", sensor=sensor, time=time)["outlying"]
    assert (highest["time"], highest["outlying"]) == (time, score)
    assert highest["influence"][late["node"]] < 0
