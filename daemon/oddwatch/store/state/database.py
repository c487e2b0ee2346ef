"""`state.db`: each stream's journal and checkpoint, and the alerts, incidents, silences, outbox and actions."""

import logging
import sqlite3
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

from oddwatch.model.errors import TransientError
from oddwatch.store.database import Database, Fill, Statement
from oddwatch.store.migrate import incident_tables
from oddwatch.store.state import incidents

log = logging.getLogger("oddwatch.store")

MIGRATIONS = [
    """
    CREATE TABLE journal (stream TEXT, number INTEGER, input BLOB NOT NULL, PRIMARY KEY (stream, number));
    CREATE TABLE checkpoints (stream TEXT PRIMARY KEY, kind TEXT NOT NULL, number INTEGER NOT NULL,
                              state BLOB NOT NULL);
    CREATE TABLE announced (stream TEXT PRIMARY KEY, number INTEGER NOT NULL, outcome INTEGER NOT NULL);
    CREATE TABLE alerts (id TEXT PRIMARY KEY, alert BLOB NOT NULL);
    CREATE TABLE events (number INTEGER PRIMARY KEY, stream TEXT NOT NULL, time INTEGER NOT NULL,
                         stored INTEGER NOT NULL, event TEXT NOT NULL);
    CREATE INDEX events_by_time ON events (stream, time);
    CREATE TABLE silences (id TEXT PRIMARY KEY, silence TEXT NOT NULL);
    CREATE TABLE outbox (number INTEGER PRIMARY KEY, lane TEXT NOT NULL, notice BLOB NOT NULL);
    CREATE TABLE qcats (stream TEXT, name TEXT, spec TEXT, active INTEGER NOT NULL, PRIMARY KEY (stream, name));
    CREATE TABLE identity (token TEXT NOT NULL);
    INSERT INTO identity VALUES (lower(hex(randomblob(6))))
    """,
    # Checkpoints now hold versioned records, which format 1 cannot read. Older ones are upgraded as they are loaded.
    """
    CREATE TABLE memos (name TEXT PRIMARY KEY, memo TEXT NOT NULL);
    CREATE TABLE checkpoint_rests (stream TEXT, part INTEGER, state BLOB NOT NULL, PRIMARY KEY (stream, part));
    CREATE TABLE set_aside (stream TEXT, id TEXT, stored INTEGER NOT NULL, size INTEGER NOT NULL, batch BLOB NOT NULL,
                            PRIMARY KEY (stream, id));
    CREATE TABLE actions (id TEXT PRIMARY KEY, stream TEXT NOT NULL, time INTEGER NOT NULL, node TEXT,
                          entry TEXT NOT NULL);
    CREATE INDEX actions_by_time ON actions (stream, time);
    """
    + incident_tables.TO_FORMAT_2,
    incident_tables.TO_FORMAT_3,
]
_VOLUME_BYTES = 256 << 20
"""SQLite takes no value over a billion bytes, which is the state of five million series."""
_MAX_BACKLOG, _MAX_ACTIONS = 200_000, 100_000


def _volumes(state: Sequence[bytes | memoryview]) -> list[list[memoryview]]:
    volumes: list[list[memoryview]] = [[]]
    room = _VOLUME_BYTES
    for given in state:
        part = memoryview(given)
        while len(part) > room:
            volumes[-1].append(part[:room])
            volumes.append([])
            part, room = part[room:], _VOLUME_BYTES
        volumes[-1].append(part)
        room -= len(part)
    return volumes


def whole_checkpoint(reader: sqlite3.Connection, stream: str, first: bytes) -> bytes:
    """Given what its row in `checkpoints` holds. Format 1 has no more than that."""
    if reader.execute("PRAGMA user_version").fetchone()[0] < 2:
        return first
    rests = reader.execute("SELECT state FROM checkpoint_rests WHERE stream = ? ORDER BY part", (stream,))
    return b"".join([first, *(rest for (rest,) in rests)])


