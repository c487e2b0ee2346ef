"""Count what a decoder cannot read, and stop it where a message turns out to be junk."""

from collections import Counter
from collections.abc import Callable

from oddwatch_collectors.collector import Columns, Decoder, Message, Refuse
from oddwatch_collectors.counters import MAX_SAMPLES, Counters

_MAX_ERRORS = 10

# Work, in units of about a microsecond: what it takes to pass over one value or line.
REFUSAL = 20
_EARNED_BY_A_READING = 40
_ALLOWED = 1_000_000
_BYTES_A_UNIT = 32


class DecodeReport:
    """What became of some messages. Each message, line or value that is refused counts as one reading."""

    def __init__(self) -> None:
        self.refused: Counter[str] = Counter()
        self.details: dict[str, list[str]] = {}
        self.withheld: Counter[str] = Counter()
        """Dropped through no fault of the sender's."""
        self.taken = 0
        """Samples that were not refused, wanted or not, where the protocol asks for their number."""

    def __call__(self, reason: str, detail: str, count: int = 1) -> None:
        self.refused[reason] += count
        if len(details := self.details.setdefault(reason, [])) < _MAX_ERRORS:
            details.append(detail)

    def errors(self) -> list[str]:
        """One for each reason comes first."""
        ranked = [(rank, detail) for details in self.details.values() for rank, detail in enumerate(details)]
        return [detail for _, detail in sorted(ranked, key=lambda pair: pair[0])[:_MAX_ERRORS]]


class WorkBudget:
    """A decoder's `refuse`, which also weighs the work spent on a message against the readings that it gave.

    Only a message that wastes far more than it gives is cut short, and its rest is counted as `unread`.
    """

    def __init__(self, refuse: Refuse, kept: Callable[[], int]) -> None:
        """`kept` gives the number of values that the decoder has kept so far."""
        self._refuse, self._kept = refuse, kept
        self.receipt = refuse if isinstance(refuse, DecodeReport) else DecodeReport()
        self.last = "", ""
        """The reason and detail of the latest refusal."""
        self.work = self._allowed = self._kept_before = 0

    def begin(self, size: int) -> None:
        """Start on a message of so many bytes."""
        self.work, self._allowed, self._kept_before = 0, _ALLOWED + size // _BYTES_A_UNIT, self._kept()

    def __call__(self, reason: str, detail: str, count: int = 1) -> None:
        self.work += REFUSAL
        self.last = reason, detail
        if self._refuse is not self.receipt:
            for _ in range(count):
                self._refuse(reason, detail)
        elif count:
            self.receipt(reason, detail, count)

    def lasts(self, work: int = 0) -> bool:
        """Whether to go on, with this much more work."""
        self.work += work
        excess = self.work - self._allowed
        return excess <= 0 or excess <= _EARNED_BY_A_READING * (self._kept() - self._kept_before)

    def give_up(self, count: int, what: str) -> None:
        self("unread", f"too little of the message could be used, so its last {count:,} {what} were not read", count)


def decode(decoder: Decoder, messages: list[Message], tally: Counters, receipt: DecodeReport | None = None) -> Columns:
    """Decode, and count what is refused."""
    receipt = receipt or DecodeReport()
    batch = decoder.decode(messages, receipt)
    tally.count(received=receipt.refused.total() + receipt.withheld.total())
    for reason, count in receipt.refused.items():
        *earlier, last = receipt.details[reason][:MAX_SAMPLES]
        for detail in earlier:
            tally.drop(reason, detail)
        tally.drop(reason, last, count - len(earlier))
    for reason, count in receipt.withheld.items():
        tally.drop(reason, "", count)
    return batch
