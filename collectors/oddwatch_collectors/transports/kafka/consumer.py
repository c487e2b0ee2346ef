"""This module reads Kafka's partitions for the `kafka` collector, and delivers their messages in the order of time.

The offsets are stored in the journal with the messages, and are committed to the broker only afterwards.
"""

import asyncio
import fnmatch
import time
from contextlib import suppress
from typing import Any

import msgspec
from aiokafka import TopicPartition, errors

from oddwatch_collectors.collector import BOOKMARK, Message, Sink
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import LATEST, MINUTE_MS, now_ms
from oddwatch_collectors.transports.kafka.client import FETCH_WAIT_MS, KafkaClient, RebalanceListener, explain
from oddwatch_collectors.transports.kafka.config import KafkaSettings
from oddwatch_collectors.transports.kafka.merge import PartitionMerge, PartitionMessage
from oddwatch_collectors.transports.kafka.offsets import Offsets, PartitionOffset, ResumePlan, resume
from oddwatch_collectors.transports.retry import ReconnectLoop

# These are judgements. Larger batches and longer waits cost fewer writes and requests, and add delay.
_MAX_BATCH = 5000
_MAX_BATCH_BYTES = 16 << 20
_LINGER_S = 0.05
_PROBE_INTERVAL_S = 3
_COMMIT_INTERVAL_S = 1
_COMMIT_TIMEOUT_S = 3
_STALL_TIMEOUT_S = 5
"""A partition that has more messages but gives none, as when it lacks a leader, holds up the others for this long."""
_OVERLAP_MS = MINUTE_MS
"""A log that was replaced is read from this long before the last message, since its senders' clocks may differ."""
_BEYOND_ANY_LOG = 1 << 63


def _key(partition: TopicPartition) -> str:
    return f"{partition.topic}/{partition.partition}"


class KafkaReader:
    """`KafkaReader` runs one connection after another, and holds the offsets between them.

    On a full disk, these offsets are the only record of what has been scored.
    """

    def __init__(self, settings: KafkaSettings, sink: Sink) -> None:
        self.settings = settings
        self.sink = sink
        self.decoder = sink.reader.decoder(settings.format, settings.rules)
        self.bookmark = Offsets()
        self.stored = True
        """This is true if the bookmark is on disk."""

    async def run(self) -> None:
        self.bookmark = msgspec.json.decode(await self.sink.recall(BOOKMARK) or "{}", type=Offsets)
        async for _ in ReconnectLoop():
            try:
                await _Connection(self).run()
            except Exception as error:
                self.sink.report("disconnected", explain(error))

    async def deliver(self, messages: list[Message]) -> None:
        """Pass the messages to the sink together with the present offsets, and wait for the journal."""
        self.bookmark.patterns = self.settings.topics
        self.stored = await self.sink.deliver(self.decoder, messages, msgspec.json.encode(self.bookmark).decode())
        if not self.stored:
            # To wait for the disk would stop alerting too.
            self.sink.counters.error("messages are scored but cannot be written to disk, so no offset is committed")


