"""These tests run the daemon as an operator does: under systemd, with reloads, websocket clients and sample configs."""

import asyncio
import errno
import json
import resource
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import Mock

import httpx
import numpy as np
import pytest
import uvicorn

from oddwatch.config.server import Server
from oddwatch.model.errors import TransientError
from oddwatch.process import _web_server, listen
from oddwatch.runtime.stream.broadcast import MAX_MESSAGES, Subscription
from oddwatch.runtime.stream.encoded_frame import EncodedFrame
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.times import HOUR_MS, HOUR_S, now_ms
from tests.rig.daemon import FLEET, hanging, oddwatch, score, webhook
from tests.rig.fleet import Fleet, ill_fleet
from tests.rig.forking import ODDWATCH
from tests.rig.needs import ROOT, program
from tests.rig.programs import Mosquitto, eventually


def test_systemd_is_sent_ready_watchdog_reloading_and_stopping(daemon, systemd):
    live, sent = daemon(FLEET, env=systemd[0]), systemd[1]
    eventually(lambda: sent.count("WATCHDOG=1") >= 3)
    live.process.send_signal(signal.SIGHUP)
    eventually(lambda: sent.count("READY=1") == 2)
    assert live.stop() == 0
    eventually(lambda: "STOPPING=1" in sent)
    ready = sent.index("READY=1")
    assert "STATUS=Starting: opening the store" in sent
    assert all(word.startswith(("STATUS=Starting: ", "EXTEND_TIMEOUT_USEC=")) for word in sent[:ready])
    later = [word for word in sent[ready:] if word.endswith("=1") and word != "WATCHDOG=1"]
    assert later == ["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"]


def test_the_watchdog_starves_while_scoring_hangs_and_ingest_answers_503(daemon, systemd, tmp_path):
    live = daemon(FLEET, server='max_queue = "40KiB"', env=systemd[0] | hanging(tmp_path))
    rows, sent = Fleet(40, 24).rows(), systemd[1]
    (live.folder / "hang").touch()
    live.ingest(rows[0])
    eventually(lambda: "makes no progress" in live.log)
    fed = sent.count("WATCHDOG=1")
    with ThreadPoolExecutor(30) as pool:
        replies = [pool.submit(live.ingest, step) for step in rows[1:31]]
        eventually(lambda: live.metric("oddwatch_component_dropped_total", reason="overload"))
        eventually(lambda: live.log.count("makes no progress") > 3)
        assert sent.count("WATCHDOG=1") == fed
        (live.folder / "hang").unlink()
    assert {reply.result().status_code for reply in replies} == {200, 503}
    live.ingest(rows[-1]).raise_for_status()
    eventually(lambda: live.status()["time"] == rows[-1][0]["time"] and sent.count("WATCHDOG=1") > fed)


def test_a_reload_keeps_the_state_and_a_bad_one_changes_nothing(daemon, receiver):
    live, rows = daemon(FLEET), ill_fleet(20).rows()
    live.feed(rows[:12])
    (alert,) = live.get("alerts")
    live.configure(FLEET + "fenec = 3\n")
    live.process.send_signal(signal.SIGHUP)
    assert "stream[0].fenec: unknown key" in eventually(lambda: live.get("status")["reload_error"])
    assert live.metric("oddwatch_config_last_reload_successful") == 0
    live.feed(rows[12:14])

    with live.listening() as messages:
        live.configure(
            FLEET + 'plots = [["power", "cpu1_temp"]]\n' + FLEET.replace("cluster", "new") + webhook(receiver)
        )
        live.process.send_signal(signal.SIGHUP)
        eventually(lambda: "reloaded" in live.log)
        live.feed(rows[14:])
        eventually(lambda: messages[-1].get("time") == rows[-1][0]["time"])
    assert [plot["sensors"] for plot in messages[-1]["plots"]] == [["power", "cpu1_temp"]]
    assert live.get("alerts") == [alert]
    assert live.status("new")["state"] == "empty"

    live.configure(FLEET.replace("cluster", "new") + webhook(receiver))
    live.process.send_signal(signal.SIGHUP)
    eventually(
        lambda: (
            [(e["id"], e["state"]) for e in receiver.taken()] == [(alert["id"], "firing"), (alert["id"], "resolved")]
        )
    )


