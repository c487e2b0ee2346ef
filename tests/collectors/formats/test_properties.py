"""These tests check that each format reads back what was written in it, and that no input breaks a parser."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddwatch_collectors.files.cells.numbers import NumberReader
from oddwatch_collectors.formats import DECODERS
from oddwatch_collectors.times import EARLIEST, LATEST, format_time, parse_time
from tests.collectors.formats.test_formats import Read, remote_write
from tests.collectors.fuzz import SEEDS, fuzz
from tests.rig import otlp

VALUES = st.floats(-1e15, 1e15) | st.integers(-(10**9), 10**9)
NAMES = st.text('abXY019-_.,=é"\\ ', min_size=1, max_size=9).map(lambda text: f"n{text}z")


def escaped(text, special):
    return re.sub(f"([{special}])", r"\\\1", text)


def suffix(value):
    return "i" if isinstance(value, int) else ""


# Each writer writes a node, a value and whole seconds as a topic and a payload for the sensor `s`.
WRITERS = {
    "json": lambda n, v, t: json.dumps({"node": n, "s": v, "time": t}),
    "influx": lambda n, v, t: "s,host={} value={!r}{} {}".format(escaped(n, r"\\, ="), v, suffix(v), t),
    "telegraf": lambda n, v, t: json.dumps({"name": "s", "tags": {"host": n}, "fields": {"value": v}, "timestamp": t}),
    "examon": lambda n, v, t: (f"org/o/node/{n}/plugin/p/chnl/data/s", f"{v!r};{t}"),
    "collectd": lambda n, v, t: (f"collectd/{n}/s/s", f"{t}:{v!r}\0"),
    "value": lambda n, v, t: (f"x/{n}/s", repr(v)),
    "prometheus": lambda n, v, t: 's{{instance="{}"}} {!r} {}'.format(escaped(n, r'\\"'), v, t * 1000),
    "prometheus_query": lambda n, v, t: json.dumps(
        {"data": {"result": [{"metric": {"__name__": "s", "node": n}, "value": [t, repr(v)]}]}}
    ),
    "remote_write": lambda n, v, t: remote_write(({"__name__": "s", "node": n}, t * 1000, float(v))),
    "otlp": lambda n, v, t: otlp.as_protobuf(
        otlp.gauge("s", "", otlp.point(v, at=t - otlp.THEN)), resource={"host.name": n}
    ),
    "cray": lambda n, v, t: json.dumps(
        {"Events": {"MessageId": "a.s", "Oem": {"Sensors": [{"Location": n, "Value": repr(v), "Timestamp": t}]}}}
    ),
    "ldms": lambda n, v, t: json.dumps({"producer": n, "s": v, "timestamp": t}),
    "redfish": lambda n, v, t: (n, json.dumps({"Name": "s", "Reading": v, "ReadingUnits": "Cel"})),
    "ipmitool": lambda n, v, t: (n, f"s | {v:.340f} Watts | ok"),
    "csv": lambda n, v, t: 'time,node,s\n{},"{}",{!r}\n'.format(t, n.replace('"', '""'), v),
}


@pytest.mark.parametrize("form", DECODERS)
@given(NAMES.filter(lambda name: "  " not in name), VALUES, st.integers(10**9, 4 * 10**9))
def test_what_is_written_is_read(form, node, value, seconds):
    read = Read(form, WRITERS[form](node, value, seconds))
    assert (read.values, read.refused) == ({(node, "s"): value}, [])
    assert form in ("value", "redfish", "ipmitool") or read.times == {seconds * 1000}


@given(st.lists(st.sampled_from(["m,host=a a=1,b=2 5", "bad", "", "# c", 'm,host=a s="x', "m,host=a c=3"]), max_size=9))
def test_a_line_is_read_alike_whatever_stands_beside_it(lines):
    alone = [Read("influx", line) for line in lines]
    together = Read("influx", "\n".join(lines))
    assert together.values == {key: value for read in alone for key, value in read.values.items()}
    assert len(together.refused) == sum(len(read.refused) for read in alone)


@pytest.mark.slow
def test_more_lines_than_the_scanner_takes_at_once():
    read = Read("influx", "".join(f"m,host=n{n} a={n},b=1,c=2 5\n" for n in range(25_000)))
    assert (len(read.values), read.values["n24999", "m_a"], read.refused) == (75_000, 24_999, [])


@given(st.integers(EARLIEST, LATEST))
def test_times_survive_printing(time):
    assert parse_time(format_time(time)) == time


@given(st.integers(-(10**11), 10**11), st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]), st.sampled_from(["", " W"]))
def test_numbers_in_each_convention(hundredths, marks, unit):
    text = f"{hundredths / 100:,.2f}".translate(str.maketrans(",.", marks)) + unit
    assert NumberReader(None, ";", list).read(text)[0] == hundredths / 100


@pytest.mark.slow
@pytest.mark.parametrize("name", SEEDS)
def test_mutated_input_breaks_nothing(name):
    assert fuzz(name, 150) > 0
