"""These tests check that each message from a real NATS server is scored or counted, and each refusal is reported."""

import signal
import time

import pytest
from nats.aio.client import Client

from tests.rig.buses import START, Certificates, bus, payloads, repeating, row, stored, tapped, tapping
from tests.rig.daemon import FLEET
from tests.rig.messages import collectors
from tests.rig.nats import Key, NatsServer, operator_mode
from tests.rig.ports import free_port
from tests.rig.programs import eventually


@pytest.fixture
def nats(tmp_path, running):
    return lambda settings="": running(NatsServer(tmp_path / "nats", settings))


def cockpit(step, nodes=range(20)):
    line = "temp,cluster=a,hostname=n{},type=socket,type-id=0,unit=degC value={} {}\n"
    return "".join(line.format(node, 40 + step, START + 300 * step) for node in nodes)


def test_a_kill_loses_only_what_is_published_meanwhile(nats, daemon):
    server = nats()
    live = daemon(FLEET.replace("0.3", "600") + bus(server, ["hpc.>"], format="influx"))
    live.wait_connected()
    server.publish([cockpit(0), cockpit(1), cockpit(2, range(8))])
    eventually(lambda: live.status()["scoring"]["received"] == 48)
    with repeating(lambda: server.publish(["# nothing"])):
        live.kill()
        server.publish([cockpit(2, range(8, 11))])
        live.start().wait_connected()
    server.publish([cockpit(2, range(11, 20)), cockpit(3), cockpit(4)])
    eventually(lambda: len(stored(live)) == 4)
    assert stored(live) == [[40] * 20, [41] * 20, [42] * 17, [43] * 20]
    assert (collectors(live, "sent"), live.status()["scoring"]["dropped"]) == ([49], {})
    assert collectors(live, "sensors") == [{"temp_socket0": "°C"}]


def test_the_collector_reconnects_and_passes_over_a_dead_server(nats, running):
    server = nats()
    tap = running(tapping("nats", f"nats://127.0.0.1:{free_port()},127.0.0.1:{server.port}", ["hpc.*"]))
    eventually(lambda: tap.state == "connected")
    server.publish(["before"])
    server.kill()
    eventually(lambda: tap.state == "disconnected")
    server.start()
    eventually(lambda: tap.state == "connected")
    server.publish(["after"])
    eventually(lambda: payloads(tap) == ["before", "after"])


def test_a_queue_group_shares_the_messages(nats, running):
    server = nats()
    taps = [running(tapping("nats", server.url, ["hpc.metrics"], group="watch")) for _ in range(2)]
    eventually(lambda: all(tap.state == "connected" for tap in taps))
    server.publish(map(str, range(200)))
    eventually(lambda: sum(len(payloads(tap)) for tap in taps) >= 200)
    assert sorted(int(text) for tap in taps for text in payloads(tap)) == list(range(200))
    assert all(map(payloads, taps))


def test_a_slow_consumer_counts_what_it_drops_and_says_when_the_server_does(nats, daemon):
    server = nats('max_pending: 2MB\nwrite_deadline: "300ms"')
    live = daemon(FLEET + bus(server, ["hpc.>"]), server="max_queue = 1024")
    live.wait_connected()
    server.publish(row(node, 0) for node in range(2000))
    eventually(lambda: collectors(live, "received") == [2000])
    assert collectors(live, "dropped") == [{"overload": 2000 - collectors(live, "sent")[0]}]

    live.process.send_signal(signal.SIGSTOP)
    try:
        server.publish([row(0, 1) + " " * 500_000] * 60)
        eventually(lambda: "Slow Consumer" in server.log)
    finally:
        live.process.send_signal(signal.SIGCONT)
    eventually(lambda: "slow consumer; what is published meanwhile is lost" in live.log)
    live.wait_connected()


