"""A Kafka collector at work. Its offsets are kept with the journal, and the broker is told only afterwards."""

import asyncio
import fnmatch
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import msgspec
from aiokafka import TopicPartition, errors

from oddwatch_collectors.collector import BOOKMARK, Message, Sink
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import LATEST, now_ms
from oddwatch_collectors.transports.kafka.client import Consumer, Listener, explain
from oddwatch_collectors.transports.kafka.merge import PartitionMerge, PartitionMessage
from oddwatch_collectors.transports.kafka.offsets import Offsets, PartitionOffset, resume
from oddwatch_collectors.transports.mqtt.broker import back_off

if TYPE_CHECKING:
    from oddwatch_collectors.transports.kafka.collector import KafkaCollector

_MAX_BATCH, _MAX_BYTES = 5000, 16 << 20
_LINGER_SECONDS = 0.05
_WATCH_SECONDS, _STEADY_SECONDS = 3, 10
_LAGGARD_SECONDS = 5
"""A partition that has more and gives none, as while it lacks a leader, holds up the others for so long."""
_COMMIT_SECONDS = 1
_OVERLAP_MS = 60_000
"""A log that was replaced is read from so long before the last message, since its senders' clocks may differ."""


def _key(partition: TopicPartition) -> str:
    return f"{partition.topic}/{partition.partition}"


class KafkaReader:
    """Outlives its connections, so that on a full disk it still knows what has been scored."""

    def __init__(self, settings: "KafkaCollector", sink: Sink) -> None:
        self.settings, self.sink = settings, sink
        self.decoder = sink.reader.decoder(settings.format, settings.rules)
        self.bookmark = Offsets()
        self.stored = True
        """Whether the bookmark is on disk."""

    async def run(self) -> None:
        self.bookmark = msgspec.json.decode(await self.sink.recall(BOOKMARK) or "{}", type=Offsets)
        delays = back_off()
        while True:
            began = time.monotonic()
            try:
                await _Connection(self).run()
            except Exception as error:
                self.sink.report("disconnected", explain(error))
            if time.monotonic() - began > _STEADY_SECONDS:
                delays = back_off()
            await asyncio.sleep(next(delays))

    async def deliver(self, messages: list[Message]) -> None:
        self.bookmark.patterns = self.settings.topics
        self.stored = await self.sink.deliver(self.decoder, messages, msgspec.json.encode(self.bookmark).decode())
        if not self.stored:
            # To wait for the disk would stop alerting too.
            self.sink.tally.error("messages are scored but cannot be written to disk, so no offset is committed")


