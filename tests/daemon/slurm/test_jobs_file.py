"""These tests check how past jobs are read from a file, used in scoring, and kept in history."""

import csv
import gzip
from datetime import UTC

import pytest

from oddwatch.config.slurm import SlurmSettings
from oddwatch.fleet.nodes.slurm_state import PastJobs
from oddwatch.model.slurm import SlurmJob, SlurmNode
from oddwatch.store.history.frames import History
from oddwatch.store.history.slurm import SlurmHistory
from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.jobs import read_jobs
from oddwatch_collectors.times import HOUR_MS, parse_time
from tests.rig.daemon import score
from tests.rig.needs import recording

SACCT = """JobID|JobName|User|Partition|Start|End|NodeList
12|train|ann|gpu|2024-03-01T10:00:00|2024-03-01T12:00:00|g[1-2]
12.batch|batch|||2024-03-01T10:00:00|2024-03-01T12:00:00|g1
12.0|step|||2024-03-01T10:00:00|2024-03-01T12:00:00|g1
13_1|sweep|bo|gpu|2024-03-01T11:00:00|Unknown|g3
14|waits|bo|gpu|None|Unknown|None assigned
"""


def with_jobs(tmp_path, name):
    """Return the arguments that make `oddwatch score` read the jobs of this recording."""
    path = tmp_path / "c.toml"
    path.write_text(f'[[stream]]\nname = "cluster"\n[stream.slurm]\njobs_file = "{recording(name + "-jobs")}"\n')
    return "--config", path


def pages(events):
    """Return the warning and critical events, without their lists of jobs."""
    return [{k: v for k, v in event.items() if k != "jobs"} for event in events if event["severity"] != "info"]


@pytest.mark.parametrize("name", ["nocona-2021-08-11", "nocona-2023-04-13"])
def test_real_jobs_add_no_page(tmp_path, name):
    events = score(recording(name), *with_jobs(tmp_path, name))
    assert pages(events) == pages(score(recording(name)))
    assert events[0]["jobs"]
    assert sum("straggler" in event["summary"] for event in events) <= 3


def test_stragglers_written_into_real_jobs_are_named(tmp_path):
    name = "nocona-2021-08-11"
    with gzip.open(recording(name), "rt") as file:
        rows = list(csv.DictReader(file))
    jobs = PastJobs(read_jobs(recording(f"{name}-jobs"), UTC, None)).at(parse_time(rows[0]["time"]))
    hot, slow = jobs["2746007"].nodes[5], jobs["2594885"].nodes[5]
    for row in rows:
        if row["time"] >= "2021-08-11T06" and row["node"] == hot and row["CPU1_Temp"]:
            row["CPU1_Temp"] = float(row["CPU1_Temp"]) + 15
        if row["time"] >= "2021-08-11T06" and row["node"] == slow and row["CPU_usage"]:
            row["CPU_usage"] = float(row["CPU_usage"]) * 0.6
    with (tmp_path / "ill.csv").open("w") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    named = [e for e in score(tmp_path / "ill.csv", *with_jobs(tmp_path, name)) if "straggler" in e["summary"]]
    assert {e["entities"][0]: e["jobs"][0]["id"] for e in named} == {hot: "2746007", slow: "2594885"}


def test_the_output_of_sacct_is_read_without_steps_or_waiting_jobs(tmp_path):
    (tmp_path / "jobs").write_text(SACCT)
    past = PastJobs(SlurmSettings(jobs_file=tmp_path / "jobs", timezone="Europe/Oslo").runs)
    nine = parse_time("2024-03-01T09:00:00Z")
    assert past.at(nine) == {"12": SlurmJob("12", ("g1", "g2"), nine, "ann", "gpu", "train")}
    assert (past.at(nine - 1), list(past.at(nine + 2 * HOUR_MS))) == ({}, ["13_1"])


@pytest.mark.parametrize("job", ["11426866", "11426866.0", "11.426.866", "11 426 866", "11,426,866"])
def test_an_id_as_a_spreadsheet_saves_it(tmp_path, job):
    (tmp_path / "jobs.csv").write_text(f"time;node;job\n2024-03-01;a;{job}\n")
    assert [run.job for run in read_jobs(tmp_path / "jobs.csv", UTC, None)] == ["11426866"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,node\n1,a\n", "no column is named job"),
        ("time,node,job\n", "lists no job"),
        ("time,node,job\nsoon,a,1\n", "line 2: 'soon' is not a time"),
        ("time,node,job\n03/04/2024 10:00,a,1\n", "give date_order"),
        ("time,node,job\n2024-03-01,a,#REF!\n", "line 2: '#REF!' is a spreadsheet's error"),
        ("time,node,job\n2024-03-01,a[1,1\n", "line 2: the brackets"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    (tmp_path / "jobs.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_jobs(tmp_path / "jobs.csv", UTC, None)


def test_history_has_past_jobs_and_states_across_a_restart_and_pruning_keeps_the_current_ones(tmp_path):
    history, job = History(tmp_path / "history.db"), SlurmJob("1", ("a",), 50)
    idle, drained = {"a": SlurmNode(("idle",))}, {"a": SlurmNode(("idle", "drain"), "why")}
    SlurmHistory(history, "s").record(100, 100, idle, {"1": job})
    past = SlurmHistory(history, "s")
    past.record(200, 200, drained, {"1": job})
    past.record(300, 300, drained, {})
    assert [past.at(SlurmJob, time) for time in (49, 50, 299, 300)] == [{}, {"1": job}, {"1": job}, {}]
    assert [past.at(SlurmNode, time) for time in (99, 199, 200)] == [{}, idle, drained]
    assert past.job("1", 0) == (job, 300)
    history.prune(1000, 2**40)
    assert (past.job("1", 0), past.at(SlurmNode, 199), past.at(SlurmNode, 200)) == (None, {}, drained)
