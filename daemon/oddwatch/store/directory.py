"""The state directory: held by one process at a time, and safe to copy while it runs."""

import fcntl
import os
import shlex
import sqlite3
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from oddwatch.store.database import copy_database, inspect, read_only, require_sqlite, unopened
from oddwatch.store.history import frames
from oddwatch.store.state import database
from oddwatch.store.state.quarantine import MARK_SUFFIX
from oddwatch_collectors.errors import InputError

STATE_FILE, HISTORY_FILE = "state.db", "history.db"
FORMATS = {STATE_FILE: len(database.MIGRATIONS), HISTORY_FILE: len(frames.MIGRATIONS)}
"""The newest of each file."""


class Store:
    def __init__(self, folder: Path, on_upgrade: Callable[[], None] = lambda: None) -> None:
        require_sqlite()
        with ExitStack() as held:
            try:
                folder.mkdir(parents=True, exist_ok=True, mode=0o750)
                _require_writable(folder, folder)
                held.enter_context(hold(folder))
                for path in files_in(folder):
                    _require_writable(path, folder)
                # Reading all of a large history would take minutes; damage deep inside shows when that part is read.
                large = (folder / HISTORY_FILE).exists() and (folder / HISTORY_FILE).stat().st_size > 256 << 20
                outdated = [
                    0 < inspect(folder / name, newest, thorough=name == STATE_FILE or not large) < newest
                    for name, newest in FORMATS.items()
                ]
                if any(outdated):
                    on_upgrade()
                self.state = database.State(folder / STATE_FILE)
                self.history = frames.History(folder / HISTORY_FILE)
            except OSError as error:
                raise InputError(f"cannot use the state directory {folder}: {error.strerror}") from None
            except sqlite3.Error as error:
                raise unopened(folder, error) from None
            self._held = held.pop_all()

    @property
    def error(self) -> str | None:
        return self.state.error or self.history.error

    def size(self) -> int:
        paths = (Path(f"{part.database.path}{end}") for part in (self.state, self.history) for end in ("", "-wal"))
        return sum(path.stat().st_size for path in paths if path.exists())

    def close(self) -> None:
        self.state.write()
        self.state.database.close()
        self.history.database.close()
        self._held.close()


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
            # State first: history that is ahead of it is rewritten, but history that is behind would have a gap.
            for name in FORMATS:
                copy_database(read_only(folder / name), Path(scratch, name))
            move_in(Path(scratch), target)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot back up {folder} to {target}: {error}") from None


def move_in(scratch: Path, folder: Path) -> None:
    """The state last, since it is what makes a directory a store."""
    for name in reversed(FORMATS):
        (scratch / name).rename(folder / name)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def hold(folder: Path) -> Iterator[None]:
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
    """The databases, and what is kept beside them."""
    paths = (folder / f"{name}{end}" for name in FORMATS for end in ("", "-wal", "-shm", "-journal"))
    return [path for path in (*paths, *folder.glob(f"*{MARK_SUFFIX}")) if path.exists()]


def _require_writable(path: Path, folder: Path) -> None:
    """SQLite would open it all the same, and later say only that the database is read-only."""
    if os.access(path, os.R_OK | os.W_OK | (os.X_OK if path == folder else 0)):
        return
    found, user, everything = path.stat(), os.geteuid(), shlex.quote(f"{folder.absolute()}/")
    if os.statvfs(path).f_flag & os.ST_RDONLY:
        cause = "its file system is read-only; under systemd, keep state_dir within the unit's StateDirectory"
    elif found.st_uid == user:
        cause = f"its mode is {stat.S_IMODE(found.st_mode):o}; run `chmod -R u+rwX {everything}`"
    else:
        cause = (
            f"it is owned by user {found.st_uid}, and the daemon runs as user {user}; as root, run "
            f"`chown -R {user}:{os.getegid()} {everything}`, or put a backup in place with `oddwatch restore`"
        )
    raise InputError(f"cannot write {path}: {cause}")
