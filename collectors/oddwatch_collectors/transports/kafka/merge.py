"""Put the messages of a log's partitions back into the order of their times."""

import heapq
from collections import deque
from collections.abc import Collection, Hashable
from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

_LOW_MESSAGES, _LOW_BYTES = 1000, 256 << 10
"""A partition that holds less of both wants more."""

_Key = TypeVar("_Key", bound=Hashable)


class PartitionMessage(NamedTuple):
    offset: int
    time: int
    payload: bytes


class PartitionMerge(Generic[_Key]):
    """A backlog comes a partition at a time. Passed on so, all but the first would be too late for their steps."""

    def __init__(self) -> None:
        self._held: dict[_Key, deque[PartitionMessage]] = {}
        self._turns: dict[_Key, deque[int]] = {}
        """For each entry, the earliest time from it on, so that one clock far ahead holds up nothing behind it."""
        self._bytes: dict[_Key, int] = {}

    def __bool__(self) -> bool:
        return bool(self._held)

    def wants(self, partition: _Key) -> bool:
        return len(self._held.get(partition, ())) < _LOW_MESSAGES and self._bytes.get(partition, 0) < _LOW_BYTES

    def add(self, partition: _Key, entries: list[PartitionMessage]) -> None:
        held = self._held.setdefault(partition, deque())
        held.extend(entries)
        self._turns[partition] = deque(reversed([*accumulate((entry.time for entry in reversed(held)), min)]))
        self._bytes[partition] = self._bytes.get(partition, 0) + sum(len(entry.payload) for entry in entries)

    def forget(self, partition: _Key) -> None:
        for table in (self._held, self._turns, self._bytes):
            table.pop(partition, None)

    def take(self, behind: Collection[_Key], most: int, most_bytes: int) -> list[tuple[_Key, PartitionMessage]]:
        """The earliest, up to where one of the partitions that have more to come runs out."""
        if any(partition not in self._held for partition in behind):
            return []
        heads = [(turns[0], rank, partition) for rank, (partition, turns) in enumerate(self._turns.items())]
        heapq.heapify(heads)
        taken: list[tuple[_Key, PartitionMessage]] = []
        while heads and len(taken) < most and most_bytes > 0:
            _, rank, partition = heapq.heappop(heads)
            entry, turns = self._held[partition].popleft(), self._turns[partition]
            turns.popleft()
            taken.append((partition, entry))
            most_bytes -= len(entry.payload)
            self._bytes[partition] -= len(entry.payload)
            if turns:
                heapq.heappush(heads, (turns[0], rank, partition))
                continue
            self.forget(partition)
            if partition in behind:
                break
        return taken
