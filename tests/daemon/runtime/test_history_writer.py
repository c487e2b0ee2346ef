"""These tests check that `HistoryWriter` stores frames in its own thread, and how it reports a failure."""

import threading
from contextlib import closing
from dataclasses import replace

import pytest

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.model.step import Step
from oddwatch.runtime.stream.history_writer import HistoryWriter
from oddwatch.store.directory import Store
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.simulators.cluster import SimulatedCluster


@pytest.fixture(scope="module")
def frame():
    return (
        FleetScorer(FleetStream(name="c"))
        .score(Step(60_000, *SimulatedCluster(8, 1).step(0).table(), {}, {}, {}))
        .frame
    )


@pytest.fixture
def history(tmp_path):
    with closing(Store(tmp_path)) as store:
        yield store.history


def test_the_caller_goes_on_until_it_flushes(history, frame, monkeypatch):
    disk, add = threading.Event(), history.add
    monkeypatch.setattr(history, "add", lambda *arguments: disk.wait(60) and add(*arguments))
    writer = HistoryWriter(history, "c", Counters("c"))
    writer.write(frame, overwrite=True)
    assert writer.count == 0
    disk.set()
    writer.flush()
    assert writer.count == 1 and history.times("c", 0, 2**62, 9) == [frame.time]


@pytest.mark.parametrize("overwrite", [True, False])
def test_a_stored_step_is_replaced_only_if_that_is_asked(history, frame, overwrite):
    writer = HistoryWriter(history, "c", Counters("c"))
    writer.write(frame, overwrite=overwrite)
    writer.write(replace(frame, reporting=3), overwrite=overwrite)
    writer.flush()
    assert history.frame("c", frame.time).reporting == (3 if overwrite else 8)


def test_a_failure_is_counted_but_a_lack_of_memory_is_the_callers(history, frame, monkeypatch):
    errors = [MemoryError(), ValueError("no")]

    def fail(*_):
        raise errors.pop()

    monkeypatch.setattr(history, "add", fail)
    writer = HistoryWriter(history, "c", counters := Counters("c"))
    writer.write(frame, overwrite=True)
    writer.write(frame, overwrite=True)
    with pytest.raises(MemoryError):
        writer.flush()
    assert counters.snapshot()["errors"] == 1
