import csv
import gzip
import io
import json

import pytest

from oddwatch.cli.output import safe_cell
from tests.rig.daemon import oddwatch, score
from tests.rig.fleet import ill_fleet
from tests.rig.needs import shared


@pytest.fixture
def rows(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text("\n".join(json.dumps(row) for rows in ill_fleet(node="=cmd|'/c calc'!A1").rows() for row in rows))
    return path


def test_a_table_by_default_and_csv_that_is_safe_to_open(rows):
    heading, line = oddwatch("score", rows).stdout.splitlines()
    assert (heading.split()[:2], "fan2_rpm has stopped" in line) == (["TIME", "STATE"], True)
    (alert,) = csv.DictReader(io.StringIO(oddwatch("score", rows, "--format", "csv").stdout))
    assert alert["entities"].startswith("'=cmd")
    assert [safe_cell(value) for value in (-0.5, "-x", " +x", "a;=b", "@x", "n-1")] == [
        "-0.5",
        "'-x",
        "' +x",
        "a;'=b",
        "'@x",
        "n-1",
    ]


def test_chosen_sensors_are_one_plot_and_standard_input_is_a_file(rows):
    arguments = "--emit", "steps", "--sensors", "POWER, cpu1_temp"
    steps = score(rows, *arguments)
    assert {(*step["plots"][0]["sensors"], len(step["plots"]), *step["entropy"]) for step in steps} == {
        ("power", "cpu1_temp", 1, "cpu1_temp", "power")
    }
    piped = oddwatch("score", "-", *arguments, "--format", "jsonl", input=gzip.compress(rows.read_bytes()))
    assert [json.loads(line) for line in piped.stdout.splitlines()] == steps


def test_a_config_gives_the_name_and_the_settings(rows, tmp_path):
    (tmp_path / "c.toml").write_text('[[stream]]\nname = "hall"\nrules.rename = {fan2_rpm = "rear_fan"}\n')
    (event,) = score(rows, "--config", tmp_path / "c.toml")
    assert (event["stream"], event["sensors"]) == ("hall", ["rear_fan"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.csv"], "cannot read nowhere.csv: No such file"),
        (["*.tsv"], "cannot read *.tsv: No such file"),
        (["rows.jsonl", "--sensors", "fan9"], "there is no sensor 'fan9'"),
        (["rows.jsonl", "--fence", "-1"], "--fence"),
        (["rows.jsonl", "--emit", "records"], "--emit records is for flights"),
        (["rows.jsonl", "--timezone", "Mars"], "--timezone: unknown time zone"),
        (["rows.jsonl", "--config", "nowhere.toml"], "cannot read nowhere.toml"),
    ],
)
def test_bad_input_is_one_message_and_status_2(rows, arguments, message):
    result = oddwatch("score", *arguments, status=2, cwd=rows.parent)
    assert (result.stdout, len(result.stderr.splitlines()), message in result.stderr) == ("", 1, True)


def test_a_grafana_export_needs_no_flags():
    steps = score(shared("data/formats/grafana-export.csv"), "--emit", "steps")
    assert ({step["entities"] for step in steps}, len(steps)) == ({436}, 180)
