"""A durable queue of notices for each receiver."""

import itertools
from collections.abc import Callable

import msgspec

from oddwatch.model.event import AlertEvent
from oddwatch.notify.receiver import Notification, Receiver
from oddwatch.notify.sender import QueuedNotification, ReceiverQueue, Sender
from oddwatch.store.database import Statement
from oddwatch.store.state.database import State

MAX_WAITING = 100_000


class Outbox:
    """A notice is deleted only after it has been sent: a duplicate is better than a loss."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._lanes: dict[str, ReceiverQueue] = {}
        last = 0
        for last, name, blob in state.database.rows("SELECT number, lane, notice FROM outbox ORDER BY number"):
            self.lane(name).waiting.append(QueuedNotification(last, msgspec.json.decode(blob, type=Notification)))
            self.lane(name).tally.count(received=1)
        self._numbers = itertools.count(last + 1)

    def lane(self, name: str) -> ReceiverQueue:
        return self._lanes.get(name) or self._lanes.setdefault(name, ReceiverQueue(name))

    def waiting(self) -> dict[str, int]:
        """Return how many notices each queue holds, if any. Those of a receiver that has left the config are kept."""
        return {name: len(lane.waiting) for name, lane in self._lanes.copy().items() if lane.waiting}

    def put(self, notices: list[tuple[str, Notification]], together_with: list[Statement]) -> None:
        numbered = []
        for name, notice in notices:
            lane = self.lane(name)
            lane.tally.count(received=1)
            if len(lane.waiting) >= MAX_WAITING:
                lane.tally.drop("queue_full", f"{MAX_WAITING:,} notices are already waiting")
            else:
                numbered.append((next(self._numbers), name, notice))
        rows = [("INSERT INTO outbox VALUES (?, ?, ?)", (n, name, msgspec.json.encode(o))) for n, name, o in numbered]
        self._state.write([*together_with, *rows])
        for number, name, notice in numbered:
            self.lane(name).waiting.append(QueuedNotification(number, notice))
            self.lane(name).wake()

    async def deliver(self, name: str, receiver: Receiver, firing: Callable[[], list[AlertEvent]]) -> None:
        """Send a queue's notices until this is cancelled, and then close the receiver's connection."""
        try:
            await Sender(self.lane(name), receiver, self._state).run(firing)
        finally:
            await receiver.close()