def test_a_collector_that_stops_is_one_alert_for_the_stream(daemon):
    live, rows = daemon(FLEET + "stall_after = 2\n", server='log_format = "json"'), Fleet(12, 24).rows()
    live.feed(rows[:8])
    (alert,) = eventually(lambda: live.get("alerts"))
    assert (alert["kind"], alert["entities"], alert["severity"], live.status()["state"]) == (
        "silent",
        [],
        "critical",
        "stale",
    )
    live.feed(rows[8:])
    assert [e["state"] for e in live.get("alerts/events") if e["id"] == alert["id"]] == ["firing", "resolved"]
    assert {"time", "level", "message"} <= json.loads(live.log.splitlines()[-1]).keys()


def test_old_data_shows_its_lag_and_a_slow_clock_its_skew(daemon):
    live, then = daemon(FLEET), (now_ms() - 27 * HOUR_MS) // 300_000 * 300 + 100
    live.feed([[{"time": then - 49 * (n == 0), "node": f"n{n}", "temp": 40} for n in range(5)]])
    assert live.status()["skew"] == {"n0": -49}
    assert live.metric("oddwatch_lag_seconds") == pytest.approx(27 * HOUR_S, abs=600)


def test_pending_then_firing_and_the_websockets_two_forms(daemon):
    live, rows = daemon(FLEET), ill_fleet().rows()
    live.feed(rows[:9])
    eventually(lambda: live.get("alerts/pending"))
    assert ({one["entities"][0] for one in live.get("alerts/pending")}, live.get("alerts")) == ({"compute-1-5"}, [])
    live.feed(rows[9:11])
    assert live.metric("oddwatch_alerts_firing", kind="degraded", severity="critical") == 1
    assert live.get("alerts", time=rows[8][0]["time"]) == []
    with live.socket() as plain, live.socket(query="?format=binary") as binary:
        snapshot, _, packed = json.loads(plain.recv()), binary.recv(), binary.recv()
    assert snapshot["alerts"] == live.get("alerts")
    size = int.from_bytes(packed[:4], "little")
    arrays = np.frombuffer(packed, "<f4", offset=4 + size).reshape(3, 24, 8)
    assert json.loads(packed[4 : 4 + size])["names"] == snapshot["frame"]["names"]
    np.testing.assert_allclose(arrays[:2], [snapshot["frame"]["values"], snapshot["frame"]["z"]], atol=0.006)


def test_a_slow_client_skips_frames_but_no_alert():
    frame, slow = EncodedFrame("cluster", Fleet(1, 2000).outcomes()[0].frame), Subscription()
    skipped = sum(slow.push(message) for number in range(500) for message in (frame, f"alert {number}"))
    waiting = list(slow._queue)
    assert [message for message in waiting if message is not frame] == [f"alert {number}" for number in range(500)]
    assert waiting.count(frame) == 500 - skipped < 50
    for _ in range(MAX_MESSAGES):
        slow.push("alert")
    assert len(slow._queue) < MAX_MESSAGES


def test_a_client_that_never_reads_slows_no_other(daemon):
    live = daemon(FLEET + "scagnostics_ms = 0\n")
    with live.socket(max_queue=1, close_timeout=0, compression=None), live.listening() as messages:
        live.feed(Fleet(70, 2000).rows())
        eventually(lambda: messages[-1].get("time") == live.status()["time"])
        assert live.metric("oddwatch_websocket_skipped_frames_total") > 0


def test_a_replayed_file_gives_the_alerts_of_score(daemon, tmp_path):
    (tmp_path / "rows.jsonl").write_text("\n".join(json.dumps(row) for rows in ill_fleet().rows() for row in rows))
    live = daemon(FLEET + '[[stream.collector]]\ntype = "file"\npaths = ["../rows.jsonl"]\n')
    eventually(lambda: live.status()["state"] == "finished")
    assert live.get("alerts/events") == score(tmp_path / "rows.jsonl") != []


