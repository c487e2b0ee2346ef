"""`BufferedWriter` writes to `state.db`, and keeps small writes in memory while the disk fails."""

import logging
import sqlite3
import threading
from collections import deque
from collections.abc import Sequence

from oddwatch.model.errors import TransientError
from oddwatch.store.database import BlobFill, Database, Statement

log = logging.getLogger("oddwatch.store")

_MAX_BACKLOG_STATEMENTS = 200_000
"""Beyond this the oldest statements are lost. The bound is a judgement, which trades memory for a longer failure."""


class BufferedWriter:
    """`BufferedWriter` runs each write as one transaction, after any earlier writes that are still waiting.

    `write`, `try_write` and `require` differ only in what happens if the transaction fails. Any thread may call them.
    """

    def __init__(self, database: Database) -> None:
        self.database = database
        self.error: str | None = None
        """This is the reason why the last write failed, or None if it succeeded."""
        self._backlog: deque[Statement] = deque(maxlen=_MAX_BACKLOG_STATEMENTS)
        self._lock = threading.Lock()

    def write(self, statements: Sequence[Statement] = ()) -> bool:
        """Write the statements now, or else with a later write. Return whether they are on disk."""
        with self._lock:
            self._backlog.extend(statements)
            return self._attempt(())

    def try_write(self, statements: Sequence[Statement | BlobFill]) -> bool:
        """Write the statements now or never, and return whether they were written. This suits large values."""
        with self._lock:
            return self._attempt(statements)

    def require(self, statements: Sequence[Statement]) -> None:
        """Write a change that a person has asked for, or raise `TransientError` and never write it."""
        if not self.try_write(statements):
            raise TransientError(f"the change was not made, because the store cannot be written: {self.error}")

    def _attempt(self, statements: Sequence[Statement | BlobFill]) -> bool:
        if not self._backlog and not statements:
            return True
        try:
            self.database.write([*self._backlog, *statements])
        except sqlite3.Error as error:
            if self.error is None:
                log.error("cannot write %s: %s; scoring and alerting go on in memory", self.database.path, error)
            self.error = str(error)
            return False
        if self.error is not None:
            log.info("%s can be written again", self.database.path)
        self._backlog.clear()
        self.error = None
        return True
