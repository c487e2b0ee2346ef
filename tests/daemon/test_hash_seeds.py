"""These tests compare forked processes with really executed ones.

All forks of one worker share Python's hash seed, so no other test would notice output that follows the order of a set.
"""

import json
import os

from tests.rig.daemon import FLEET, oddwatch
from tests.rig.fleet import ill_fleet

OTHER_SEED = {"PYTHONHASHSEED": "12345"}


def troubled_rows():
    fleet = ill_fleet(30, stop=22)
    fleet.cube[fleet.at(["compute-1-6", "compute-1-7", "compute-1-20"], ["fan1_rpm", "fan3_rpm"], 10, 24)] = 0
    fleet.cube[fleet.at(["compute-1-12", "compute-1-13"], ["cpu1_temp", "cpu2_temp"], 12)] += 30
    return fleet.rows()


def test_score_prints_the_same_under_another_seed(tmp_path):
    (path := tmp_path / "rows.jsonl").write_text("\n".join(json.dumps(row) for rows in troubled_rows() for row in rows))
    command = "score", path, "--format", "jsonl"
    assert oddwatch(*command, env=os.environ | OTHER_SEED).stdout == oddwatch(*command).stdout != ""


def test_a_daemon_restarted_under_another_seed_raises_the_same_alerts(daemon):
    steady, restarted = daemon(FLEET, "steady"), daemon(FLEET, "restarted")
    rows = troubled_rows()
    steady.feed(rows)
    restarted.feed(rows[:16])
    restarted.stop()
    restarted.env |= OTHER_SEED
    restarted.start().feed(rows[16:])
    expected, found = ([event | {"link": ""} for event in live.get("alerts/events")] for live in (steady, restarted))
    assert found == expected != []
