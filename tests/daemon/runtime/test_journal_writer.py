"""The journal runs ahead of the scoring."""

import threading
from concurrent.futures import Future
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.pipeline.inputs import Data, GraceElapsed, Lost
from oddwatch.runtime.ingest.queue import IngestQueue, Ready
from oddwatch.runtime.stream.journal import Journal
from oddwatch.runtime.stream.journal_writer import JournalWriter
from oddwatch.store.codec import messagepack
from oddwatch.store.directory import Store
from oddwatch_collectors.batch import Batch, from_columns
from tests.rig.programs import eventually

PIPELINE = FleetPipeline(FleetStream(name="c"))


@pytest.fixture
def state(tmp_path):
    with closing(Store(tmp_path)) as store:
        yield store.state


def journal(state):
    return [number for number, _ in state.journal("c")]


def apply(ledger, number):
    with ledger.applying(number):
        pass


def test_senders_are_answered_ahead_of_the_scoring_but_not_without_end(state):
    inbox = IngestQueue(1 << 20)
    clerk = JournalWriter(inbox, Journal(state, "c", "fleet"), 400, lambda given: given, dict)
    (thread := threading.Thread(target=clerk.run, daemon=True)).start()

    def send():
        inbox.put(Ready(GraceElapsed(0), stored := Future()), 0)
        return stored

    assert send().result(60) and send().result(60)
    third, since = send(), clerk.beat
    eventually(lambda: clerk.beat > since)
    assert not third.done() and journal(state) == [1, 2]
    clerk.when_idle(lambda: pytest.fail("inputs wait"))
    clerk.done()
    assert third.result(60)
    last = send()
    inbox.close()
    thread.join(60)
    assert last.result(0) and clerk.finished and [entry.number for entry in clerk.wait(0)] == [2, 3, 4]


def test_a_checkpoint_leaves_what_has_not_been_scored_in_the_journal(state):
    ledger = Journal(state, "c", "fleet")
    ledger.append([GraceElapsed(0)] * 3)
    apply(ledger, 1)
    ledger.save(PIPELINE)
    assert (state.checkpoint("c")[0], journal(state)) == (1, [2, 3])


@pytest.mark.parametrize("saved", [1, 2])
def test_an_inserted_input_is_replayed_in_its_place_and_once(state, saved):
    ledger = Journal(state, "c", "fleet")
    ledger.append([GraceElapsed(1), GraceElapsed(2), GraceElapsed(3)])
    ledger.insert(2, lost := Lost(0, {"late": 1}))
    assert ledger.append([GraceElapsed(5)]) == (5, True)
    apply(ledger, saved)
    ledger.save(PIPELINE)
    unsaved = [(2, lost), (2, GraceElapsed(2))] * (saved < 2) + [(3, GraceElapsed(3)), (5, GraceElapsed(5))]
    assert list(Journal(state, "c", "fleet").unapplied()) == unsaved


def test_a_checkpoint_too_large_for_one_value_is_whole(state, monkeypatch):
    for most, parts in ((4, [b"abc", b"", b"defghijkl", b"mnop"]), (3, [b"abc", b"d"]), (99, [b"abc"])):
        monkeypatch.setattr("oddwatch.store.state.database._VOLUME_BYTES", most)
        assert state.save_checkpoint("c", "fleet", 7, parts)
        assert state.checkpoint("c") == (7, b"".join(parts))
        sizes = state.database.rows(
            "SELECT length(state) FROM checkpoints UNION SELECT length(state) FROM checkpoint_rests"
        )
        assert max(sizes)[0] <= most


def test_a_memo_waits_until_a_checkpoint_has_all_that_the_journal_missed(state, monkeypatch):
    ledger = Journal(state, "c", "fleet")
    ledger.append([GraceElapsed(0)], [("offset", "1")])
    with monkeypatch.context() as patch:
        patch.setattr(state, "try_write", lambda statements: False)
        assert ledger.append([GraceElapsed(0)], [("offset", "2")]) == (2, False)
    ledger.append([GraceElapsed(0)], [("offset", "3")])
    for number, due, memo in ((1, False, "1"), (2, True, "3")):
        apply(ledger, number)
        assert ledger.due == due
        ledger.save(PIPELINE)
        assert state.memo("offset") == memo
    assert journal(state) == [3] and not ledger.due


@given(st.integers(0, 2**42), st.sampled_from([0, 255, 256, 2**16, 2**32, 2**44]), st.sampled_from([1, 300, 70_000]))
def test_readings_come_out_of_the_journal_as_they_went_in(first, span, nodes):
    times, rows = np.linspace(first, first + span, 500).astype(np.int64), np.linspace(0, nodes - 1, 500).astype(int)
    readings = from_columns(times, rows, rows % 3, np.where(rows % 7, rows / 3, np.nan))
    blob = messagepack.dump(Data(5, Batch(readings, [np.str_("a")], ["t"], {"a": {"rack": "1"}}, {"t": "W"})))
    batch = messagepack.load(blob).batch
    assert (batch.readings.tobytes(), batch.labels, batch.units) == (
        readings.tobytes(),
        {"a": {"rack": "1"}},
        {"t": "W"},
    )
    assert len(blob) < readings.nbytes
