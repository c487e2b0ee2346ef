"""Cut a large incident down to what its receiver takes."""

from bisect import bisect_right
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import msgspec

from oddwatch.model.event import AlertEvent
from oddwatch.notify.receiver import Linker, PermanentFailure, TooLarge

MAX_RECORD = 64 << 10
_ORDINARY = 4096
"""A message of up to so many bytes is not rejected for its size, unless the receiver says so."""

Writer = Callable[[int], bytes]
"""Gives a message whose lists each hold at most so many items."""


def fitted(write: Writer, room: int) -> bytes:
    """The fullest message that fits, or else the shortest."""
    if len(whole := write(room)) <= room:
        return whole
    return write(max(bisect_right(range(1, room), room, key=lambda most: len(write(most))), 1))


async def send_fitted(write: Writer, room: int, send: Callable[[bytes], Awaitable[None]]) -> None:
    """Few receivers tell their limit, so a message that is rejected is halved until it is taken."""
    message = fitted(write, room)
    while True:
        try:
            return await send(message)
        except PermanentFailure as error:
            size, message = len(message), fitted(write, len(message) // 2)
            if len(message) >= size or (size <= _ORDINARY and not isinstance(error, TooLarge)):
                raise


def record_of(event: AlertEvent, link: Linker) -> Writer:
    """The event as JSON, with its address."""
    return partial(_record, event, link(event))


def _record(event: AlertEvent, url: str, most: int) -> bytes:
    record: dict[str, Any] = event.record() | {"url": url}
    omitted = {name: len(record[name]) - most for name in ("entities", "nodes", "sensors", "details", "jobs")}
    if omitted := {name: count for name, count in omitted.items() if count > 0}:
        record |= {name: record[name][:most] for name in omitted} | {"omitted": omitted}
        kept = [*record["entities"], *record["nodes"]]
        for name in ("racks", "states"):
            record[name] = {node: record[name][node] for node in kept if node in record[name]}
        record["jobs"] = [job | {"entities": job["entities"][:most]} for job in record["jobs"]]
    return msgspec.json.encode(record)
