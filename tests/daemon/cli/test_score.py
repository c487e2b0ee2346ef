"""These tests check the options, the output formats and the summary of the input of `oddwatch score`."""

import csv
import gzip
import io
import json
import os
import tempfile
from pathlib import Path

import pytest

from oddwatch.cli.output import safe_cell
from tests.rig import forking
from tests.rig.daemon import oddwatch, patched, score
from tests.rig.fleet import ill_fleet
from tests.rig.forking import ODDWATCH
from tests.rig.needs import shared


@pytest.fixture
def rows(tmp_path):
    """Return a file of readings in which a fan stops, on a node whose name is a spreadsheet formula."""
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


def both_streams(*arguments):
    """Run `oddwatch score`, and return its standard output and standard error in the order that a terminal shows."""
    with tempfile.TemporaryDirectory() as folder:
        unbuffered = patched(
            Path(folder), "import sys; sys.stdout.reconfigure(line_buffering=True)", after_imports=True
        )
        path = Path(folder, "output")
        with path.open("a") as output:
            command = [ODDWATCH, "score", *arguments]
            assert forking.popen(command, env=os.environ | unbuffered, stdout=output, stderr=output).wait() == 0
        return path.read_text()


@pytest.mark.slow
def test_the_summary_comes_before_the_results(rows):
    summary, _, results = both_streams(rows, "--format", "jsonl").partition("{")
    text = " ".join(summary.split())
    for fact in "nodes: 24:", "step: 5 min", "period: 2023-11-14T22:15:00Z to 2023-11-14T23:30:00Z, in 16 steps":
        assert fact in text
    for fact in "layout: ", "fan in RPM, high or low is bad: fan1_rpm", "all: 24 nodes", "left out: nothing":
        assert text.count(fact) == 1
    assert len(results.splitlines()) == 1


@pytest.mark.slow
def test_the_summary_says_which_roles_come_from_values(tmp_path):
    lines = [f"1700000000,n{node},{40 + node},{20 + node % 3},{150 + 9 * node}" for node in range(30)]
    (path := tmp_path / "odd.csv").write_text("\n".join(["time,node,cpu_temp,Zuluft,Leistung", *lines]))
    text = " ".join(both_streams(path).split())
    assert "temperature in °C, high is bad: cpu_temp" in text
    assert "power (load) in W going by the values, never alerts: Leistung" in text


def test_what_changes_after_the_first_results_is_reported_at_the_end(tmp_path):
    lines = [
        f"{1_700_000_000 + 60 * step},n{node},{-128 if (node, step % 60) == (0, 5) else 50},{9000 if step > 60 else ''}"
        for step in range(70)
        for node in range(3)
    ]
    (tmp_path / "a.csv").write_text("\n".join(["time,node,cpu1_temp,fan1_rpm", *lines]))
    text = both_streams(tmp_path / "a.csv", "--emit", "steps", "--format", "jsonl")
    before, after = text.partition("{")[0], text.rpartition("}")[2]
    assert ("cpu1_temp" in before, "cannot be true: 1\n" in before) == (True, True)
    assert ("cpu1_temp" in after, "cannot be true: 1 more" in after, "nothing" in text) == (False, True, False)
    assert (before + after).count("fan1_rpm") == 1


def test_the_summary_is_a_few_lines_for_many_sensors_and_groups(tmp_path):
    names = [f"s{number}" for number in range(256)]
    lines = [f"{1_700_000_000 + 60 * step},n-{node}-1{',5' * 256}" for step in range(2) for node in range(20)]
    (tmp_path / "a.csv").write_text("\n".join([",".join(["time", "node", *names]), *lines]))
    units = "".join(f'sensor.{name}.unit = "u{name}"\n' for name in names)
    (tmp_path / "c.toml").write_text(f'[[stream]]\nname = "c"\ngroup_by = "rack"\n{units}')
    text = oddwatch("score", tmp_path / "a.csv", "--config", tmp_path / "c.toml").stderr
    assert (len(text.splitlines()) < 20, len(text) < 1500, "and 249 more: 249 other" in text) == (True, True, True)


def test_the_report_is_not_imported_unless_asked_for(rows):
    imported = oddwatch("score", rows, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert ("oddwatch.kinds" in imported, "oddwatch.report" in imported) == (True, False)
