"""These tests check that shards give what one process gives, whatever becomes of their actors, which are faked."""

import random
import traceback
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.detectors.stopped_fan import StoppedFan
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.pipeline.inputs import Accept, Data
from oddwatch.ray import cluster, pool
from oddwatch.ray.actor import Shard, ShardError
from oddwatch.store.codec import messagepack
from oddwatch.store.codec.blocks import BLOCK_ENTITIES, blocks_of, expand
from oddwatch_collectors.simulators.hardware import AIR, GPU
from oddwatch_collectors.simulators.room import InjectedFault, SimulatedRoom
from tests.rig.room import START

pytestmark = pytest.mark.slow
STREAM = FleetStream(name="s", max_group=700, scagnostics_ms=2)


class Flaky:
    """`Flaky` is an actor in the test's process that dies at some calls, and stays down for a few more."""

    def __init__(self, seed, deaths):
        self.random, self.deaths = random.Random(seed), deaths
        self.where, self.problem, self.generations, self.away = "", "", 0, 0

    def generation(self):
        self.away -= 1
        if not self.where and self.away < 0:
            self.shard, self.where, self.generations = Shard(), "here", self.generations + 1
            self.shard.begin(self.generations, STREAM, True)
        return self.generations if self.where else None

    def ask(self, calls):
        def reply(_):
            answer = self.shard.run(self.generations, calls)
            if self.random.random() < self.deaths:
                self.where, self.away = "", self.random.randrange(4)
                raise ShardError("died")
            return answer

        return reply


def on_shards(pipeline, deaths=0.0):
    shards = pool.ShardPool(STREAM, [Flaky(seed, deaths) for seed in range(3)], frames=True, stored=True)
    pipeline.move_to(shards)
    return shards


@cache
def inputs():
    """Return steps in which kinds of hardware are found, a group is split, and faults come and go."""
    room = SimulatedRoom({AIR: 72, GPU: 16}, 180)
    room.faults = [
        InjectedFault("fan_stop", "compute-1-3", 1800, 0, 4000),
        InjectedFault("heatsink", "compute-2-9", 3600),
        InjectedFault("hot_inlet", "compute-3-4", 5400, 0, 8000),
        InjectedFault("lost_gpu", "gpu-4-2", 900),
    ]
    return [Data(0, room.step(START + 180_000 * number), True) for number in range(60)]


def kept(frame):
    """Return a frame's cells as they would come back from history."""
    return {number: expand(blob, len(frame.sensors)).tobytes() for number, blob in blocks_of(frame).items()}


def results(pipeline, between=lambda pipeline, number: pipeline):
    collected = []
    for number, data in enumerate(inputs()):
        pipeline = between(pipeline, number)
        accepted = [Accept(0, alert) for alert in list(pipeline.alerts.incidents)[:1] if number == 45]
        for outcome in (outcome for item in (*accepted, data) for outcome in pipeline.apply(item)):
            frame = outcome.frame and (outcome.frame.summary(), outcome.frame.cells().tobytes(), kept(outcome.frame))
            collected.append((outcome.events, {scorer: repr(error) for scorer, error in outcome.errors.items()}, frame))
    return collected


@cache
def in_one_process():
    collected = results(FleetPipeline(STREAM))
    states = [event.state for events, *_ in collected for event in events]
    assert states.count("firing") >= 3 and states.count("resolved") >= 3
    assert len(collected[-1][2][0]["quantiles"]) >= 3
    return collected


@pytest.mark.parametrize(("deaths", "replay_seconds"), [(0, 5), (0.1, 5), (0.5, 0)])
def test_shards_give_the_same_alerts_and_frames(deaths, replay_seconds, monkeypatch):
    monkeypatch.setattr(pool, "_MAX_REPLAY_S", replay_seconds)
    shards = on_shards(pipeline := FleetPipeline(STREAM), deaths)
    assert results(pipeline) == in_one_process()
    assert all(shard["nodes"] and bool(shard["losses"]) == bool(deaths) for shard in shards.status())


def test_the_shards_compress_the_rows_of_a_fleet_that_fills_several_blocks():
    data = Data(0, SimulatedRoom({AIR: 2 * BLOCK_ENTITIES + 30}, 180).step(START), True)
    here, there = FleetPipeline(STREAM), FleetPipeline(STREAM)
    on_shards(there)
    (ours,), (theirs,) = (list(pipeline.apply(data)) for pipeline in (here, there))
    assert len(theirs.frame.fragments) > 1 and not ours.frame.fragments
    assert kept(theirs.frame) == kept(ours.frame) and len(kept(ours.frame)) == 3


def test_a_checkpoint_opens_with_shards_and_without():
    def restart(pipeline, number):
        if number % 7:
            return pipeline
        restored = messagepack.load(messagepack.dump(pipeline), FleetPipeline(STREAM))
        if number % 21:
            on_shards(restored, 0.2)
        assert restored.resume().events == []
        return restored

    assert results(FleetPipeline(STREAM), restart) == in_one_process()


def test_a_rule_that_fails_in_a_shard_is_reported_as_in_one_process(monkeypatch):
    monkeypatch.setattr(StoppedFan, "judge", lambda *_: 1 / 0)
    here, there = FleetPipeline(STREAM), FleetPipeline(STREAM)
    on_shards(there)
    (ours,), (theirs,) = (list(pipeline.apply(inputs()[0])) for pipeline in (here, there))
    assert repr(ours.errors) == repr(theirs.errors) == "{'stopped_fan': ZeroDivisionError('division by zero')}"
    for errors in (ours.errors, theirs.errors):
        assert "1 / 0" in "".join(traceback.format_exception(errors["stopped_fan"]))


def test_ray_still_reads_the_undocumented_variables_that_the_daemon_sets():
    folder = Path(find_spec("ray").origin).parent / "_private"
    source = (folder / "ray_constants.py").read_text() + (folder / "auto_init_hook.py").read_text()
    names = {*cluster._RAY_DEFAULTS, "RAY_ENABLE_AUTO_CONNECT", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"}
    assert [name for name in names - {"RAY_USAGE_STATS_ENABLED"} if name not in source] == []
