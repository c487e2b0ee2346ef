"""Turn the messages that wait in an inbox into inputs, many at a time."""

import itertools

from oddwatch.engine.inputs import Data
from oddwatch.runtime.inbox import Item, Raw, Ready
from oddwatch_collectors.collector import Columns
from oddwatch_collectors.refusals import decode


def decoded(items: list[Item]) -> list[Ready]:
    entries: list[Ready] = []
    for decoder, run in itertools.groupby(items, lambda item: isinstance(item, Raw) and item.decoder):
        group = list(run)
        entries += [item for item in group if isinstance(item, Ready)]
        raw = [item for item in group if isinstance(item, Raw)]
        if decoder:
            entries += [Ready(Data(raw[-1].message.arrived, batch)) for batch in _batches(raw)]
    return entries


def _batches(raw: list[Raw]) -> list[Columns]:
    try:
        batch = decode(raw[0].decoder, [item.message for item in raw], raw[0].intake.tally)
    except Exception as error:
        # A flaw in a decoder must cost only the message that found it.
        if len(raw) > 1:
            return [batch for item in raw for batch in _batches([item])]
        raw[0].intake.tally.count(received=1)
        raw[0].intake.tally.drop("malformed", f"the decoder failed with {type(error).__name__}")
        return []
    raw[0].intake.delivered(batch)
    return [batch]
