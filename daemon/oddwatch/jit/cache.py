"""This module makes the disk cache of Oddwatch's own kernels safe against concurrent writers, kills and power cuts.

Numba replaces each file whole, but takes no lock and writes a kernel's index before its code. Two writers can give two
signatures the same file, and a kill can leave a new index pointing at an earlier release's code. Numba has no hook for
either, so each of our kernels gets a wrapper around its private `_cache._cache_file`. Numba's classes and other
libraries' kernels are left alone. pyproject.toml bounds Numba's version for this reason.
"""

import fcntl
import functools
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import event
from numba.extending import is_jitted

log = logging.getLogger("oddwatch.kernels")


def is_our_module(name: str) -> bool:
    """Return whether a module belongs to one of Oddwatch's packages."""
    return name.startswith(("oddwatch.", "oddwatch_"))


@functools.cache
def protect() -> None:
    """Give each of Oddwatch's kernels a `SafeCacheFile` before it is loaded or compiled, from now on."""
    event.register("numba:compiler_lock", _Protector())


@contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[bool]:
    """Hold an exclusive lock on a file for the block. Without `wait`, yield False if another process has the lock.

    A file system without locks yields True, since that is no reason not to start.
    """
    with ExitStack() as held:
        free = True
        try:
            fcntl.flock(held.enter_context(path.open("ab")), fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            free = not isinstance(error, BlockingIOError)
        yield free


class SafeCacheFile:
    """`SafeCacheFile` wraps the `IndexDataCacheFile` through which Numba reads and writes one kernel's cache."""

    def __init__(self, files: Any) -> None:
        self._files = files
        self._index = Path(files._index_path)

    def save(self, key: object, code: object) -> None:
        """Store compiled code under a lock, after deleting that of an earlier release. A failure is only logged."""
        index = self._index
        try:
            with locked(index.with_name("writing.lock"), wait=True):
                if not self._files._load_index():
                    for stale in index.parent.glob(f"{index.stem}.*.nbc"):
                        stale.unlink()
                self._files.save(key, code)
        except OSError as error:
            log.warning("cannot keep the compiled %s in %s: %s", index.stem, index.parent, error.strerror)

    def load(self, key: object) -> object:
        """Return the stored code, or None. A damaged cache is discarded, so that the kernel is compiled again."""
        try:
            return self._files.load(key)
        except Exception:
            # Nothing is synced, so a power cut can leave a file cut short, and unpickling that can raise anything.
            with suppress(OSError):
                self._index.unlink()
            return None

    def flush(self) -> None:
        """Empty the kernel's cache."""
        self._files.flush()


class _Nesting(threading.local):
    depth = 0


class _Protector(event.Listener):
    """Numba takes its compiler lock before it reads a cache, so this also finds kernels that were imported late."""

    def __init__(self) -> None:
        self._nesting = _Nesting()
        self._lock = threading.Lock()
        self._searched: dict[str, int] = {}
        """Each module had this many names when it was searched. It gains more if it was still being imported."""

    def on_start(self, lock_event: Any) -> None:
        self._nesting.depth += 1
        if self._nesting.depth == 1:
            with self._lock:
                self._wrap_new_kernels()

    def on_end(self, lock_event: Any) -> None:
        self._nesting.depth = max(self._nesting.depth - 1, 0)

    def _wrap_new_kernels(self) -> None:
        for name, module in sys.modules.copy().items():
            if module and is_our_module(name) and self._searched.get(name) != len(vars(module)):
                values = list(vars(module).values())
                self._searched[name] = len(values)
                for kernel in filter(is_jitted, values):
                    _wrap(kernel)


def _wrap(kernel: Any) -> None:
    is_ours_and_cached = is_our_module(kernel.py_func.__module__) and kernel.stats.cache_path is not None
    if is_ours_and_cached and not isinstance(kernel._cache._cache_file, SafeCacheFile):
        kernel._cache._cache_file = SafeCacheFile(kernel._cache._cache_file)
