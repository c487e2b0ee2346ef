"""`CompilerPool` compiles kernels into the disk cache in parallel, in child processes.

Threads would not help: Numba compiles one kernel at a time in a process, and mostly holds the GIL.
"""

import logging
import math
import os
import resource
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import NamedTuple

from oddwatch.cgroups import cgroup_limits, cpu_quotas
from oddwatch.jit.cache_misses import CacheMiss

log = logging.getLogger("oddwatch.kernels")

# These are estimates of the memory that a compiling child takes, and of what the parent may yet load.
_CHILD_BYTES = 300 << 20
_PARENT_GROWTH_BYTES = 150 << 20


def room_for_children(max_memory: int | None) -> int:
    """Return how many children may run: one for each core that the process may use, as far as its memory allows."""
    cores = min([len(os.sched_getaffinity(0)), *map(math.ceil, cpu_quotas())])
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    parent = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss + _PARENT_GROWTH_BYTES
    free = min([max_memory or machine, *cgroup_limits()]) - parent
    return max(min(cores, free // _CHILD_BYTES), 0)


class _Child(NamedTuple):
    process: subprocess.Popen[bytes]
    pipe: Connection


class CompilerPool:
    """`CompilerPool` starts a child only when it has a kernel for it. A child that fails is not replaced."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._idle: list[_Child] = []
        self._busy: dict[CacheMiss, _Child] = {}

    def offer(self, kernel: CacheMiss) -> None:
        """Give the kernel to a free child. Do nothing if all are busy, or one already has this kernel."""
        if kernel in self._busy or len(self._busy) >= self.size:
            return
        try:
            child = self._busy[kernel] = self._idle.pop() if self._idle else _start()
        except OSError as error:
            log.warning("cannot start a process to compile in: %s", error.strerror)
            self.size = len(self._busy)
            return
        # A child that has died shows when its answer is read.
        with suppress(OSError):
            child.pipe.send(tuple(kernel))

    def finished(self, seconds: float) -> set[CacheMiss]:
        """Wait up to `seconds` for an answer, and return the kernels whose children have finished or died."""
        answered = wait([child.pipe for child in self._busy.values()], seconds)
        kernels = {kernel for kernel, child in self._busy.items() if child.pipe in answered}
        for kernel in kernels:
            child = self._busy.pop(kernel)
            try:
                child.pipe.recv_bytes()
                self._idle.append(child)
            except (EOFError, OSError):
                log.warning("the process that compiled %s.%s has ended early", kernel.module, kernel.name)
                _end(child)
                self.size -= 1
        return kernels

    def close(self) -> None:
        """Kill every child, even in the middle of a compilation."""
        for child in (*self._idle, *self._busy.values()):
            _end(child)


def _start() -> _Child:
    ours, theirs = Pipe()
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "oddwatch.jit.compiler_process", str(theirs.fileno())],
            # The child must find the same source files, since the cache goes by their paths.
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            # Whatever fails there is done again here, where its error has a log to go to.
            stderr=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            # Ctrl-C is for the parent.
            process_group=0,
        )
    return _Child(process, ours)


def _end(child: _Child) -> None:
    child.process.kill()
    child.process.wait()
    child.pipe.close()
