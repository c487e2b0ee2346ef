"""These tests check that a file as people save it reads like a clean file, or gets a message with the cause."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files import external_sort
from oddwatch_collectors.files.discover import open_sheet
from oddwatch_collectors.files.inventory import read_inventory
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.files.recording import Recording
from oddwatch_collectors.records.aircraft import read_aircraft
from oddwatch_collectors.times import format_time
from tests.daemon.records.test_records import KIND
from tests.rig.flights import one_day

CLEAN = """time,node,cpu_temp,fan_rpm
2019-03-21T14:00:00Z,nœud-1,58.5,9800
2019-03-21T14:00:00Z,nœud-2,,10500
2019-03-21T14:05:00Z,nœud-1,-3,9870
2019-03-21T14:05:00Z,nœud-2,61.25,10430
"""
HEADER, *ROWS = CLEAN.splitlines()
TABLE = pd.read_csv(io.StringIO(CLEAN))
TALL = TABLE.melt(["time", "node"], var_name="sensor")


def read(tmp_path, content, **options):
    """Return each step's readings by its time, and the warnings."""
    (path := tmp_path / "readings").write_bytes(content if isinstance(content, bytes) else content.encode())
    warnings, steps = [], {}
    for step in Recording([path], FileOptions(**options), warn=warnings.append).steps():
        nodes, sensors, values = step.table()
        steps[format_time(step.middle_time())] = {
            (nodes[r], sensors[c]): values[r, c] for r, c in np.argwhere(values == values)
        }
    return steps, warnings


def dated(form):
    return re.sub(r"2019\S+?Z", lambda match: form(pd.Timestamp(match[0])), CLEAN)


