"""These tests cover the routes for Prometheus's remote write and for InfluxDB, with requests as real senders make."""

import resource
import struct

import cramjam
import pytest

from tests.collectors.formats.test_formats import THEN, remote_write
from tests.rig.daemon import FLEET
from tests.rig.in_process import InProcess
from tests.rig.programs import eventually

WRITE = "/api/v1/streams/cluster/write"
VERSION_1 = {"content-type": "application/x-protobuf", "content-encoding": "snappy"}
VERSION_2 = VERSION_1 | {"content-type": "application/x-protobuf;proto=io.prometheus.write.v2.Request"}


def varint(number):
    return bytes([number & 127 | 128]) + varint(number >> 7) if number > 127 else bytes([number])


def field(number, data):
    return varint(number << 3 | 2) + varint(len(data)) + data


def version_2(*series, extra=b"", symbols_last=False):
    """Encode a request from the specification's field numbers, independently of the decoder's description of them."""
    symbols, body = {"": 0}, b""
    for labels, time, value in series:
        references = (symbols.setdefault(text, len(symbols)) for pair in labels.items() for text in pair)
        sample = b"\x09" + struct.pack("<d", value) + b"\x10" + varint(time)
        body += field(5, field(1, b"".join(map(varint, references))) + field(2, sample) + field(5, b"\x08\x02"))
    table = b"".join(field(4, text.encode()) for text in symbols)
    return bytes(cramjam.snappy.compress_raw(body + extra + table if symbols_last else table + body + extra))


def pump(node, value=900.0, time=THEN):
    return {"__name__": "pump_rpm", "instance": node}, time, value


def written(reply):
    names = (f"X-Prometheus-Remote-Write-{what}-Written" for what in ("Samples", "Histograms", "Exemplars"))
    return reply.status_code, *(int(reply.headers[name]) for name in names)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with InProcess(tmp_path_factory.mktemp("writes"), FLEET) as live:
        yield live


def test_remote_write_2(serve):
    live, up = serve(FLEET), ({"__name__": "up", "instance": "a"}, THEN, 1.0)
    for body, samples in (
        (version_2(pump("a"), pump("b", 800.0), up), 3),
        (version_2(pump("c", 700.0), symbols_last=True), 1),
        (version_2(up), 1),
        (version_2(), 0),
    ):
        assert written(live.http.post(WRITE, content=body, headers=VERSION_2)) == (204, samples, 0, 0)
    eventually(lambda: {"a": {"pump_rpm": 900}, "b": {"pump_rpm": 800}}.items() <= live.latest().items())
    assert live.status()["collectors"][0]["sent"] == 3
    for media in ("application/x-protobuf;proto=io.prometheus.write.v3.Request", "text/plain"):
        assert live.http.post(WRITE, content=version_2(), headers={"content-type": media}).status_code == 415


@pytest.mark.parametrize(("encode", "headers"), [(remote_write, VERSION_1), (version_2, VERSION_2)])
def test_refused_samples_get_400_and_the_others_are_kept(live, encode, headers):
    before = live.status()["collectors"][0]["sent"]
    body = encode(pump("a"), ({"__name__": "pump_rpm"}, THEN, 1.0), pump("b", time=2**62), ({"node": "a"}, THEN, 1.0))
    reply = live.http.post(WRITE, content=body, headers=headers)
    assert (written(reply), "3 samples were refused" in reply.text) == ((400, 1, 0, 0), True)
    assert live.status()["collectors"][0]["sent"] == before + 1


@pytest.mark.parametrize(
    "series",
    [field(1, b"\x01\x02\x03\x63"), field(1, b"\x01\x02\x03"), field(1, b"\x01\x02\x03\x04") + field(3, b""), b"\xff"],
    ids=["no such symbol", "half a label", "a histogram", "junk"],
)
def test_a_bad_series_of_version_2_costs_no_other(live, series):
    reply = live.http.post(WRITE, content=version_2(pump("a"), extra=field(5, series)), headers=VERSION_2)
    assert written(reply) == (400, 1, 0, 0)


def test_with_a_full_disk_senders_are_told_to_keep_their_data(daemon):
    live = daemon(FLEET)
    requests = [
        ("/write", "t,host=a value=1 1700000000\noops", {}),
        ("/api/v2/write", "t,host=b value=1 1700000000", {}),
        (WRITE, remote_write(pump("c")), VERSION_1),
        (WRITE, version_2(pump("d")), VERSION_2),
    ]
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (4000, resource.RLIM_INFINITY))
    for path, body, headers in requests:
        reply = live.http.post(path, content=body, headers=headers)
        assert (reply.status_code, int(reply.headers["retry-after"]) > 0) == (503, True)
        assert "partial write" not in reply.text  # Telegraf would drop the batch.
    assert written(reply) == (503, 0, 0, 0)
    eventually(lambda: "a" in live.latest())
    resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    eventually(lambda: live.http.post("/write", content="t,host=a value=1 1700000300").status_code == 204)


def test_openmetrics_by_its_content_type(serve):
    live, headers = serve(FLEET), {"content-type": "application/openmetrics-text; version=1.0.0; charset=utf-8"}
    live.http.post(
        "/api/v1/streams/cluster/ingest?format=prometheus&topic=a", content="t 1 1700000100", headers=headers
    )
    assert eventually(lambda: live.status()["time"]) == "2023-11-14T22:15:00Z"


def test_influx_ping_states_a_version(live):
    for method in ("GET", "HEAD"):
        reply = live.http.request(method, "/ping")
        assert (reply.status_code, reply.headers["X-Influxdb-Version"][:4]) == (204, "1.8.")
    assert live.http.get("/ping?verbose=true").json() == {"version": reply.headers["X-Influxdb-Version"]}


def test_influx_clients_can_create_their_database(live):
    for reply in (
        live.http.post("/query", data={"q": 'CREATE DATABASE "tele;\\"graf"'}),
        live.http.post("/query", params={"q": "create database x with duration 1d;", "db": "x"}),
        live.http.get("/query", params={"q": "CREATE DATABASE x"}),
    ):
        assert (reply.status_code, reply.json()) == (200, {"results": [{"statement_id": 0}]})
    both = live.http.post("/query", data={"q": "CREATE DATABASE x; SHOW DATABASES"}).json()["results"]
    assert (both[1]["statement_id"], both[1]["series"][0]["values"]) == (1, [["cluster"]])
    for query in ("", "CREATE DATABASE", "SELECT * FROM t", "CREATE DATABASE x; DROP DATABASE x"):
        reply = live.http.post("/query", data={"q": query})
        assert (reply.status_code, "error" in reply.json()) == (400, True)
    assert live.http.post("/query", content=b"q" * 300_000).status_code == 413