def test_a_taken_port_is_one_clear_message_and_systemd_tries_again(daemon):
    live = daemon(FLEET)
    taken = f"127.0.0.1:{live.port}"
    for status, arguments in ((75, ("run", "--config", live.config)), (2, ("demo", "--listen", taken))):
        said = oddwatch(*arguments, status=status).stderr
        assert said == f"error: cannot listen on {taken}: Address already in use\n"
    assert "\nRestartPreventExitStatus=2\n" in (ROOT / "deploy/oddwatch.service").read_text()


@pytest.mark.parametrize(
    ("code", "transient"), [(errno.EADDRNOTAVAIL, True), (socket.EAI_AGAIN, True), (errno.EACCES, False)]
)
def test_an_address_that_is_not_yet_there_is_tried_again(monkeypatch, code, transient):
    monkeypatch.setattr(socket.socket, "bind", Mock(side_effect=OSError(code, "no")))
    with pytest.raises(InputError, match="cannot listen on") as refusal:
        listen("127.0.0.1:0")
    assert isinstance(refusal.value, TransientError) == transient


def test_uvicorn_leaves_the_signals_to_the_daemon(monkeypatch):
    """This fails if uvicorn moves `capture_signals`, which is not documented and which the daemon overrides."""
    handlers = []

    async def note_handler(server, sockets):
        handlers.append(signal.getsignal(signal.SIGTERM))

    monkeypatch.setattr(uvicorn.Server, "_serve", note_handler)
    server = _web_server(Mock(), Server())
    with asyncio.Runner() as runner:
        runner.run(server.serve())
    assert "capture_signals" in vars(uvicorn.Server)
    assert handlers == [signal.getsignal(signal.SIGTERM)]


def test_a_disk_that_is_full_at_the_start_is_tried_again(tmp_path):
    (tmp_path / "c.toml").write_text('[server]\nlisten = "127.0.0.1:0"\n' + FLEET)
    full = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (4000, 4000))
    assert "damaged" not in oddwatch("run", "-c", tmp_path / "c.toml", status=75, preexec_fn=full).stderr


@pytest.mark.parametrize("secrets", ["credentials", "group"])
def test_the_unit_is_valid_and_well_guarded(tmp_path, secrets):
    unit = tmp_path / "oddwatch.service"
    text = (ROOT / "deploy/oddwatch.service").read_text().replace("/opt/oddwatch/bin/oddwatch", str(ODDWATCH))
    by_group = text + (ROOT / "deploy/secrets-by-group.conf").read_text()
    unit.write_text(by_group if secrets == "group" else text.replace("#LoadCredential", "LoadCredential"))
    for arguments in (["verify"], ["security", "--offline=true", "--threshold=25"]):
        result = subprocess.run([program("systemd-analyze"), *arguments, unit], capture_output=True, text=True)
        assert (result.returncode, "oddwatch.service:" in result.stderr) == (0, False), result


@pytest.mark.parametrize("arguments", ["test rules oddwatch.rules.test.yml", "check config prometheus.yml"])
def test_promtool_accepts_the_samples(arguments):
    assert subprocess.run([program("promtool"), *arguments.split()], cwd=ROOT / "deploy").returncode == 0


def test_the_broker_and_alertmanager_samples_load(tmp_path, running):
    assert subprocess.run([program("amtool"), "check-config", ROOT / "deploy/alertmanager.yml"]).returncode == 0
    broker = Mosquitto(tmp_path / "broker")
    (broker.folder / "mosquitto.conf").write_text(
        (ROOT / "deploy/mosquitto.conf").read_text().replace("1883", str(broker.port))
    )
    running(broker).publish(("hpc/a", "1"))


def test_the_api_is_described_with_nothing_from_another_host(daemon):
    live = daemon(FLEET)
    assert "/api/v1/streams/{name}/ingest" in live.http.get("/openapi.json").json()["paths"]
    assert all("//" not in httpx.get(live.url + page).text for page in ("/", "/docs"))
