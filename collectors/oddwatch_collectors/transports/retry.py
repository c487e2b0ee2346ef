"""This module holds the delays between retries, and the one loop by which collectors and publishers reconnect."""

import asyncio
import math
import random
import time
from collections.abc import Iterator
from typing import Self

# These are judgements. Shorter delays recover sooner, and put more load on a server that is in trouble.
_FIRST_DELAY_S = 0.25
_LONGEST_DELAY_S = 30.0
_STEADY_S = 10.0


def back_off(first_s: float = _FIRST_DELAY_S, longest_s: float = _LONGEST_DELAY_S) -> Iterator[float]:
    """Yield doubling delays in seconds, each cut by up to a quarter so that many clients do not return at once."""
    delay = first_s
    while True:
        yield delay * random.uniform(0.75, 1.0)
        delay = min(2 * delay, longest_s)


class Attempt:
    """`Attempt` is one turn of a `ReconnectLoop`. The first has the number 0."""

    def __init__(self, number: int) -> None:
        self.number = number
        self._began = time.monotonic()

    @property
    def elapsed_s(self) -> float:
        """Return the seconds since the attempt began, or since `restart_clock`."""
        return time.monotonic() - self._began

    def restart_clock(self) -> None:
        """Discount the time so far, so that it is not mistaken for the life of a steady connection."""
        self._began = time.monotonic()


class ReconnectLoop:
    """`ReconnectLoop` yields attempts without end, and sleeps for a growing delay before each but the first.

    The body of `async for attempt in ReconnectLoop()` connects, works until the connection fails, and reports why. It
    leaves the loop when its work is done. After an attempt that lasted longer than `steady_s`, the delays start again
    from `first_s`; with None they never do.
    """

    def __init__(
        self,
        *,
        first_s: float = _FIRST_DELAY_S,
        longest_s: float = _LONGEST_DELAY_S,
        steady_s: float | None = _STEADY_S,
    ) -> None:
        self._first_s = first_s
        self._longest_s = longest_s
        self._steady_s = math.inf if steady_s is None else steady_s
        self._delays = back_off(first_s, longest_s)
        self._attempt: Attempt | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Attempt:
        if previous := self._attempt:
            if previous.elapsed_s > self._steady_s:
                self._delays = back_off(self._first_s, self._longest_s)
            await asyncio.sleep(next(self._delays))
        self._attempt = Attempt(previous.number + 1 if previous else 0)
        return self._attempt
