"""These tests check that each message on a mock Kafka broker is scored once, through kills, restores and rebalances."""

import json
import resource
import shutil
import time
from itertools import count

import pytest

from oddwatch_collectors.tap import Tap
from oddwatch_collectors.transports.kafka import client, consumer
from tests.rig.buses import START, Certificates, bus, payloads, repeating, row, stored, tapped, tapping, temperature
from tests.rig.daemon import FLEET, FLIGHTS, oddwatch, patched
from tests.rig.kafka import KafkaProxy, MockKafka
from tests.rig.messages import collectors
from tests.rig.ports import free_port
from tests.rig.programs import eventually

LONG_GRACE = FLEET.replace("0.3", "600")
"""With this config only the next step closes a step, so the time that a restart takes changes nothing."""
COMMIT_INTERVAL_S = 0.1
SHORT_WAITS = [
    # The mock lets nearly a whole session pass at each rebalance.
    (client, "_SESSION_MS", 2500),
    (client, "_HEARTBEAT_MS", 200),
    (consumer, "_COMMIT_INTERVAL_S", COMMIT_INTERVAL_S),
    (consumer, "_PROBE_INTERVAL_S", 0.3),
]
SHORTEN_WAITS = "".join(
    f"import {module.__name__}\n{module.__name__}.{name} = {value}\n" for module, name, value in SHORT_WAITS
)
"""This code shortens the same waits in a daemon."""
HANG = """
import os, time
from oddwatch.store.state.journal import JournalTables
append = JournalTables.append
def wait(name):
    while os.path.exists(name):
        open("hanging", "w").close()
        time.sleep(0.05)
def hang(*arguments):
    late = os.path.exists("after")
    wait("before")
    result = append(*arguments)
    if late:
        wait("after")
    return result
JournalTables.append = hang
"""


@pytest.fixture
def kafka(tmp_path, running, monkeypatch):
    for module, name, value in SHORT_WAITS:
        monkeypatch.setattr(module, name, value)
    return running(MockKafka(tmp_path / "kafka"))


def steps(numbers, nodes=20):
    return [(node % 4, row(node, step)) for step in numbers for node in range(nodes)]


def assert_scored_once(live, total, nodes=20):
    """Check every step but the last, which stays open. A reading that came twice would be counted as dropped."""
    eventually(lambda: len(live.get("streams/cluster/times")) >= total - 1)
    assert stored(live) == [[temperature(step)] * nodes for step in range(total - 1)]
    assert (live.status()["scoring"]["dropped"], collectors(live, "dropped")) == ({}, [{}])


def test_kills_in_mid_stream_lose_nothing_and_count_nothing_twice(kafka, daemon):
    kafka.send([(0, row(0, -5))])
    live = daemon(LONG_GRACE + bus(kafka, ["hpc"]))
    live.wait_connected()
    numbers = count()
    for _ in range(2):
        with repeating(lambda: kafka.send(steps([next(numbers)]))):
            eventually(lambda: collectors(live, "sent")[0] > 200)
            live.kill()
        kafka.send(steps([next(numbers), next(numbers)]))
        live.start()
    assert_scored_once(live, next(numbers))


def test_a_kill_beside_the_journals_commit_repeats_only_what_it_lacks(kafka, daemon, tmp_path):
    kafka.send(steps([0]))
    live = daemon(
        LONG_GRACE + bus(kafka, ["hpc"], group="watch", start="earliest"),
        env=patched(tmp_path, SHORTEN_WAITS + HANG, after_imports=True),
    )
    eventually(lambda: kafka.committed("watch") == 20)
    for moment, step, offsets, again in (("before", 1, 20, 20), ("after", 3, 41, 0)):
        (live.folder / moment).touch()
        kafka.send([(0, "\n".join(text for _, text in steps([step])))])
        eventually((live.folder / "hanging").exists)
        time.sleep(5 * COMMIT_INTERVAL_S)  # Several commits would be due in this time.
        assert kafka.committed("watch") == offsets
        live.kill()
        for name in (moment, "hanging"):
            (live.folder / name).unlink()
        kafka.send(steps([step + 1]))
        live.start()
        eventually(lambda total=offsets + 21: kafka.committed("watch") == total)
        assert collectors(live, "sent") == [again + 20]
    assert_scored_once(live, 5)


def test_a_backlog_is_read_in_the_order_of_its_times_and_at_them(kafka, daemon):
    """The partitions are sent one after another, in several batches each, and no reading has a time."""
    for partition, compression in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        for first in (0, 10, 20):
            messages = [
                (partition, f"temp,host=n{node} value={40 + step}", (START + 300 * step) * 1000)
                for step in range(first, first + 10)
                for node in range(partition, 20, 4)
            ]
            kafka.send(messages, compression=compression)
    live = daemon(LONG_GRACE + bus(kafka, ["hp?"], format="influx", start="earliest"))
    assert_scored_once(live, 30)
    assert live.get("streams/cluster/times")[0] == START * 1000


