"""This module feeds each parser mutations of good input. For a long run: `python -m tests.collectors.fuzz ROUNDS`."""

import faulthandler
import json
import random
import sys
import tempfile
import warnings
from contextlib import closing, suppress
from pathlib import Path

from oddwatch.config.fleet import FleetStream
from oddwatch.config.records import RecordStream
from oddwatch.kinds import kind_of
from oddwatch.pipeline.inputs import Data
from oddwatch_collectors.collector import Message
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.options import FileOptions
from tests.collectors.formats.test_formats import remote_write
from tests.rig import otlp

FLEET = kind_of(FleetStream(name="s", max_sensors=20, max_entities=100, scagnostics_ms=1))
FLIGHTS = kind_of(RecordStream(name="s", preset="flights"))
TABLE = b'time,node,"cpu temp (\xc2\xb0C)",fan\n2019-03-21 14:00,a,"1,234.5",9 rpm\n13/04/2019 2:00 PM,b,NA,-1e3\n'
FLIGHT = {"FL_DATE": "2008-01-03", "CRS_DEP_TIME": 1955, "ORIGIN": "ORD", "DEP_DELAY": 5, "CANCELLED": 0}
FLIGHT_TABLE = (
    b"Year,Month,DayofMonth,CRSDepTime,Origin,Dest,DepDelay\n2008,1,3,2400,ORD,ATL,NA\n2008,3,9,230,HNL,X,7\n"
)
METRIC = {
    "name": "ipmi_sensor",
    "tags": {"host": "a", "name": "t", "unit": "f"},
    "fields": {"value": 1},
    "timestamp": 17,
}
QUERY = {
    "data": {"result": [{"metric": {"__name__": "a_total", "instance": "a:1"}, "values": [[1.5, "2"], [3, "NaN"]]}]}
}
THERMAL = {"Fans": [{"Name": "a", "Reading": 1, "Status": {"State": "x"}}], "SpeedPercent": {"Reading": 2}, "Name": "b"}
POINTS = (
    otlp.gauge("hw.temperature", "Cel", otlp.point(58, {"hw.id": "cpu0", "rack": 3})),
    otlp.total("system.cpu.time", "s", otlp.point(1.5, {"state": "idle"})),
    otlp.total("e", "J", otlp.point(2, startTimeUnixNano="1"), delta=True),
    otlp.gauge("node_hwmon_fan_rpm", "", otlp.point(9)),
    {"name": "h", "histogram": {"dataPoints": [{}]}},
)
SENSOR = {"Timestamp": "2026-01-05T09:30:00.5Z", "Location": "x1c0s3b0n1a0", "Index": 0, "Value": "61.5"}
EVENT = {"Events": [{"MessageId": "CrayTelemetry.Power", "Oem": {"Sensors": [SENSOR]}}]}

