"""Records and notes in `history.db`. A step's records are one compressed row."""

import hashlib
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from oddwatch.store.codec import messagepack
from oddwatch.store.database import Database, Statement
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_collectors.records.notes import stems
from oddwatch_collectors.times import format_time
from oddwatch_scoring.arrays import Ints


def add_records(stream: str, number: int, batch: RecordBatch, now: int, places: Ints | None = None) -> list[Statement]:
    """With `places`, these are no further records, but stand in for those at each step and row."""
    # Column by column, with like bytes together, compresses to a quarter of the size of rows.
    planes = batch.rows.view(np.uint8).reshape(batch.size(), -1).T.tobytes()
    blob = zlib.compress(
        messagepack.dump([batch.rows[:0], batch.names, planes, *([] if places is None else [places])]), 1
    )
    size = batch.size() if places is None else 0
    return [("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?, ?)", (stream, number, now, size, blob))]


def records_after(
    database: Database, stream: str, number: int, most: int
) -> Iterator[tuple[int, RecordBatch, Ints | None]]:
    """The steps after a number, oldest first; of a long history, the latest that hold `most` records."""
    with database.reading() as reader:
        sizes = reader.execute(
            "SELECT number, size FROM records WHERE stream = ? AND number > ? ORDER BY number DESC", (stream, number)
        ).fetchall()
        if not sizes:
            return
        first = sizes[max(int(np.searchsorted(np.cumsum([size for _, size in sizes]), most, "right")) - 1, 0)][0]
        for step, blob in reader.execute(
            "SELECT number, batch FROM records WHERE stream = ? AND number >= ? ORDER BY number", (stream, first)
        ):
            empty, names, planes, *places = messagepack.load(zlib.decompress(blob))
            rows = np.ascontiguousarray(np.frombuffer(planes, np.uint8).reshape(empty.itemsize, -1).T)
            yield step, RecordBatch(rows.view(empty.dtype).ravel(), names), next(iter(places), None)


def first_step(database: Database, stream: str) -> int | None:
    first: int | None = database.rows("SELECT min(number) FROM records WHERE stream = ?", stream)[0][0]
    return first


def add_note(stream: str, time: int, day: int, place: str, text: str, now: int) -> list[Statement]:
    """The same note twice is one note."""
    key = int.from_bytes(hashlib.sha256(repr((stream, time, place, text)).encode()).digest()[:8], signed=True)
    return [
        ("INSERT OR IGNORE INTO notes VALUES (?, ?, ?, ?, ?, ?, ?)", (key, stream, now, time, day, place, text)),
        *(("INSERT OR IGNORE INTO words VALUES (?, ?, ?)", (key, stem, word)) for stem, word in stems(text).items()),
    ]


_MATCHING = """SELECT * FROM notes WHERE stream = ?1 AND day BETWEEN ?2 AND ?3 AND (?4 IS NULL OR place IN (?4, ?7, ''))
               AND (?5 IS NULL OR EXISTS (SELECT 1 FROM words WHERE note = id AND stem = ?5))
               ORDER BY time DESC LIMIT ?6"""
_TAGGED_NOTES = 10_000
Place = tuple[str | None, str | None]
"""Its two names, or None for every place."""


def notes(
    database: Database, stream: str, days: tuple[int, int], place: Place, tag: str | None, limit: int
) -> list[dict[str, Any]]:
    """The latest first. A note about no place is about every place."""
    rows = database.rows(
        f"SELECT time, day, place, text FROM ({_MATCHING})", stream, *days, place[0], tag, limit, place[1]
    )
    return [
        {"time": format_time(time), "day": day, "place": place or None, "text": text} for time, day, place, text in rows
    ]


def tags(database: Database, stream: str, days: tuple[int, int], place: Place, limit: int) -> list[dict[str, Any]]:
    """The commonest stems of the latest 10,000 notes, each with a word for it and its count on each day."""
    rows = database.rows(
        f"SELECT stem, min(word), day, count(*) FROM ({_MATCHING}) JOIN words ON note = id GROUP BY stem, day",
        *(stream, *days, place[0], None, _TAGGED_NOTES, place[1]),
    )
    found: dict[str, dict[str, Any]] = {}
    for stem, word, day, count in rows:
        tag = found.setdefault(stem, {"stem": stem, "word": word, "count": 0, "days": {}})
        tag["word"], tag["count"], tag["days"][day] = min(tag["word"], word, key=len), tag["count"] + count, count
    return sorted(found.values(), key=lambda tag: -tag["count"])[:limit]