class _Connection:
    def __init__(self, follower: KafkaReader) -> None:
        self._follower, self._settings, self._sink = follower, follower.settings, follower.sink
        self._marks = follower.bookmark.marks
        self._consumer = Consumer(self._settings)
        self._held = PartitionMerge[TopicPartition]()
        self._turn = asyncio.Lock()
        """Held from a change of the marks until it is in the journal, which no rebalance or failure may cut short."""
        self._round = 0
        """Counts the rebalances."""
        self._next: dict[TopicPartition, int] = {}
        """The offset that each partition will give next, once it has been placed."""
        self._ends: dict[TopicPartition, int] = {}
        self._heard: dict[TopicPartition, float] = {}
        self._unchecked: set[TopicPartition] = set()
        """Those that give the last message again, to show that their log is the same."""
        self._committed: dict[TopicPartition, int] = {}
        self._unfollowed: set[str] = set()
        """Topics that were there before they were asked for."""
        self._reading = asyncio.Event()

    async def run(self) -> None:
        # Even plain names go as a pattern, since to ask a broker for a missing topic by name may create it.
        pattern = "|".join(map(fnmatch.translate, self._settings.topics))
        self._consumer.subscribe(pattern=pattern, listener=Listener(self._give_up))
        try:
            # In a group this also waits for partitions, of which there may be none to be had.
            await self._consumer.connect()
            topics = await self._consumer.topics()
            self._unfollowed = {topic for topic in topics if not self._follower.bookmark.covers(topic)}
            if len(self._missing(topics)) == len(self._settings.topics):
                await self._follower.deliver([])
            await self._work()
        finally:
            await self._consumer.close()

    async def _work(self) -> None:
        work = [self._read, self._watch, *([self._keep_committing] if self._settings.group else [])]
        tasks = [asyncio.create_task(one()) for one in work]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            async with self._turn:
                if (ended := done.pop()).cancelled():
                    # aiokafka shares futures among its tasks. Passed on, this would end the collector for good.
                    raise ConnectionError("the client gave up a request")
                ended.result()
        finally:
            for task in tasks:
                if not task.cancel() and not task.cancelled():
                    task.exception()

    def _missing(self, topics: set[str]) -> list[str]:
        return [wanted for wanted in self._settings.topics if not any(fnmatch.fnmatchcase(t, wanted) for t in topics)]

    async def _watch(self) -> None:
        """aiokafka waits in silence for a broker that is away, so it is asked something now and then."""
        while True:
            try:
                missing = self._missing(await self._consumer.topics())
            except errors.KafkaError:
                raise ConnectionError("no broker answers") from None
            if missing:
                # The other topics carry on meanwhile. A broker hides those that the user may not see.
                self._sink.report("disconnected", f"no topic matches {quote(missing[0])}, or access to it is denied")
            elif self._reading.is_set():
                self._sink.report("connected", "" if self._consumer.assignment() else "the group gives it no partition")
            else:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._reading.wait(), _WATCH_SECONDS)
                continue
            await asyncio.sleep(_WATCH_SECONDS)

    async def _read(self) -> None:
        taken: list[tuple[TopicPartition, PartitionMessage]] = []
        while True:
            assigned = self._consumer.assignment()
            for partition in self._next.keys() - assigned:
                self._unplace(partition)
            if unplaced := assigned - self._next.keys():
                await self._place(unplaced)
                continue
            self._reading.set()
            if (wanting := [*filter(self._held.wants, assigned)]) or not self._held:
                await self._fetch(wanting, 0 if taken else 200)
            async with self._turn:
                if taken := self._held.take(self._behind(), _MAX_BATCH, _MAX_BYTES):
                    await self._carry(taken)
            # Each delivery is a write to the disk, so a trickle waits for company.
            await asyncio.sleep(0 if taken and self._held else _LINGER_SECONDS)

    async def _fetch(self, partitions: list[TopicPartition], milliseconds: int) -> None:
        try:
            fetched = await self._consumer.getmany(*partitions, timeout_ms=milliseconds)
        except errors.NoOffsetForPartitionError as error:
            return self._unplace(error.args[0])
        except errors.OffsetOutOfRangeError as error:
            return self._unplace(next(iter(error.args[0])))
        for partition, records in fetched.items():
            if partition in self._next:
                self._hold(partition, records)
        return None

    def _hold(self, partition: TopicPartition, records: list[Any]) -> None:
        now = now_ms()
        entries = [
            PartitionMessage(one.offset, one.timestamp if 0 < (one.timestamp or 0) <= LATEST else now, one.value or b"")
            for one in records
        ]
        self._next[partition], self._heard[partition] = entries[-1].offset + 1, time.monotonic()
        mark = self._marks[_key(partition)]
        if partition in self._unchecked:
            self._unchecked.remove(partition)
            # In a compacted topic that message may be gone.
            if entries[0].offset < mark.offset and not mark.follows(entries.pop(0)):
                # No log is so long, which has it placed anew.
                self._marks[_key(partition)] = mark._replace(offset=1 << 63)
                return self._unplace(partition)
        return self._held.add(partition, entries) if entries else None

    def _behind(self) -> set[TopicPartition]:
        """The last offset of a log may be a transaction's marker, which never comes."""
        since = time.monotonic() - _LAGGARD_SECONDS
        return {
            partition
            for partition in self._consumer.assignment() & self._next.keys()
            if (self._consumer.highwater(partition) or self._ends[partition]) > self._next[partition] + 1
            and (self._heard[partition] > since or not self._held.wants(partition))
        }

    async def _carry(self, taken: list[tuple[TopicPartition, PartitionMessage]]) -> None:
        for partition, entry in dict(taken).items():
            self._marks[_key(partition)] = PartitionOffset.after(entry)
        messages = [Message(entry.payload, entry.time, partition.topic) for partition, entry in taken if entry.payload]
        if empty := len(taken) - len(messages):
            self._sink.tally.refuse("no_readings", "a message is empty, as a tombstone is", empty)
        await self._follower.deliver(messages)
        # Time spent waiting for the stream is not a partition's fault.
        self._heard |= dict.fromkeys(dict(taken), time.monotonic())

    def _unplace(self, partition: TopicPartition) -> None:
        self._next.pop(partition, None)
        self._unchecked.discard(partition)
        self._held.forget(partition)

    async def _place(self, partitions: set[TopicPartition]) -> None:
        consumer, began = self._consumer, self._round
        commits = await consumer.commits(partitions) if self._settings.group else {}
        firsts, ends = await consumer.beginning_offsets([*partitions]), await consumer.end_offsets([*partitions])
        marks, notes = {}, []
        for partition in partitions:
            own, commit, first = self._marks.get(_key(partition)), commits.get(partition), firsts[partition]
            # Our own commit is ahead of the store only if that was restored, and then lacks those readings.
            others = commit.offset if commit and not (own and commit.metadata == self._sink.identity) else None
            from_first = self._settings.start == "earliest" or partition.topic not in self._unfollowed
            mark, trouble = resume(own, others, first, ends[partition], from_first=from_first)
            if trouble:
                notes.append((partition, trouble, first - mark.offset))
                mark = PartitionOffset(first if trouble == "expired" else await self._find(partition, mark, first))
            marks[partition] = mark
        async with self._turn:
            if began != self._round or not partitions <= consumer.assignment():
                return
            for partition, mark in marks.items():
                if check := mark.time is not None and mark.offset > firsts[partition]:
                    self._unchecked.add(partition)
                consumer.seek(partition, mark.offset - check)
                self._marks[_key(partition)], self._next[partition] = mark, mark.offset - check
                self._ends[partition], self._heard[partition] = ends[partition], time.monotonic()
            # A partition that is added to one of these is new, and is read whole.
            self._unfollowed -= {partition.topic for partition in partitions}
            for note in notes:
                self._tell(*note)
            await self._follower.deliver([])

    async def _find(self, partition: TopicPartition, mark: PartitionOffset, first: int) -> int:
        """Where a log that was replaced goes on from the mark's time. A duplicate is better than a loss."""
        if mark.time is None:
            return first
        found = (await self._consumer.offsets_for_times({partition: max(mark.time - _OVERLAP_MS, 0)})).get(partition)
        return max(found.offset, first) if found else first

    def _tell(self, partition: TopicPartition, trouble: str, lost: int) -> None:
        where = f"partition {partition.partition} of {quote(partition.topic)}"
        if trouble == "expired":
            self._sink.tally.refuse(
                "expired", f"the broker deleted {lost:,} messages of {where} before they were read", lost
            )
        else:
            again = self._marks[_key(partition)].offset
            self._sink.tally.error(f"{where} was recreated or cut short, and is read again from offset {again:,}")

    async def _give_up(self) -> None:
        """Before a rebalance, so that whoever gets a partition goes on from what is in our journal."""
        async with self._turn:
            self._round += 1
            await self._commit(self._uncommitted())
            for partition in list(self._next):
                self._unplace(partition)
            self._committed = {}

    async def _keep_committing(self) -> None:
        while True:
            async with self._turn:
                offsets = self._uncommitted()
            await self._commit(offsets)
            await asyncio.sleep(_COMMIT_SECONDS)

    def _uncommitted(self) -> dict[TopicPartition, int]:
        """Only between deliveries are the marks those of the journal."""
        offsets = {one: self._marks[_key(one)].offset for one in self._next if self._follower.stored}
        return {one: offset for one, offset in offsets.items() if offset != self._committed.get(one)}

    async def _commit(self, offsets: dict[TopicPartition, int]) -> None:
        """A failure costs this collector nothing, since it goes by its own marks."""
        if not offsets:
            return
        try:
            async with asyncio.timeout(_WATCH_SECONDS):
                await self._consumer.commit({one: (offset, self._sink.identity) for one, offset in offsets.items()})
        except (errors.KafkaError, TimeoutError) as error:
            self._sink.tally.error(f"offsets could not be committed: {explain(error)}")
        else:
            self._committed |= offsets
