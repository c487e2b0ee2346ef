"""Notice each kernel that is in neither memory nor the cache, just before Numba would compile it."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from numba.core import event

log = logging.getLogger("oddwatch.kernels")


class CacheMiss(NamedTuple):
    module: str
    name: str
    types: tuple[Any, ...]


class _Interrupted(BaseException):
    """Not an Exception, which a pipeline would take for one scorer's error and go on."""


class _Thread(threading.local):
    job = False
    refusing = False
    depth = 0


class _Listener(event.Listener):
    def __init__(self) -> None:
        self.thread = _Thread()
        self.latest = -float("inf")

    def on_start(self, compile_event: Any) -> None:
        kernel, thread = compile_event.data["dispatcher"], self.thread
        # Numba tells of the end also when this raises.
        thread.depth += 1
        if thread.depth == 1:
            function = kernel.py_func
            if thread.refusing and kernel.stats.cache_path:
                raise _Interrupted(CacheMiss(function.__module__, function.__name__, tuple(compile_event.data["args"])))
            if not thread.job:
                log.info("compiling %s.%s for its first use", function.__module__, function.__name__)

    def on_end(self, compile_event: Any) -> None:
        self.thread.depth -= 1
        self.latest = time.monotonic()


_listener = _Listener()
event.register("numba:compile", _listener)


def run(job: Callable[[], object], *, compiling: bool) -> CacheMiss | None:
    """Unless it may compile, the job ends at the first kernel that another process could compile for it."""
    thread = _listener.thread
    thread.job, thread.refusing = True, not compiling
    try:
        job()
    except _Interrupted as interruption:
        missing: CacheMiss = interruption.args[0]
        return missing
    finally:
        thread.job = thread.refusing = False
    return None


def last_compiled() -> float:
    """When this process last finished compiling a kernel or a part of one, by the monotonic clock."""
    return _listener.latest
