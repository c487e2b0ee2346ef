"""The receivers of the present config, and the tasks that send each its notices."""

import asyncio
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from oddwatch.config.notifiers import Notifier
from oddwatch.notify.receiver import Linker, Receiver
from oddwatch.notify.receiver_identity import Candidate, ReceiverRecord, assign_queues, load_receivers, save_receivers
from oddwatch.notify.receivers.registry import make_receivers
from oddwatch.notify.router import AlertRouter
from oddwatch.notify.sender import ReceiverQueue
from oddwatch.store.state.database import State

log = logging.getLogger("oddwatch")

_RESTART_SECONDS = 30
"""A task that has died is started again, but no sooner than this after its last start."""
_CANCEL_SECONDS = 0.5
_FLUSH_SECONDS, _FLUSH_POLL_SECONDS = 0.5, 0.05


@dataclass(eq=False)
class Route:
    """One receiver, with its queue and its task."""

    name: str
    """Its place in the config, such as `apprise/2`. The status, the metrics and the log call it so."""
    notifier: Notifier
    receiver: Receiver
    lane: ReceiverQueue
    task: asyncio.Task[None] | None = None
    started: float = 0.0

    @property
    def has_died(self) -> bool:
        return self.task is not None and self.task.done() and not self.task.cancelling()

    @property
    def is_up(self) -> bool:
        """Whether its task runs, and its last attempt did not fail."""
        return not (self.has_died or self.lane.error or self.lane.rejected)

    def sends_like(self, other: "Route") -> bool:
        return self.receiver.address == other.receiver.address and _settings(self.notifier) == _settings(other.notifier)

    def status(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "up": self.is_up,
            "waiting": len(self.lane.waiting),
            "oldest_seconds": round(self.lane.oldest_seconds, 3),
            "error": "its delivery task has stopped" if self.has_died else self.lane.error or self.lane.rejected,
        } | self.lane.tally.snapshot()


class DeliveryPlan(NamedTuple):
    routes: dict[str, Route]
    roster: list[ReceiverRecord]


class Delivery:
    """It is used on the event loop, except for `plan`."""

    def __init__(self, state: State, hub: AlertRouter, link: Linker) -> None:
        self._state, self._hub, self._link = state, hub, link
        self._roster = load_receivers(state)
        self.routes: dict[str, Route] = {}
        """By the name of the queue."""

    @property
    def problem(self) -> str | None:
        """Why this daemon cannot deliver. Anyone may read it, so it names no receiver."""
        dead = sum(route.has_died for route in self.routes.values())
        return f"delivery to {dead} of {len(self.routes)} receivers has stopped" if dead else None

    def plan(self, notifiers: Sequence[Notifier]) -> DeliveryPlan:
        """Build the receivers of a config and find their queues, without changing what runs. It blocks."""
        built = []
        for notifier in notifiers:
            receivers = make_receivers(notifier, self._link)
            for name, receiver in receivers.items():
                new = Candidate(name, notifier, receiver.address, self._state.identity, only_one=len(receivers) == 1)
                built.append((new, notifier, receiver))
        outbox, told = self._hub.outbox, {entry.queue for entry in self._roster if self._hub.told(entry.queue)}
        roster = assign_queues([new for new, _, _ in built], self._roster, outbox.waiting().keys(), told)
        routes = {
            new.entry.queue: Route(new.name, notifier, receiver, outbox.lane(new.entry.queue))
            for new, notifier, receiver in built
        }
        return DeliveryPlan(routes, roster)

    async def switch(self, plan: DeliveryPlan) -> None:
        """Put a plan in force, or raise and leave the present one."""
        try:
            await asyncio.to_thread(self._route, plan)
        except Exception:
            await asyncio.to_thread(self._route, DeliveryPlan(self.routes, self._roster))
            raise
        # Cancelling a request could send its notice twice, so a receiver that works and is unchanged keeps its task.
        ending = dict(self.routes)
        for queue, new in plan.routes.items():
            if (old := ending.get(queue)) and old.is_up and old.sends_like(new):
                new.receiver, new.task, new.started = old.receiver, old.task, old.started
                del ending[queue]
        await _cancel(list(ending.values()))
        self.routes, self._roster = plan
        for queue, route in self.routes.items():
            route.lane.tally.name = f"notifier {route.name}"
            if route.task is None:
                self._start(queue, route)
        for queue, count in self._hub.outbox.waiting().items():
            if queue not in self.routes:
                log.warning("%d notices are kept for a receiver that is not in the config, once %s", count, queue)

    def restart_dead(self) -> None:
        for queue, route in self.routes.items():
            if route.has_died and time.monotonic() - route.started >= _RESTART_SECONDS:
                self._start(queue, route)

    async def stop(self) -> None:
        """Give the receivers that work a moment to take what waits, and then close their connections."""
        for _ in range(round(_FLUSH_SECONDS / _FLUSH_POLL_SECONDS)):
            if any(route.lane.waiting and not route.lane.error for route in self.routes.values()):
                await asyncio.sleep(_FLUSH_POLL_SECONDS)
        await _cancel(list(self.routes.values()))

    def _route(self, plan: DeliveryPlan) -> None:
        save_receivers(self._state, plan.roster)
        self._hub.route({queue: route.notifier for queue, route in plan.routes.items()})

    def _start(self, queue: str, route: Route) -> None:
        route.lane.rejected, route.started = None, time.monotonic()
        route.task = asyncio.create_task(
            self._hub.outbox.deliver(queue, route.receiver, partial(self._hub.told, queue))
        )
        route.task.add_done_callback(partial(_report_death, route.lane))


def _settings(notifier: Notifier) -> dict[str, Any]:
    """Return the settings that affect how one of the notifier's receivers sends."""
    return notifier.model_dump(exclude={"name", "streams", "kinds", "min_severity", "urls", "urls_file"})


def _report_death(lane: ReceiverQueue, task: asyncio.Task[None]) -> None:
    if not task.cancelling():
        cause = "CancelledError" if task.cancelled() else type(task.exception()).__name__
        lane.tally.error(f"its delivery task stopped with {cause}, and will be started again")


async def _cancel(routes: list[Route]) -> None:
    tasks = [route.task for route in routes if route.task]
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=_CANCEL_SECONDS)
