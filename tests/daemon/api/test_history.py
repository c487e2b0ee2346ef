"""These tests cover the routes for trends, spans and health, on a running daemon."""

import asyncio
import gzip
import json
import math
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from oddwatch.config_file.loader import load_config
from oddwatch.runtime.daemon import STUCK_TIMEOUT_S, Daemon
from oddwatch.store.directory import Store
from oddwatch_collectors.times import format_time
from tests.rig.daemon import FLEET, FLIGHTS
from tests.rig.fleet import START, STEP, Fleet, ill_fleet
from tests.rig.needs import recording
from tests.rig.programs import eventually

FIRST_RELEASE = Path(__file__).parents[1] / "stored/format-1-1"


def stored(live, sql):
    with closing(sqlite3.connect(f"file:{live.folder}/state/history.db?mode=ro", uri=True)) as database:
        return database.execute(sql).fetchone()[0]


def health(live, **parameters):
    return live.get("streams/cluster/health", **parameters)


def test_the_papers_two_nodes_are_among_the_ten_least_healthy(serve):
    live = serve(FLEET)
    live.ingest(gzip.decompress(recording("quanah-2018-09-26").read_bytes()), format="csv").raise_for_status()
    live.wait_for_steps(19)
    eventually(lambda: stored(live, "SELECT count(*) FROM buckets") >= 4)
    span = live.get("streams/cluster/span")
    for period in {}, {"start": span["first"], "end": span["last"]}, {"start": "2018-09-26", "end": "2018-09-27"}:
        found = health(live, limit=10, **period)
        nodes = {node["entity"]: node for node in found["nodes"]}
        assert (len(nodes), found["total"], "compute-9-47" in nodes) == (10, 467, True)
        worst = nodes["compute-3-13"]
        assert [worst[key] for key in ("severity", "firing", "rack", "slot")] == ["critical", True, "3", "13"]
        assert worst["sensor"] in worst["reason"]
    quiet = next(node for node in health(live)["nodes"] if node["severity"] is None)
    assert quiet["reason"].startswith(f"{quiet['sensor']} read ")


def test_history_of_the_first_release_gains_its_levels_and_outlives_its_steps(daemon, tmp_path):
    shutil.unpack_archive(FIRST_RELEASE / "store.tar.gz", tmp_path / "daemon/state")
    answers = json.loads((FIRST_RELEASE / "answers.json").read_text())
    times, config = answers["streams/cluster/times"], FLEET + FLIGHTS
    live = daemon(config, server='retention = "10000w"')
    eventually(lambda: stored(live, "SELECT count(*) FROM buckets WHERE stream = 'cluster'"))
    asked = {"entity": "compute-1-5", "sensor": "fan2_rpm"}
    steps, before = (live.get("streams/cluster/trend", **asked, points=points) for points in (600, 2))
    series = live.get("streams/cluster/series", entity="compute-1-5")
    assert (steps["step"], steps["times"], before["step"]) == (0, times, 3600)
    assert steps["series"][0]["mean"] == [point["values"]["fan2_rpm"] for point in series]

    live.kill()
    live.configure(config, 'retention = "1s"\ntrend_retention = "10000w"')
    live.start()
    eventually(lambda: not live.get("streams/cluster/times"))
    assert live.get("streams/cluster/span") == {"first": times[0], "first_step": None, "last": times[-1]}
    after = live.get("streams/cluster/trend", **asked)
    assert after["times"] == before["times"]
    for line in "mean", "min", "max", "expected":
        assert after["series"][0][line] == pytest.approx(before["series"][0][line], rel=1e-3)
    assert health(live)["nodes"][0]["entity"] == "compute-1-5"
    assert any(live.get("streams/flights/trend", entity="ORD", sensor="delay")["series"][0]["max"])


