"""Work out when the messages of a backlog were sent, which a broker does not say."""

from collections.abc import Iterator

import msgspec

_MAX_TOPICS = 1_000_000
_MEMORY_STEPS = 30


class Pace(msgspec.Struct):
    """What a timeline needs after a restart. Times are in milliseconds."""

    reached: float
    """All that was sent before this has been taken."""
    watched: float = 0
    rounds: float = 0
    """How many came in the time `watched`."""


class BacklogTimes:
    """Senders are taken to have kept a steady pace, so a backlog is spread evenly, in order, over the time away.

    A round is a run of messages in which no topic repeats. It gets one time, so that nodes which report together
    are still compared with each other.
    """

    def __init__(self, pace: Pace, step: float) -> None:
        self.pace = pace
        self._step = step * 1000
        self._round: set[str] = set()
        self._crowded = False

    @property
    def period(self) -> float:
        """From one round to the next."""
        return self.pace.watched / self.pace.rounds if self.pace.rounds >= 2 else self._step

    def follow(self, topics: list[str], now: int) -> None:
        """Note messages that came as they were sent, or that none did."""
        pace = self.pace
        elapsed = max(now - pace.reached, 0)
        kept = 0.5 ** (elapsed / self._step / _MEMORY_STEPS)
        pace.watched = pace.watched * kept + elapsed
        pace.rounds = pace.rounds * kept + sum(map(self._begins_round, topics))
        pace.reached = now

    def interrupt(self) -> None:
        self._round.clear()

    def spread(self, topics: list[str], now: int, *, whole: bool) -> Iterator[int | None]:
        """A time for each message, as far as it is asked for; None once the time away is used up.

        Unless these are the `whole` of what is left, more may follow, and the pace seen before has to serve.
        """
        for at, topic in enumerate(topics):
            if self._begins_round(topic):
                left = now - self.pace.reached
                share = left * _round_length(topics, at) / (len(topics) - at)
                self._crowded = left < min(self.period, self._step) / 2
                self.pace.reached += left if self._crowded else share if whole else min(share, self.period)
            yield None if self._crowded else round(self.pace.reached)

    def _begins_round(self, topic: str) -> bool:
        if topic in self._round or len(self._round) >= _MAX_TOPICS:
            self._round.clear()
        self._round.add(topic)
        return len(self._round) == 1


def _round_length(topics: list[str], start: int) -> int:
    seen: set[str] = set()
    while (at := start + len(seen)) < len(topics) and topics[at] not in seen:
        seen.add(topics[at])
    return len(seen)
