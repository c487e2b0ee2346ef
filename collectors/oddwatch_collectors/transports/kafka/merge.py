"""This module merges the messages of Kafka's partitions into the order of their timestamps."""

import heapq
from collections import deque
from collections.abc import Collection, Hashable
from itertools import accumulate
from typing import Generic, NamedTuple, TypeVar

# More is fetched for a partition whose buffer is below both of these.
_LOW_MESSAGES = 1000
_LOW_BYTES = 256 << 10

_Key = TypeVar("_Key", bound=Hashable)


class PartitionMessage(NamedTuple):
    """`PartitionMessage` is one message of a partition. Its time is in milliseconds since the epoch."""

    offset: int
    time: int
    payload: bytes


class PartitionMerge(Generic[_Key]):
    """`PartitionMerge` buffers the messages of each partition, and releases them in the order of their times.

    A broker sends a backlog one partition at a time. In that order, the readings of all partitions but the first would
    be too late for their steps. The merge is true while any message is buffered.
    """

    def __init__(self) -> None:
        self._buffers: dict[_Key, deque[PartitionMessage]] = {}
        self._sort_times: dict[_Key, deque[int]] = {}
        """Each message sorts by the earliest time from it onward in its partition, so that a message whose clock is far
        ahead does not hold up those behind it.
        """
        self._bytes: dict[_Key, int] = {}

    def __bool__(self) -> bool:
        return bool(self._buffers)

    def has_room(self, partition: _Key) -> bool:
        """Return whether the partition's buffer is low enough to fetch more."""
        return len(self._buffers.get(partition, ())) < _LOW_MESSAGES and self._bytes.get(partition, 0) < _LOW_BYTES

    def add(self, partition: _Key, messages: list[PartitionMessage]) -> None:
        buffer = self._buffers.setdefault(partition, deque())
        buffer.extend(messages)
        self._sort_times[partition] = deque(
            reversed([*accumulate((message.time for message in reversed(buffer)), min)])
        )
        self._bytes[partition] = self._bytes.get(partition, 0) + sum(len(message.payload) for message in messages)

    def forget(self, partition: _Key) -> None:
        """Discard what is buffered for the partition."""
        for table in (self._buffers, self._sort_times, self._bytes):
            table.pop(partition, None)

    def pop_earliest(
        self, behind: Collection[_Key], max_count: int, max_bytes: int
    ) -> list[tuple[_Key, PartitionMessage]]:
        """Remove and return the earliest messages, each with its partition.

        `behind` names the partitions that have more at the broker. The merge stops when the buffer of one of those is
        empty, since its next message may be the earliest.
        """
        if any(partition not in self._buffers for partition in behind):
            return []
        heads = [
            (sort_times[0], rank, partition) for rank, (partition, sort_times) in enumerate(self._sort_times.items())
        ]
        heapq.heapify(heads)
        popped: list[tuple[_Key, PartitionMessage]] = []
        while heads and len(popped) < max_count and max_bytes > 0:
            _, rank, partition = heapq.heappop(heads)
            message, sort_times = self._buffers[partition].popleft(), self._sort_times[partition]
            sort_times.popleft()
            popped.append((partition, message))
            max_bytes -= len(message.payload)
            self._bytes[partition] -= len(message.payload)
            if sort_times:
                heapq.heappush(heads, (sort_times[0], rank, partition))
                continue
            self.forget(partition)
            if partition in behind:
                break
        return popped
