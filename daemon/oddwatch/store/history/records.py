"""This module stores and queries the records and the notes of a records stream in `history.db`.

The records of one step are one compressed row. A note is a short text about a time and a place, such as a weather
report.
"""

import hashlib
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from oddwatch.store.codec import messagepack
from oddwatch.store.database import Database, Statement
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_collectors.records.notes import stems
from oddwatch_collectors.times import format_time
from oddwatch_scoring.arrays import Ints


def add_records(stream: str, number: int, batch: RecordBatch, now: int, places: Ints | None = None) -> list[Statement]:
    """Return the statements that store a step's records.

    With `places`, the records are corrections: each replaces the earlier record at the step and the row that `places`
    gives.
    """
    # Stored column by column with like bytes together, records compress to a quarter of their size as rows.
    planes = batch.rows.view(np.uint8).reshape(batch.size(), -1).T.tobytes()
    content: list[Any] = [batch.rows[:0], batch.names, planes]
    if places is not None:
        content.append(places)
    blob = zlib.compress(messagepack.dump(content), 1)
    size = batch.size() if places is None else 0
    return [("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?, ?)", (stream, number, now, size, blob))]


def records_after(
    database: Database, stream: str, number: int, max_records: int
) -> Iterator[tuple[int, RecordBatch, Ints | None]]:
    """Yield the number, the records and any `places` of each step after `number`, oldest first.

    Of a long history, only the latest steps are yielded, which hold at most `max_records`, but at least one step.
    """
    with database.reading() as reader:
        sizes = reader.execute(
            "SELECT number, size FROM records WHERE stream = ? AND number > ? ORDER BY number DESC", (stream, number)
        ).fetchall()
        if not sizes:
            return
        steps_that_fit = int(np.searchsorted(np.cumsum([size for _, size in sizes]), max_records, "right"))
        first, _ = sizes[max(steps_that_fit - 1, 0)]
        for step, blob in reader.execute(
            "SELECT number, batch FROM records WHERE stream = ? AND number >= ? ORDER BY number", (stream, first)
        ):
            empty, names, planes, *places = messagepack.load(zlib.decompress(blob))
            rows = np.ascontiguousarray(np.frombuffer(planes, np.uint8).reshape(empty.itemsize, -1).T)
            yield step, RecordBatch(rows.view(empty.dtype).ravel(), names), next(iter(places), None)


def first_step(database: Database, stream: str) -> int | None:
    """Return the number of a stream's oldest stored step, or None if there is none."""
    first: int | None = database.rows("SELECT min(number) FROM records WHERE stream = ?", stream)[0][0]
    return first


def add_note(stream: str, time: int, day: int, place: str, text: str, now: int) -> list[Statement]:
    """Return the statements that store a note and index its words. A note that is added twice is stored once."""
    key = int.from_bytes(hashlib.sha256(repr((stream, time, place, text)).encode()).digest()[:8], signed=True)
    return [
        ("INSERT OR IGNORE INTO notes VALUES (?, ?, ?, ?, ?, ?, ?)", (key, stream, now, time, day, place, text)),
        *(("INSERT OR IGNORE INTO words VALUES (?, ?, ?)", (key, stem, word)) for stem, word in stems(text).items()),
    ]


_MATCHING = """FROM notes WHERE stream = ?1 AND day BETWEEN ?2 AND ?3 AND (?4 IS NULL OR place IN (?4, ?5, ''))
               AND (?6 IS NULL OR EXISTS (SELECT 1 FROM words WHERE note = id AND stem = ?6))"""
_TAGGED_NOTES = 10_000
"""Tags are counted over this many of the latest notes, which bounds the query's time. The value is a judgement."""
_TAGGED_WORDS = f"FROM (SELECT id, day {_MATCHING} ORDER BY time DESC LIMIT {_TAGGED_NOTES}) JOIN words ON note = id"


class NoteFilter(NamedTuple):
    """A `NoteFilter` selects notes. A note without a place matches every place. The order is that of `_MATCHING`."""

    stream: str
    first_day: int
    last_day: int
    place: str | None
    """None stands for every place."""
    place_alias: str | None
    """This is the place's other name, such as an airport's ICAO code."""
    tag: str | None = None


def notes(database: Database, wanted: NoteFilter, limit: int, offset: int) -> list[dict[str, Any]]:
    """Return up to `limit` of the matching notes, latest first, after the first `offset`."""
    rows = database.rows(
        f"SELECT time, day, place, text {_MATCHING} ORDER BY time DESC, id DESC LIMIT ?7 OFFSET ?8",
        *(*wanted, limit, offset),
    )
    return [
        {"time": format_time(time), "day": day, "place": place or None, "text": text} for time, day, place, text in rows
    ]


def note_counts(database: Database, wanted: NoteFilter) -> dict[str, int]:
    """Return how many notes match, in how many of them tags are counted, and how many tags those have."""
    [(matching,)] = database.rows(f"SELECT count(*) {_MATCHING}", *wanted)
    [(stem_count,)] = database.rows(f"SELECT count(DISTINCT stem) {_TAGGED_WORDS}", *wanted)
    return {"notes": matching, "tagged": min(matching, _TAGGED_NOTES), "tags": stem_count}


def tags(database: Database, wanted: NoteFilter, limit: int, keep: str | None) -> list[dict[str, Any]]:
    """Return the commonest word stems in the latest notes, each with its shortest word and its count on each day.

    The stem `keep` is returned too, however rare it is.
    """
    rows = database.rows(f"SELECT stem, min(word), day, count(*) {_TAGGED_WORDS} GROUP BY stem, day", *wanted)
    found: dict[str, dict[str, Any]] = {}
    for stem, word, day, count in rows:
        tag = found.setdefault(stem, {"stem": stem, "word": word, "count": 0, "days": {}})
        tag["word"] = min(tag["word"], word, key=len)
        tag["count"] += count
        tag["days"][day] = count
    ranked = sorted(found.values(), key=lambda tag: -tag["count"])
    return [tag for rank, tag in enumerate(ranked) if rank < limit or tag["stem"] == keep]
