"""`history.db`: every frame, record and note, for the dashboard to look back through.

A frame's arrays are cut into blocks of entities and compressed a block at a time, so that one frame and
one entity's series are both quick to read.
"""

import hashlib
import logging
import sqlite3
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cramjam
import msgspec
import numpy as np
from numpy.typing import NDArray

from oddwatch.engine.frame import Frame
from oddwatch.store.database import Database, Statement

log = logging.getLogger("oddwatch.store")

MIGRATIONS = [
    """
    CREATE TABLE rosters (id BLOB PRIMARY KEY, roster BLOB NOT NULL);
    CREATE TABLE frames (stream TEXT, time INTEGER, stored INTEGER NOT NULL, roster BLOB NOT NULL,
                         summary BLOB NOT NULL, PRIMARY KEY (stream, time));
    CREATE INDEX frames_by_age ON frames (stored);
    CREATE TABLE blocks (stream TEXT, time INTEGER, block INTEGER, cells BLOB NOT NULL,
                         PRIMARY KEY (stream, time, block));
    CREATE TRIGGER frame_deleted AFTER DELETE ON frames BEGIN
        DELETE FROM blocks WHERE stream = old.stream AND time = old.time;
    END;
    CREATE TABLE records (stream TEXT, number INTEGER, stored INTEGER NOT NULL, size INTEGER NOT NULL,
                          batch BLOB NOT NULL, PRIMARY KEY (stream, number));
    CREATE INDEX records_by_age ON records (stored);
    CREATE TABLE notes (id INTEGER PRIMARY KEY, stream TEXT NOT NULL, stored INTEGER NOT NULL, time INTEGER NOT NULL,
                        day INTEGER NOT NULL, place TEXT NOT NULL, text TEXT NOT NULL);
    CREATE INDEX notes_by_time ON notes (stream, time);
    CREATE INDEX notes_by_age ON notes (stored);
    CREATE TABLE words (note INTEGER, stem TEXT, word TEXT NOT NULL, PRIMARY KEY (note, stem)) WITHOUT ROWID;
    CREATE TRIGGER note_deleted AFTER DELETE ON notes BEGIN
        DELETE FROM words WHERE note = old.id;
    END
    """
]
BLOCK = 256
_AGEING = ("frames", "records", "notes")
_OLDEST = " UNION ALL ".join(f"SELECT * FROM (SELECT stored FROM {table} ORDER BY stored LIMIT 8)" for table in _AGEING)
_LATEST_IN_SPAN = "FROM frames WHERE stream = ? AND time BETWEEN ? AND ? ORDER BY time DESC LIMIT ?"

Cells = NDArray[np.float32]


def squeeze(cells: Cells) -> bytes:
    """Like bytes of each float are put together first, which halves the size."""
    shuffled = np.ascontiguousarray(cells, "<f4").view(np.uint8).reshape(-1, 4).T.tobytes()
    return bytes(cramjam.zstd.compress(shuffled, level=1))


def expand(blob: bytes, sensors: int) -> Cells:
    shuffled = np.frombuffer(bytes(cramjam.zstd.decompress(blob)), np.uint8).reshape(4, -1)
    return np.ascontiguousarray(shuffled.T).view("<f4").reshape(len(Frame.ARRAYS), -1, sensors)


def pack_summary(summary: dict[str, Any]) -> bytes:
    return zlib.compress(msgspec.json.encode(summary), 1)


