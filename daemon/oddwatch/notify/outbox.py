"""A durable queue of notices for each receiver, and the task that empties it."""

import asyncio
import itertools
import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress

import msgspec

from oddwatch.notify.receiver import DeliveryError, Notice, Receiver
from oddwatch.store.database import Statement
from oddwatch.store.state import State
from oddwatch.terms.event import AlertEvent
from oddwatch_collectors.tally import Tally
from oddwatch_collectors.transports.broker import back_off

log = logging.getLogger("oddwatch.notify")

MAX_WAITING = 100_000
_SEND_SECONDS = 120


class Lane:
    def __init__(self, name: str) -> None:
        self.waiting: deque[tuple[int, Notice]] = deque()
        self.tally = Tally(f"notifier {name}")
        self.error: str | None = None
        self.wake: Callable[[], object] = lambda: None


class Outbox:
    """A notice is deleted only after it has been sent: a duplicate is better than a loss."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._lanes: dict[str, Lane] = {}
        stored: dict[str, list[tuple[int, Notice]]] = defaultdict(list)
        last = 0
        for last, lane, blob in state.database.rows("SELECT number, lane, notice FROM outbox ORDER BY number"):
            stored[lane].append((last, msgspec.json.decode(blob, type=Notice)))
        for name, notices in stored.items():
            self.lane(name).waiting.extend(notices)
            self.lane(name).tally.count(received=len(notices))
        self._numbers = itertools.count(last + 1)

    def lane(self, name: str) -> Lane:
        return self._lanes.get(name) or self._lanes.setdefault(name, Lane(name))

    def orphans(self, names: set[str]) -> dict[str, int]:
        """Notices kept for receivers that are not in the config, in case they return."""
        return {name: len(lane.waiting) for name, lane in self._lanes.items() if name not in names and lane.waiting}

    def put(self, notices: list[tuple[str, Notice]], together_with: list[Statement]) -> None:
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
            self.lane(name).waiting.append((number, notice))
            self.lane(name).wake()

    async def deliver(self, name: str, receiver: Receiver, firing: Callable[[], list[AlertEvent]]) -> None:
        lane, woken, loop = self.lane(name), asyncio.Event(), asyncio.get_running_loop()
        lane.wake = lambda: loop.call_soon_threadsafe(woken.set)
        delays, refreshed = back_off(0.5), -float("inf")
        try:
            while True:
                woken.clear()
                interval = receiver.refresh_interval
                due = None if interval is None else refreshed + interval - time.monotonic()
                try:
                    if lane.waiting:
                        await self._send_first(lane, receiver)
                    elif due is not None and due <= 0:
                        await receiver.refresh(await asyncio.to_thread(firing))
                        refreshed = time.monotonic()
                    else:
                        with suppress(TimeoutError):
                            await asyncio.wait_for(woken.wait(), due)
                        continue
                    lane.error, delays = None, back_off(0.5)
                except Exception as error:
                    lane.error = str(error) if isinstance(error, DeliveryError) else type(error).__name__
                    lane.tally.error(f"{lane.error}; will retry")
                    await asyncio.sleep(next(delays))
        finally:
            lane.wake = lambda: None

    async def _send_first(self, lane: Lane, receiver: Receiver) -> None:
        number, notice = lane.waiting[0]
        try:
            await asyncio.wait_for(receiver.send(notice), _SEND_SECONDS)
            lane.tally.count(sent=1)
        except DeliveryError as error:
            if not error.permanent:
                raise
            lane.tally.drop("rejected", f"alert {notice.event.id}: {error}")
        lane.waiting.popleft()
        await asyncio.to_thread(self._state.write, [("DELETE FROM outbox WHERE number = ?", (number,))])
