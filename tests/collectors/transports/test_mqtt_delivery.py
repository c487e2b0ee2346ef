"""These tests check that no acknowledged MQTT message is lost, and that a backlog gets sensible times."""

import json
import resource
import signal
import time

import pytest

from tests.rig.daemon import FLEET, hanging, mqtt
from tests.rig.messages import collectors, reading
from tests.rig.programs import OldBroker, eventually

NODES = "abcd"
UNTIMED = {
    "value": lambda node, value: (f"hpc/{node}/temp", value),
    "influx": lambda node, value: (f"hpc/{node}", f"temp,host={node} value={value}"),
    "json": lambda node, value: ("hpc/all", json.dumps({"node": node, "temp": value})),
}


@pytest.fixture(params=["5", "3.1.1"])
def route(request, broker, running):
    return broker if request.param == "5" else running(OldBroker(broker))


def histories(live):
    """Return each node's temperatures in the stored steps."""
    found = {node: [] for node in NODES}
    for at in live.get("streams/cluster/times"):
        frame = live.get("streams/cluster/frame", time=at)
        for node, (value,) in zip(frame["names"], frame["values"], strict=True):
            if value is not None:
                found[node].append(value)
    return found


def test_a_kill_before_the_journal_and_a_full_queue_lose_nothing(broker, route, daemon, tmp_path):
    live = daemon(
        FLEET + mqtt(route),
        server="max_queue = 1024",
        env=hanging(tmp_path, "store.state.journal.JournalTables.append"),
    )
    live.wait_connected()
    (live.folder / "hang").touch()
    broker.publish(*(reading(f"n{n}") for n in range(300)))
    eventually((live.folder / "hanging").exists)
    assert collectors(live, "dropped") == [{}]
    live.kill()
    (live.folder / "hang").unlink()
    live.start()
    eventually(lambda: collectors(live, "sent") == [300])
    assert collectors(live, "dropped") == [{}]

    live.stop()
    live.start().wait_connected()
    broker.publish(reading("last"))
    assert eventually(lambda: collectors(live, "examples")[0]) == ["last"]


def test_more_than_can_be_held_waits_at_the_broker(broker, daemon):
    live = daemon(FLEET + mqtt(broker))
    live.wait_connected()
    live.stop()
    broker.publish(*((topic, text + " " * 1_000_000) for topic, text in map(reading, map(str, range(50)))))
    live.start()
    eventually(lambda: collectors(live, "sent") == [50])
    assert collectors(live, "errors") == [0]


def test_reloads_in_a_flow_of_messages_lose_none(broker, daemon):
    live = daemon(FLEET.replace("0.3", "600") + mqtt(broker))
    live.wait_connected()
    for number in range(4):
        live.configure(FLEET.replace("0.3", str(601 + number)) + mqtt(broker))
        broker.publish(*(reading(f"n{number}-{n}") for n in range(50)))
        live.process.send_signal(signal.SIGHUP)
        broker.publish(*(reading(f"n{number}-{n}") for n in range(50, 100)))
        eventually(lambda done=number: live.log.count("reloaded") > done)
    broker.publish(*(reading(f"n{number}-{n}", 10) for number in range(4) for n in range(100)))
    assert len(eventually(live.latest)) == 400


def test_on_a_full_disk_messages_keep_coming(broker, daemon, running):
    live = daemon(FLEET + mqtt(running(OldBroker(broker))))
    live.wait_connected()
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (4000, resource.RLIM_INFINITY))
    broker.publish(*(reading(f"n{n}") for n in range(200)))
    eventually(lambda: collectors(live, "sent") == [200])
    assert "cannot be written to disk" in live.log


def test_filters_that_overlap_bring_a_message_once(broker, route, daemon):
    live = daemon(FLEET + mqtt(route, 'topics = ["hpc/#", "+/x", "$share/group/lab/#"]'))
    live.wait_connected()
    broker.publish(reading("a"), reading("b", topic="lab/y"), reading("c", topic="hpc"))
    eventually(lambda: collectors(live, "examples") == [["a", "b", "c"]])
    assert collectors(live, "received") == [3]


@pytest.mark.parametrize("form", UNTIMED)
def test_a_backlog_without_times_is_spread_over_the_time_away(form, broker, daemon):
    live = daemon(FLEET.replace('"5m"', '"0.1s"') + mqtt(broker, f'topics = ["hpc/#"]\nformat = "{form}"'))
    live.wait_connected()
    live.kill()
    values = list(range(40, 48))
    for value in values:
        broker.publish(*(UNTIMED[form](node, value) for node in NODES))
        time.sleep(0.2)
    live.start()
    # On a slow start, the time away is so long that each node has a step of its own, and the last stay open.
    eventually(lambda: all(values[-2] in history for history in histories(live).values()))
    assert [history[:7] for history in histories(live).values()] == [values[:7]] * len(NODES)
    assert collectors(live, "dropped") == [{}]


def test_what_does_not_fit_into_the_time_away_is_counted(broker, daemon):
    live = daemon(FLEET.replace('"5m"', '"1h"') + mqtt(broker, 'topics = ["hpc/#"]\nformat = "value"'))
    live.wait_connected()
    live.stop()
    broker.publish(*(UNTIMED["value"](node, value) for value in (40, 41, 42) for node in NODES))
    live.start()
    eventually(lambda: live.latest() == {node: {"temp": 42} for node in NODES})
    assert collectors(live, "received") == [12]
    assert collectors(live, "dropped")[0]["unplaced"] == 12 - collectors(live, "sent")[0] >= 4
