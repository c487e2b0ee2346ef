"""How far each partition has been read, and where to go on when the log is no longer as it was left."""

import zlib
from fnmatch import fnmatchcase
from typing import Literal, NamedTuple

import msgspec

from oddwatch_collectors.transports.kafka.merge import PartitionMessage


class PartitionOffset(NamedTuple):
    offset: int
    """Of the next message."""
    time: int | None = None
    checksum: int = 0
    """These two are of the message before it, and tell its log from another of the same name."""

    @classmethod
    def after(cls, entry: PartitionMessage) -> "PartitionOffset":
        return cls(entry.offset + 1, entry.time, zlib.crc32(entry.payload))

    def follows(self, entry: PartitionMessage) -> bool:
        return self.checksum == zlib.crc32(entry.payload)


class Offsets(msgspec.Struct):
    patterns: list[str] = []
    """Those that have been followed. A partition of theirs that has no mark is newer than that."""
    marks: dict[str, PartitionOffset] = {}
    """By `topic/partition`."""

    def covers(self, topic: str) -> bool:
        return any(fnmatchcase(topic, pattern) for pattern in self.patterns)


class ResumePlan(NamedTuple):
    mark: PartitionOffset
    trouble: Literal["expired", "replaced"] | None = None


def resume(own: PartitionOffset | None, others: int | None, first: int, end: int, *, from_first: bool) -> ResumePlan:
    """`others` is where another member of the group has got to, and the log holds `first` up to `end`."""
    if others is not None and others <= end and (own is None or others > own.offset):
        own = PartitionOffset(others)
    if own is None:
        return ResumePlan(PartitionOffset(first if from_first else end))
    return ResumePlan(own, "expired" if own.offset < first else "replaced" if own.offset > end else None)
