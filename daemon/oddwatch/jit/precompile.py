"""`precompile` loads the kernels that some streams need, and has child processes compile those that the cache lacks.

It finds the kernels by running small workloads. A workload is interrupted at the first missing kernel, and is run
again once a child has compiled that kernel.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from oddwatch.config.any_stream import AnyStream
from oddwatch.jit import cache, cache_misses
from oddwatch.jit.cache_misses import CacheMiss
from oddwatch.jit.compiler_pool import CompilerPool, room_for_children
from oddwatch.jit.workloads import Use, Workload, workloads_for
from oddwatch_scoring import tree

log = logging.getLogger("oddwatch.kernels")

COMPILING = "compiling kernels"
_POLL_S = 0.1
_LOCK_TIMEOUT_S = 120
"""Another process that has compiled for this long may have been suspended, and is no longer waited for."""

ReportProgress = Callable[[str], object]
"""This callback is given a few words on the current stage. It may raise to cancel the work."""


def precompile(
    *streams: AnyStream,
    use: Use | None = None,
    progress: ReportProgress = lambda _: None,
    max_memory: int | None = None,
) -> None:
    """Load the kernels that these streams need into this process. With a full cache, no child process is started.

    While kernels are compiled, the callback is called several times a second. `max_memory` is in bytes.
    """
    cache.protect()
    cache_misses.listen()
    workloads = list(dict.fromkeys(workload for stream in streams for workload in workloads_for(stream, use or Use())))
    kernel: Any = tree.spanning_tree
    if (folder := kernel.stats.cache_path) is None:
        log.warning("no cache directory is writable, so each start compiles the kernels; set NUMBA_CACHE_DIR to one")
        _compile(workloads, CompilerPool(0), progress)
    elif any(_first_miss(workload) for workload in workloads):
        with _compile_lock(Path(folder), progress), closing(CompilerPool(room_for_children(max_memory))) as pool:
            _compile(workloads, pool, progress)


def _first_miss(workload: Workload, *, compiling: bool = False) -> CacheMiss | None:
    return cache_misses.run_workload(partial(workload[0], *workload[1:]), compiling=compiling)


@contextmanager
def _compile_lock(folder: Path, progress: ReportProgress) -> Iterator[None]:
    """Let one process compile at a time, since several would each take every core for the same work."""
    deadline = time.monotonic() + _LOCK_TIMEOUT_S
    while True:
        with cache.locked(folder / "compiling.lock", wait=False) as ours:
            if ours or time.monotonic() > deadline:
                yield
                return
        progress(f"{COMPILING}, in another process")
        time.sleep(_POLL_S)


def _compile(workloads: list[Workload], pool: CompilerPool, progress: ReportProgress) -> None:
    """Run each workload again whenever the kernel that it stopped at has been compiled, until it reaches its end."""
    waiting: dict[Workload, CacheMiss | None] = dict.fromkeys(workloads)
    tried: set[CacheMiss] = set()
    while waiting:
        for workload, kernel in list(waiting.items()):
            progress(f"{COMPILING}, {len(workloads) - len(waiting)} of {len(workloads)} parts done")
            if kernel is None or kernel in tried:
                kernel = _first_miss(workload)
            if kernel is None:
                del waiting[workload]
            elif kernel in tried or not pool.size:
                # There is no child, or one has failed or found the disk full, so this process compiles the kernel.
                _first_miss(workload, compiling=True)
                del waiting[workload]
            else:
                waiting[workload] = kernel
                pool.offer(kernel)
        if waiting:
            tried |= pool.finished(_POLL_S)