def test_a_full_disk_moves_no_offset_until_there_is_room(kafka, daemon):
    kafka.send(steps([0]))
    live = daemon(LONG_GRACE + bus(kafka, ["hpc"], start="earliest"))
    eventually(lambda: collectors(live, "sent") == [20])
    for numbers, freed in (([1], False), ([2], True)):
        # What has reached the scoring is in the journal.
        eventually(lambda total=20 * numbers[0]: live.status()["scoring"]["received"] == total)
        before = collectors(live, "sent")[0]
        resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (4000, resource.RLIM_INFINITY))
        kafka.send([(0, "\n".join(text for _, text in steps(numbers)))])
        eventually(lambda sent=before: collectors(live, "sent") == [sent + 20] and collectors(live, "errors") != [0])
        if freed:
            resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
            live.stop()
        live.kill()
        live.start().wait_connected()
        eventually(lambda again=not freed: collectors(live, "sent") == [20 if again else 0])
    kafka.send(steps([3]))
    eventually(lambda: collectors(live, "sent") == [20])
    assert live.status()["scoring"]["dropped"] == {}
    eventually(lambda: stored(live)[-1:] == [[42] * 20])


def test_a_restored_store_reads_again_what_it_lacks(kafka, daemon, tmp_path):
    kafka.send(steps([0]))
    live = daemon(
        LONG_GRACE + bus(kafka, ["hpc"], group="watch", start="earliest"),
        env=patched(tmp_path, SHORTEN_WAITS, after_imports=True),
    )
    eventually(lambda: kafka.committed("watch") == 20)
    oddwatch("backup", live.folder / "copy", "--config", live.config)
    kafka.send(steps([1, 2]))
    eventually(lambda: kafka.committed("watch") == 60)
    live.stop()
    shutil.rmtree(live.folder / "state")
    (live.folder / "copy").rename(live.folder / "state")
    live.start()
    eventually(lambda: collectors(live, "sent") == [40])
    assert_scored_once(live, 3)


def test_a_rebalance_loses_nothing_and_gives_no_member_a_message_twice(kafka, running):
    """The mock takes no commit during a rebalance, so the new member repeats the other's last messages."""

    kafka.send([(0, "0")])
    sent, proxy = ["0"], running(KafkaProxy(kafka))

    def send():
        new = [str(number) for number in range(len(sent), len(sent) + 8)]
        kafka.send([(int(text) % 4, text) for text in new])
        sent.extend(new)

    first = running(tapping("kafka", proxy.url, ["hpc"], group="watch", start="earliest"))
    eventually(lambda: kafka.committed("watch") == 1)
    second = running(tapping("kafka", proxy.url, ["hpc"], group="watch", start="earliest"))
    eventually(lambda: send() or len(payloads(second)) > 20)
    eventually(lambda: kafka.committed("watch") == len(sent))
    assert {*payloads(first), *payloads(second)} == {*sent}
    assert all(len({*payloads(tap)}) == len(payloads(tap)) for tap in (first, second))
    assert "0" not in payloads(second)
    assert [len({*sent[-8:]} & {*payloads(tap)}) for tap in (first, second)] == [4, 4]


@pytest.mark.parametrize("length", [2, 9], ids=["shorter", "longer"])
def test_a_topic_that_was_recreated_is_read_from_its_start(length, kafka, tmp_path, running):
    other, proxy = running(MockKafka(tmp_path / "other")), running(KafkaProxy(kafka))
    old, new = [f"old {n}" for n in range(5)], [f"new {n}" for n in range(length)]
    kafka.send([(0, text) for text in old])
    other.send([(0, text) for text in new])
    tap = running(tapping("kafka", proxy.url, ["hpc"], start="earliest"))
    eventually(lambda: payloads(tap) == old)
    proxy.broker = None
    eventually(lambda: (tap.state, "broker" in tap.detail) == ("disconnected", True))
    proxy.broker = other
    eventually(lambda: len(payloads(tap)) >= 5 + length and tap.state == "connected")
    assert (payloads(tap), tap.counters.snapshot()["errors"]) == (old + new, 1)


def test_what_the_broker_deleted_unread_is_counted(kafka, running):
    proxy = running(KafkaProxy(kafka))
    kafka.send([(0, "first")])
    tap = running(tapping("kafka", proxy.url, ["hpc"], start="earliest"))
    eventually(lambda: payloads(tap))
    proxy.broker = None
    eventually(lambda: tap.state == "disconnected")
    # The mock keeps 5 MiB of a partition.
    kafka.send([*((0, "x" * 900_000) for _ in range(10)), (0, None), (0, "last")])
    proxy.broker = kafka
    eventually(lambda: payloads(tap)[-1] == "last")
    dropped = tap.counters.snapshot()["dropped"]
    assert dropped == {"expired": 12 - len(payloads(tap)), "no_readings": 1}
    assert dropped["expired"] > 0


