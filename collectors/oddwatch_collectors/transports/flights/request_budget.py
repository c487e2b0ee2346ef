"""A month's allowance of requests that cost money, which holds across restarts."""

from datetime import UTC, datetime, timedelta

import msgspec

from oddwatch_collectors.collector import Sink
from oddwatch_collectors.times import format_time, from_datetime, now_ms

_MONTHS_KEPT = 12


class BudgetError(Exception):
    """No page may be asked for now."""


class RequestBudget:
    """Months are those of UTC. Each keeps its own count, so a clock that strays and returns wins no pages."""

    def __init__(self, sink: Sink, pages: int) -> None:
        self._sink, self.pages = sink, pages
        self._spent: dict[str, int] = {}

    async def load(self) -> None:
        self._spent = msgspec.json.decode(await self._sink.recall("pages") or "{}", type=dict[str, int])

    def left(self) -> int:
        return max(self.pages - self._spent.get(_month(), 0), 0)

    def renewal(self) -> int:
        """When the next month starts."""
        return from_datetime((datetime.strptime(_month(), "%Y-%m").replace(tzinfo=UTC) + timedelta(31)).replace(day=1))

    def pace(self, cost: int, since: int) -> int:
        """The milliseconds between rounds of so many pages at which what is left lasts the month."""
        return max(self.renewal() - since, 0) // (self.left() // max(cost, 1) + 1)

    async def spend(self) -> None:
        """Count a page before it is asked for, so that a kill can lose one but never gain one."""
        if not self.left():
            raise BudgetError("the round was cut short")
        month = _month()
        others = [pair for pair in self._spent.items() if pair[0] != month]
        spent = dict([*others[-_MONTHS_KEPT:], (month, self._spent.get(month, 0) + 1)])
        await self._sink.remember("pages", memo := msgspec.json.encode(spent).decode())
        if await self._sink.recall("pages") != memo:
            raise BudgetError("the count of pages cannot be stored, so none is asked for; is the disk full?")
        self._spent = spent


def _month() -> str:
    return format_time(now_ms())[:7]
