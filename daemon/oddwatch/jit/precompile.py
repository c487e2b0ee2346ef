"""Run the jobs, and have children compile whatever they find missing from the cache."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from oddwatch.config.root import AnyStream
from oddwatch.jit import cache, cache_misses
from oddwatch.jit.cache_misses import CacheMiss
from oddwatch.jit.compiler_pool import CompilerPool, room_for_children
from oddwatch.jit.workloads import Job, Use, workloads_for
from oddwatch_scoring import tree

log = logging.getLogger("oddwatch.kernels")

COMPILING = "compiling kernels"
_POLL_SECONDS = 0.1
_TURN_SECONDS = 120
"""Another process that has compiled for so long may have been suspended, and is no longer waited for."""

Tell = Callable[[str], object]


def precompile(
    *streams: AnyStream, use: Use | None = None, tell: Tell = lambda _: None, max_memory: int | None = None
) -> None:
    """Load the kernels that these streams need into this process. With a full cache, that starts no child.

    While there is compiling, `tell` hears how far it is several times a second, and may raise to give it up.
    """
    cache.protect()
    jobs = list(dict.fromkeys(job for stream in streams for job in workloads_for(stream, use or Use())))
    kernel: Any = tree.spanning_tree
    if (folder := kernel.stats.cache_path) is None:
        log.warning("no cache directory is writable, so each start compiles the kernels; set NUMBA_CACHE_DIR to one")
        _compile(jobs, CompilerPool(0), tell)
    elif any(_missing(job) for job in jobs):
        with _turn(Path(folder), tell), closing(CompilerPool(room_for_children(max_memory))) as pool:
            _compile(jobs, pool, tell)


def _missing(job: Job, *, compiling: bool = False) -> CacheMiss | None:
    return cache_misses.run(partial(job[0], *job[1:]), compiling=compiling)


@contextmanager
def _turn(folder: Path, tell: Tell) -> Iterator[None]:
    """Processes that start together would each take every core, for the same work."""
    deadline = time.monotonic() + _TURN_SECONDS
    while True:
        with cache.locked(folder / "compiling.lock", wait=False) as ours:
            if ours or time.monotonic() > deadline:
                yield
                return
        tell(f"{COMPILING}, in another process")
        time.sleep(_POLL_SECONDS)


def _compile(jobs: list[Job], pool: CompilerPool, tell: Tell) -> None:
    """A job is run again whenever the kernel that it stopped at is there, until it gets to its end."""
    waiting: dict[Job, CacheMiss | None] = dict.fromkeys(jobs)
    tried: set[CacheMiss] = set()
    while waiting:
        for job, kernel in list(waiting.items()):
            tell(f"{COMPILING}, {len(jobs) - len(waiting)} of {len(jobs)} parts done")
            if kernel is None or kernel in tried:
                kernel = _missing(job)
            if kernel is None:
                del waiting[job]
            elif kernel in tried or not pool.size:
                # No child can do it, or one has failed to, or has found the disk full.
                _missing(job, compiling=True)
                del waiting[job]
            else:
                waiting[job] = kernel
                pool.offer(kernel)
        if waiting:
            tried |= pool.finished(_POLL_SECONDS)
