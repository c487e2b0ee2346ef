"""These tests hold the default rules quiet on real fleets, and still able to hear those fleets' ill nodes.

Of Melbourne's month, only the first five days are scored here. docs/benchmarks.md has the figures of the whole.
"""

from functools import cache

import pandas as pd
import pytest

from tests.rig.daemon import oddwatch
from tests.rig.needs import recording, shared
from tests.rig.scoreboards import SCORE_COMMAND, load_scoreboard


def table_of(name):
    (table,) = load_scoreboard("real_fleets").pieces(shared(f"data/fleets/{name}.csv.gz"))
    return table


def incidents_in(table):
    """Return the nodes that each warning or critical incident has named, with its last such event."""
    incidents = {}
    for event in load_scoreboard("real_fleets").run(SCORE_COMMAND, table):
        if event["state"] == "firing" and event["severity"] != "info":
            named, _ = incidents.get(event["id"], (set(), None))
            incidents[event["id"]] = named | set(event["entities"]), event
    return list(incidents.values())


@cache
def named_in(name):
    table = table_of(name)
    if name.startswith("melbourne"):
        table = table[table["time"] < "2018-10-14"]
    return [named for named, _ in incidents_in(table)]


@pytest.mark.parametrize(
    ("name", "most_incidents", "ill"),
    [
        ("melbourne-2018-10-09", 3, [{f"qh2-rcc{number}" for number in range(164, 168)}]),
        ("quanah-2019-04-20", 8, [{"compute-9-47"}, {"compute-9-4"}, {"compute-6-1", "compute-6-3", "compute-6-4"}]),
        ("quanah-2020-02-12", 5, [{"compute-9-47"}, {"compute-9-4"}]),
        ("nocona-2023-05-01", 7, [{"cpu-25-43"}]),
        ("ntust-gpus", 4, []),
    ],
)
def test_a_real_fleet_has_few_incidents_and_one_for_each_known_problem(name, most_incidents, ill):
    assert len(named_in(name)) <= most_incidents
    for nodes in ill:
        assert [named for named in named_in(name) if named & nodes] == [nodes]


def test_one_poll_of_a_mixed_centre_names_its_two_overheated_cpus_among_few_incidents():
    poll = table_of("harvard-2025-05-30")
    start = poll["time"].min()
    incidents = incidents_in(pd.concat(poll.assign(time=start + pd.Timedelta(minutes=m)) for m in range(0, 26, 5)))
    critical = [named for named, event in incidents if event["severity"] == "critical"]
    assert len(incidents) <= 8
    assert {"holygpu8a25305"} in critical
    assert {"holygpu8a31203"} in critical
    assert max(map(len, critical)) < 20


def test_score_says_what_it_has_learned():
    assert "here a CPU must be " in oddwatch("score", recording("quanah-2019-04-26")).stderr
