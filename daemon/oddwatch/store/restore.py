"""This module is `oddwatch restore`. It checks a backup and puts it in the state directory, with the right owner."""

import os
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from oddwatch.store.codec import messagepack
from oddwatch.store.database import copy_database, inspect, open_idle, require_sqlite
from oddwatch.store.directory import FORMATS, STATE_FILE, files_in, lock_directory, move_in
from oddwatch.store.state.journal import whole_checkpoint
from oddwatch_collectors.errors import InputError


def restore(backup: Path, folder: Path) -> Path | None:
    """Put a backup in place, and return the directory in which the replaced store is kept, if there was a store."""
    require_sqlite()
    try:
        _check_backup(backup)
        if folder.exists() and folder.samefile(backup):
            raise InputError(f"{backup} is the state directory itself")
        if not folder.exists():
            # systemd refuses a /var/lib/private that was made with the usual mode.
            folder.resolve().mkdir(parents=not folder.is_symlink(), mode=0o750)
            _give_to_owner(folder.resolve(), folder.resolve().parent)
        with lock_directory(folder), tempfile.TemporaryDirectory(prefix="partial-", dir=folder) as scratch:
            if os.geteuid() not in (0, folder.stat().st_uid):
                raise InputError(f"{folder} belongs to another user; restore as that user, or as root")
            for name in FORMATS:
                copy = Path(scratch, name)
                copy_database(open_idle(backup / name), copy)
                copy.chmod(folder.stat().st_mode & 0o660)
                _give_to_owner(copy, folder)
            kept = _move_store_aside(folder)
            move_in(Path(scratch), folder)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot restore {backup} to {folder}: {error}") from None
    return kept


def _check_backup(backup: Path) -> None:
    for name, newest in FORMATS.items():
        if not inspect(backup / name, newest, thorough=True):
            raise InputError(f"{backup} is not a backup: its {name} is missing or empty")
    with closing(open_idle(backup / STATE_FILE)) as state:
        # SQLite checks its own structure, and not what the rows hold.
        for stream, blob in state.execute("SELECT stream, state FROM checkpoints"):
            if not isinstance(blob, bytes) or not messagepack.has_valid_checksum(whole_checkpoint(state, stream, blob)):
                raise InputError(f"{backup / STATE_FILE} is damaged (stream {stream}: wrong checksum)")


def _give_to_owner(path: Path, folder: Path) -> None:
    """Give a path the owner of `folder`, if this process is root.

    systemd corrects the owner of the files in a state directory only if the directory's own owner is wrong.
    """
    if os.geteuid() == 0:
        owner = folder.stat()
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def _move_store_aside(folder: Path) -> Path | None:
    """Move the present store into a new subdirectory and return that, or None if there is no store.

    The write-ahead logs move too, since each holds its database's latest writes and would corrupt any other database.
    """
    if not (files := files_in(folder)):
        return None
    kept = Path(tempfile.mkdtemp(prefix=time.strftime("replaced-%Y%m%dT%H%M%SZ-", time.gmtime()), dir=folder))
    for path in files:
        path.rename(kept / path.name)
    _give_to_owner(kept, folder)
    return kept
