"""Take the bodies of HTTP requests from the event loop to the journal, which then hears of each only once more."""

import asyncio
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from oddwatch.pipeline.inputs import Data
from oddwatch.runtime.ingest.admission import Admission
from oddwatch.runtime.ingest.queue import IngestQueue, Ready
from oddwatch.runtime.ingest.sinks import READING_BYTES, CollectorSink
from oddwatch_collectors.collector import Decoder, Message
from oddwatch_collectors.decode_limits import DecodeReport, decode


class OverloadError(Exception):
    """The inbox has no room."""


class IngestResult(NamedTuple):
    accepted: int
    refused: int
    """For want of memory."""
    why: str
    durable: bool
    applied: Future[None]


class DecodeWorker:
    def __init__(self, intake: CollectorSink, inbox: IngestQueue, admission: Admission) -> None:
        self._intake, self._inbox, self._admission = intake, inbox, admission
        # One at a time: decoders keep state, and Python would gain nothing from more.
        self._reader = ThreadPoolExecutor(1, f"read {intake.tally.name}")
        self.waiting = 0

    async def take(
        self, decoder: Decoder, message: Message, receipt: DecodeReport, *, only_if_stored: bool = False
    ) -> IngestResult:
        """Returns once the readings are in the journal."""
        taken = Future[IngestResult]()
        self._inbox.hold(len(message.payload))
        self._reader.submit(self._read, decoder, message, receipt, taken, only_if_stored)
        self.waiting += 1
        try:
            return await asyncio.shield(asyncio.wrap_future(taken))
        finally:
            self.waiting -= 1

    def _read(
        self,
        decoder: Decoder,
        message: Message,
        receipt: DecodeReport,
        taken: Future[IngestResult],
        only_if_stored: bool,
    ) -> None:
        tally, stored, applied = self._intake.tally, Future[bool](), Future[None]()
        try:
            try:
                batch, refused, why = self._admission.admit(decode(decoder, [message], tally, receipt))
            finally:
                self._inbox.hold(-len(message.payload))
            if refused:
                tally.refuse("over_memory", why, refused)
            size = batch.size()
            ready = Ready(Data(message.arrived, batch), stored, applied, admitted=True, only_if_stored=only_if_stored)
            if not self._inbox.put(ready, size * READING_BYTES):
                raise OverloadError
            self._intake.delivered(batch)
        except Exception as error:
            taken.set_exception(error)
        else:
            stored.add_done_callback(
                lambda _: taken.set_result(IngestResult(size, refused, why, stored.result(), applied))
            )
