"""These tests give a running daemon backlogs, wrong clocks, floods of names, and inputs that crash it."""

import contextlib
import json

import httpx
import pytest

from oddwatch.cgroups import cgroup_limits
from oddwatch.runtime.retention import Retention
from oddwatch.store.directory import Store
from oddwatch_collectors.times import DAY_MS, DAY_S, MINUTE_MS
from tests.rig.bad_days import NODES, readings
from tests.rig.daemon import hanging, patched, webhook
from tests.rig.fleet import Fleet
from tests.rig.mixtures import CONFIG, Sender, check_bad_days
from tests.rig.programs import eventually

LONG_GRACE = CONFIG.replace("0.5", "3")


@pytest.mark.parametrize("seed", [1, 2])
def test_bad_days_in_a_random_mixture(daemon, seed):
    assert check_bad_days(daemon(CONFIG), seed) > 0.98


def test_a_ragged_backlog_is_scored_whole_and_pages_only_for_what_still_holds(daemon, receiver):
    live = daemon(LONG_GRACE + webhook(receiver))
    sender = Sender(live, 70).steps(range(15))
    for node in NODES:
        hot = {minute: NODES[1:2] * (20 <= minute < 24) + NODES[15:16] * (minute >= 50) for minute in range(15, 71)}
        sender.send([reading for minute, ill in hot.items() for reading in readings(minute, [node], hot=ill)])
    sender.wait_for(70)
    assert sender.counts()["sent"] == sender.acknowledged
    assert [event["entities"] for event in eventually(receiver.taken)] == [NODES[15:16]]
    assert [e["state"] for e in live.get("alerts/events", entity=NODES[1])][::-1][:1] == ["resolved"]


def test_what_is_too_late_to_score_goes_into_history(daemon):
    live = daemon(CONFIG)
    sender = Sender(live, 12).steps([*range(6), *range(8, 13)], nodes=NODES[1:-1])
    sender.wait_for(12)
    scored = sender.counts()["sent"]
    late = [*readings(3, NODES[:2]), *readings(6), *readings(7, NODES[:1])]
    sender.send([*late, *readings(0, NODES[:1], ahead=-3000)])
    counts = sender.counts()
    assert (counts["sent"], counts["dropped"]) == (scored, {"stored_late": 66, "repeated": 3, "late": 3})
    assert sender.history(NODES[0]) == {reading for reading in late if reading[1] == NODES[0]}
    assert sender.minutes() == list(range(13))


def test_steps_that_a_wrong_clock_dated_are_dated_again_also_across_a_restart(daemon):
    live = daemon(CONFIG)
    sender = Sender(live, 20).steps(range(10)).steps(range(10, 14), ahead=1440, hot=NODES[:1])
    sender.counts()
    live.kill()
    live.start()
    sender.steps(range(14, 21), hot=NODES[:1]).wait_for(20)
    for _ in range(2):
        assert sender.history(NODES[0]) == {
            reading for minute in range(21) for reading in readings(minute, NODES[:1], hot=NODES[: minute >= 10])
        }
        assert max(event["time"] for event in live.get("alerts/events")) <= live.status()["time"]
        live.kill()
        live.start()


def test_a_jump_of_the_daemons_own_clock_neither_empties_history_nor_keeps_it_for_ever(tmp_path):
    store, (first, second) = Store(tmp_path), (outcome.frame for outcome in Fleet(2, 20).outcomes())
    now, retention = first.time, Retention(store)

    def kept(at, elapsed):
        retention.prune(at, elapsed, 30 * DAY_S, 1 << 30)
        return store.history.times("s", 0, 2**62, 10)

    store.history.add("s", first, now)
    assert kept(now, 0) == [first.time]
    store.history.add("s", second, now + 365 * DAY_MS)
    assert kept(now + 365 * DAY_MS, MINUTE_MS) == [first.time, second.time]
    retention = Retention(store)
    assert kept(now + 365 * DAY_MS, 0) == kept(now + 2 * MINUTE_MS, MINUTE_MS) == [first.time, second.time]
    assert kept(now + 31 * DAY_MS, 31 * DAY_MS) == []

    # After a long stop, the new time is believed within a day.
    store.history.add("s", first, now + 31 * DAY_MS)
    assert [kept(now + day * DAY_MS, DAY_MS * (day > 90)) for day in (90, 91, 92)] == [[first.time], [first.time], []]
    store.close()


