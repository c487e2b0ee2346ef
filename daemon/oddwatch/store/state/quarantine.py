"""This module stores the batches that were quarantined because scoring them crashed or stalled the daemon.

`CrashMarker` is the file by which a restarted daemon knows which input it was applying.
"""

import io
import os
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

from oddwatch.store.codec import messagepack
from oddwatch.store.database import Statement
from oddwatch.store.state.database import State
from oddwatch_collectors.collector import Columns
from oddwatch_collectors.times import format_time

MARKER_SUFFIX = ".applying"
_MARK = struct.Struct("<qq")


class CrashMarker:
    """`CrashMarker` records the number of the input that is being applied, and how often that has been tried.

    The marker is written for every input and need only outlive the process, so it is a file that is never synced.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: io.FileIO | None = None
        self.found = 0, 0
        """These are the input's number and the attempt that the last process left in the file, or zeros."""
        with suppress(OSError, struct.error):
            self.found = _MARK.unpack(path.read_bytes())

    def set(self, number: int = 0, attempt: int = 0) -> None:
        """Record that an input is being applied, or with no arguments that none is. A failure to write is ignored."""
        with suppress(OSError):
            self._file = self._file or io.FileIO(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o640), "w")
            os.pwrite(self._file.fileno(), _MARK.pack(number, attempt), 0)


def keep(stream: str, key: str, batch: Columns, now: int) -> Statement:
    """Return the statement that quarantines a batch. Running it again, as a replay does, changes nothing."""
    row = stream, key, now, batch.size(), messagepack.dump(batch)
    return "INSERT OR IGNORE INTO set_aside VALUES (?, ?, ?, ?, ?)", row


def listing(state: State, stream: str) -> list[dict[str, Any]]:
    """Return the id, the time and the size of each of a stream's quarantined batches, oldest first."""
    rows = state.database.rows("SELECT id, stored, size FROM set_aside WHERE stream = ? ORDER BY rowid", stream)
    return [{"id": key, "time": format_time(stored), "size": size} for key, stored, size in rows]


def find(state: State, stream: str, key: str) -> Columns | None:
    """Return the quarantined batch with this id, or None."""
    rows = state.database.rows("SELECT batch FROM set_aside WHERE stream = ? AND id = ?", stream, key)
    return messagepack.load(rows[0][0]) if rows else None
