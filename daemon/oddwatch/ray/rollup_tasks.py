"""Have Ray's tasks build the coarse levels of history, which costs more than the daemon's other work on a reading."""

import logging
import time
from collections.abc import Callable
from typing import Any

from oddwatch import __version__
from oddwatch.ray.actor import require_version
from oddwatch.ray.cluster import LEAST_CPU, Cluster, brief
from oddwatch.store.rollup.aggregate import AggregatedBucket, aggregate_bucket
from oddwatch.store.rollup.segments import Extract, Segment, Snapshot

log = logging.getLogger("oddwatch.shards")

_MOST_PIECES = 60
"""All of them are in memory at once, which they are not in the daemon. No bucket has more unless it is long overdue."""
_PATIENCE_SECONDS, _BYTES_A_SECOND = 60, 2_000_000
_RETRY_SECONDS = 300


def _sum_up(version: str, extract: Extract, pieces: list[Segment]) -> tuple[AggregatedBucket, float]:
    require_version(version)
    began = time.process_time()
    return aggregate_bucket(extract, pieces), time.process_time() - began


class RollupTasks:
    """For one thread. Any other may read the counts."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._task: Any = None
        self._failed_at = -float("inf")
        self.seconds = 0.0
        self.sent = self.received = 0

    def sum_up(self, past: Snapshot, pieces: list[Segment], waiting: Callable[[], None]) -> AggregatedBucket | None:
        """None leaves the work to the caller. `waiting` is called now and then, and may raise to end the wait."""
        ray = self._cluster.ray
        if ray is None or len(pieces) > _MOST_PIECES or time.monotonic() - self._failed_at < _RETRY_SECONDS:
            return None
        self._task = self._task or ray.remote(num_cpus=LEAST_CPU, max_retries=0)(_sum_up)
        extract = Extract(past, pieces)
        deadline = time.monotonic() + _PATIENCE_SECONDS + extract.size / _BYTES_A_SECOND
        try:
            awaited = self._task.remote(__version__, extract, pieces)
            while not ray.wait([awaited], timeout=0.25)[0] and time.monotonic() < deadline:
                waiting()
            done: tuple[AggregatedBucket, float] = ray.get(awaited, timeout=0.25)
        except ray.exceptions.RayError as error:
            log.warning("history is summed up in this process for now, since Ray's task failed: %s", brief(error))
            self._failed_at = time.monotonic()
            return None
        summed, seconds = done
        self.seconds += seconds
        self.sent, self.received = self.sent + extract.size, self.received + summed.size
        return summed
