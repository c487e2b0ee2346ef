"""`HistoryDatabase` opens `history.db`, writes to it without raising, and deletes its oldest rows."""

import logging
import sqlite3
from collections.abc import Callable
from pathlib import Path

from oddwatch.store.database import Database, Statement
from oddwatch.store.history.schema import MIGRATIONS

log = logging.getLogger("oddwatch.store")

_AGEING_TABLES = ("frames", "records", "notes", "spells")
_PRUNE_ROWS = 8
"""About this many rows are deleted in one transaction, so that a stream that wants to write never waits long."""
_OLDEST_OF_EACH = " UNION ALL ".join(
    f"SELECT * FROM (SELECT stored FROM {table} WHERE stored IS NOT NULL ORDER BY stored LIMIT {_PRUNE_ROWS})"
    for table in _AGEING_TABLES
)
_OLDEST = f"SELECT stored FROM ({_OLDEST_OF_EACH}) ORDER BY stored LIMIT {_PRUNE_ROWS}"


class HistoryDatabase:
    """`HistoryDatabase` is what all the tables of `history.db` share. Times are in milliseconds since the epoch."""

    def __init__(self, path: Path) -> None:
        self.database = Database(path, MIGRATIONS, synchronous="NORMAL")
        self.error: str | None = None
        """This is the reason why the last write failed, or None if it succeeded."""

    def write(self, statements: list[Statement]) -> bool:
        """Run the statements in one transaction, and return whether that succeeded. A failed write is not retried."""
        if not statements:
            return True
        try:
            self.database.write(statements)
        except sqlite3.Error as error:
            if self.error is None:
                log.error("cannot write %s: %s; history will have a gap", self.database.path, error)
            self.error = str(error)
            return False
        self.error = None
        return True

    def restamp(self, now: int, tolerance: int) -> None:
        """Give the time `now` to rows that were stored while the clock was ahead, since they would never grow old.

        A table is changed only if it has a row that is more than `tolerance` milliseconds ahead.
        """
        sql = "SELECT 1 FROM {} WHERE stored > ? LIMIT 1"
        tables = (*_AGEING_TABLES, "buckets")
        ahead = [table for table in tables if self.database.rows(sql.format(table), now + tolerance)]
        self.write([(f"UPDATE {table} SET stored = ?1 WHERE stored > ?1", (now,)) for table in ahead])

    def prune(self, before: int, max_bytes: int, before_delete: Callable[[int], None] = lambda _: None) -> None:
        """Delete the rows that were stored before a time, and then the oldest until the file fits in `max_bytes`.

        Rows age by when they were stored, so an old recording is kept as long as live data. `before_delete` is called
        with the time of storing up to which rows are about to be deleted. Buckets are pruned by `Rollups` instead.
        """
        deleted = False
        while oldest := self.database.rows(_OLDEST):
            limit = oldest[-1][0]
            if self.database.used_bytes() <= max_bytes:
                limit = min(limit, before - 1)
            if limit < oldest[0][0]:
                break
            before_delete(limit)
            if not self.write([(f"DELETE FROM {table} WHERE stored <= ?", (limit,)) for table in _AGEING_TABLES]):
                break
            deleted = True
        if deleted:
            self.reclaim()

    def reclaim(self) -> None:
        """Delete the rosters that nothing uses, and return free pages to the file system."""
        used = "SELECT roster FROM frames UNION SELECT roster FROM buckets"
        if self.write([(f"DELETE FROM rosters WHERE id NOT IN ({used})", ())]):
            self.database.shrink()
