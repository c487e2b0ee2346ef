"""This module estimates when the messages of an MQTT backlog were sent, which a broker does not say."""

from collections.abc import Iterator

import msgspec

from oddwatch_collectors.times import SECOND_MS

_MAX_TOPICS = 1_000_000
_HALF_LIFE_STEPS = 30
"""The observed pace loses half its weight in this many steps. The value is a judgement: a shorter one follows a change
of pace sooner, and is noisier.
"""


class Pace(msgspec.Struct):
    """`Pace` records how fast the senders publish. It is stored as JSON, to date the backlog after a restart."""

    reached: float
    """All that was sent before this time, in milliseconds since the epoch, has been received."""
    watched: float = 0
    """Live messages have been observed for this many milliseconds, with older time weighing less."""
    rounds: float = 0
    """This many rounds came in the time `watched`."""


class BacklogTimes:
    """`BacklogTimes` spreads a backlog evenly, in order, over the time away, as if the senders kept a steady pace.

    A round is a run of messages in which no topic repeats. It gets one time, so that nodes which report together are
    still compared with each other.
    """

    def __init__(self, pace: Pace, step: float) -> None:
        self.pace = pace
        self._step_ms = step * SECOND_MS
        self._round: set[str] = set()
        self._time_used_up = False

    @property
    def period_ms(self) -> float:
        """Return the milliseconds from one round to the next, or the step's length until two rounds have been seen."""
        return self.pace.watched / self.pace.rounds if self.pace.rounds >= 2 else self._step_ms

    def observe(self, topics: list[str], now: int) -> None:
        """Learn the pace from the topics of live messages. An empty list says that none came until `now`."""
        pace = self.pace
        elapsed = max(now - pace.reached, 0)
        weight = 0.5 ** (elapsed / self._step_ms / _HALF_LIFE_STEPS)
        pace.watched = pace.watched * weight + elapsed
        pace.rounds = pace.rounds * weight + sum(map(self._begins_round, topics))
        pace.reached = now

    def interrupt(self) -> None:
        """End the current round, because the connection was lost."""
        self._round.clear()

    def spread(self, topics: list[str], now: int, *, whole: bool) -> Iterator[int | None]:
        """Yield a time for each message, or None once the time away is used up. Only the times consumed use it up.

        `whole` says that the topics are all that is left of the backlog. Otherwise more may follow, and the messages
        are placed no further apart than the pace observed before.
        """
        for at, topic in enumerate(topics):
            if self._begins_round(topic):
                left = now - self.pace.reached
                share = left * _round_length(topics, at) / (len(topics) - at)
                self._time_used_up = left < min(self.period_ms, self._step_ms) / 2
                if self._time_used_up:
                    self.pace.reached += left
                elif whole:
                    self.pace.reached += share
                else:
                    self.pace.reached += min(share, self.period_ms)
            yield None if self._time_used_up else round(self.pace.reached)

    def _begins_round(self, topic: str) -> bool:
        if topic in self._round or len(self._round) >= _MAX_TOPICS:
            self._round.clear()
        self._round.add(topic)
        return len(self._round) == 1


def _round_length(topics: list[str], start: int) -> int:
    """Return how many messages from `start` on come before a topic repeats."""
    seen: set[str] = set()
    while (at := start + len(seen)) < len(topics) and topics[at] not in seen:
        seen.add(topics[at])
    return len(seen)
