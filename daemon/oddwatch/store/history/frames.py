"""`history.db`: every frame, record and note, for the dashboard to look back through.

A frame's arrays are cut into blocks of entities and compressed a block at a time, so that one frame and
one entity's series are both quick to read. Whatever changes a frame marks the buckets of the coarse levels that it
falls in as stale, in the same transaction.
"""

import hashlib
import logging
import sqlite3
import threading
import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import cramjam
import msgspec
import numpy as np

from oddwatch.model.frame import Frame
from oddwatch.model.name_index import NameIndex
from oddwatch.model.sensor import Sensor
from oddwatch.store.codec.blocks import BLOCK, ZSTD, Cells, Planes, blocks_of, compress, expand, join_planes, planes_of
from oddwatch.store.database import Database, Statement
from oddwatch_scoring.arrays import Ints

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
    """,
    # Slurm's jobs and states, and the coarse levels, which are yet to be built for the frames that are there.
    """
    CREATE TABLE spells (stream TEXT NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL, began INTEGER NOT NULL,
                         ended INTEGER, stored INTEGER, item TEXT NOT NULL);
    CREATE INDEX spells_by_name ON spells (stream, kind, name, ended);
    CREATE INDEX spells_by_end ON spells (stream, kind, ended, began);
    CREATE INDEX spells_by_age ON spells (stored);
    CREATE TABLE buckets (id INTEGER PRIMARY KEY, stream TEXT NOT NULL, width INTEGER NOT NULL, time INTEGER NOT NULL,
                          stored INTEGER NOT NULL, size INTEGER NOT NULL, roster BLOB NOT NULL, times BLOB NOT NULL,
                          UNIQUE (stream, width, time));
    CREATE INDEX buckets_by_age ON buckets (width, stored, time, size);
    CREATE TABLE bucket_blocks (bucket INTEGER, part TEXT, block INTEGER, cells BLOB NOT NULL,
                                PRIMARY KEY (bucket, part, block));
    CREATE TRIGGER bucket_deleted AFTER DELETE ON buckets BEGIN
        DELETE FROM bucket_blocks WHERE bucket = old.id;
    END;
    CREATE TABLE stale (stream TEXT, width INTEGER, time INTEGER, changes INTEGER NOT NULL,
                        PRIMARY KEY (stream, width, time)) WITHOUT ROWID;
    INSERT OR IGNORE INTO stale SELECT stream, column1, time - (time % column1 + column1) % column1, 1
        FROM frames, (VALUES (60000), (600000), (3600000), (21600000), (86400000))
    """,
]
WIDTHS = (60_000, 600_000, 3_600_000, 21_600_000, 86_400_000)
"""Of the buckets of each coarse level, in milliseconds. Each is a multiple of the one before."""
_compress_again = lru_cache(maxsize=4)(compress)
_AGEING = ("frames", "records", "notes", "spells")
_OLDEST = " UNION ALL ".join(
    f"SELECT * FROM (SELECT stored FROM {table} WHERE stored IS NOT NULL ORDER BY stored LIMIT 8)" for table in _AGEING
)
_LATEST_IN_SPAN = "FROM frames WHERE stream = ? AND time BETWEEN ? AND ? ORDER BY time DESC LIMIT ?"


def pack_summary(summary: dict[str, Any]) -> bytes:
    """Its scagnostics are most of it, and stay the same for minutes, so they are compressed apart, and once."""
    head, key, rest = msgspec.json.encode(summary).partition(b'"scagnostics":')
    return compress(head + key) + _compress_again(rest)


def unpack_json(blob: bytes, shape: Any = Any) -> Any:
    """A summary or a roster. Rosters, and the summaries of format 1, are in zlib's format."""
    text = memoryview(cramjam.zstd.decompress(blob)) if blob.startswith(ZSTD) else zlib.decompress(blob)
    return msgspec.json.decode(text, type=shape)


def pack_roster(roster: dict[str, Any], sensors: list[Sensor]) -> tuple[bytes, bytes]:
    """Its id and its bytes."""
    described = [{key: getattr(s, key) for key in ("name", "kind", "unit", "role", "bad")} for s in sensors]
    encoded = msgspec.json.encode(roster | {"sensors": described})
    return hashlib.sha256(encoded).digest()[:16], zlib.compress(encoded, 1)


