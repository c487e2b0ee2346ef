"""This module turns a submission, which is whatever a collector or an HTTP request hands over, into batches.

The decode worker calls `decode_submission` in its thread, for every source.
"""

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Protocol

import numpy as np

from oddwatch.pipeline.inputs import Data
from oddwatch_collectors.batch import Batch
from oddwatch_collectors.collector import Columns, Decoder, Message, Reader
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.decode_limits import DecodeReport, decode
from oddwatch_collectors.times import SECOND_MS


class Submitter(Protocol):
    """A `Submitter` is the sink that messages came through. It counts what became of them."""

    counters: Counters
    reader: Reader

    def count_batch(self, batch: Columns) -> None:
        """Count the readings of a batch as received and passed on."""


@dataclass(slots=True)
class Submission:
    """A `Submission` holds messages of one source, or a batch that the source has made itself."""

    sink: Submitter
    decoder: Decoder | None = None
    messages: list[Message] = field(default_factory=list)
    data: Data | None = None
    """A replayed file or a simulator gives this ready batch instead of messages."""
    now: int | None = None
    """The inputs bear this time, in milliseconds since the epoch. The default is the arrival of their messages."""
    report: DecodeReport | None = None
    """Only an HTTP request has a report, from which its sender learns what was refused."""
    reserved_bytes: int = 0

    # The last input that comes of the submission carries these fields into its `QueueItem`.
    stored: Future[bool] | None = None
    applied: Future[None] | None = None
    memo: tuple[str, str] | None = None
    only_if_stored: bool = False

    # The decode worker notes here what it has admitted of the last input, for the answer to a request.
    accepted: int = 0
    refused: int = 0
    refusal: str = ""

    @property
    def is_request(self) -> bool:
        """Return whether an HTTP client waits for the answer, and so can be told of a failure or of overload."""
        return self.report is not None


def decode_submission(submission: Submission) -> Iterator[Data]:
    """Yield the submission's readings as inputs, in order. A decoder's error is raised only for an HTTP request."""
    if submission.data is not None:
        yield submission.data
    elif submission.decoder is not None:
        for messages in _split_by_step(submission.messages, submission.sink.reader.step):
            for batch in _decode(submission.decoder, messages, submission):
                yield Data(submission.now or messages[-1].arrived, batch)


def _split_by_step(messages: list[Message], step_s: float) -> Iterator[list[Message]]:
    """Split messages by the step of their arrival, since a decoder may date a whole call by its last message."""
    step_ms = round(step_s * SECOND_MS)
    for _, run in groupby(messages, lambda message: (message.arrived // step_ms, message.unplaced)):
        yield list(run)


def _decode(decoder: Decoder, messages: list[Message], submission: Submission) -> list[Columns]:
    counters = submission.sink.counters
    try:
        batch = decode(decoder, messages, counters, submission.report)
    except Exception as error:
        if submission.is_request:
            raise
        # A flaw in a decoder must cost only the message that found it.
        if len(messages) > 1:
            return [batch for message in messages for batch in _decode(decoder, [message], submission)]
        counters.refuse("malformed", f"the decoder failed with {type(error).__name__}")
        return []
    if messages[-1].unplaced and isinstance(batch, Batch):
        batch = _keep_last_undated(batch, messages[-1].arrived, counters)
    return [batch]


def _keep_last_undated(batch: Batch, arrived: int, counters: Counters) -> Batch:
    """Drop readings whose time is unknown, except the last of each series, which may stand for the present."""
    readings = batch.readings
    undated = np.flatnonzero((readings["time"] == arrived) & ~np.isnan(readings["value"]))[::-1]
    series = readings["entity"][undated].astype(np.int64) * len(batch.sensors) + readings["sensor"][undated]
    earlier = np.delete(undated, np.unique(series, return_index=True)[1])
    if len(earlier):
        counters.refuse("unplaced", "readings without times, more than fit into the time away", len(earlier))
    return replace(batch, readings=np.delete(readings, earlier))