class History:
    def __init__(self, path: Path) -> None:
        self.database = Database(path, MIGRATIONS, synchronous="NORMAL")
        self.error: str | None = None
        self._rosters: dict[str, tuple[tuple[Any, ...], bytes, bytes]] = {}

    def write(self, statements: list[Statement]) -> bool:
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

    def add(self, stream: str, frame: Frame, now: int) -> bool:
        who = frame.entities, frame.labels, frame.sensors
        known = self._rosters.get(stream)
        if known is None or known[0] != who:
            encoded = msgspec.json.encode(frame.roster())
            known = self._rosters[stream] = (who, hashlib.sha256(encoded).digest()[:16], zlib.compress(encoded, 1))
        cells = frame.cells()
        # Four digits are plenty for an estimate, and the zeroed bits compress away.
        cells[1:].view(np.uint32)[:] &= 0xFFFFFC00
        summary = pack_summary(frame.summary())
        return self.write(
            [
                ("DELETE FROM frames WHERE stream = ? AND time = ?", (stream, frame.time)),
                ("INSERT OR IGNORE INTO rosters VALUES (?, ?)", known[1:]),
                ("INSERT INTO frames VALUES (?, ?, ?, ?, ?)", (stream, frame.time, now, known[1], summary)),
                *(
                    (
                        "INSERT INTO blocks VALUES (?, ?, ?, ?)",
                        (stream, frame.time, start // BLOCK, squeeze(cells[:, start : start + BLOCK])),
                    )
                    for start in range(0, len(frame.entities), BLOCK)
                ),
            ]
        )

    def times(self, stream: str, start: int, end: int, limit: int) -> list[int]:
        """The latest `limit`, oldest first."""
        sql = f"SELECT time {_LATEST_IN_SPAN}"
        return [time for (time,) in reversed(self.database.rows(sql, stream, start, end, limit))]

    def stored_at(self, stream: str, time: int) -> int:
        rows = self.database.rows("SELECT stored FROM frames WHERE stream = ? AND time = ?", stream, time)
        return int(rows[0][0]) if rows else time

    def frame(self, stream: str, time: int) -> Frame | None:
        """The last frame at or before a time."""
        with self.database.reading() as reader:
            found = reader.execute(
                """SELECT time, summary, rosters.roster FROM frames JOIN rosters ON id = frames.roster
                   WHERE stream = ? AND time <= ? ORDER BY time DESC LIMIT 1""",
                (stream, time),
            ).fetchone()
            if found is None:
                return None
            summary, roster = (msgspec.json.decode(zlib.decompress(blob)) for blob in found[1:])
            blocks = reader.execute(
                "SELECT cells FROM blocks WHERE stream = ? AND time = ? ORDER BY block", (stream, found[0])
            )
            cells = np.concatenate([expand(blob, len(roster["sensors"])) for (blob,) in blocks], axis=1)
        return Frame.assemble(found[0], roster, summary, cells)

    def summaries(self, stream: str, start: int, end: int, limit: int) -> list[dict[str, Any]]:
        sql = f"SELECT summary {_LATEST_IN_SPAN}"
        rows = self.database.rows(sql, stream, start, end, limit)
        return [msgspec.json.decode(zlib.decompress(blob)) for (blob,) in reversed(rows)]

    def series(self, stream: str, entity: str, start: int, end: int, limit: int) -> list[dict[str, Any]]:
        """For each step that knew the entity: its arrays by sensor, and its peers' quantiles."""
        points = []
        places: dict[bytes, tuple[int, list[str], str] | None] = {}
        with self.database.reading() as reader:
            frames = reader.execute(
                f"SELECT time, roster, summary {_LATEST_IN_SPAN}", (stream, start, end, limit)
            ).fetchall()
            for time, roster, blob in reversed(frames):
                if roster not in places:
                    places[roster] = _place(reader, roster, entity)
                if (place := places[roster]) is None:
                    continue
                row, sensors, group = place
                sql = "SELECT cells FROM blocks WHERE stream = ? AND time = ? AND block = ?"
                cells = expand(reader.execute(sql, (stream, time, row // BLOCK)).fetchone()[0], len(sensors))
                summary = msgspec.json.decode(zlib.decompress(blob))
                own = {
                    name: dict(zip(sensors, array[row % BLOCK].tolist(), strict=True))
                    for name, array in zip(Frame.ARRAYS, cells, strict=True)
                }
                points.append({"time": summary["time"], **own, "peers": summary["quantiles"].get(group, {})})
        return points

    def restamp(self, now: int, tolerance: int) -> None:
        """What was stored while the clock was ahead would never grow old."""
        ahead = [
            t for t in _AGEING if self.database.rows(f"SELECT 1 FROM {t} WHERE stored > ? LIMIT 1", now + tolerance)
        ]
        self.write([(f"UPDATE {table} SET stored = ?1 WHERE stored > ?1", (now,)) for table in ahead])

    def prune(self, before: int, most_bytes: int) -> None:
        """By the time of storing, so that an old recording is kept as long as live data."""
        deleted = False
        # A little at a time, so that a stream that wants to write never waits long.
        while oldest := self.database.rows(f"SELECT stored FROM ({_OLDEST}) ORDER BY stored LIMIT 8"):
            limit = oldest[-1][0] if self.database.used_bytes() > most_bytes else min(oldest[-1][0], before - 1)
            statements: list[Statement] = [(f"DELETE FROM {table} WHERE stored <= ?", (limit,)) for table in _AGEING]
            if limit < oldest[0][0] or not self.write(statements):
                break
            deleted = True
        if deleted and self.write([("DELETE FROM rosters WHERE id NOT IN (SELECT roster FROM frames)", ())]):
            self.database.shrink()


@dataclass(frozen=True, slots=True)
class StreamHistory:
    history: History
    stream: str

    def times(self, start: int, end: int) -> list[int]:
        return self.history.times(self.stream, start, end, -1)

    def frame(self, time: int) -> Frame | None:
        return self.history.frame(self.stream, time)


def _place(reader: sqlite3.Connection, roster_id: bytes, entity: str) -> tuple[int, list[str], str] | None:
    (blob,) = reader.execute("SELECT roster FROM rosters WHERE id = ?", (roster_id,)).fetchone()
    roster = msgspec.json.decode(zlib.decompress(blob))
    if entity not in roster["names"]:
        return None
    row = roster["names"].index(entity)
    return row, [sensor["name"] for sensor in roster["sensors"]], roster["labels"]["group"][row]