def test_new_names_beyond_the_memory_budget_are_refused_and_the_fleet_is_still_watched(daemon):
    live = daemon(CONFIG, server='max_memory = "450MiB"')
    sender = Sender(live, 2000).steps(range(5))
    flood = [{"time": sender.start + 300_000, "node": f"n{n}", f"s{n % 256}": 1} for n in range(40_000)]
    reply = live.ingest(flood)
    assert (reply.status_code, reply.json()["refused"]) == (400, 40_000)
    assert "server.max_memory" in reply.json()["errors"][0]
    reply = live.ingest([*flood, {"time": sender.start + 300_000, "node": NODES[0], "cpu1_temp": 50}])
    assert (reply.status_code, reply.json()["accepted"]) == (200, 1)
    sender.steps(range(5, 8), nodes=[*NODES, "newcomer"], hot=["newcomer"]).wait_for(7)
    assert [alert["entities"] for alert in live.get("alerts")] == [["newcomer"]]
    assert live.metric("oddwatch_component_dropped_total", reason="over_memory") == 80_000


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/a.slice/b.service", {"a.slice/memory.max": "900", "a.slice/b.service/memory.max": "max"}),
        ("0::/a.service", {"a.service/memory.high": "900", "a.service/memory.max": "2000"}),
        ("5:cpu,cpuacct:/x\n4:memory:/a.service", {"memory/a.service/memory.limit_in_bytes": "900"}),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "900"}),
    ],
    ids=["a parent's", "high", "version 1", "in a container"],
)
def test_the_cgroups_limit_is_found(tmp_path, membership, files):
    for name, text in {"proc/self/cgroup": membership, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(cgroup_limits(tmp_path)) == 900


CRASHING = """
import os
from oddwatch.fleet.assembly.assembler import Assembler
from oddwatch.fleet.scorer import FleetScorer

def crashing(method):
    def call(self, batch, *rest):
        if "poison" in batch.entities:
            {failure}
        return method(self, batch, *rest)
    return call

{method} = crashing({method})
"""


@pytest.mark.parametrize(
    ("method", "failure"),
    [("Assembler.add", "os.kill(os.getpid(), 9)"), ("FleetScorer.score", "raise MemoryError")],
    ids=["as it is filed", "as its step closes"],
)
def test_an_input_that_has_stopped_the_daemon_twice_is_set_aside_kept_and_reported(daemon, tmp_path, method, failure):
    live = daemon(CONFIG, env=patched(tmp_path, CRASHING.format(method=method, failure=failure), after_imports=True))
    sender = Sender(live, 2000).steps(range(5))
    live.stop()
    live.start()
    with contextlib.suppress(httpx.TransportError):
        sender.send(readings(5, [*NODES, "poison"]))
    assert live.process.wait(60) != 0
    with pytest.raises(AssertionError):
        live.start()
    live.start()

    assert "set aside" in live.get("alerts")[0]["summary"]
    kept = [
        json.loads(line)
        for entry in live.get("streams/cluster/set-aside")
        for line in live.http.get(f"/api/v1/streams/cluster/set-aside/{entry['id']}").text.splitlines()
    ]
    assert sum(row["node"] == "poison" for row in kept) == 3
    sender.steps(range(6, 30), hot=NODES[:1]).wait_for(29)
    counts = sender.counts()
    assert (counts["dropped"], counts["received"]) == ({"set_aside": len(kept)}, counts["sent"] + len(kept))
    assert [alert["entities"] for alert in live.get("alerts")] == [NODES[:1]]


FAILING_RULE = """
from oddwatch.fleet.detectors.stopped_fan import StoppedFan
def broken_rule(*arguments):
    return 1 / 0
StoppedFan.judge = broken_rule
"""


def test_a_scorer_that_fails_at_every_step_logs_its_traceback_once(daemon, tmp_path):
    live = daemon(CONFIG, env=patched(tmp_path, FAILING_RULE, after_imports=True))
    sender = Sender(live, 2000).steps(range(5))
    sender.wait_for(4)
    assert sender.counts()["errors"] == 5
    assert live.status()["failing"] == ["stopped_fan"]
    assert live.log.count("Traceback") == live.log.count("in broken_rule") == 1


@pytest.mark.parametrize("loss", ["a slow clock", "max_entities", "junk"])
def test_a_lasting_loss_raises_an_alert_however_far_the_journal_is_ahead(daemon, tmp_path, loss):
    live = daemon(CONFIG + "max_entities = 20\n", env=hanging(tmp_path))
    (live.folder / "hang").touch()
    sender = Sender(live, 2000).steps(range(10))
    for minute in range(10, 22):
        sender.send(readings(minute, NODES[loss == "a slow clock" :]))
        if loss == "junk":
            live.ingest("{not JSON\n" * 9)
        else:
            sender.send(
                readings(minute, ["extra"]) if loss == "max_entities" else readings(minute, NODES[:1], ahead=-500)
            )
    (live.folder / "hang").unlink()
    sender.wait_for(21)
    sender.counts()
    (alert,) = [alert for alert in live.get("alerts") if not alert["entities"]]
    assert (alert["severity"], "keeps losing" in alert["summary"]) == ("warning", True)
    live.kill()
    assert alert in live.start().get("alerts")
