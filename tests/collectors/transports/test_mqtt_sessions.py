"""These tests follow each collector's session on a real broker through edits of the config, upgrades and restores."""

import shutil
import signal
import socket
import sqlite3
from contextlib import closing

from oddwatch.runtime.ingest.collector_ids import CollectorIds
from oddwatch.store.state.database import State
from oddwatch_collectors.transports.mqtt.collector import MqttCollector
from tests.rig.daemon import FLEET, Oddwatch, mqtt, oddwatch
from tests.rig.messages import collectors, reading
from tests.rig.programs import eventually


def line(node, topic):
    return topic, f"m,host={node} temp=40 1700000100"


def test_a_topic_that_the_config_drops_leaves_the_session(broker, daemon):
    live = daemon(FLEET + mqtt(broker, 'topics = ["hpc/#", "old/#"]'))
    live.wait_connected()
    live.stop()
    broker.publish(reading("gone", topic="old/x"), reading("a"), reading("b", topic="hpc/y"))
    live.configure(FLEET + mqtt(broker, 'topics = ["hpc/x"]'))
    live.start().wait_connected()
    broker.publish(reading("gone", topic="old/z"), reading("gone", topic="hpc/z"), reading("c"))
    eventually(lambda: collectors(live, "sent") == [2])
    assert collectors(live, "dropped") == [{"unsubscribed": 2}]
    assert collectors(live, "examples") == [["a", "c"]]


def test_a_filter_that_the_store_never_knew_is_found_and_dropped(broker, daemon):
    broker.visit("mine", "hpc/#", "old/+/x/#")
    live = daemon(FLEET + mqtt(broker, 'topics = ["hpc/#"]\nclient_id = "mine"'))
    live.wait_connected()

    def stays_away():
        (sent,), before = collectors(live, "sent"), collectors(live, "dropped")
        broker.publish(reading("gone", topic="old/rack/x/temp"), reading("a"))
        eventually(lambda: collectors(live, "sent") == [sent + 1])
        return collectors(live, "dropped") == before

    assert not stays_away()
    eventually(stays_away)
    assert collectors(live, "examples") == [["a"]]


def test_collectors_keep_their_queues_when_others_come_go_or_move(broker, daemon):
    first, lines = mqtt(broker, 'topics = ["first/#"]'), mqtt(broker, 'topics = ["lines/#"]\nformat = "influx"')
    live = daemon(FLEET + first + lines + mqtt(broker))
    live.wait_connected()
    live.stop()
    broker.publish(reading("a"), line("b", "lines/x"), reading("c", topic="first/x"))
    live.configure(FLEET + mqtt(broker, 'topics = ["new/#"]') + mqtt(broker, 'topics = ["hpc/+"]') + first + lines)
    live.start()
    eventually(lambda: collectors(live, "examples") == [[], ["a"], ["c"], ["b"]])
    assert collectors(live, "dropped") == [{}] * 4

    live.wait_connected()
    live.stop()
    broker.publish(line("d", "lines/x"), reading("e", topic="first/x"), reading("f"))
    live.configure(FLEET + lines + mqtt(broker, 'topics = ["hpc/+", "first/#"]'))
    live.start()
    eventually(lambda: list(map(sorted, collectors(live, "examples"))) == [["d"], ["e", "f"]])
    live.wait_connected()
    live.stop()
    assert sorted(map(broker.visit, set(broker.client_ids()))) == [False, False, True, True]


def test_what_was_queued_for_a_released_client_id_arrives_after_an_upgrade(broker, daemon):
    live = daemon(FLEET)
    live.stop()
    with closing(sqlite3.connect(live.folder / "state/state.db")) as database, database:
        database.execute("DELETE FROM memos")
        ((token,),) = database.execute("SELECT token FROM identity")
    old = [f"oddwatch-{token}-cluster-{name}" for name in ("mqtt", "mqtt-2")]
    broker.visit(old[0], "hpc/#", "stale/#")
    broker.visit(old[1], "lines/#")
    broker.publish(*(reading(f"n{n}") for n in range(100)), reading("gone", topic="stale/x"), line("b", "lines/x"))
    live.configure(FLEET + mqtt(broker) + mqtt(broker, 'topics = ["lines/#"]\nformat = "influx"'))
    live.start().wait_connected()
    assert collectors(live, "sent") == [100, 1]
    assert collectors(live, "dropped") == [{"unsubscribed": 1}, {}]
    assert list(map(broker.visit, old)) == [False, False]


def test_a_standby_has_its_own_session_and_a_restore_in_place_keeps_it(broker, daemon, running, tmp_path):
    live = daemon(FLEET + mqtt(broker))
    live.wait_connected()
    oddwatch("backup", tmp_path / "backup", "--config", live.config)
    shutil.copytree(tmp_path / "backup", tmp_path / "standby/state")
    standby = running(Oddwatch(tmp_path / "standby", FLEET + mqtt(broker)))
    standby.wait_connected()
    assert len(set(broker.client_ids())) == len(broker.client_ids()) == 2

    live.stop()
    broker.publish(reading("a"))
    shutil.rmtree(live.folder / "state")
    shutil.copytree(tmp_path / "backup", live.folder / "state")
    live.start()
    assert eventually(live.latest) == eventually(standby.latest) == {"a": {"temp": 40}}
    assert collectors(standby, "errors") == [0]


def test_an_identity_follows_the_machine_and_not_the_order(tmp_path, monkeypatch):
    state = State(tmp_path / "state.db")

    def identities(*settings):
        configured = {str(n): MqttCollector(type="mqtt", **one) for n, one in enumerate(settings)}
        ids = CollectorIds("cluster", configured, state)
        ids.save()
        return list(map(ids.identity, configured))

    here = {"url": "mqtt://a", "topics": ["hpc/#"]}
    there, lines = here | {"url": "mqtt://b"}, here | {"format": "influx"}
    first = identities(here, there, lines)
    assert len(set(first)) == 3
    assert identities(lines, there, here) == first[::-1]
    assert identities(lines, there | {"url": "mqtts://b"}, here) == first[::-1]
    monkeypatch.setattr(socket, "gethostname", lambda: "another")
    assert not set(identities(here, there, lines)) & set(first)


def test_two_collectors_that_share_a_client_id_report_it(broker, daemon):
    live = daemon(FLEET + mqtt(broker, 'topics = ["hpc/#"]\nclient_id = "shared"') * 2)
    eventually(lambda: all("client_id 'shared'" in detail for detail in collectors(live, "detail")))
    assert "each evicts the other" in live.log

    live.configure(FLEET + mqtt(broker, 'topics = ["hpc/#"]\nclient_id = "shared"'))
    live.process.send_signal(signal.SIGHUP)
    eventually(lambda: collectors(live, "state") == ["connected"] and collectors(live, "detail") == [""])
