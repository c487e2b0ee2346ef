"""These tests check which queue a receiver gets, that its task is kept running, and that it reuses its connection."""

import asyncio
import json
import signal
from contextlib import closing

import pytest
from pydantic import TypeAdapter

from oddwatch.api.probes import ready
from oddwatch.config_file.root import Config
from oddwatch.notify import delivery
from oddwatch.notify.receiver_identity import ReceiverCandidate, assign_queues
from oddwatch.notify.receivers.registry import AnyNotifier
from oddwatch.runtime.daemon import Daemon
from oddwatch.store.directory import Store
from tests.daemon.notify.test_delivery import notification, receiver_of
from tests.rig.daemon import FLEET
from tests.rig.fleet import ill_fleet
from tests.rig.programs import eventually
from tests.rig.web import WebServer

OPS, VENDOR, NEW = (f"json://chat.example/{name}" for name in ("ops", "vendor", "night"))


def chat(*urls):
    return {"type": "apprise", "urls": urls}


def hook(path, name=None):
    return {"type": "webhook", "name": name, "url": f"https://hooks.example/{path}"}


def queues(*configs, waiting=frozenset()):
    """Return the queues of the last config's receivers, given that all have been sent an alert."""
    records = []
    for config in configs:
        candidates = []
        for notifier in TypeAdapter(list[AnyNotifier]).validate_python(config):
            receivers = notifier.named_receivers(str)
            for name, receiver in receivers.items():
                candidates.append(
                    ReceiverCandidate(name, notifier, receiver.address, "salt", only_one=len(receivers) == 1)
                )
        records = assign_queues(candidates, records, waiting, {record.queue for record in records})
    return [candidate.record.queue for candidate in candidates]


@pytest.mark.parametrize(
    ("configs", "expected"),
    [
        ([[chat(OPS, VENDOR), hook("a")]], ["apprise", "apprise/2", "webhook"]),
        ([[chat(OPS, VENDOR)], [chat(NEW, VENDOR)]], ["apprise#2", "apprise/2"]),
        ([[chat(OPS, VENDOR)], [chat(VENDOR)], [chat(NEW, VENDOR, OPS)]], ["apprise#2", "apprise/2", "apprise"]),
        ([[hook("a")], [hook("b"), hook("a", "pager")]], ["webhook#2", "webhook"]),
        ([[hook("a", "one"), hook("a", "two")], [hook("a", "two")]], ["two"]),
        ([[hook("a", "one")], [hook("b", "one")]], ["one#2"]),
        ([[hook("a?key=old", "one")], [hook("a?key=new", "one")]], ["one"]),
        ([[chat(OPS, f"{NEW}/9f8e7d6c5b4a")], [chat(f"{NEW}/0a1b2c3d4e5f", OPS)]], ["apprise/2", "apprise"]),
        ([[chat(OPS, VENDOR)], [chat(VENDOR, OPS.replace("ops", "osp"))]], ["apprise/2", "apprise"]),
        ([[chat(OPS, VENDOR)], [chat(VENDOR, OPS.replace("chat", "talk"))]], ["apprise/2", "apprise"]),
        ([[hook("wrong")], [hook("right")]], ["webhook"]),
    ],
    ids=str.split("first replaced returned renamed twins moved key token typo host only"),
)
def test_a_receiver_is_recognised_after_an_edit(configs, expected):
    assert queues(*configs, waiting={"apprise", "webhook"}) == expected


def test_queues_follow_their_receivers_through_a_reload_and_a_restart(daemon, running):
    down = {"/ops"}
    server = running(WebServer(lambda path, _: (503 if path in down else 200, b"")))

    def config(*names):
        urls = [f"{server.url.replace('http://', 'json://me:sesame@')}/{name}" for name in names]
        return f'{FLEET}[[notifier]]\ntype = "apprise"\nurls = {json.dumps(urls)}\n'

    def got(name):
        return [body["type"] for body in server.taken(f"/{name}")]

    live, rows = daemon(config("ops", "vendor")), ill_fleet(24, stop=14).rows()
    live.feed(rows[:12])
    eventually(lambda: got("vendor"))
    live.configure(config("night", "vendor", "ops"))
    live.process.send_signal(signal.SIGHUP)
    expected = [("apprise", True, 0), ("apprise/2", True, 0), ("apprise/3", False, 1)]
    eventually(lambda: [(n["name"], n["up"], n["waiting"]) for n in live.get("status")["notifiers"]] == expected)
    assert live.is_up() and live.metric("oddwatch_outbox_oldest_notice_age_seconds", notifier="apprise/3") > 0

    live.stop()
    down.clear()
    live.configure(config("ops", "night"))
    live.start().feed(rows[12:])
    eventually(lambda: got("ops") == got("night") == ["failure", "success"])
    assert got("vendor") == ["failure"]
    assert not any(b"sesame" in path.read_bytes() for path in (live.folder / "state").glob("state.db*"))


async def until(condition):
    while not condition():  # noqa: ASYNC110 - pytest's timeout bounds it.
        await asyncio.sleep(0.01)


def test_a_dead_delivery_task_shows_and_is_started_again(receiver, tmp_path, monkeypatch):
    async def leak_a_cancellation(*_):
        raise asyncio.CancelledError

    async def run(store):
        notifier = {"type": "webhook", "url": receiver.url}
        daemon = Daemon(Config.model_validate({"stream": [{"name": "c"}], "notifier": [notifier]}), store, "")
        await daemon.start()
        route = daemon.delivery.routes["webhook"]
        monkeypatch.setattr(route.receiver, "send", leak_a_cancellation)
        daemon.router.outbox.put([("webhook", notification("a"))], [])
        await until(lambda: not route.is_up)
        reply = await ready(daemon)
        assert (reply.status_code, reply.body) == (503, b"Not ready: delivery to 1 of 1 receivers has stopped.\n")

        monkeypatch.undo()
        monkeypatch.setattr(delivery, "_RESTART_INTERVAL_S", 0)
        await until(receiver.taken)
        assert (await ready(daemon)).status_code == 200
        await daemon.stop()

    with closing(Store(tmp_path / "state")) as store:
        asyncio.run(run(store))


@pytest.mark.parametrize("kind", ["webhook", "alertmanager"])
def test_notifications_share_a_connection_until_the_token_file_changes(running, tmp_path, kind):
    server, token = running(WebServer(keep_alive=True)), tmp_path / "token"
    where = {"url": server.url} if kind == "webhook" else {"urls": [server.url]}

    async def send():
        token.write_text("old")
        receiver = receiver_of(type=kind, token_file=token, **where)
        for text in ("old", "old", "old", "new", "new"):
            token.write_text(text)
            await receiver.send(notification("a"))
        await receiver.close()
        await until(lambda: len(server.closed) == len(server.opened))

    asyncio.run(send())
    assert [seen.headers["Authorization"] for seen in server.seen] == ["Bearer old"] * 3 + ["Bearer new"] * 2
    assert len(server.opened) == 2


def test_mqtt_keeps_its_connection_and_makes_another_when_the_broker_has_restarted(broker):
    async def send():
        receiver = receiver_of(type="mqtt", url=broker.url)
        for name in "abc":
            await receiver.send(notification(name))
        assert broker.log.count("New client connected") == 1
        broker.kill()
        broker.start()
        await receiver.send(notification("d"))
        await receiver.close()

    asyncio.run(send())