class _Connection:
    """`_Connection` reads, probes the broker and commits offsets with one client, until any of these fails."""

    def __init__(self, reader: KafkaReader) -> None:
        self._reader = reader
        self._settings = reader.settings
        self._sink = reader.sink
        self._marks = reader.bookmark.marks
        self._consumer = KafkaClient(self._settings)
        self._merge = PartitionMerge[TopicPartition]()
        self._marks_lock = asyncio.Lock()
        """This is held from a change of the marks until it is in the journal. No rebalance or failure may interrupt
        that.
        """
        self._rebalances = 0
        self._next_offsets: dict[TopicPartition, int] = {}
        """For each partition that has been positioned, this holds the offset that the broker will send next."""
        self._end_offsets: dict[TopicPartition, int] = {}
        self._last_progress: dict[TopicPartition, float] = {}
        self._unchecked: set[TopicPartition] = set()
        """These partitions will send their last delivered message again, to show that their log is the same."""
        self._committed: dict[TopicPartition, int] = {}
        self._unfollowed: set[str] = set()
        """These topics existed before the collector was told to follow them, so `start` applies to them."""
        self._reading = asyncio.Event()

    async def run(self) -> None:
        # Even plain names go as a pattern, since to ask a broker for a missing topic by name may create it.
        pattern = "|".join(map(fnmatch.translate, self._settings.topics))
        self._consumer.subscribe(pattern=pattern, listener=RebalanceListener(self._before_rebalance))
        try:
            # In a group this also waits for partitions, even if the group has none to give.
            await self._consumer.connect()
            topics = await self._consumer.topics()
            self._unfollowed = {topic for topic in topics if not self._reader.bookmark.covers(topic)}
            if len(self._unmatched_patterns(topics)) == len(self._settings.topics):
                await self._reader.deliver([])
            await self._run_tasks()
        finally:
            await self._consumer.close()

    async def _run_tasks(self) -> None:
        tasks = [asyncio.create_task(self._read()), asyncio.create_task(self._keep_probing())]
        if self._settings.group:
            tasks.append(asyncio.create_task(self._keep_committing()))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            async with self._marks_lock:
                if (ended := done.pop()).cancelled():
                    # aiokafka shares futures among its tasks. Passed on, this would end the collector for good.
                    raise ConnectionError("the client gave up a request")
                ended.result()
        finally:
            for task in tasks:
                if not task.cancel() and not task.cancelled():
                    task.exception()

    def _unmatched_patterns(self, topics: set[str]) -> list[str]:
        return [wanted for wanted in self._settings.topics if not any(fnmatch.fnmatchcase(t, wanted) for t in topics)]

    async def _keep_probing(self) -> None:
        """Ask the broker for its topics now and then, and report the state.

        Without this, aiokafka would wait in silence for a broker that is away.
        """
        while True:
            try:
                missing = self._unmatched_patterns(await self._consumer.topics())
            except errors.KafkaError:
                raise ConnectionError("no broker answers") from None
            if missing:
                # The other topics carry on meanwhile. A broker hides those that the user may not see.
                self._sink.report("disconnected", f"no topic matches {quote(missing[0])}, or access to it is denied")
            elif self._reading.is_set():
                self._sink.report("connected", "" if self._consumer.assignment() else "the group gives it no partition")
            else:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._reading.wait(), _PROBE_INTERVAL_S)
                continue
            await asyncio.sleep(_PROBE_INTERVAL_S)

    async def _read(self) -> None:
        """Position each newly assigned partition, fetch into the merge, and deliver what the merge releases."""
        batch: list[tuple[TopicPartition, PartitionMessage]] = []
        while True:
            assigned = self._consumer.assignment()
            for partition in self._next_offsets.keys() - assigned:
                self._drop_position(partition)
            if unpositioned := assigned - self._next_offsets.keys():
                await self._position(unpositioned)
                continue
            self._reading.set()
            to_fetch = list(filter(self._merge.has_room, assigned))
            if to_fetch or not self._merge:
                await self._fetch(to_fetch, 0 if batch else FETCH_WAIT_MS)
            async with self._marks_lock:
                if batch := self._merge.pop_earliest(self._behind(), _MAX_BATCH, _MAX_BATCH_BYTES):
                    await self._deliver(batch)
            # Each delivery is a write to the disk, so when few messages come, more are awaited.
            await asyncio.sleep(0 if batch and self._merge else _LINGER_S)

    async def _fetch(self, partitions: list[TopicPartition], timeout_ms: int) -> None:
        try:
            fetched = await self._consumer.getmany(*partitions, timeout_ms=timeout_ms)
        except errors.NoOffsetForPartitionError as error:
            self._drop_position(error.args[0])
        except errors.OffsetOutOfRangeError as error:
            self._drop_position(next(iter(error.args[0])))
        else:
            for partition, records in fetched.items():
                if partition in self._next_offsets:
                    self._buffer(partition, records)

    def _buffer(self, partition: TopicPartition, records: list[Any]) -> None:
        """Add fetched records to the merge, unless the first shows that the partition's log has been replaced."""
        now = now_ms()
        entries = [
            PartitionMessage(
                record.offset, record.timestamp if 0 < (record.timestamp or 0) <= LATEST else now, record.value or b""
            )
            for record in records
        ]
        self._next_offsets[partition] = entries[-1].offset + 1
        self._last_progress[partition] = time.monotonic()
        mark = self._marks[_key(partition)]
        if partition in self._unchecked:
            self._unchecked.remove(partition)
            # In a compacted topic, the message before the mark may be gone.
            if entries[0].offset < mark.offset and not mark.follows(entries.pop(0)):
                # An offset beyond the log's end makes `resume` treat the log as replaced.
                self._marks[_key(partition)] = mark._replace(offset=_BEYOND_ANY_LOG)
                self._drop_position(partition)
                return
        if entries:
            self._merge.add(partition, entries)

    def _behind(self) -> set[TopicPartition]:
        """Return the partitions that have more messages at the broker and have not stalled.

        A log's last offset is not awaited, since it may be a transaction's marker, which never comes.
        """
        since = time.monotonic() - _STALL_TIMEOUT_S
        return {
            partition
            for partition in self._consumer.assignment() & self._next_offsets.keys()
            if (self._consumer.highwater(partition) or self._end_offsets[partition]) > self._next_offsets[partition] + 1
            and (self._last_progress[partition] > since or not self._merge.has_room(partition))
        }

    async def _deliver(self, batch: list[tuple[TopicPartition, PartitionMessage]]) -> None:
        for partition, entry in dict(batch).items():
            self._marks[_key(partition)] = PartitionOffset.after(entry)
        messages = [Message(entry.payload, entry.time, partition.topic) for partition, entry in batch if entry.payload]
        if empty := len(batch) - len(messages):
            self._sink.counters.refuse("no_readings", "a message is empty, as a tombstone is", empty)
        await self._reader.deliver(messages)
        # Time spent waiting for the stream does not count as a stall of the partition.
        self._last_progress |= dict.fromkeys(dict(batch), time.monotonic())

    def _drop_position(self, partition: TopicPartition) -> None:
        self._next_offsets.pop(partition, None)
        self._unchecked.discard(partition)
        self._merge.forget(partition)

    async def _position(self, partitions: set[TopicPartition]) -> None:
        """Seek in each partition to where reading should resume, and store these marks."""
        consumer = self._consumer
        rebalances = self._rebalances
        commits = await consumer.committed_offsets(partitions) if self._settings.group else {}
        firsts = await consumer.beginning_offsets([*partitions])
        ends = await consumer.end_offsets([*partitions])
        marks = {}
        problems = []
        for partition in partitions:
            first = firsts[partition]
            mark, problem = self._plan(partition, commits.get(partition), first, ends[partition])
            if problem:
                problems.append((partition, problem, first - mark.offset))
                mark = PartitionOffset(
                    first if problem == "expired" else await self._offset_by_time(partition, mark, first)
                )
            marks[partition] = mark
        async with self._marks_lock:
            if rebalances != self._rebalances or not partitions <= consumer.assignment():
                return
            for partition, mark in marks.items():
                self._seek(partition, mark, firsts[partition], ends[partition])
            # A partition that is added to one of these topics later is new, and is read whole.
            self._unfollowed -= {partition.topic for partition in partitions}
            for partition, problem, lost in problems:
                self._report_gap(partition, problem, lost)
            await self._reader.deliver([])

    def _plan(self, partition: TopicPartition, commit: Any, first: int, end: int) -> ResumePlan:
        """Return where to resume a partition, from its stored mark and the group's commit, if there is one."""
        stored = self._marks.get(_key(partition))
        # Our own commit is ahead of the store only if the store was restored, and then it lacks those readings.
        committed = commit.offset if commit and not (stored and commit.metadata == self._sink.identity) else None
        from_first = self._settings.start == "earliest" or partition.topic not in self._unfollowed
        return resume(stored, committed, first, end, from_first=from_first)

    def _seek(self, partition: TopicPartition, mark: PartitionOffset, first: int, end: int) -> None:
        """Seek to the mark, or to the message before it if that message can show that the log is the same."""
        offset = mark.offset
        if mark.time is not None and offset > first:
            self._unchecked.add(partition)
            offset -= 1
        self._consumer.seek(partition, offset)
        self._marks[_key(partition)] = mark
        self._next_offsets[partition] = offset
        self._end_offsets[partition] = end
        self._last_progress[partition] = time.monotonic()

    async def _offset_by_time(self, partition: TopicPartition, mark: PartitionOffset, first: int) -> int:
        """Return the offset shortly before the mark's time in a replaced log. A duplicate is better than a loss."""
        if mark.time is None:
            return first
        found = (await self._consumer.offsets_for_times({partition: max(mark.time - _OVERLAP_MS, 0)})).get(partition)
        return max(found.offset, first) if found else first

    def _report_gap(self, partition: TopicPartition, problem: str, lost: int) -> None:
        where = f"partition {partition.partition} of {quote(partition.topic)}"
        if problem == "expired":
            self._sink.counters.refuse(
                "expired", f"the broker deleted {lost:,} messages of {where} before they were read", lost
            )
        else:
            again = self._marks[_key(partition)].offset
            self._sink.counters.error(f"{where} was recreated or cut short, and is read again from offset {again:,}")

    async def _before_rebalance(self) -> None:
        """Commit and release all partitions, so that their next owner goes on from what is in our journal."""
        async with self._marks_lock:
            self._rebalances += 1
            await self._commit(self._uncommitted())
            for partition in list(self._next_offsets):
                self._drop_position(partition)
            self._committed = {}

    async def _keep_committing(self) -> None:
        while True:
            async with self._marks_lock:
                offsets = self._uncommitted()
            await self._commit(offsets)
            await asyncio.sleep(_COMMIT_INTERVAL_S)

    def _uncommitted(self) -> dict[TopicPartition, int]:
        """Return the stored offsets that the broker does not have yet. The caller must hold `_marks_lock`."""
        if not self._reader.stored:
            return {}
        offsets = {partition: self._marks[_key(partition)].offset for partition in self._next_offsets}
        return {partition: offset for partition, offset in offsets.items() if offset != self._committed.get(partition)}

    async def _commit(self, offsets: dict[TopicPartition, int]) -> None:
        """Commit offsets to the group. A failure is only counted, since this collector goes by its own marks."""
        if not offsets:
            return
        try:
            async with asyncio.timeout(_COMMIT_TIMEOUT_S):
                await self._consumer.commit(
                    {partition: (offset, self._sink.identity) for partition, offset in offsets.items()}
                )
        except (errors.KafkaError, TimeoutError) as error:
            self._sink.counters.error(f"offsets could not be committed: {explain(error)}")
        else:
            self._committed |= offsets
