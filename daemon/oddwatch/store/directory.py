"""`Store` locks the state directory and opens its two databases. `back_up` copies them, even while a daemon runs."""

import fcntl
import os
import shlex
import sqlite3
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from oddwatch.store.database import copy_database, inspect, open_error, read_only, require_sqlite
from oddwatch.store.history import schema as history_schema
from oddwatch.store.history.frames import History
from oddwatch.store.state import schema as state_schema
from oddwatch.store.state.database import State
from oddwatch.store.state.quarantine import MARKER_SUFFIX
from oddwatch_collectors.errors import InputError

STATE_FILE = "state.db"
HISTORY_FILE = "history.db"
FORMATS = {STATE_FILE: len(state_schema.MIGRATIONS), HISTORY_FILE: len(history_schema.MIGRATIONS)}
"""This maps each file to its newest format."""
_MAX_CHECKED_HISTORY_BYTES = 256 << 20
"""A larger history is not checked at the start, which could take minutes; damage shows when that part is read. The
value is a judgement."""


class Store:
    """`Store` is the open state directory, with `state` and `history`. Only one process can have it open."""

    def __init__(self, folder: Path, on_upgrade: Callable[[], None] = lambda: None) -> None:
        """Open or create the store. `on_upgrade` is called first if a file must be migrated, which may be slow."""
        require_sqlite()
        with ExitStack() as cleanup:
            try:
                folder.mkdir(parents=True, exist_ok=True, mode=0o750)
                _require_writable(folder, folder)
                cleanup.enter_context(lock_directory(folder))
                for path in files_in(folder):
                    _require_writable(path, folder)
                history = folder / HISTORY_FILE
                large = history.exists() and history.stat().st_size > _MAX_CHECKED_HISTORY_BYTES
                outdated = [
                    0 < inspect(folder / name, newest, thorough=name == STATE_FILE or not large) < newest
                    for name, newest in FORMATS.items()
                ]
                if any(outdated):
                    on_upgrade()
                self.state = State(folder / STATE_FILE)
                self.history = History(history)
            except OSError as error:
                raise InputError(f"cannot use the state directory {folder}: {error.strerror}") from None
            except sqlite3.Error as error:
                raise open_error(folder, error) from None
            self._cleanup = cleanup.pop_all()

    @property
    def error(self) -> str | None:
        """Return why the last write to either database failed, or None."""
        return self.state.error or self.history.error

    def size(self) -> int:
        """Return the bytes that both databases and their write-ahead logs take on disk."""
        paths = (
            Path(f"{part.database.path}{suffix}") for part in (self.state, self.history) for suffix in ("", "-wal")
        )
        return sum(path.stat().st_size for path in paths if path.exists())

    def close(self) -> None:
        """Try once more to write what waits in memory, close both databases, and unlock the directory."""
        self.state.write()
        self.state.database.close()
        self.history.database.close()
        self._cleanup.close()


def back_up(folder: Path, target: Path) -> None:
    """Copy the store to a new directory, which can then serve as a state directory."""
    require_sqlite()
    try:
        if not (folder / STATE_FILE).exists():
            raise InputError(f"there is no store in {folder}")
        target.mkdir(parents=True, exist_ok=True, mode=0o750)
        if any(target.iterdir()):
            raise InputError(f"{target} is not empty")
        with tempfile.TemporaryDirectory(prefix="partial-", dir=target) as scratch:
            # The state is copied first. History that is ahead of the state is rewritten, but if behind it has a gap.
            for name in FORMATS:
                copy_database(read_only(folder / name), Path(scratch, name))
            move_in(Path(scratch), target)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot back up {folder} to {target}: {error}") from None


def move_in(scratch: Path, folder: Path) -> None:
    """Move both databases from `scratch` to `folder`. `state.db` goes last, since it makes a directory a store."""
    for name in reversed(FORMATS):
        (scratch / name).rename(folder / name)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def lock_directory(folder: Path) -> Iterator[None]:
    """Hold an exclusive lock on the state directory, or raise InputError if another process has the lock."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another Oddwatch is using the state directory {folder}; stop it first") from None
        yield
    finally:
        os.close(descriptor)


def files_in(folder: Path) -> list[Path]:
    """Return the store's files that exist in a directory: the databases, SQLite's logs and the crash markers."""
    paths = (folder / f"{name}{suffix}" for name in FORMATS for suffix in ("", "-wal", "-shm", "-journal"))
    return [path for path in (*paths, *folder.glob(f"*{MARKER_SUFFIX}")) if path.exists()]


def _require_writable(path: Path, folder: Path) -> None:
    """Raise InputError, with the remedy, if a path cannot be written.

    SQLite would open the file anyway, and later say only that the database is read-only.
    """
    if os.access(path, os.R_OK | os.W_OK | (os.X_OK if path == folder else 0)):
        return
    found = path.stat()
    user = os.geteuid()
    quoted_folder = shlex.quote(f"{folder.absolute()}/")
    if os.statvfs(path).f_flag & os.ST_RDONLY:
        cause = "its file system is read-only; under systemd, keep state_dir within the unit's StateDirectory"
    elif found.st_uid == user:
        cause = f"its mode is {stat.S_IMODE(found.st_mode):o}; run `chmod -R u+rwX {quoted_folder}`"
    else:
        cause = (
            f"it is owned by user {found.st_uid}, and the daemon runs as user {user}; as root, run "
            f"`chown -R {user}:{os.getegid()} {quoted_folder}`, or put a backup in place with `oddwatch restore`"
        )
    raise InputError(f"cannot write {path}: {cause}")