VARIANTS = {
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("10500", "10.500"),
    "sep=": "sep=;\n" + CLEAN.replace(",", ";"),
    "upper case": "\n".join([HEADER.upper(), *ROWS]),
    "a title": "Cluster export, March,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "a trailing delimiter": CLEAN.replace("\n", ",\n"),
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "joined with cat": "\n".join([HEADER, *ROWS[:2], "\ufeff" + HEADER, *ROWS[2:]]),
    "units after numbers": CLEAN.replace("58.5", "137.3 °F").replace("9800", '"9,800 RPM"').replace("-3", "\u22123°C"),
    "units in the header": CLEAN.replace("cpu_temp", "cpu_temp (°C)"),
    **{f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "null", "-", "#N/A", "NaN")},
    "epoch seconds": dated(lambda time: str(time.value // 10**9)),
    "epoch milliseconds": dated(lambda time: str(time.value // 10**6)),
    "an offset": dated(lambda time: str(time.tz_convert("Asia/Kolkata"))),
    "day first": dated(lambda time: time.strftime("%d/%m/%Y %H:%M")),
    "month first": dated(lambda time: time.strftime("%-m/%d/%y %-I:%M:%S %p")),
    "a month's name": dated(lambda time: time.strftime("%d-%b-%Y %H:%M")),
    "spreadsheet days": dated(lambda time: f"{25569 + time.value / 86400e9:.8f}"),
    "a date and a time": dated(lambda time: time.strftime("%F,%T")).replace("time", "date,time"),
    "an index column": TABLE.to_csv(),
    "sensor and value columns": TALL.to_csv(index=False),
    "a column for each node": TALL.assign(c=TALL.sensor + " | " + TALL.node)
    .pivot(index="time", columns="c", values="value")
    .to_csv(),
    "JSON lines": TABLE.to_json(orient="records", lines=True),
    "a JSON array": TABLE.to_json(orient="records", indent=2),
    "Parquet": TABLE.assign(time=pd.to_datetime(TABLE.time).dt.tz_convert("Asia/Tokyo")).to_parquet(),
    "gzipped Parquet": gzip.compress(TALL.to_parquet()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_same_as_a_clean_file(tmp_path, variant):
    clean = read(tmp_path, CLEAN)
    assert clean[0]["2019-03-21T14:00:00Z"] == {
        ("nœud-1", "cpu_temp"): 58.5,
        ("nœud-1", "fan_rpm"): 9800,
        ("nœud-2", "fan_rpm"): 10_500,
    }
    assert read(tmp_path, VARIANTS[variant]) == clean


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "read as Windows-1252"),
        (CLEAN.replace(",,", ",hot,"), "line 3: 'hot' is not a number"),
        (CLEAN + "Total,,116,40600\n", "line 6: 'Total' is not a time"),
        (CLEAN + "2019-03-21T14:05:00Z,x,1,2,3\n", "line 6: skipped: 5 cells"),
        (CLEAN + "2031-01-01T00:00:00Z,nœud-1,1,2\n", "is one node's clock wrong?"),
    ],
)
def test_nothing_is_dropped_or_guessed_in_silence(tmp_path, content, warning):
    steps, warnings = read(tmp_path, content)
    assert steps == read(tmp_path, CLEAN)[0]
    assert warning in warnings[0]


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("time,node,t\n03/04/2019,a,1\n", "line 2: the date '03/04/2019' could have", {"date_order": "dmy"}),
        ("time;node;t\n2019-04-03;a;1.000\n", "give --decimal", {"decimal": "point"}),
        ("時,node,t\n2019-04-03,a,1\n".encode("shift_jis") + b"\x81\x40", "give --encoding", {"encoding": "shift_jis"}),
        ("when,node,t\n1554249600,a,1\n1554249600,a,1\n", "name it with --time-column", {"time_column": "WHEN"}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(tmp_path, content, message, options):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, content)
    assert read(tmp_path, content, **options)[0] == {"2019-04-03T00:00:00Z": {("a", "t"): 1}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "has a header but no rows"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
        (b"PK\x03\x04....", "an Excel workbook"),
        (b"PAR1....", "not readable Parquet"),
        ("time,fan1,fan2\n" + "".join(f"2019-04-03,{n},1\n" for n in range(3)), "no column of node names"),
        (CLEAN.replace("fan_rpm", "cpu_temp"), "the column 'cpu_temp' 2 times"),
        (CLEAN.replace(",nœud-1,58", ',"nœud-1,58'), "a quotation mark is never closed"),
        (dated(lambda time: "1.55318E+09"), "a spreadsheet has rounded the time"),
        ("time,power,fan,inlet\n2019,1,2,3\n", "found no column of node names"),
    ],
)
def test_what_cannot_be_read_says_why(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, content)


def test_local_times_in_a_zone(tmp_path):
    assert list(read(tmp_path, "time,node,t\n2019-07-01 07:00,a,1\n", timezone="America/Chicago")[0]) == [
        "2019-07-01T12:00:00Z"
    ]
    for stamp in ("2019-11-03 01:30", "11/03/2019 01:30"):
        with pytest.raises(InputError, match="happens twice"):
            read(tmp_path, f"time,node,t\n{stamp},a,1\n", timezone="America/Chicago", date_order="mdy")


def test_shared_times_are_steps_however_uneven_and_others_fall_into_windows(tmp_path):
    def steps(time_of):
        rows = [f"{1_700_000_040 + time_of(step, node)},n{node},1" for step in range(5) for node in range(9)]
        return [len(step) for step in read(tmp_path, "\n".join(["time,node,t", *rows]))[0].values()]

    assert steps(lambda step, node: [0, 1, 900, 1000, 99_000][step]) == [9] * 5
    assert steps(lambda step, node: 300 * step - 49 * (node == 0)) == [9] * 5
    assert steps(lambda step, node: 60 * step + 5 * node + step % 2) == [9] * 5


@given(st.lists(st.lists(st.integers(0, 30), max_size=60), max_size=9))
def test_the_external_sort_yields_bounded_blocks_in_order(parts):
    with pytest.MonkeyPatch.context() as patch:
        for name, size in (("_RUN_BYTES", 400), ("_READ_AHEAD_BYTES", 300), ("_INDEX_STRIDE_ROWS", 4)):
            patch.setattr(external_sort, name, size)
        dtype, numbered = np.dtype([("time", "i8"), ("order", "i8")]), iter(range(10**6))
        sorter, rows = external_sort.ExternalSort(dtype), [[(time, next(numbered)) for time in part] for part in parts]
        for part in rows:
            sorter.add(np.array(part, dtype))
        blocks = [block.tolist() for block in sorter.blocks()]
    assert [row for block in blocks for row in block] == sorted(row for part in rows for row in part)
    assert all(before[-1][0] < after[0][0] for before, after in zip(blocks, blocks[1:], strict=False))  # noqa: RUF007


@pytest.mark.slow
def test_a_large_file_of_flights_as_a_spreadsheet_saves_it(tmp_path):
    """Large files are split by PyArrow, which must follow the same rules as the reader of small files."""
    path = one_day(tmp_path)
    header, *rows = path.read_text().splitlines()
    saved = [
        "Vols à l'heure",
        "",
        header.upper(),
        *rows[:9],
        ",,,",
        rows[9].removesuffix(",NA"),
        *rows[10:],
        header.upper(),
    ]
    (tmp_path / "saved.csv").write_bytes("\r\n".join(saved).replace(",", ";").encode("cp1252"))
    clean, messy = (
        [r for step in KIND.open([p], FileOptions(), len).steps() for r in step.records()]
        for p in (path, tmp_path / "saved.csv")
    )
    assert len(clean) == len(rows)
    assert sorted(map(repr, messy)) == sorted(map(repr, clean))


def test_a_table_of_labels_or_years_with_no_rows_is_refused(tmp_path):
    (tmp_path / "table.csv").write_text("node,tailnum,year\n")
    with pytest.raises(InputError, match="lists no node"):
        read_inventory(tmp_path / "table.csv")
    with pytest.raises(InputError, match="no row"):
        read_aircraft(tmp_path / "table.csv")


def test_json_lines_may_follow_a_comment(tmp_path):
    (tmp_path / "readings").write_text('# exported\n{"node": "n1", "temp": 40}\n')
    warnings = []
    assert list(open_sheet(tmp_path / "readings", None, warnings.append).rows()) == [(2, ["n1", "40"])]
    assert "'# exported' is not a JSON object" in warnings[0]
