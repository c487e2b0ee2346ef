"""These tests meet a real broker's access rules, and brokers from before MQTT 5."""

import json
from pathlib import Path

import pytest

from tests.collectors.transports.test_sources import sysfs
from tests.rig.daemon import FLEET, mqtt, oddwatch
from tests.rig.fleet import ill_fleet
from tests.rig.forking import ODDWATCH
from tests.rig.messages import collectors, reading
from tests.rig.needs import missing
from tests.rig.programs import Mosquitto, OldBroker, Program, eventually


@pytest.fixture
def guarded(tmp_path, running):
    """Start a broker that lets anyone use `hpc/#`, and nothing else."""
    (tmp_path / "acl").write_text("topic readwrite hpc/#\n")
    return running(Mosquitto(tmp_path / "broker", f"allow_anonymous true\nacl_file {tmp_path}/acl"))


@pytest.fixture
def rows(tmp_path):
    (tmp_path / "rows.csv").write_text("time,node,temp\n2020-01-01,a,40\n")
    return tmp_path / "rows.csv"


def test_a_denied_publish_is_an_error(guarded, rows, running, tmp_path):
    agent = "agent", "--broker", guarded.url, "--sysfs", sysfs(tmp_path), "--topic"
    for command in (("publish", rows, "--broker", guarded.url, "--topic"), (agent[0], "--once", *agent[1:])):
        oddwatch(*command, "hpc/x")
        assert "refused the message on 'lab/x': Not authorized" in oddwatch(*command, "lab/x", status=2).stderr
    lasting = running(Program(tmp_path / "agent", [ODDWATCH, *agent, "lab/x", "--interval", "1s"], port=0))
    eventually(lambda: lasting.log.count("Not authorized") > 1)


def test_a_denied_notification_is_not_counted_as_sent(guarded, daemon):
    live = daemon(f'{FLEET}[[notifier]]\ntype = "mqtt"\nurl = "{guarded.url}"\n')
    live.feed(ill_fleet(14).rows())
    eventually(lambda: "Not authorized" in live.log)
    assert live.get("status")["notifiers"][0]["sent"] == 0


def test_a_denied_subscription_is_an_error_and_stops_no_other(daemon, running, tmp_path):
    plugins = [path for folder in Path("/usr").glob("lib*") for path in folder.glob("*/mosquitto_dynamic_security.so")]
    plugin = plugins[0] if plugins else missing("Mosquitto's dynamic security plugin")
    kinds = "subscribePattern", "publishClientSend", "publishClientReceive"
    rules = {
        "clients": [],
        "roles": [{"rolename": "hpc", "acls": [{"acltype": kind, "topic": "hpc/#", "allow": True} for kind in kinds]}],
        "groups": [{"groupname": "anyone", "roles": [{"rolename": "hpc"}]}],
        "anonymousGroup": "anyone",
    }
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    settings = f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {tmp_path}/rules.json"
    broker = running(Mosquitto(tmp_path / "broker", settings))
    live = daemon(FLEET + mqtt(broker, 'topics = ["hpc/#", "lab/#"]'))
    eventually(lambda: collectors(live, "detail") == ["the broker refused the subscription to 'lab/#': Not authorized"])
    broker.publish(reading("a"))
    assert eventually(live.latest) == {"a": {"temp": 40}}
    assert live.metric("oddwatch_collector_up", collector="mqtt") == 0
    assert len(broker.client_ids()) == 1


def test_a_subscription_that_is_granted_and_withheld_is_reported(guarded, daemon):
    live = daemon(FLEET.replace('"5m"', '"0.3s"') + mqtt(guarded, 'topics = ["lab/#"]'))
    assert "nothing has come on 'lab/#'" in eventually(lambda: collectors(live, "detail")[0])
    assert "ACL" in live.log


@pytest.mark.parametrize("answer", [b"\x20\x02\x00\x01", b""], ids=["refuses", "hangs up"])
def test_a_broker_without_mqtt_5(answer, broker, daemon, running, rows):
    old = running(OldBroker(broker, answer))
    live = daemon(FLEET + mqtt(old))
    live.wait_connected()
    oddwatch("publish", rows, "--broker", old.url)
    assert eventually(live.latest) == {"a": {"temp": 40}}
    assert collectors(live, "errors") == [0]
