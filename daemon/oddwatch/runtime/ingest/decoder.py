"""Turn the messages that wait in an inbox into inputs, many at a time."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from oddwatch.pipeline.inputs import Data, Lost
from oddwatch.runtime.ingest.queue import Item, Parcel, Producer, Raw, Ready
from oddwatch_collectors.batch import Batch
from oddwatch_collectors.collector import Columns, Decoder, Message
from oddwatch_collectors.decode_limits import decode


def decoded(items: list[Item]) -> list[Ready]:
    entries: list[Ready] = []
    for _, run in groupby(items, lambda item: isinstance(item, Raw) and item.decoder):
        group = list(run)
        if raw := [item for item in group if isinstance(item, Raw)]:
            for messages in _by_step([item.message for item in raw], raw[0].intake):
                batches = _batches(raw[0].decoder, messages, raw[0].intake)
                entries += [Ready(Data(messages[-1].arrived, batch)) for batch in batches]
        for item in group:
            if not isinstance(item, Raw):
                entries += _unpacked(item) if isinstance(item, Parcel) else [item]
    return entries


def _unpacked(parcel: Parcel) -> list[Ready]:
    """The journal is written in order, so the last entry answers for all."""
    entries = [
        Ready(Data(parcel.now, batch))
        for messages in _by_step(parcel.messages, parcel.intake)
        for batch in _batches(parcel.decoder, messages, parcel.intake)
    ]
    if not entries and parcel.memo:
        # A memo needs an input to be written with, and the loss of nothing changes nothing.
        entries = [Ready(Lost(parcel.now, {}))]
    if not entries:
        parcel.stored.set_result(True)
    return entries[:-1] + [entry._replace(stored=parcel.stored, memo=parcel.memo) for entry in entries[-1:]]


def _by_step(messages: list[Message], intake: Producer) -> Iterator[list[Message]]:
    """Some decoders give all that has no time in one call the last message's arrival."""
    width = round(intake.reader.step * 1000)
    return (list(run) for _, run in groupby(messages, lambda message: (message.arrived // width, message.unplaced)))


def _batches(decoder: Decoder, messages: list[Message], intake: Producer) -> list[Columns]:
    try:
        batch = decode(decoder, messages, intake.tally)
    except Exception as error:
        # A flaw in a decoder must cost only the message that found it.
        if len(messages) > 1:
            return [batch for message in messages for batch in _batches(decoder, [message], intake)]
        intake.tally.refuse("malformed", f"the decoder failed with {type(error).__name__}")
        return []
    if messages[-1].unplaced and isinstance(batch, Batch):
        batch = _without_unplaced(batch, messages[-1].arrived, intake)
    intake.delivered(batch)
    return [batch]


def _without_unplaced(batch: Batch, arrived: int, intake: Producer) -> Batch:
    """Of readings whose time is unknown, only a series' last may stand for the present."""
    readings = batch.readings
    undated = np.flatnonzero((readings["time"] == arrived) & ~np.isnan(readings["value"]))[::-1]
    series = readings["entity"][undated].astype(np.int64) * len(batch.sensors) + readings["sensor"][undated]
    earlier = np.delete(undated, np.unique(series, return_index=True)[1])
    if len(earlier):
        intake.tally.refuse("unplaced", "readings without times, more than fit into the time away", len(earlier))
    return replace(batch, readings=np.delete(readings, earlier))
