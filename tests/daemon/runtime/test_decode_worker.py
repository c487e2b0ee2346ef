"""These tests check the one way into the journal: the decode worker, and the queue that it fills."""

import asyncio
import json
import threading
from concurrent.futures import Future
from unittest.mock import Mock

import pytest

from oddwatch.config.fleet import FleetStream
from oddwatch.kinds import kind_of
from oddwatch.pipeline.inputs import Lost
from oddwatch.runtime.ingest.admission import Admission
from oddwatch.runtime.ingest.decode_worker import DecodeWorker, OverloadError
from oddwatch.runtime.ingest.decoder import Submission
from oddwatch.runtime.ingest.memory_budget import MemoryBudget
from oddwatch.runtime.ingest.queue import IngestQueue
from oddwatch.runtime.ingest.sinks import HttpSink
from oddwatch_collectors.collector import Message
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.decode_limits import DecodeReport


class Ingest:
    """`Ingest` has a decode worker that runs only in `drain` or when it is started, and a queue that no one empties."""

    def __init__(self, max_bytes=1 << 20):
        self.queue = IngestQueue(max_bytes)
        self.worker = DecodeWorker(self.queue, Admission("c", 100, 100, MemoryBudget(None)), Counters("c"))
        self.sink = HttpSink("c", kind_of(FleetStream(name="c")), self.worker, None)
        self.decoder = self.sink.decoder("json")
        self.thread = threading.Thread(target=self.worker.run, daemon=True)

    def request(self, message, decoder=None):
        stored = Future()
        submission = Submission(self.sink, decoder or self.decoder, [message], report=DecodeReport(), stored=stored)
        self.worker.submit_request(submission)
        return stored

    def drain(self):
        """Close the queue, and return all that comes of what was submitted before."""
        self.queue.close()
        self.worker.wake()
        if self.thread.ident is None:
            self.thread.start()
        self.thread.join(60)
        assert self.queue.drained
        return self.queue.pop_all()


def message(node):
    return Message(json.dumps({"node": node, "temp": 40}).encode(), 1_700_000_000_000)


def test_a_stop_loses_no_message_and_keeps_their_order_and_single_ones_are_decoded_together():
    ingest, stored = Ingest(), Future()
    ingest.sink.offer(ingest.decoder, message("a"))
    ingest.sink.offer(ingest.decoder, message("b"))
    awaited = Submission(ingest.sink, ingest.decoder, [message("c")], stored=stored, memo=("offset", "3"))
    asyncio.run(ingest.worker.submit(awaited))
    ingest.sink.offer(ingest.decoder, message("d"))
    items = ingest.drain()
    assert [list(item.input.batch.entities) for item in items] == [["a", "b"], ["c"], ["d"]]
    assert (items[1].stored, items[1].memo, stored.done()) == (stored, ("offset", "3"), False)
    assert ingest.queue.bytes == 0


def test_messages_that_wait_to_be_decoded_fill_the_queue():
    ingest = Ingest(max_bytes=400)
    assert [ingest.worker.offer(ingest.sink, ingest.decoder, message(node)) for node in "abc"] == [True, True, False]
    assert ingest.queue.full


def test_a_request_is_refused_if_the_queue_has_filled_by_the_time_it_is_decoded():
    ingest = Ingest(max_bytes=200)
    ingest.thread.start()
    ingest.sink.offer(ingest.decoder, message("a"))
    assert isinstance(ingest.request(message("b")).exception(60), OverloadError)
    assert len(ingest.drain()) == 1
    with pytest.raises(OverloadError):
        ingest.request(message("c"))


def test_a_decoders_error_goes_to_an_http_client_and_does_not_hold_back_a_collectors_bookmark():
    ingest, broken = Ingest(), Mock(**{"decode.side_effect": ValueError})
    ingest.thread.start()
    assert isinstance(ingest.request(message("a"), broken).exception(60), ValueError)
    asyncio.run(ingest.worker.submit(Submission(ingest.sink, broken, [message("b")], now=5, memo=("offset", "1"))))
    assert [(item.input, item.memo) for item in ingest.drain()] == [(Lost(5, {}), ("offset", "1"))]
