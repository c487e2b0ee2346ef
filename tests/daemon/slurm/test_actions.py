"""The guards on action, where a real Slurm cannot be made to fail at the right moment."""

import asyncio
import json
import sys

import pytest

from oddwatch.config.slurm import SlurmSettings
from oddwatch.model.slurm import NodeFault, SlurmNode
from oddwatch.slurm import actions
from oddwatch.slurm.client import SlurmError
from oddwatch.store.state.actions import ActionLog
from oddwatch.store.state.database import State
from oddwatch_collectors.errors import InputError

IDLE, HOUR = SlurmNode(("idle",)), 3_600_000


class Bench:
    """Stands in for Slurm and for the clock. Each round has a new actor, as after a restart."""

    def __init__(self, state, **settings):
        self.state, self.settings, self.now = state, SlurmSettings(**{"action": "drain"} | settings), 1000 * HOUR
        self.listed = {f"n{number}": IDLE for number in range(100)}
        self.polled, self.faults, self.written, self.fails = dict(self.listed), {}, [], {}

    async def nodes(self):
        if "read" in self.fails:
            raise self.fails["read"]
        return dict(self.listed)

    async def drain(self, node, reason):
        self.written.append(node)
        if "write" in self.fails:
            raise self.fails["write"]
        self.listed[node] = SlurmNode(("idle", "drain"), reason)

    def fail(self, *nodes, summary="a fan has stopped"):
        self.faults |= {node: NodeFault(node, f"{node}-{self.now}", summary, True, self.now) for node in nodes}
        return self

    def round(self, hours=0):
        async def once():
            await self.actor.follow(self.polled, self.faults)
            await self.actor.act(self.polled, self.faults, lambda _: None)

        self.now += round(hours * HOUR)
        self.actor = actions.NodeActions(self.settings, self, ActionLog(self.state, "s"))
        asyncio.run(once())
        self.polled = dict(self.listed)
        return self

    @property
    def log(self):
        return [(e["action"], e["outcome"]) for e in reversed(ActionLog(self.state, "s").entries(None, 0, 2**62, 99))]


@pytest.fixture
def bench(tmp_path, monkeypatch):
    def make(**settings):
        made = Bench(State(tmp_path / "state.db"), **settings)
        monkeypatch.setattr(actions, "now_ms", lambda: made.now)
        return made

    return make


def test_a_reason_given_since_the_last_poll_is_kept_and_a_failed_read_stops_all(bench):
    own = bench().fail("n1", "n2")
    own.listed["n1"], own.fails = SlurmNode(("idle", "drain"), "mine"), {"read": SlurmError("down")}
    with pytest.raises(SlurmError):
        own.round()
    assert own.written == []
    own.fails = {}
    assert (own.round().written, own.listed["n1"].reason) == (["n2"], "mine")


def test_a_resumed_node_is_drained_again_only_for_a_fault_that_begins_a_day_later(bench):
    own = bench().fail("n1").round()
    own.listed["n1"] = IDLE
    assert own.round(72).round().round(72).written == ["n1"]
    own.now -= 71 * HOUR
    assert own.fail("n1").round(72).written == ["n1"]
    assert own.fail("n1").round().written == ["n1", "n1"]


def test_the_total_counts_nodes_until_they_are_back(bench):
    own = bench(max_per_hour=2, max_total=3)
    for node in ("n1", "n2", "n3"):
        own.fail(node).round(2)
    own.listed["n1"] = IDLE
    del own.faults["n1"]
    own.round().fail("n4").round(2).fail("n5").round(2).round(48)
    assert own.written == ["n1", "n2", "n3", "n4"]
    assert "max_total (3)" in own.actor.halted


def test_a_refused_write_is_tried_again_and_one_in_doubt_is_not(bench):
    own = bench().fail("n1")
    own.fails = {"write": SlurmError("Invalid user id")}
    asyncio.run(own.round().actor.act(own.polled, own.faults, lambda _: None))
    assert own.written == ["n1"]
    own.fails = {"write": SlurmError("no answer", in_doubt=True)}
    assert own.round(1).round(1).written == ["n1", "n1"]
    assert own.log == [("drain", "failed"), ("drain", "unknown")]


def test_a_hook_that_fails_counts_towards_the_cap(bench):
    own = bench(hook=[sys.executable, "-c", "raise SystemExit('no ticket')"], max_per_hour=2)
    assert own.fail("n1", "n2", "n3").round().log == [("drain", "failed"), ("drain", "failed"), ("halt", "done")]


def test_nothing_is_done_that_cannot_be_stored(bench):
    own = bench().fail("n1")
    own.state.database._writer.execute("PRAGMA query_only = ON")
    assert own.round().written == []
    with pytest.raises(InputError, match="cannot be written"):
        asyncio.run(own.actor.reset("me", ""))


def test_only_slurms_own_names_reach_a_command_and_a_hook_gets_text_as_text(bench, tmp_path):
    script = "import json, os, sys; print(json.dumps([*sys.argv[2:], os.environ['ODDWATCH_ALERT']]), file=open(sys.argv[1], 'a'))"  # noqa: E501
    own = bench(hook=[sys.executable, "-c", script, str(tmp_path / "calls")])
    own.listed["ALL"] = own.polled["ALL"] = IDLE
    own.fail("ALL", "n[1-9]", "n1,n2", "-n3", "elsewhere").fail(
        "n7", summary='n7: "$(fan)"\n`x`; 98 °C'
    ).round().round()
    alert = own.faults["n7"].alert
    calls = list(map(json.loads, (tmp_path / "calls").read_text().splitlines()))
    assert (calls, own.written) == ([["drain", "n7", f"oddwatch: alert {alert}: (fan) x 98 C", alert]], [])
    assert ("resume", "seen") not in own.log
