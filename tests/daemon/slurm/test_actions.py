"""These tests check the safeguards on draining nodes, with a fake Slurm that can fail at any chosen moment."""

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
from oddwatch_collectors.times import HOUR_MS

IDLE = SlurmNode(("idle",))


class FakeSlurm:
    """A `FakeSlurm` stands in for Slurm and for the clock, and lists in `written` each request to drain a node."""

    def __init__(self, state, **settings):
        self.state = state
        self.settings = SlurmSettings(**{"action": "drain"} | settings)
        self.now = 1000 * HOUR_MS
        self.listed = {f"n{number}": IDLE for number in range(100)}
        self.polled = dict(self.listed)
        self.faults = {}
        self.written = []
        self.fails = {}
        """A test puts here, under "read" or "write", the error that such calls raise."""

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
        """Give each of these nodes a broken part, from the present time on."""
        self.faults |= {node: NodeFault(node, f"{node}-{self.now}", summary, True, self.now) for node in nodes}
        return self

    def round(self, hours=0):
        """Let some hours pass, and act once on the faults with a new `NodeActions`, as after a restart."""

        async def once():
            await self.node_actions.follow(self.polled, self.faults)
            await self.node_actions.act(self.polled, self.faults, lambda _: None)

        self.now += round(hours * HOUR_MS)
        self.node_actions = actions.NodeActions(self.settings, self, ActionLog(self.state, "s"))
        asyncio.run(once())
        self.polled = dict(self.listed)
        return self

    @property
    def log(self):
        """Return each logged action with its outcome, oldest first."""
        return [(e["action"], e["outcome"]) for e in reversed(ActionLog(self.state, "s").entries(None, 0, 2**62, 99))]


@pytest.fixture
def fake_slurm(tmp_path, monkeypatch):
    """Return a function that makes a `FakeSlurm` with these settings, and has `NodeActions` use its clock."""

    def make(**settings):
        slurm = FakeSlurm(State(tmp_path / "state.db"), **settings)
        monkeypatch.setattr(actions, "now_ms", lambda: slurm.now)
        return slurm

    return make


def test_a_reason_given_since_the_last_poll_is_kept_and_a_failed_read_stops_all(fake_slurm):
    slurm = fake_slurm().fail("n1", "n2")
    slurm.listed["n1"], slurm.fails = SlurmNode(("idle", "drain"), "mine"), {"read": SlurmError("down")}
    with pytest.raises(SlurmError):
        slurm.round()
    assert slurm.written == []
    slurm.fails = {}
    assert (slurm.round().written, slurm.listed["n1"].reason) == (["n2"], "mine")


def test_a_resumed_node_is_drained_again_only_for_a_fault_that_begins_a_day_later(fake_slurm):
    slurm = fake_slurm().fail("n1").round()
    slurm.listed["n1"] = IDLE
    assert slurm.round(72).round().round(72).written == ["n1"]
    slurm.now -= 71 * HOUR_MS
    assert slurm.fail("n1").round(72).written == ["n1"]
    assert slurm.fail("n1").round().written == ["n1", "n1"]


def test_the_total_counts_nodes_until_they_are_back(fake_slurm):
    slurm = fake_slurm(max_per_hour=2, max_total=3)
    for node in ("n1", "n2", "n3"):
        slurm.fail(node).round(2)
    slurm.listed["n1"] = IDLE
    del slurm.faults["n1"]
    slurm.round().fail("n4").round(2).fail("n5").round(2).round(48)
    assert slurm.written == ["n1", "n2", "n3", "n4"]
    assert "max_total (3)" in slurm.node_actions.halted


def test_a_refused_write_is_tried_again_and_one_in_doubt_is_not(fake_slurm):
    slurm = fake_slurm().fail("n1")
    slurm.fails = {"write": SlurmError("Invalid user id")}
    asyncio.run(slurm.round().node_actions.act(slurm.polled, slurm.faults, lambda _: None))
    assert slurm.written == ["n1"]
    slurm.fails = {"write": SlurmError("no answer", in_doubt=True)}
    assert slurm.round(1).round(1).written == ["n1", "n1"]
    assert slurm.log == [("drain", "failed"), ("drain", "unknown")]


def test_a_hook_that_fails_counts_towards_the_cap(fake_slurm):
    slurm = fake_slurm(hook=[sys.executable, "-c", "raise SystemExit('no ticket')"], max_per_hour=2)
    assert slurm.fail("n1", "n2", "n3").round().log == [("drain", "failed"), ("drain", "failed"), ("halt", "done")]


def test_nothing_is_done_that_cannot_be_stored(fake_slurm):
    slurm = fake_slurm().fail("n1")
    slurm.state.database._writer.execute("PRAGMA query_only = ON")
    assert slurm.round().written == []
    with pytest.raises(InputError, match="cannot be written"):
        asyncio.run(slurm.node_actions.reset("me", ""))


def test_only_slurms_own_names_reach_a_command_and_a_hook_gets_text_as_text(fake_slurm, tmp_path):
    script = "import json, os, sys; print(json.dumps([*sys.argv[2:], os.environ['ODDWATCH_ALERT']]), file=open(sys.argv[1], 'a'))"  # noqa: E501
    slurm = fake_slurm(hook=[sys.executable, "-c", script, str(tmp_path / "calls")])
    slurm.listed["ALL"] = slurm.polled["ALL"] = IDLE
    slurm.fail("ALL", "n[1-9]", "n1,n2", "-n3", "elsewhere").fail(
        "n7", summary='n7: "$(fan)"\n`x`; 98 °C'
    ).round().round()
    alert = slurm.faults["n7"].alert
    calls = list(map(json.loads, (tmp_path / "calls").read_text().splitlines()))
    assert (calls, slurm.written) == ([["drain", "n7", f"oddwatch: alert {alert}: (fan) x 98 C", alert]], [])
    assert ("resume", "seen") not in slurm.log