SEEDS = {
    "json": (FLEET, "json", "", b'[{"time": "2019-03-21T14:00:00Z", "node": "a", "t": 5.5, "fan1": 0, "r": "x"}]'),
    "influx": (
        FLEET,
        "influx",
        "",
        b'm\\ 1,host=a,unit=kw v=1i,s="a\\"b",w=-1.5e3,b=t 1700000000000000000\nn,host=b x=2',
    ),
    "telegraf": (FLEET, "telegraf", "", json.dumps({"metrics": [METRIC]}).encode()),
    "examon": (FLEET, "examon", "org/x/node/n1/plugin/p/chnl/data/core/1/t", b"54.0;1700000000.250"),
    "collectd": (FLEET, "collectd", "collectd/n1/load-a/load-b", b"1700000000:1:nan:3\0"),
    "value": (FLEET, "value", "a/n1/temp", "1,068.5 °F".encode()),
    "prometheus": (
        FLEET,
        "prometheus",
        "n1",
        b'# TYPE a gauge\nipmi_fan_speed_rpm{id="1",name="a\\"b"} 4e3 17000\nb_total 1\n',
    ),
    "prometheus_query": (FLEET, "prometheus_query", "", json.dumps(QUERY).encode()),
    "remote_write": (FLEET, "remote_write", "", remote_write(({"__name__": "a", "instance": "b:1"}, 17, 1.0))),
    "otlp": (FLEET, "otlp", "", otlp.as_protobuf(*POINTS)),
    "otlp as json": (FLEET, "otlp", "", otlp.as_json(*POINTS)),
    "cray": (FLEET, "cray", "", json.dumps(EVENT).encode()),
    "ldms": (FLEET, "ldms", "", b'{"ts":17.5,"producer":"a","instance":"a/b","name":"x","t":5,"f":[1,nan]}'),
    "redfish": (FLEET, "redfish", "n1", json.dumps(THERMAL).encode()),
    "ipmitool": (FLEET, "ipmitool", "n1", b"Fan1 | 30h | ok | 7.1 | 5040 RPM\nTemp | 20 degrees C | ok\n"),
    "csv": (FLEET, "csv", "", TABLE),
    "flights as json": (FLIGHTS, "json", "", json.dumps([FLIGHT, {"time": 17, "origin": "X"}]).encode()),
    "flights as csv": (FLIGHTS, "csv", "", FLIGHT_TABLE),
    "notes": (FLIGHTS, "notes", "", b'{"time": 17, "text": "snow", "airport": "ord"}'),
    "a fleet's file": (FLEET, None, "", TABLE),
    "a file of JSON lines": (
        FLEET,
        None,
        "",
        b'{"time": 17, "node": "a", "t": 1}\n{"time": 18, "node": "b", "u": null}\n',
    ),
    "a file of flights": (FLIGHTS, None, "", FLIGHT_TABLE),
}
"""Each seed is a kind of stream, a format (None for a file), a topic and a good payload."""
PIECES = [
    *(bytes([byte]) for byte in b"\0\n\r\t \"'\\,;:=/|{}[]()-+.#e0\xff\x80"),
    *b"null true NaN -Infinity 1e999 1e300 9999999999999999999999 \\ud800 [] {} 0000 \xef\xbb\xbf \xd9\xa3".split(),
]


def mutate(rng, data):
    """Return the data with a few short spans deleted, replaced or repeated."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4, 9])):
        start = rng.randint(0, len(data))
        stop = start + rng.choice([0, 0, 1, 1, 3, 10])
        data[start:stop] = rng.choice(
            [b"", rng.choice(PIECES), rng.choice(PIECES), data[start:stop] * rng.choice([2, 300])]
        )
    return bytes(data)


def fuzz(name, rounds, seed=0):
    """Score mutations of one seed, and return how many values were read.

    A file may raise only InputError, and a message may raise nothing.
    """
    (kind, form, topic, good), rng, read = SEEDS[name], random.Random(seed), 0
    decoder, pipeline = form and kind.decoder(form), kind.pipeline(frames=False)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error"):
        for number in range(rounds):
            payload, batches = mutate(rng, good), []
            mutated_topic = mutate(rng, topic.encode()).decode(errors="replace") if rng.random() < 0.3 else topic
            try:
                if decoder:
                    batches = [
                        decoder.decode([Message(payload, number * 60_000, mutated_topic)], lambda reason, detail: None)
                    ]
                else:
                    Path(folder, "input").write_bytes(payload)
                    with suppress(InputError), closing(kind.open([Path(folder, "input")], FileOptions(), len)) as file:
                        batches = list(file.steps())
                for batch in batches:
                    read += batch.size()
                    assert not any(outcome.errors for outcome in pipeline.apply(Data(number * 60_000, batch)))
            except Exception as error:
                error.add_note(f"{name}: {payload[:600]!r} on {mutated_topic[:100]!r}")
                raise
    return read


if __name__ == "__main__":
    for target in sys.argv[2:] or SEEDS:
        faulthandler.dump_traceback_later(60 + int(sys.argv[1]) / 20, exit=True)
        print(f"{target}: {fuzz(target, int(sys.argv[1]), seed=1):,} values read", flush=True)
