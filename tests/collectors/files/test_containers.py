"""These tests check that a table reads alike in any container, that skipped files are named, and that bombs are
refused.
"""

import bz2
import gzip
import io
import lzma
import re
import struct
import tarfile
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pyarrow as pa
import pytest
import xlsxwriter

from oddwatch.cli import file_arguments as flags
from oddwatch.config_file.loader import load_config
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers import archives, paths, text
from oddwatch_collectors.files.discover import find_tables, open_sheet
from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.records.aircraft import read_aircraft
from oddwatch_collectors.tap import Tap
from tests.daemon.records.test_records import KIND
from tests.rig.daemon import FLEET
from tests.rig.flights import one_day

ROWS = [["time", "node", "temp"], ["2019-03-21 14:00:00", "nœud-1", "58.5"], ["2019-03-21 14:05:00", "n2", "61"]]
CSV = "".join(",".join(row) + "\n" for row in ROWS).encode()
README = b"<html><body>\n<p>Year, Quarter, Month\n<p>2008, 1, 2\n"


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(out := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return out.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            (entry := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return out.getvalue()


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def workbook(sheets, hidden=(), corner=(0, 0), **options):
    with xlsxwriter.Workbook(out := io.BytesIO(), {"default_date_format": "m/d/yy h:mm"} | options) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
                sheet.write_row(corner[0] + number, corner[1], row)
            if name in hidden:
                sheet.hide()
    return out.getvalue()


def patched(archive, offset, form, value):
    """Return a ZIP archive with another value in a field of its last member's entry in the directory."""
    struct.pack_into(form, data := bytearray(archive), archive.rindex(b"PK\x01\x02") + offset, value)
    return bytes(data)


TYPED = [ROWS[0], *([datetime.fromisoformat(when), node, float(value)] for when, node, value in ROWS[1:])]
PACKED = {
    "gzip": gzip.compress,
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": zstd,
    "zip": lambda data: zipped({"a": data}),
    "zip with bzip2": lambda data: zipped({"a": data}, zipfile.ZIP_BZIP2),
    "zip with lzma": lambda data: zipped({"a": data}, zipfile.ZIP_LZMA),
    "zip with zstd": lambda data: patched(zipped({"a": zstd(data)}, zipfile.ZIP_STORED), 10, "<H", 93),
    "tar.gz": lambda data: gzip.compress(tarred({"./a": data})),
    "gzip in zip in zip": lambda data: zipped({"b": zipped({"d/a": gzip.compress(data)})}),
}
CONTAINERS = {name: pack(CSV) for name, pack in PACKED.items()} | {
    "tar": tarred({"a": CSV}),
    "two bzip2 streams": bz2.compress(CSV[:30]) + bz2.compress(CSV[30:]),
    "pzstd": b"\x50\x2a\x4d\x18\4\0\0\0size" + zstd(CSV[:30]) + zstd(CSV[30:]),
    "UTF-16 in zip": zipped({"a": CSV.decode().encode("utf-16")}),
    "Parquet in zip": zipped({"a": pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_parquet()}),
    "xlsx": workbook({"S": TYPED}),
    "xlsx from a Mac": workbook({"S": TYPED}, date_1904=True),
    "xlsx with a title": workbook({"S": [["Export, of\nMarch"], [], *TYPED]}),
    "xlsx in zip": zipped({"a": workbook({"S": ROWS})}),
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(data, name="export"):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def rows(path, encoding=None):
    sheet = open_sheet(path, encoding, pytest.fail)
    return [sheet.header, *(cells for _, cells in sheet.rows())]


def found(path, **options):
    warnings = []
    return list(map(str, find_tables([Path(path)], FileOptions(**options), warnings.append))), warnings


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_is_recognised_by_its_content(kind):
    assert rows(saved(CONTAINERS[kind])) == ROWS


def test_standard_input_may_be_an_archive_and_keeps_its_name(monkeypatch):
    monkeypatch.setattr("sys.stdin", Mock(buffer=io.BytesIO(zipped({"a.csv.xz": lzma.compress(CSV)}))))
    (table,) = flags.tables([Path("-")], FileOptions())
    assert (str(table), rows(table)) == ("standard input/a.csv.xz", ROWS)


MIXED = {
    "2019/a.csv": CSV,
    "2019/b.csv.gz": gzip.compress(CSV),
    "__MACOSX/2019/._a.csv": b"\0\5\x16\7",
    "README.txt": b"date, node\nand, so on\n",
    "fields.html": README,
    "logo.png": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)),
    "nodes.csv": b"node,rack\nn1,1\n",
    "none.csv": b"time,node,temp\n",
    "paper.docx": zipped({"[Content_Types].xml": "<Types/>"}),
}


@pytest.mark.parametrize("pack", [zipped, tarred, None])
def test_each_table_is_read_and_every_other_file_is_named(pack):
    for name, data in ({"": pack(MIXED)} if pack else MIXED).items():
        saved(data, f"in/{name}")
    tables, warnings = found("in")
    assert tables == ["in/2019/a.csv", "in/2019/b.csv.gz"]
    for name in list(MIXED)[2:]:
        assert sum(warning.startswith(f"skipped: in/{name.split('/')[0]}") for warning in warnings) == 1
    assert "skipped: in/nodes.csv has no times" in warnings


def test_a_glob_or_a_members_name_chooses():
    for name in ("a.csv", "b.txt", "deep/c.csv"):
        saved(CSV, f"run[1]/{name}")
    saved(zipped(MIXED), "m.zip")
    assert found("run[1]/*.csv") == (["run[1]/a.csv"], [])
    assert found("run[1]/**/*.csv")[0] == ["run[1]/a.csv", "run[1]/deep/c.csv"]
    assert found("m.zip/nodes.csv") == (["m.zip/nodes.csv"], [])
    assert found("m.zip/*.gz")[0] == ["m.zip/2019/b.csv.gz"]
    for missing in ("*.tsv", "m.zip/c.csv", "gone/a.csv"):
        with pytest.raises(InputError, match=re.escape(f"cannot read {missing}: ")):
            found(missing)
    with pytest.raises(InputError, match=r"holds 3 tables; name one, such as m\.zip/2019/a\.csv"):
        open_sheet(Path("m.zip"), None, len)


def test_the_file_collector_takes_a_glob_beside_its_config():
    saved(CONTAINERS["zstd"], "site/logs/a.zst")
    config = FLEET + '[[stream.collector]]\ntype = "file"\npaths = ["logs/*.zst"]\nmax_unpacked = "2GB"\n'
    (collector,) = load_config(saved(config.encode(), "site/c.toml")).stream[0].collector
    assert (collector.max_unpacked, len(Tap().open(collector.paths, collector, pytest.fail))) == (2 * 10**9, 2)
    with pytest.raises(InputError, match=r"paths\[0\]: cannot read site/logs/\*\.xz"):
        load_config(saved(config.replace("zst", "xz").encode(), "site/c.toml"))


def test_a_workbooks_sheets_are_tables():
    sheets = {"Notes": [["By", "me"], ["For", "you"]], "March": TYPED, "Old": TYPED, "Blank": [], "April": TYPED}
    tables, warnings = found(saved(workbook(sheets, hidden=["Old"]), "b.xlsx"))
    assert tables == ["b.xlsx/March", "b.xlsx/April"]
    assert warnings == [
        f"skipped: b.xlsx/{why}" for why in ("Old is a hidden sheet", "Blank is empty", "Notes has no times")
    ]
    assert rows(Path("b.xlsx/April"), "cp1252") == ROWS


def test_a_workbooks_cells_are_spelled_in_full_and_its_rows_keep_their_numbers():
    drifted = datetime.fromisoformat("2019-03-21 14:05") - timedelta(milliseconds=2)
    cells = [drifted, time(6, 5), 1553176800000, 1.234, True]
    sheet = open_sheet(saved(workbook({"S": [list("abcde"), cells]}, corner=(3, 2))), None, pytest.fail)
    assert list(sheet.rows()) == [(5, ["2019-03-21 14:05:00", "06:05:00", "1553176800000", "1.234", "1"])]


def test_a_cell_merged_down_a_column_holds_for_each_row():
    table = pd.DataFrame({"rack": list("aab"), "node": list("xyz"), "temp": [1, 2, 3]})
    table.set_index(["rack", "node"]).to_excel("b.xlsx", engine="xlsxwriter", startrow=2, startcol=1)
    assert rows(Path("b.xlsx"))[1:] == [list("ax1"), list("ay2"), list("bz3")]


def test_flights_and_aircraft_are_picked_from_one_archive(tmp_path):
    day = one_day(tmp_path)
    others = {"readme.html": README, "planes.csv": "tailnum,year\nN1,1998\n", "weather.csv": CSV}
    path = saved(zipped({"On_Time_(1987_present).csv": day.read_bytes()} | others))
    plain, packed = ([r for s in KIND.open([p], FileOptions(), len).steps() for r in s.records()] for p in (day, path))
    assert packed == plain
    assert [table.name for table in flags.tables([path], FileOptions())] == ["On_Time_(1987_present).csv"]
    assert read_aircraft(path) == {"N1": 1998}


ZIP = zipped({"a.csv": CSV})
REFUSED = {
    **{kind: (pack(CSV)[:-9], "damaged or cut short") for kind, pack in PACKED.items()},
    "tar cut between members": (tarred({"a": CSV, "b": CSV})[:1024], "export is tar data that is damaged"),
    "a later bzip2 stream": (bz2.compress(CSV) + b"BZh9" + bytes(20_000), "export is bzip2 data that is damaged"),
    "a wrong checksum": (patched(ZIP, 16, "<I", 1), "export/a.csv is damaged"),
    "a password": (patched(ZIP, 8, "<H", 1), "export/a.csv is encrypted"),
    "deflate64": (patched(ZIP, 10, "<H", 9), "export/a.csv is packed with deflate64"),
    "no table": (zipped({"a.html": README, "b.pdf": "%PDF"}), "no table in export\nexport/a.html is HTML"),
    "an empty zip": (zipped({}), "found no table in export"),
    "7z": (b"7z\xbc\xaf\x27\x1c", "export is a 7z archive"),
    "a broken workbook": (zipped({"xl/workbook.xml": "<"}), "export is a workbook that is damaged"),
    "a locked workbook": (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "export is encrypted"),
    "far corners": (workbook({"S": {0: ["a"], 5000: [None] * 16_383 + [1]}}), "too large to read in 1 GB"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_cannot_be_unpacked_names_the_file_and_the_cause(kind):
    data, message = REFUSED[kind]
    with pytest.raises(InputError, match=re.escape(message)):
        rows(saved(data))


BOMBS = PACKED | {
    "a zip that lies": lambda data: patched(zipped({"a": data}), 24, "<I", 100),
    "many members": lambda data: zipped(
        {str(start): data[start : start + 50_000] for start in range(0, len(data), 50_000)}
    ),
    "xlsx": lambda data: patched(zipped({"xl/workbook.xml": data}), 24, "<I", 100),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_the_limit_counts_after_unpacking(kind, monkeypatch):
    path = saved(BOMBS[kind](CSV * 20_000))
    with pytest.raises(InputError, match=r"export unpacks to over 1,000,000 bytes.*--max-unpacked"):
        found(path, max_unpacked="1MB")
    monkeypatch.setattr(archives, "_ANY_RATIO_UP_TO_BYTES", 10**6)
    with pytest.raises(InputError, match="export unpacks to over 100 times its size"):
        found(path)
    if kind != "xlsx":
        assert found(path, max_unpacked="2MB")[0]


def test_nesting_and_lines_have_an_end(monkeypatch):
    data = CSV
    for _ in range(7):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="packed over 6 times"):
        found(saved(data))
    monkeypatch.setattr(text, "_MAX_LINE_CHARACTERS", 100)
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 10)
    with pytest.raises(InputError, match="export has a line that is too long"):
        rows(saved(CSV + b"1," * 100))
    assert len(rows(saved(b"[" + b'{"node": "n1"},' * 99 + b'{"node": "n2"}]'))) == 101
    monkeypatch.setattr(paths, "MAX_DOCUMENT_CHARACTERS", 1000)
    monkeypatch.setattr("sys.stdin", Mock(buffer=Mock(read=lambda _: b"x" * 100)))
    with pytest.raises(InputError, match="standard input has a line that is too long"):
        found("-")
