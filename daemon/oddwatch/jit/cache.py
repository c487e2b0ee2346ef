"""Numba's disk cache, made safe for processes that write at once or are killed in mid-write.

Numba replaces each file whole, but takes no lock and writes a kernel's index before its code. Two writers can give two
signatures the same file, and a kill can leave a new index pointing at an earlier release's code. It has no hook for
either, so its two methods are wrapped.
"""

import fcntl
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core.caching import IndexDataCacheFile

log = logging.getLogger("oddwatch.kernels")

_Files: Any = IndexDataCacheFile
_plain_save, _plain_load = _Files.save, _Files.load


def protect() -> None:
    """For the whole process, from now on."""
    _Files.save, _Files.load = _save, _load


@contextmanager
def locked(path: Path, *, wait: bool) -> Iterator[bool]:
    """Gives False if another process has the lock. A file system without locks is no reason not to start."""
    with ExitStack() as held:
        free = True
        try:
            fcntl.flock(held.enter_context(path.open("ab")), fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            free = not isinstance(error, BlockingIOError)
        yield free


def _save(files: Any, key: object, code: object) -> None:
    index = Path(files._index_path)
    try:
        with locked(index.with_name("writing.lock"), wait=True):
            if not files._load_index():
                for stale in index.parent.glob(f"{index.stem}.*.nbc"):
                    stale.unlink()
            _plain_save(files, key, code)
    except OSError as error:
        log.warning("cannot keep the compiled %s in %s: %s", index.stem, index.parent, error.strerror)


def _load(files: Any, key: object) -> object:
    try:
        return _plain_load(files, key)
    except Exception:
        # Nothing is synced, so a power cut can leave a file cut short, and unpickling that can raise anything.
        with suppress(OSError):
            Path(files._index_path).unlink()
        return None
