"""These tests check reloads that fail, and changes that a full disk cannot store."""

import resource
import signal
import sqlite3
from contextlib import closing

from tests.rig.daemon import FLEET, FLIGHTS, patched, webhook
from tests.rig.fleet import ill_fleet
from tests.rig.programs import eventually

FAILING_REPLAY = """
from oddwatch.runtime.stream.recovery import StreamRecovery
def replay(recovery, plain=StreamRecovery.replay):
    plain(recovery)
    if recovery._parts.stream.fence == 9:
        raise RuntimeError("out of the blue")
StreamRecovery.replay = replay
"""


def reload(live, config, server=""):
    """Return why the config was refused, or None."""

    def outcomes():
        return live.log.count("reloaded the configuration") + live.log.count("the old one stays in force")

    before = outcomes()
    live.configure(config, server)
    live.process.send_signal(signal.SIGHUP)
    eventually(lambda: outcomes() > before)
    return live.get("status")["reload_error"]


def limit_files(live, size):
    """Every write past this size of a file fails, as on a full disk."""
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def notified(receiver):
    return [(event["id"], event["state"]) for event in receiver.taken()]


def test_a_reload_that_fails_late_leaves_everything_running(daemon, receiver, tmp_path):
    old, hook, rows = FLEET.replace("cluster", "old"), webhook(receiver), ill_fleet(24, stop=14).rows()
    live = daemon(FLEET + old + hook, env=patched(tmp_path, FAILING_REPLAY, after_imports=True))
    live.feed(rows[:5])
    assert reload(live, FLEET + hook) is None
    with closing(sqlite3.connect(live.folder / "state/state.db", timeout=60)) as database, database:
        database.execute("UPDATE checkpoints SET state = substr(state, 1, 50) WHERE stream = 'old'")
    assert "is damaged" in reload(live, FLEET + "fence = 3\n" + old)
    live.feed(rows[5:12])
    ((alert, _),) = eventually(lambda: notified(receiver))

    assert reload(live, FLEET + "fence = 9\n") == "RuntimeError: out of the blue"
    assert live.is_up() and live.metric("oddwatch_notifier_up") == 1
    live.kill()
    live.configure(FLEET + hook)
    assert [one["id"] for one in live.start().get("alerts")] == [alert]
    assert reload(live, FLEET + "fence = 9\n")
    live.feed(rows[12:])
    eventually(lambda: notified(receiver) == [(alert, "firing"), (alert, "resolved")])


def test_a_reload_on_a_full_disk_loses_nothing(daemon, receiver, tmp_path):
    (inventory := tmp_path / "nodes.csv").write_text("node,rack\ncompute-1-[1-24],1\n")
    config, rows = f'{FLEET}inventory = "{inventory}"\n{webhook(receiver)}', ill_fleet(20).rows()
    live, receiver.status = daemon(config), 503
    live.feed(rows[:5])
    limit_files(live, 32_768)
    live.feed(rows[5:12])
    (alert,) = live.get("alerts")
    assert reload(live, config, 'retention_size = "1GiB"') is None
    inventory.write_text("node,rack\ncompute-1-[1-24],7\n")
    assert "the store cannot be written" in reload(live, config)
    live.feed(rows[12:14])

    limit_files(live, resource.RLIM_INFINITY)
    assert reload(live, config) is None
    receiver.status = 200
    eventually(lambda: notified(receiver) == [(alert["id"], "firing")])
    live.feed(rows[14:15])
    assert [one["id"] for one in live.get("alerts")] == [alert["id"]]
    assert set(live.get("streams/cluster/frame")["labels"]["rack"]) == {"7"}


def test_a_change_that_cannot_be_stored_is_refused_and_not_made(daemon):
    live, flights = daemon(FLIGHTS + FLEET + '[stream.slurm]\naction = "drain"\nhook = "true"\n'), "streams/flights"
    spec, note = {"vary": {"delay": 15}}, {"time": "2008-02-06T15:00:00Z", "airport": "ORD", "text": "Snow"}
    qcats = live.http.put(f"/api/v1/{flights}/qcats/kept", json=spec).raise_for_status().json()
    limit_files(live, 32_768)
    for method, path, body in (
        ("PUT", f"{flights}/qcats/new", spec),
        ("POST", f"{flights}/qcats/kept/activate", None),
        ("DELETE", f"{flights}/qcats/kept", None),
        ("POST", f"{flights}/notes", note),
        ("POST", "streams/cluster/actions/reset", None),
    ):
        reply = live.http.request(method, f"/api/v1/{path}", json=body)
        assert (reply.status_code, "cannot be written" in reply.json()["detail"]) == (503, True), path
    assert live.get(f"{flights}/qcats") == qcats

    limit_files(live, resource.RLIM_INFINITY)
    live.http.post(f"/api/v1/{flights}/notes", json=note | {"text": "Fog"}).raise_for_status()
    live.kill()
    assert live.start().get(f"{flights}/qcats") == qcats
    assert [one["text"] for one in live.get(f"{flights}/notes")] == ["Fog"]
    assert [(one["action"], one["outcome"]) for one in live.get("streams/cluster/actions")] == [("reset", "failed")]