@pytest.mark.slow
def test_a_kill_while_a_recording_is_taken_at_full_speed_leaves_each_step_in_the_levels_once(daemon):
    live, fleet = daemon(FLEET), Fleet(200, 24)
    live.ingest([row for rows in fleet.rows() for row in rows]).raise_for_status()
    eventually(lambda: stored(live, "SELECT count(*) FROM buckets"))
    live.kill()
    live.start()
    eventually(lambda: live.status()["time"] == format_time(fleet.times[-1]))
    live.stop()
    live.configure(FLEET, 'retention = "0.001s"')
    live.start()
    eventually(lambda: not live.get("streams/cluster/times"))
    found = live.get("streams/cluster/trend", entity="compute-1-5", sensor="cpu1_temp")
    readings, hours = fleet.cube[fleet.at("compute-1-5", "cpu1_temp")].ravel(), np.array(fleet.times) // 3_600_000
    assert found["times"] == (np.unique(hours) * 3_600_000).tolist()
    assert found["series"][0]["mean"] == pytest.approx([readings[hours == h].mean() for h in np.unique(hours)], 1e-4)


def test_health_follows_a_period_and_a_trend_has_its_limits(serve):
    live, rows = serve(FLEET + FLIGHTS), ill_fleet(30, stop=14).rows()
    assert (health(live)["nodes"], live.get("streams/cluster/trend", entity="n")["times"]) == ([], [])
    assert set(live.get("streams/cluster/span").values()) == {None}
    live.feed(rows[:12])
    (alert,) = eventually(lambda: live.get("alerts"))
    assert live.status()["alerts"] == {"critical": 0, "warning": 0, "info": 0} | {alert["severity"]: 1}
    assert health(live)["nodes"][0]["firing"]
    live.feed(rows[12:])
    eventually(lambda: not live.get("alerts"))

    def ill(first, last):
        nodes = health(live, start=START + first * STEP, end=START + last * STEP)["nodes"]
        (node,) = (node for node in nodes if node["entity"] == "compute-1-5")
        return node["severity"], node["incidents"], node["firing"], node["score"] > 10

    assert ill(0, 7) == ill(28, 29) == (None, 0, False, False)
    assert ill(12, 13) == ill(0, 29) == (alert["severity"], 1, False, True)
    assert health(live)["end"] == format_time(START + 29 * STEP)

    found = live.get("streams/cluster/trend", entity=["compute-1-5", "nobody"], sensor=["cpu1_temp", "nothing"])
    ((sensor,), (known, unknown)) = found["sensors"], found["series"]
    assert (sensor["role"], sensor["limits"]["warning_above"], sensor["limits"]["warning_below"]) == (
        "temperature",
        95,
        None,
    )
    assert known["mean"] == [next(r["cpu1_temp"] for r in step if r["node"] == "compute-1-5") for step in rows]
    assert (set(unknown["mean"]), len(found["peers"]["cpu1_temp"]["middle"])) == ({None}, 30)
    assert live.get("streams/cluster/trend", entity="nobody")["series"] == []
    assert live.get("streams/cluster/trend", entity="compute-1-5", sensor="nothing")["series"] == []
    assert health(live, start="2001", end="2002")["nodes"] == health(live, start="2100-01-01")["nodes"] == []

    for path, status, words in (
        ("cluster/trend", 422, "entity"),
        ("cluster/trend?" + "&".join(f"entity={n}" for n in range(17)), 422, "at most 16"),
        ("cluster/trend?entity=a&points=1", 422, "points"),
        ("cluster/trend?entity=a&start=2020&end=2019", 400, "is after the end"),
        ("cluster/health?start=yesterday", 400, "is not a time"),
        ("flights/health", 404, "only a fleet"),
        ("nowhere/span", 404, "no stream is named"),
    ):
        reply = live.http.get(f"/api/v1/streams/{path}")
        assert (reply.status_code, words in reply.text) == (status, True), path


def test_a_streams_status_says_when_its_scoring_is_stuck(tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text(FLEET)

    def is_stuck(running, compiled_ago_s):
        # The real time of the last compilation depends on which tests this worker has run before.
        monkeypatch.setattr("oddwatch.runtime.daemon.last_compiled", lambda: time.monotonic() - compiled_ago_s)
        return running.status("cluster")["stuck"]

    async def states():
        with closing(Store(tmp_path / "state")) as store:
            running = Daemon(load_config(tmp_path / "c.toml"), store, "")
            await running.start()
            before = is_stuck(running, compiled_ago_s=math.inf)
            await running.stop()
            running.workers["cluster"].status.loop_heartbeat -= STUCK_TIMEOUT_S
            return before, is_stuck(running, compiled_ago_s=math.inf), is_stuck(running, compiled_ago_s=1)

    assert asyncio.run(states()) == (False, True, False)
