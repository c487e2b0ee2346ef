"""This module plays recorded steps at a multiple of the speed at which they were recorded."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Literal, TypeVar

from pydantic import Field

from oddwatch_collectors.collector import Columns
from oddwatch_collectors.times import SECOND_MS

Speed = Annotated[float, Field(gt=0)] | Literal["max"]
_Step = TypeVar("_Step", bound=Columns)


async def paced(steps: Iterator[_Step], speed: Speed) -> AsyncIterator[_Step]:
    """Yield each step when it is due at the given speed. The steps are read on a thread, so the loop never blocks."""
    start: tuple[float, int] | None = None
    while (step := await asyncio.to_thread(next, steps, None)) is not None:
        start = start or (time.monotonic(), step.middle_time())
        if speed != "max":
            began, first_ms = start
            due = began + (step.middle_time() - first_ms) / SECOND_MS / speed
            await asyncio.sleep(due - time.monotonic())
        yield step
