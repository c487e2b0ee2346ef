"""This module makes message bodies that give few readings or none.

`python -m tests.collectors.junk [NAME...]` prints the time and memory that each body costs at the size limit.
"""

import os
import random
import resource
import sys
import time

import cramjam

from oddwatch_collectors.collector import Message
from oddwatch_collectors.decode_limits import DecodeReport
from tests.collectors.fuzz import SEEDS

FLEET_HEAD, FLIGHT_HEAD = b"time,node,t\n", b"time,origin,delay\n"


def repeated(unit, head=b"", tail=b""):
    """Return a function that makes a body of about a given size by repeating `unit`."""
    return lambda size: head + unit * ((size - len(head + tail)) // len(unit)) + tail


def numbered(unit, head=b"", tail=b""):
    """Return a maker like that of `repeated`, but with a different number in each unit, so that no cache helps."""

    def make(size):
        body = bytearray(head)
        for number in range(10**6, 10**6 + (size - len(head + tail)) // len(unit % 10**6)):
            body += unit % number
        return bytes(body + tail)

    return make


def packed(make):
    """Return a maker that compresses the body with snappy."""
    return lambda size: bytes(cramjam.snappy.compress_raw(make(size)))


def nested(numbers, make):
    """Return a maker that wraps the body in protobuf fields of these numbers."""

    def wrap(size):
        body = make(size - 5 * len(numbers))
        for number in reversed(numbers):
            length = bytes(len(body) >> shift & 127 | 128 * (shift < 21) for shift in (0, 7, 14, 21))
            body = bytes([number << 3 | 2]) + length + body
        return body

    return wrap


def in_metric(unit):
    return repeated(
        unit, b'{"resourceMetrics":[{"scopeMetrics":[{"metrics":[{"name":"m","gauge":{"dataPoints":[', b"0]}}]}]}]}"
    )


ANY = {
    "lines": repeated(b"x\n"),
    "one line": repeated(b"x"),
    "blank lines": repeated(b"\n", tail=b"x"),
    "commas": repeated(b","),
    "noise": lambda size: random.Random(1).randbytes(size),
}
JSON = {
    "open lines": repeated(b"{\n"),
    "empty objects": repeated(b"{}\n"),
    "empty arrays": repeated(b"[]\n"),
    "zeros": repeated(b"0,", b"[", b"0]"),
    "an array of empty objects": repeated(b"{},", b"[", b"{}]"),
    "an array cut short": repeated(b"{},", b"["),
    "an array with NaN": repeated(b"[],", b"[", b"NaN]"),
    "brackets": repeated(b"["),
    "nested": repeated(b"[],", b'{"node":"a","x":[', b"0]}"),
    "nested lines": repeated(b'{"node":"a","x":[%b0]}\n' % (b"[]," * 100_000)),
    "keys": numbered(b'{"k%d":1}\n'),
    "many keys": numbered(b'"%d":"x",', b'{"node":"a",', b'"b":"x"}'),
    "wide lines": repeated(b'{"node":"a",%b"b":"x"}\n' % b"".join(b'"%d":"x",' % n for n in range(50_000))),
    "UTF-16": repeated("{},".encode("utf-16-le"), "[".encode("utf-16"), "{}]".encode("utf-16-le")),
}


def tables(head):
    return {
        "rows": repeated(b"x\n", head),
        "full rows": repeated(b"x,x,x\n", head),
        "distinct rows": numbered(b"x%d,a,b\n", head),
        "long distinct rows": numbered(b"x%d,aaaaaaaaaaaaaaaaaaaaaaaaa,b\n", head),
        "blank rows": repeated(b",,\n", head, b"x"),
        "blank lines under a header": repeated(b"\n", head, b"x"),
        "open quotes": repeated(b'"\n', head),
        "open cells": repeated(b'a,"b\n', head),
        "a wide row": repeated(b",", head, b"x"),
        "wide rows": repeated(b"," * 100_000 + b"x\n", head),
        "a wide header": repeated(b"x,x\n", head[:-1] + b"".join(b",c%d" % n for n in range(9000)) + b"\n"),
    }


BY_FORMAT = {
    "json": JSON,
    "telegraf": JSON
    | {
        "metrics": repeated(b"0,", b'{"metrics":[', b"0]}"),
        "no node": numbered(b'{"name":"m%d","fields":{"v":1}}\n'),
        "no fields": repeated(b'{"name":"m","fields":{}}\n', tail=b"x"),
    },
    "prometheus_query": JSON | {"results": repeated(b"{},", b'{"data":{"result":[', b"0]}}")},
    "redfish": JSON
    | {
        "members": repeated(b'{"Fans":[%b0]}\n' % (b"{}," * 100_000)),
        "null members": repeated(b'{"Fans":[%b0]}\n' % (b'{"a":0},' * 100_000)),
    },
    "notes": JSON,
    "flights as json": JSON
    | {
        "bad times": numbered(b'{"time":"x%d","origin":"ORD"}\n'),
        "shapes": numbered(b'{"time":"x","origin":"ORD","k%d":1}\n'),
    },
    "influx": {
        "no node": repeated(b"m v=1e1\n"),
        "distinct series": numbered(b"m%d v=1\n"),
        "bad times": repeated(b"m v=1 999999999999999999999\n"),
        "text": numbered(b'm%d v=""\n', tail=b"x"),
        "tags": repeated(b",a=b", b"m", b" v=1"),
        "tags and fields": repeated(b"m%b %bv=1\n" % (b",a=b" * 9000, b"".join(b"f%d=1," % n for n in range(9000)))),
    },
    "prometheus": {
        "comments": repeated(b"#\n", tail=b"x"),
        "unwanted": numbered(b"go_%d 1\n", tail=b"x"),
        "no node": repeated(b'node_hwmon_fan_rpm{instance=""} 1\n'),
        "labels": repeated(b"m{%b\n" % b"".join(b'a%d="",' % n for n in range(6000))),
        "backslashes": repeated(b'm{a="%b\n' % (b"\\" * 60_000)),
    },
    "remote_write": {
        "empty series": packed(repeated(b"\n\0")),
        "empty series of 2.0": packed(repeated(b"*\0")),
        "symbols": packed(repeated(b'"\0', b"*\0")),
        "unknown fields": packed(repeated(b"x\0")),
        "empty labels": packed(repeated(b"\n\x80\x80\x80\x01" + b"\n\0" * (1 << 20))),
        "no node": packed(repeated(b"\n\x8f\x80\x80\x01\n\r\n\x08__name__\x12\x01m" + b"\x12\0" * (1 << 20))),
        "zeros": packed(repeated(b"\0")),
    },
    "otlp": {
        "empty resources": repeated(b"\n\0"),
        "unknown fields": repeated(b"x\0"),
        "empty metrics": nested([1, 2], repeated(b"\x12\0")),
        "empty points": nested([1, 2, 2, 5], repeated(b"\n\0")),
        "attributes": nested([1, 2, 2, 5, 1], repeated(b":\0")),
        "no node": nested([1, 2], repeated(b"\x12\x10\n\x01m*\x0b\n\x09!" + bytes(8))),
    },
    "otlp as json": {
        "zeros": repeated(b"0,", b'{"resourceMetrics":[', b"0]}"),
        "empty resources": repeated(b"{},", b'{"resourceMetrics":[', b"0]}"),
        "brackets": repeated(b"[", b'{"resourceMetrics":'),
        "empty points": in_metric(b"{},"),
        "no node": in_metric(b'{"asInt":1},'),
        "attributes": in_metric(b'{"asInt":1,"attributes":[%b{}]},' % (b"{}," * 80_000)),
    },
    "cray": JSON
    | {
        "events": repeated(b'{"Events":[%b0]}\n' % (b"{}," * 100_000)),
        "sensors": repeated(b'{"Events":{"MessageId":"a","Oem":{"Sensors":[%b0]}}}\n' % (b"{}," * 100_000)),
    },
    "ldms": JSON | {"arrays": repeated(b'{"producer":"a","x":[%bnan]}\n' % (b"[]," * 100_000))},
    "ipmitool": {"bars": repeated(b"|"), "discrete": repeated(b"||\n")},
    "collectd": {"values": repeated(b"1:", tail=b"x")},
    "csv": tables(FLEET_HEAD),
    "flights as csv": tables(FLIGHT_HEAD),
}
KINDS = {
    (name, kind): make
    for name, (_, form, *_) in SEEDS.items()
    if form
    for kind, make in (ANY | BY_FORMAT.get(name, {})).items()
}
"""This table holds the maker of each kind of junk, by the name of a fuzzing seed and the name of the kind."""


def read(name, payload):
    """Decode a payload, and return the number of values kept and the report of what was refused."""
    (kind, form, topic, _), report = SEEDS[name], DecodeReport()
    return kind.decoder(form).decode([Message(payload, 0, topic)], report).size(), report


def _measure(name, kind):
    payload = KINDS[name, kind](64 << 20)
    if not os.fork():  # The child's peak starts at what is in use now.
        memory, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
        kept, report = read(name, payload)
        seconds, grown = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory
        print(f"{seconds:5.1f} s {grown >> 10:5} MiB  {name}, {kind}: {kept} kept, {dict(report.refused)}", flush=True)
        os._exit(0)
    os.wait()


if __name__ == "__main__":
    for name, (_, form, _, good) in SEEDS.items():
        if form:
            read(name, good)
    for name, kind in KINDS:
        if name in (sys.argv[1:] or [name]):
            _measure(name, kind)
