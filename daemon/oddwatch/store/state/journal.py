"""`JournalTables` stores each stream's journal of inputs, its checkpoint and its published position in `state.db`.

After a restart a stream loads its checkpoint and replays the journal. The published position says how much of that
replay has already produced its alert events.
"""

import sqlite3
from collections.abc import Iterator, Sequence

from oddwatch.store.database import BlobFill, Statement
from oddwatch.store.state.writer import BufferedWriter

_CHUNK_BYTES = 256 << 20
"""A checkpoint is stored in rows of at most this size. SQLite accepts no value over a billion bytes, which is the state
of five million series."""


class JournalTables:
    """`JournalTables` reads and writes encoded inputs and checkpoints. Each stream numbers its inputs in order."""

    def __init__(self, writer: BufferedWriter) -> None:
        self._writer = writer
        self._database = writer.database

    def append(self, stream: str, inputs: Sequence[tuple[int, bytes]], together_with: Sequence[Statement] = ()) -> bool:
        """Store numbered inputs in one transaction with `together_with`, and return whether they were written."""
        sql = "INSERT OR REPLACE INTO journal VALUES (?, ?, ?)"
        inserts = [(sql, (stream, number, blob)) for number, blob in inputs]
        return self._writer.try_write([*inserts, *together_with])

    def inputs(self, stream: str) -> Iterator[tuple[int, bytes]]:
        """Yield the number and the bytes of each input in a stream's journal, in order."""
        with self._database.reading() as reader:
            yield from reader.execute("SELECT number, input FROM journal WHERE stream = ? ORDER BY number", (stream,))

    def save_checkpoint(
        self,
        stream: str,
        kind: str,
        number: int,
        parts: Sequence[bytes | memoryview],
        together_with: Sequence[Statement] = (),
    ) -> bool:
        """Replace a stream's checkpoint, and delete its inputs up to `number`. Return whether that was written."""
        first, *further = _chunks(parts)
        size = sum(map(len, first))
        statements: list[Statement | BlobFill] = [
            ("DELETE FROM journal WHERE stream = ? AND number <= ?", (stream, number)),
            ("DELETE FROM checkpoint_rests WHERE stream = ?", (stream,)),
            ("INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?, zeroblob(?))", (stream, kind, number, size)),
            BlobFill("checkpoints", "state", first),
        ]
        for index, chunk in enumerate(further):
            insert = "INSERT INTO checkpoint_rests VALUES (?, ?, zeroblob(?))", (stream, index, sum(map(len, chunk)))
            statements += [insert, BlobFill("checkpoint_rests", "state", chunk)]
        return self._writer.try_write([*statements, *together_with])

    def checkpoint(self, stream: str) -> tuple[int, bytes] | None:
        """Return the number of the last input that a stream's checkpoint includes and its bytes, or None."""
        with self._database.reading() as reader:
            found = reader.execute("SELECT number, state FROM checkpoints WHERE stream = ?", (stream,)).fetchone()
            if found is None:
                return None
            number, first = found
            return number, whole_checkpoint(reader, stream, first)

    def stream_kinds(self) -> dict[str, str]:
        """Return the kind of each stream that has a checkpoint, by the stream's name."""
        return dict(self._database.rows("SELECT stream, kind FROM checkpoints"))

    def published_position(self, stream: str) -> tuple[int, int]:
        """Return the input, and the outcome of that input, up to which alert events have been stored and queued."""
        rows = self._database.rows("SELECT number, outcome FROM announced WHERE stream = ?", stream)
        return rows[0] if rows else (0, 0)

    @staticmethod
    def position_statement(stream: str, position: tuple[int, int]) -> Statement:
        """Return the statement that sets the published position, for the transaction that stores the events."""
        return "INSERT OR REPLACE INTO announced VALUES (?, ?, ?)", (stream, *position)


def whole_checkpoint(reader: sqlite3.Connection, stream: str, first: bytes) -> bytes:
    """Return a whole checkpoint, given its `first` chunk from `checkpoints`. Format 1 has no further chunks."""
    if reader.execute("PRAGMA user_version").fetchone()[0] < 2:
        return first
    further = reader.execute("SELECT state FROM checkpoint_rests WHERE stream = ? ORDER BY part", (stream,))
    return b"".join([first, *(chunk for (chunk,) in further)])


def _chunks(parts: Sequence[bytes | memoryview]) -> list[list[memoryview]]:
    """Group the parts into chunks of at most `_CHUNK_BYTES`, without copying them."""
    chunks: list[list[memoryview]] = [[]]
    free_bytes = _CHUNK_BYTES
    for buffer in parts:
        part = memoryview(buffer)
        while len(part) > free_bytes:
            chunks[-1].append(part[:free_bytes])
            chunks.append([])
            part = part[free_bytes:]
            free_bytes = _CHUNK_BYTES
        chunks[-1].append(part)
        free_bytes -= len(part)
    return chunks
