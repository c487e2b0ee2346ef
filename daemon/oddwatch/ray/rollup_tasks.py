"""`RollupTasks` has Ray's tasks aggregate the buckets of history's rollups for the compactor.

Aggregating costs more than all of the daemon's other work on a reading.
"""

import logging
import time
from collections.abc import Callable
from typing import Any

from oddwatch import __version__
from oddwatch.ray.actor import require_version
from oddwatch.ray.cluster import MIN_CPUS, Cluster, error_line
from oddwatch.store.rollup.aggregate import AggregatedBucket, aggregate_bucket
from oddwatch.store.rollup.segments import HistorySnapshot, Segment, SegmentCopy

log = logging.getLogger("oddwatch.shards")

_MAX_SEGMENTS = 60
"""A task holds all its segments in memory, so the daemon does a larger bucket itself. Only an overdue one is larger."""
# These values are judgements. A task has the timeout plus the time that its data would take at this slow rate.
_TIMEOUT_S = 60
_MIN_BYTES_PER_S = 2_000_000
_RETRY_S = 300
"""After a task has failed, the daemon aggregates by itself for this long."""
_POLL_S = 0.25


def _aggregate_in_task(version: str, extract: SegmentCopy, segments: list[Segment]) -> tuple[AggregatedBucket, float]:
    """Aggregate one bucket in a task, and return it with the processor seconds that it took."""
    require_version(version)
    began = time.process_time()
    return aggregate_bucket(extract, segments), time.process_time() - began


class RollupTasks:
    """`RollupTasks` is used by one thread. Any other may read its counts of processor seconds and of bytes."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._task: Any = None
        self._failed_at = -float("inf")
        self.seconds = 0.0
        self.sent = self.received = 0

    def aggregate(
        self, past: HistorySnapshot, segments: list[Segment], waiting: Callable[[], None]
    ) -> AggregatedBucket | None:
        """Return the bucket of these segments, or None if Ray cannot make it and the caller must.

        `waiting` is called several times a second, and may raise to end the wait.
        """
        ray = self._cluster.ray
        if ray is None or len(segments) > _MAX_SEGMENTS or time.monotonic() - self._failed_at < _RETRY_S:
            return None
        self._task = self._task or ray.remote(num_cpus=MIN_CPUS, max_retries=0)(_aggregate_in_task)
        extract = SegmentCopy(past, segments)
        deadline = time.monotonic() + _TIMEOUT_S + extract.size / _MIN_BYTES_PER_S
        try:
            awaited = self._task.remote(__version__, extract, segments)
            while not ray.wait([awaited], timeout=_POLL_S)[0] and time.monotonic() < deadline:
                waiting()
            done: tuple[AggregatedBucket, float] = ray.get(awaited, timeout=_POLL_S)
        except ray.exceptions.RayError as error:
            log.warning("rollups are built in this process for now, since Ray's task failed: %s", error_line(error))
            self._failed_at = time.monotonic()
            return None
        bucket, seconds = done
        self.seconds += seconds
        self.sent += extract.size
        self.received += bucket.size
        return bucket
