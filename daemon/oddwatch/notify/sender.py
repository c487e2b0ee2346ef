"""The task that empties one receiver's queue.

It goes through the queue in rounds. While the receiver is down, the first notice waits, and all behind it. A notice
that is held up by one target, or perhaps by itself, is passed over until the next round.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import msgspec

from oddwatch.model.event import AlertEvent
from oddwatch.notify.receiver import (
    AmbiguousFailure,
    DeliveryError,
    Notification,
    PartialFailure,
    PermanentFailure,
    Receiver,
)
from oddwatch.store.state.database import State
from oddwatch_collectors.counters import Counters
from oddwatch_collectors.transports.mqtt.broker import back_off

MAX_PASSED = 1000
_PATIENCE = 6
"""The refusals after which a notice is suspected, and the next is tried to see whether the receiver takes any."""
_MAX_SUSPECTS = 10
_FIRST_DELAY = 0.5
_SEND_SECONDS = 120


@dataclass(slots=True, eq=False)
class QueuedNotification:
    number: int
    notice: Notification
    missed: frozenset[str] = frozenset()
    refusals: int = 0
    overtaken: bool = False
    """The receiver has taken a later notice since it refused this one."""
    queued: float = field(default_factory=time.monotonic)
    """When it was queued, or loaded from the store."""


class ReceiverQueue:
    def __init__(self, name: str) -> None:
        self.waiting: deque[QueuedNotification] = deque()
        self.tally = Counters(f"notifier {name}")
        self.error: str | None = None
        self.rejected: str | None = None
        """The reason that the receiver gave for rejecting a notice, until it takes another."""
        self.wake: Callable[[], object] = lambda: None

    @property
    def oldest_seconds(self) -> float:
        """How long the first notice has waited. Any thread may ask."""
        try:
            return time.monotonic() - self.waiting[0].queued
        except IndexError:
            return 0.0


@dataclass
class _Round:
    ends: float = math.inf
    passed: int = 0
    down: set[str] = field(default_factory=set)
    """Later notices leave these targets out, so that each target gets its own in order."""
    suspects: dict[QueuedNotification, str] = field(default_factory=dict)
    """With the reason given for each."""


class Sender:
    def __init__(self, lane: ReceiverQueue, receiver: Receiver, state: State) -> None:
        self._lane, self._receiver, self._state = lane, receiver, state
        self._round = _Round()
        self._pauses, self._round_lengths = back_off(_FIRST_DELAY), back_off(_FIRST_DELAY)

    async def run(self, firing: Callable[[], list[AlertEvent]]) -> None:
        lane, woken, loop = self._lane, asyncio.Event(), asyncio.get_running_loop()
        lane.wake = lambda: loop.call_soon_threadsafe(woken.set)
        interval = self._receiver.refresh_interval or math.inf
        refresh_at = -math.inf if self._receiver.refresh_interval else math.inf
        try:
            while True:
                woken.clear()
                try:
                    if self._round.passed < len(lane.waiting):
                        await self._send(lane.waiting[self._round.passed])
                        continue
                    if time.monotonic() >= refresh_at:
                        await self._refresh(await asyncio.to_thread(firing))
                        refresh_at = time.monotonic() + interval
                    else:
                        idle = min(refresh_at, self._round.ends) - time.monotonic()
                        with suppress(TimeoutError):
                            async with asyncio.timeout(None if idle == math.inf else idle):
                                await woken.wait()
                except Exception as error:
                    await asyncio.sleep(max(next(self._pauses), self._report(error)))
                # The receiver may have been mended meanwhile, so a later success would prove nothing against a suspect.
                if self._round.suspects or time.monotonic() >= self._round.ends:
                    self._round = _Round()
        finally:
            lane.wake = lambda: None

    async def _refresh(self, firing: list[AlertEvent]) -> None:
        try:
            await self._receiver.refresh(firing)
        except PermanentFailure as error:
            self._report(error)
        else:
            if firing:
                self._lane.rejected = None
            self._all_is_well()

    async def _send(self, one: QueuedNotification) -> None:
        if one.missed and one.missed <= self._round.down:
            self._round.passed += 1
            return
        settled = len(one.notice.settled)
        try:
            # Before Python 3.12, `wait_for` can swallow a cancellation, and a reload would leave two couriers.
            async with asyncio.timeout(_SEND_SECONDS):
                await self._receiver.send(one.notice, frozenset(self._round.down))
        except PermanentFailure as error:
            self._lane.rejected = str(error)
            await self._remove(one, "rejected", str(error))
        except PartialFailure as error:
            if len(one.notice.settled) > settled:
                row = msgspec.json.encode(one.notice), one.number
                await asyncio.to_thread(self._state.write, [("UPDATE outbox SET notice = ? WHERE number = ?", row)])
            one.missed = frozenset(error.targets)
            await self._pass_over(error, bool(error.targets - self._round.down))
            self._round.down |= error.targets
        except AmbiguousFailure as error:
            one.refusals += 1
            if one.overtaken:
                await self._remove(one, "rejected", str(error))
            elif one.refusals < _PATIENCE or error.wait or len(self._round.suspects) >= _MAX_SUSPECTS:
                raise
            else:
                self._round.suspects[one] = str(error)
                await self._pass_over(error, True)
        else:
            self._lane.tally.count(sent=1)
            await self._overtake(one)
            self._lane.rejected = None
            await self._remove(one)

    async def _pass_over(self, error: DeliveryError, is_news: bool) -> None:
        if self._round.ends == math.inf:
            self._round.ends = time.monotonic() + next(self._round_lengths)
        if is_news:
            self._round.ends = max(self._round.ends, time.monotonic() + self._report(error))
        self._round.passed += 1
        if self._round.passed > MAX_PASSED:
            await self._drop_passed(self._lane.waiting[0], "queue_full", f"{MAX_PASSED:,} wait for one target")

    async def _overtake(self, sent: QueuedNotification) -> None:
        """Each suspect gets one more try, unless that would tell an alert's events out of order."""
        for suspect, reason in list(self._round.suspects.items()):
            suspect.overtaken = True
            if suspect.notice.event.id == sent.notice.event.id:
                await self._drop_passed(suspect, "rejected", reason)

    async def _drop_passed(self, one: QueuedNotification, reason: str, detail: str) -> None:
        self._round.passed -= 1
        self._round.suspects.pop(one, None)
        await self._remove(one, reason, detail)

    async def _remove(self, one: QueuedNotification, reason: str | None = None, detail: str = "") -> None:
        if reason:
            self._lane.tally.drop(reason, f"alert {one.notice.event.id}: {detail}")
        self._lane.waiting.remove(one)
        self._all_is_well()
        await asyncio.to_thread(self._state.write, [("DELETE FROM outbox WHERE number = ?", (one.number,))])

    def _all_is_well(self) -> None:
        self._pauses = back_off(_FIRST_DELAY)
        if not self._round.passed:
            self._lane.error, self._round_lengths = None, back_off(_FIRST_DELAY)

    def _report(self, error: Exception) -> float:
        """Returns the seconds that the receiver asked for."""
        if not isinstance(error, DeliveryError):
            error = DeliveryError(type(error).__name__)
        self._lane.error = str(error)
        self._lane.tally.error(f"{error}; will retry")
        return error.wait
