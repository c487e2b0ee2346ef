"""Count what a decoder cannot read."""

from oddwatch_collectors.collector import Columns, Decoder, Message
from oddwatch_collectors.tally import Tally


def decode(decoder: Decoder, messages: list[Message], tally: Tally, refusals: list[str] | None = None) -> Columns:
    """Decode, and count what is refused: each message, line or value as one reading."""

    def refuse(reason: str, detail: str) -> None:
        tally.count(received=1)
        tally.drop(reason, detail)
        if refusals is not None:
            refusals.append(detail if len(refusals) < 10 else "")

    return decoder.decode(messages, refuse)
