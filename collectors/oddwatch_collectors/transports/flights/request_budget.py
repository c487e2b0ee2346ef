"""This module enforces a monthly limit on the paid pages that the `aeroapi` collector requests, across restarts."""

from datetime import UTC, datetime, timedelta

import msgspec

from oddwatch_collectors.collector import Sink
from oddwatch_collectors.times import format_time, from_datetime, now_ms

_MONTHS_KEPT = 12


class BudgetError(Exception):
    """No page may be requested now, because the budget is spent or its count cannot be stored."""


class RequestBudget:
    """`RequestBudget` counts the pages requested in each calendar month of UTC, and stores the counts.

    Each month keeps its own count, so a clock that jumps and returns gains no pages.
    """

    def __init__(self, sink: Sink, pages: int) -> None:
        self._sink = sink
        self.pages = pages
        self._spent: dict[str, int] = {}

    async def load(self) -> None:
        self._spent = msgspec.json.decode(await self._sink.recall("pages") or "{}", type=dict[str, int])

    def left(self) -> int:
        """Return how many pages may still be requested this month."""
        return max(self.pages - self._spent.get(_month(), 0), 0)

    def renewal(self) -> int:
        """Return the start of the next month, in milliseconds since the epoch."""
        start = datetime.strptime(_month(), "%Y-%m").replace(tzinfo=UTC)
        return from_datetime((start + timedelta(days=31)).replace(day=1))

    def pace(self, cost: int, since: int) -> int:
        """Return the milliseconds between rounds of `cost` pages that make the budget last from `since` to renewal."""
        return max(self.renewal() - since, 0) // (self.left() // max(cost, 1) + 1)

    async def spend(self) -> None:
        """Count a page before it is requested, so that a kill never overspends. Raises BudgetError."""
        if not self.left():
            raise BudgetError("the round was cut short")
        month = _month()
        others = [pair for pair in self._spent.items() if pair[0] != month]
        spent = dict([*others[-_MONTHS_KEPT:], (month, self._spent.get(month, 0) + 1)])
        memo = msgspec.json.encode(spent).decode()
        await self._sink.remember("pages", memo)
        if await self._sink.recall("pages") != memo:
            raise BudgetError("the count of pages cannot be stored, so none is asked for; is the disk full?")
        self._spent = spent


def _month() -> str:
    return format_time(now_ms())[:7]