def mark_stale(stream: str, time: int) -> list[Statement]:
    sql = "INSERT INTO stale VALUES (?, ?, ?, 1) ON CONFLICT (stream, width, time) DO UPDATE SET changes = changes + 1"
    return [(sql, (stream, width, time // width * width)) for width in WIDTHS]


class History:
    def __init__(self, path: Path) -> None:
        self.database = Database(path, MIGRATIONS, synchronous="NORMAL")
        self.error: str | None = None
        self.dating = threading.Lock()
        """Held to change `redatings` or to rely on it."""
        self.redatings = 0
        self.added: dict[str, int] = {}
        """By stream: the time of the frame that was added last, which is not the latest if clocks have gone back."""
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
            known = self._rosters[stream] = (who, *pack_roster(frame.roster(), frame.sensors))
        summary, self.added[stream] = pack_summary(frame.summary()), frame.time
        return self.write(
            [
                ("DELETE FROM frames WHERE stream = ? AND time = ?", (stream, frame.time)),
                ("INSERT OR IGNORE INTO rosters VALUES (?, ?)", known[1:]),
                ("INSERT INTO frames VALUES (?, ?, ?, ?, ?)", (stream, frame.time, now, known[1], summary)),
                *mark_stale(stream, frame.time),
                *(
                    ("INSERT INTO blocks VALUES (?, ?, ?, ?)", (stream, frame.time, *block))
                    for block in blocks_of(frame).items()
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
            summary, roster = map(unpack_json, found[1:])
            blocks = reader.execute(
                "SELECT cells FROM blocks WHERE stream = ? AND time = ? ORDER BY block", (stream, found[0])
            )
            cells = np.concatenate([expand(blob, len(roster["sensors"])) for (blob,) in blocks], axis=1)
        return Frame.assemble(found[0], roster, summary, cells)

    def summaries(self, stream: str, start: int, end: int, limit: int) -> list[dict[str, Any]]:
        sql = f"SELECT summary {_LATEST_IN_SPAN}"
        rows = self.database.rows(sql, stream, start, end, limit)
        return [unpack_json(blob) for (blob,) in reversed(rows)]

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
                cells = join_planes(_read_block(reader, stream, time, row // BLOCK, len(sensors))[:, :, row % BLOCK])
                summary = unpack_json(blob)
                own = {
                    name: dict(zip(sensors, array.tolist(), strict=True))
                    for name, array in zip(Frame.ARRAYS, cells, strict=True)
                }
                points.append({"time": summary["time"], **own, "peers": summary["quantiles"].get(group, {})})
        return points

    def side_by_side(self, stream: str, entities: list[str], times: list[int]) -> dict[str, Cells]:
        """By sensor that any of them has: the readings of these entities at these steps, a row for each."""
        found: dict[str, Cells] = defaultdict(lambda: np.full((len(entities), len(times)), np.nan, np.float32))
        places: dict[bytes, tuple[Ints, list[str]]] = {}
        with self.database.reading() as reader:
            for index, time in enumerate(times):
                sql = "SELECT roster FROM frames WHERE stream = ? AND time = ?"
                for (key,) in reader.execute(sql, (stream, time)).fetchall():
                    if key not in places:
                        roster = _read_roster(reader, key)
                        places[key] = NameIndex(roster["names"]).positions(entities), _sensors(roster)
                    rows, sensors = places[key]
                    for block in np.unique(rows[rows >= 0] // BLOCK).tolist():
                        own = rows // BLOCK == block
                        values = join_planes(
                            _read_block(reader, stream, time, block, len(sensors))[:, 0, rows[own] % BLOCK]
                        )
                        for column in np.flatnonzero(~np.isnan(values).all(axis=0)).tolist():
                            found[sensors[column]][own, index] = values[:, column]
        return dict(found)

    def restamp(self, now: int, tolerance: int) -> None:
        """What was stored while the clock was ahead would never grow old."""
        sql = "SELECT 1 FROM {} WHERE stored > ? LIMIT 1"
        ahead = [table for table in (*_AGEING, "buckets") if self.database.rows(sql.format(table), now + tolerance)]
        self.write([(f"UPDATE {table} SET stored = ?1 WHERE stored > ?1", (now,)) for table in ahead])

    def prune(self, before: int, most_bytes: int, warn: Callable[[int], None] = lambda _: None) -> None:
        """By the time of storing, so that an old recording is kept as long as live data.

        `warn` is told up to which such time the frames are about to go.
        """
        deleted = False
        # A little at a time, so that a stream that wants to write never waits long.
        while oldest := self.database.rows(f"SELECT stored FROM ({_OLDEST}) ORDER BY stored LIMIT 8"):
            limit = oldest[-1][0] if self.database.used_bytes() > most_bytes else min(oldest[-1][0], before - 1)
            statements: list[Statement] = [(f"DELETE FROM {table} WHERE stored <= ?", (limit,)) for table in _AGEING]
            if limit < oldest[0][0]:
                break
            warn(limit)
            if not self.write(statements):
                break
            deleted = True
        if deleted:
            self.reclaim()

    def reclaim(self) -> None:
        """Give back the room of what has been deleted."""
        used = "SELECT roster FROM frames UNION SELECT roster FROM buckets"
        if self.write([(f"DELETE FROM rosters WHERE id NOT IN ({used})", ())]):
            self.database.shrink()


@dataclass(frozen=True, slots=True)
class StreamHistory:
    history: History
    stream: str

    def times(self, start: int, end: int) -> list[int]:
        return self.history.times(self.stream, start, end, -1)

    def frame(self, time: int) -> Frame | None:
        return self.history.frame(self.stream, time)


def _read_block(reader: sqlite3.Connection, stream: str, time: int, block: int, sensors: int) -> Planes:
    sql = "SELECT cells FROM blocks WHERE stream = ? AND time = ? AND block = ?"
    return planes_of(reader.execute(sql, (stream, time, block)).fetchone()[0], sensors)


def _read_roster(reader: sqlite3.Connection, roster_id: bytes) -> Any:
    (blob,) = reader.execute("SELECT roster FROM rosters WHERE id = ?", (roster_id,)).fetchone()
    return unpack_json(blob)


def _sensors(roster: dict[str, Any]) -> list[str]:
    return [sensor["name"] for sensor in roster["sensors"]]


def _place(reader: sqlite3.Connection, roster_id: bytes, entity: str) -> tuple[int, list[str], str] | None:
    roster = _read_roster(reader, roster_id)
    if entity not in roster["names"]:
        return None
    row = roster["names"].index(entity)
    return row, _sensors(roster), roster["labels"]["group"][row]