def test_what_the_client_has_no_room_for_is_counted(nats, running, monkeypatch):
    subscribe = Client.subscribe
    monkeypatch.setattr(Client, "subscribe", lambda *given: subscribe(*given, pending_msgs_limit=3))
    server = nats()
    tap = running(tapping("nats", server.url, ["hpc.>"]))
    eventually(lambda: tap.state == "connected")
    server.publish(["x"] * 500)
    eventually(lambda: tap.counters.snapshot()["dropped"] == {"overload": 500 - len(payloads(tap))})


@pytest.mark.parametrize("way", ["password", "token", "nkey", "credentials", "tls"])
def test_each_way_to_log_in(way, nats, tmp_path, running):
    secret, key, files = tmp_path / "secret", Key("user"), Certificates(tmp_path)
    trust, credentials = operator_mode()
    tls = f'tls: {{cert_file: "{files.server}", key_file: "{files.server}", ca_file: "{files.ca}", verify: true}}'
    settings, text, keys, login = {
        "password": (
            "authorization: {user: ada, password: s3cret}",
            "s3cret",
            {"username": "ada", "password_file": secret},
            {"user": "ada", "password": "s3cret"},
        ),
        "token": ("authorization: {token: s3cret}", "s3cret", {"token_file": secret}, {"token": "s3cret"}),
        "nkey": (
            f"authorization: {{users: [{{nkey: {key.public}}}]}}",
            key.seed,
            {"nkey_file": secret},
            {"nkeys_seed_str": key.seed},
        ),
        "credentials": (trust, credentials, {"nkey_file": secret}, {"user_credentials": str(secret)}),
        "tls": (tls, "", {"ca_file": files.ca, "cert_file": files.client}, {"tls": files.context(server=False)}),
    }[way]
    secret.write_text(text + "\n")
    server = nats(settings)
    with tapping("nats", server.url, ["hpc.>"]) as stranger:
        eventually(lambda: stranger.state == "disconnected")
    assert stranger.detail.startswith("TLS failed" if way == "tls" else "the server refused the login")
    tap = running(tapping("nats", server.url, ["hpc.>"], **keys))
    eventually(lambda: tap.state == "connected")
    server.publish(["hello"], **login)
    assert eventually(lambda: payloads(tap)) == ["hello"]


def test_a_denied_subject_is_named_and_the_others_carry_on(nats, running):
    server = nats('authorization: {users: [{user: ada, password: pw, permissions: {subscribe: "hpc.>"}}]}')
    tap = running(tapping("nats", server.url.replace("//", "//ada:pw@"), ["Lab.>", "hpc.>"]))
    eventually(lambda: tap.state == "disconnected")
    server.publish(["hello"], user="ada", password="pw")
    assert eventually(lambda: payloads(tap)) == ["hello"]
    assert (tap.state, tap.detail) == ("disconnected", "the server refused the subscription to 'Lab.>'")
    with tapping("nats", server.url.replace("nats", "tls"), ["hpc.>"]) as wary:
        assert eventually(lambda: wary.detail) == "the server offers no TLS"


def test_a_subject_names_a_bare_value(nats, running):
    server = nats()
    tap = running(tapping("nats", server.url, ["site.>"], format="value", rules={"topic": "site.{node}.{sensor}"}))
    eventually(lambda: tap.state == "connected")
    server.publish(["58"], "site.n1.temp")
    eventually(lambda: payloads(tap))
    nodes, sensors, values = tap.readings().table()
    assert (nodes, sensors, values.tolist()) == (["n1"], ["temp"], [[58]])


def test_tap(nats):
    server = nats()
    with repeating(lambda: server.publish([f"temp,hostname=n1 value=5 {time.time():.0f}"], "cc.metrics")):
        collector, printed = tapped(server.url.replace("//", "//ada:hunter2@"))
    assert collector == {"type": "nats", "url": server.url, "topics": ["cc.>"], "format": "influx"}
    assert "hunter2" not in printed
