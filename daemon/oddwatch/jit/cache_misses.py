"""This module notices a kernel of Oddwatch's that is in neither memory nor the cache, just before Numba compiles it.

Inside `run_workload`, such a miss can interrupt the workload, so that a child process can compile the kernel. Outside
`run_workload`, the miss is logged. The module uses Numba's documented event API, and neither interrupts nor logs other
libraries' kernels.
"""

import functools
import logging
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from numba.core import event

from oddwatch.jit.cache import is_our_module

log = logging.getLogger("oddwatch.kernels")


class CacheMiss(NamedTuple):
    """A `CacheMiss` names a kernel, and the types of the arguments for which it has to be compiled."""

    module: str
    name: str
    types: tuple[Any, ...]


class _Interrupted(BaseException):
    """This is not an Exception, because a pipeline would take that for one scorer's error and go on."""


class _ThreadState(threading.local):
    in_workload = False
    interrupts = False
    depth = 0
    """A kernel's callees are compiled inside its own compilation, to this depth."""


class _CompileListener(event.Listener):
    def __init__(self) -> None:
        self.thread = _ThreadState()
        self.last_end = -float("inf")

    def on_start(self, compile_event: Any) -> None:
        kernel, thread = compile_event.data["dispatcher"], self.thread
        # Numba calls `on_end` even if this method raises.
        thread.depth += 1
        function = kernel.py_func
        if thread.depth > 1 or not is_our_module(function.__module__ or ""):
            return
        if thread.interrupts and kernel.stats.cache_path:
            raise _Interrupted(CacheMiss(function.__module__, function.__name__, tuple(compile_event.data["args"])))
        if not thread.in_workload:
            log.info("compiling %s.%s for its first use", function.__module__, function.__name__)

    def on_end(self, compile_event: Any) -> None:
        self.thread.depth -= 1
        self.last_end = time.monotonic()


_listener = _CompileListener()


@functools.cache
def listen() -> None:
    """Start listening to Numba's compilations. Further calls do nothing."""
    event.register("numba:compile", _listener)


def run_workload(workload: Callable[[], object], *, compiling: bool) -> CacheMiss | None:
    """Run a workload, and return None if it reaches its end. `listen` must have been called.

    Without `compiling`, stop at the first kernel that another process could compile into the cache, and return that.
    """
    thread = _listener.thread
    thread.in_workload = True
    thread.interrupts = not compiling
    try:
        workload()
    except _Interrupted as interruption:
        missing: CacheMiss = interruption.args[0]
        return missing
    finally:
        thread.in_workload = thread.interrupts = False
    return None


def last_compiled() -> float:
    """Return when this process last finished compiling a kernel or a part of one, by `time.monotonic`."""
    return _listener.last_end
