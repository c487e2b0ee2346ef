"""Put a backup in the place of the store, so that the service can open it."""

import os
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from oddwatch.store.codec import messagepack
from oddwatch.store.database import copy_database, inspect, require_sqlite, untouched
from oddwatch.store.directory import FORMATS, STATE_FILE, files_in, hold, move_in
from oddwatch.store.state.database import whole_checkpoint
from oddwatch_collectors.errors import InputError


def restore(backup: Path, folder: Path) -> Path | None:
    """Put a backup in place. Returns where the store that it replaces is kept, if there was one."""
    require_sqlite()
    try:
        _check(backup)
        if folder.exists() and folder.samefile(backup):
            raise InputError(f"{backup} is the state directory itself")
        if not folder.exists():
            # systemd refuses a /var/lib/private that was made with the usual mode.
            folder.resolve().mkdir(parents=not folder.is_symlink(), mode=0o750)
            _hand_over(folder.resolve(), folder.resolve().parent)
        with hold(folder), tempfile.TemporaryDirectory(prefix="partial-", dir=folder) as scratch:
            if os.geteuid() not in (0, folder.stat().st_uid):
                raise InputError(f"{folder} belongs to another user; restore as that user, or as root")
            for name in FORMATS:
                copy_database(untouched(backup / name), copy := Path(scratch, name))
                copy.chmod(folder.stat().st_mode & 0o660)
                _hand_over(copy, folder)
            kept = _set_aside(folder)
            move_in(Path(scratch), folder)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot restore {backup} to {folder}: {error}") from None
    return kept


def _check(backup: Path) -> None:
    for name, newest in FORMATS.items():
        if not inspect(backup / name, newest, thorough=True):
            raise InputError(f"{backup} is not a backup: its {name} is missing or empty")
    with closing(untouched(backup / STATE_FILE)) as state:
        # SQLite checks its own structure, and not what the rows hold.
        for stream, blob in state.execute("SELECT stream, state FROM checkpoints"):
            if not isinstance(blob, bytes) or not messagepack.is_whole(whole_checkpoint(state, stream, blob)):
                raise InputError(f"{backup / STATE_FILE} is damaged (stream {stream}: wrong checksum)")


def _hand_over(path: Path, folder: Path) -> None:
    """To a folder's owner. systemd mends the owner of what is in a state directory only if the directory's is wrong."""
    if os.geteuid() == 0:
        owner = folder.stat()
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def _set_aside(folder: Path) -> Path | None:
    """The logs go too: each holds its database's latest writes, and would ruin any other."""
    if not (files := files_in(folder)):
        return None
    kept = Path(tempfile.mkdtemp(prefix=time.strftime("replaced-%Y%m%dT%H%M%SZ-", time.gmtime()), dir=folder))
    for path in files:
        path.rename(kept / path.name)
    _hand_over(kept, folder)
    return kept
