"""These tests check the journal and its writer, which run ahead of the scoring."""

import threading
from concurrent.futures import Future
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.pipeline.inputs import Data, GraceElapsed, Inserted, Lost
from oddwatch.runtime.ingest.queue import IngestQueue, QueueItem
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


def stored_numbers(state):
    return [number for number, _ in state.journals.inputs("c")]


def apply(journal, number):
    with journal.applying(number):
        pass


def test_senders_are_answered_ahead_of_the_scoring_but_not_without_end(state):
    queue = IngestQueue(1 << 20)
    writer = JournalWriter(queue, Journal(state, "c", "fleet"), 400, dict)
    (thread := threading.Thread(target=writer.run, daemon=True)).start()

    def send():
        queue.put(QueueItem(GraceElapsed(0), stored := Future()))
        return stored

    assert send().result(60) and send().result(60)
    third, since = send(), writer.heartbeat
    eventually(lambda: writer.heartbeat > since)
    assert not third.done() and stored_numbers(state) == [1, 2]
    writer.when_idle(lambda: pytest.fail("inputs wait"))
    writer.mark_scored()
    assert third.result(60)
    last = send()
    queue.close()
    thread.join(60)
    assert last.result(0) and writer.finished and [entry.number for entry in writer.unscored(0)] == [2, 3, 4]


def test_a_checkpoint_leaves_what_has_not_been_scored_in_the_stored_numbers(state):
    journal = Journal(state, "c", "fleet")
    journal.append([GraceElapsed(0)] * 3)
    apply(journal, 1)
    journal.checkpoint(PIPELINE)
    assert (state.journals.checkpoint("c")[0], stored_numbers(state)) == (1, [2, 3])


@pytest.mark.parametrize("saved", [1, 2])
def test_an_inserted_input_is_replayed_in_its_place_and_once(state, saved):
    journal = Journal(state, "c", "fleet")
    journal.append([GraceElapsed(1), GraceElapsed(2), GraceElapsed(3)])
    lost = Lost(0, {"late": 1})
    journal.append([Inserted(2, lost)], only_if_stored=True)
    assert journal.append([GraceElapsed(5)]) == (5, True)
    apply(journal, saved)
    journal.checkpoint(PIPELINE)
    unsaved = [(3, GraceElapsed(3)), (5, GraceElapsed(5))]
    if saved < 2:
        unsaved = [(2, lost), (2, GraceElapsed(2)), *unsaved]
    assert list(Journal(state, "c", "fleet").unapplied()) == unsaved


def test_a_checkpoint_too_large_for_one_value_is_whole(state, monkeypatch):
    for most, parts in ((4, [b"abc", b"", b"defghijkl", b"mnop"]), (3, [b"abc", b"d"]), (99, [b"abc"])):
        monkeypatch.setattr("oddwatch.store.state.journal._CHUNK_BYTES", most)
        assert state.journals.save_checkpoint("c", "fleet", 7, parts)
        assert state.journals.checkpoint("c") == (7, b"".join(parts))
        sizes = state.database.rows(
            "SELECT length(state) FROM checkpoints UNION SELECT length(state) FROM checkpoint_rests"
        )
        assert max(sizes)[0] <= most


def test_a_memo_waits_until_a_checkpoint_has_all_that_the_journal_missed(state, monkeypatch):
    journal = Journal(state, "c", "fleet")
    journal.append([GraceElapsed(0)], [("offset", "1")])
    with monkeypatch.context() as patch:
        patch.setattr(state, "try_write", lambda statements: False)
        assert journal.append([GraceElapsed(0)], [("offset", "2")]) == (2, False)
    journal.append([GraceElapsed(0)], [("offset", "3")])
    for number, due, memo in ((1, False, "1"), (2, True, "3")):
        apply(journal, number)
        assert journal.is_checkpoint_due == due
        journal.checkpoint(PIPELINE)
        assert state.kv.get("offset") == memo
    assert stored_numbers(state) == [3] and not journal.is_checkpoint_due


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