def test_a_missing_topic_is_named_and_read_whole_once_it_is_there(kafka, running, monkeypatch):
    class BookmarkTap(Tap):
        bookmark = ""

        async def deliver(self, decoder, messages, bookmark=None):
            self.bookmark = bookmark
            return await super().deliver(decoder, messages)

    monkeypatch.setattr(client, "_METADATA_MS", 500)
    kafka.send([(0, "past")])
    tap = running(tapping("kafka", kafka.url, ["hpc", "cray-*"], BookmarkTap()))
    eventually(
        lambda: (tap.state, tap.detail) == ("disconnected", "no topic matches 'cray-*', or access to it is denied")
    )
    eventually(lambda: "hpc/1" in tap.bookmark)
    kafka.send([(1, "now")])
    kafka.send([(2, "fan")], "cray-fan")
    eventually(lambda: len(payloads(tap)) > 1 and tap.state == "connected")
    assert sorted(payloads(tap)) == ["fan", "now"]


@pytest.mark.parametrize("mechanism", [None, "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_tls_and_sasl(mechanism, kafka, tmp_path, running):
    files = Certificates(tmp_path)
    proxy = running(KafkaProxy(kafka, files.context(server=True), mechanism))
    kafka.send([(0, "hello")])
    (tmp_path / "password").write_text("s3cret\n")
    keys = {"ca_file": files.ca, "cert_file": files.client, "start": "earliest"}
    keys |= {"username": "ada", "password_file": tmp_path / "password", "sasl": mechanism} if mechanism else {}
    tap = running(tapping("kafka", proxy.url, ["hpc"], **keys))
    assert eventually(lambda: payloads(tap)) == ["hello"]


def test_a_connection_that_fails_says_why(kafka, tmp_path, running):
    secure = running(KafkaProxy(kafka, Certificates(tmp_path).context(server=True)))
    plain, scram = (running(KafkaProxy(kafka, mechanism=name)).url for name in ("PLAIN", "SCRAM-SHA-512"))
    wrong = {"username": "ada", "password": "hunter2"}
    for url, keys, why in [
        (plain, wrong, "refused the login"),
        (scram, wrong | {"sasl": "scram-sha-512"}, "refused the login"),
        (scram, wrong, "does not offer this SASL mechanism"),
        (plain, {}, "does it expect a login?"),
        (kafka.url, wrong, "expects no login"),
        (secure.url, {}, "TLS failed: self"),
        (secure.url.replace("kafkas", "kafka"), {}, "does it expect TLS"),
        (f"kafka://127.0.0.1:{free_port()}", {}, "refused"),
    ]:
        with tapping("kafka", url, ["hpc"], **keys) as tap:
            eventually(lambda tap=tap: tap.state == "disconnected")
        assert why in tap.detail
        assert "hunter2" not in tap.detail


def test_crays_events_ldmss_rows_and_flights(kafka, daemon):
    sensor = {"Timestamp": "2023-11-14T22:15:00Z", "Location": "x1c0s3b0n1", "PhysicalContext": "CPU", "Value": "61.5"}
    event = {"Events": [{"MessageId": "CrayTelemetry.Temperature", "Oem": {"Sensors": [sensor]}}]}
    kafka.send([(0, json.dumps(event))], "cray-telemetry-temperature")
    kafka.send([(0, f'{{"ts":{START}.000120,"producer":"n1","temp":58}}')], "sensors")
    flights = [{"time": 1e9 + 600 * n, "origin": "ORD", "dest": "ATL", "delay": n} for n in range(50)]
    kafka.send([(0, json.dumps(flight)) for flight in flights], "flights")
    live = daemon(
        FLEET
        + bus(kafka, ["cray-telemetry-*"], format="cray", start="earliest")
        + FLEET.replace("cluster", "lab")
        + bus(kafka, ["sensors"], format="ldms", start="earliest")
        + FLIGHTS
        + bus(kafka, ["flights"], start="earliest")
    )
    assert eventually(live.latest) == {"x1c0s3b0n1": {"CPU_Temperature": 61.5}}
    assert eventually(lambda: live.latest("lab")) == {"n1": {"temp": 58}}
    eventually(lambda: live.status("flights")["scoring"]["sent"] == 50)


def test_tap(kafka):
    with repeating(lambda: kafka.send([(0, json.dumps({"timestamp": time.time(), "producer": "n1", "temp": 5}))])):
        assert tapped(kafka.url)[0] == {"type": "kafka", "url": kafka.url, "topics": ["hpc"], "format": "ldms"}
    assert "no topic matches 'gone'" in oddwatch("tap", kafka.url, "--topic", "gone", status=2).stderr