class State:
    """When the disk fails, small writes wait in memory and go out in order once it is back."""

    def __init__(self, path: Path) -> None:
        self.database = Database(path, MIGRATIONS, synchronous="FULL")
        self.identity: str = self.database.rows("SELECT token FROM identity")[0][0]
        self.error: str | None = None
        self._backlog: deque[Statement] = deque(maxlen=_MAX_BACKLOG)
        self._lock = threading.Lock()

    def write(self, statements: Sequence[Statement] = ()) -> bool:
        """Write now or later. Returns whether it is on disk."""
        with self._lock:
            self._backlog.extend(statements)
            return self._attempt(())

    def try_write(self, statements: Sequence[Statement | Fill]) -> bool:
        """Write now or never: for what is too large to keep in memory."""
        with self._lock:
            return self._attempt(statements)

    def require(self, statements: Sequence[Statement]) -> None:
        """Write a change that a person has asked for. Raises PassingError, and writes nothing later, if that fails."""
        if not self.try_write(statements):
            raise TransientError(f"the change was not made, because the store cannot be written: {self.error}")

    def _attempt(self, statements: Sequence[Statement | Fill]) -> bool:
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

    def append(self, stream: str, inputs: Sequence[tuple[int, bytes]], together_with: Sequence[Statement] = ()) -> bool:
        rows = [("INSERT OR REPLACE INTO journal VALUES (?, ?, ?)", (stream, *i)) for i in inputs]
        return self.try_write([*rows, *together_with])

    def save_checkpoint(
        self,
        stream: str,
        kind: str,
        number: int,
        state: Sequence[bytes | memoryview],
        together_with: Sequence[Statement] = (),
    ) -> bool:
        first, *rests = _volumes(state)
        size = sum(map(len, first))
        statements: list[Statement | Fill] = [
            ("DELETE FROM journal WHERE stream = ? AND number <= ?", (stream, number)),
            ("DELETE FROM checkpoint_rests WHERE stream = ?", (stream,)),
            (
                "INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?, zeroblob(?))",
                (stream, kind, number, size),
            ),
            Fill("checkpoints", "state", first),
        ]
        for part, rest in enumerate(rests):
            insert = "INSERT INTO checkpoint_rests VALUES (?, ?, zeroblob(?))", (stream, part, sum(map(len, rest)))
            statements += [insert, Fill("checkpoint_rests", "state", rest)]
        return self.try_write([*statements, *together_with])

    def checkpoint(self, stream: str) -> tuple[int, bytes] | None:
        with self.database.reading() as reader:
            found = reader.execute("SELECT number, state FROM checkpoints WHERE stream = ?", (stream,)).fetchone()
            return found and (found[0], whole_checkpoint(reader, stream, found[1]))

    def memo(self, name: str) -> str | None:
        """A little text that a part of the daemon keeps across restarts."""
        rows = self.database.rows("SELECT memo FROM memos WHERE name = ?", name)
        return rows[0][0] if rows else None

    def remember(self, name: str, memo: str) -> bool:
        return self.write([self.memorise(name, memo)])

    @staticmethod
    def memorise(name: str, memo: str) -> Statement:
        return "INSERT OR REPLACE INTO memos VALUES (?, ?)", (name, memo)

    def kinds(self) -> dict[str, str]:
        return dict(self.database.rows("SELECT stream, kind FROM checkpoints"))

    def journal(self, stream: str) -> Iterator[tuple[int, bytes]]:
        with self.database.reading() as reader:
            yield from reader.execute("SELECT number, input FROM journal WHERE stream = ? ORDER BY number", (stream,))

    def announced(self, stream: str) -> tuple[int, int]:
        """The input, and the outcome of it, up to which alert events have been recorded and sent."""
        rows = self.database.rows("SELECT number, outcome FROM announced WHERE stream = ?", stream)
        return rows[0] if rows else (0, 0)

    @staticmethod
    def announce(stream: str, position: tuple[int, int]) -> Statement:
        return "INSERT OR REPLACE INTO announced VALUES (?, ?, ?)", (stream, *position)

    def events(self, stream: str | None, entity: str | None, start: int, end: int, limit: int) -> list[str]:
        """The latest `limit` that match, as JSON, in the order in which they happened."""
        rows = self.database.rows(
            """SELECT event FROM events WHERE (?1 IS NULL OR stream = ?1) AND time BETWEEN ?3 AND ?4
               AND (?2 IS NULL OR EXISTS (SELECT 1 FROM json_each(event, '$.entities') WHERE value = ?2))
               ORDER BY number DESC LIMIT ?5""",
            *(stream, entity, start, end, limit),
        )
        return [event for (event,) in reversed(rows)]

    def firing_at(self, stream: str, time: int) -> list[str]:
        """The signs keep SQLite to the index of events by incident."""
        rows = self.database.rows(
            """SELECT event, max(number) FROM events WHERE +time <= ?2 AND json_extract(event, '$.id') IN
               (SELECT +id FROM incidents WHERE stream = ?1 AND started <= ?2 AND (ended IS NULL OR ended > ?2))
               GROUP BY json_extract(event, '$.id') HAVING json_extract(event, '$.state') = 'firing'""",
            *(stream, time),
        )
        return [event for event, _ in rows]

    def redate_events(self, stream: str, start: int, by: int, floor: int) -> None:
        """Move those from `start` on back by so much, but not past `floor`."""
        sql = "SELECT number, time, event FROM events WHERE stream = ? AND time >= ? ORDER BY number"
        update = "UPDATE events SET time = ?, event = ? WHERE number = ?"
        statements: list[Statement] = [
            (update, (max(time - by, floor), incidents.redated(text, start, by, floor), number))
            for number, time, text in self.database.rows(sql, stream, start)
        ]
        self.write(statements + incidents.redate(self.database, stream, start, by, floor))

    def prune(self, before: int, most_events: int = 1_000_000) -> None:
        self.try_write(
            [
                (
                    """DELETE FROM events WHERE (stored < ? OR number <= (SELECT max(number) - ? FROM events))
                       AND json_extract(event, '$.id') NOT IN (SELECT id FROM alerts)""",
                    (before, most_events),
                ),
                ("DELETE FROM set_aside WHERE stored < ?", (before,)),
                # These are few, and people ask long afterwards who drained a node.
                ("DELETE FROM actions WHERE rowid <= (SELECT max(rowid) - ? FROM actions)", (_MAX_ACTIONS,)),
                incidents.prune(),
            ]
        )
