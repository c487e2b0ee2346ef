"""`KeyValueTable` keeps small texts in `state.db` across restarts, such as Kafka offsets and the retention clock."""

from oddwatch.store.database import Statement
from oddwatch.store.state.writer import BufferedWriter


class KeyValueTable:
    """`KeyValueTable` maps keys to texts. The keys that callers use are part of the released format."""

    def __init__(self, writer: BufferedWriter) -> None:
        self._writer = writer

    def get(self, key: str) -> str | None:
        """Return the text that is on disk for a key, or None."""
        rows = self._writer.database.rows("SELECT memo FROM memos WHERE name = ?", key)
        return rows[0][0] if rows else None

    def set(self, key: str, text: str) -> bool:
        """Store a text now, or else once the disk can be written again. Return whether it is on disk."""
        return self._writer.write([self.set_statement(key, text)])

    @staticmethod
    def set_statement(key: str, text: str) -> Statement:
        """Return the statement that stores a text, for a transaction that also makes other changes."""
        return "INSERT OR REPLACE INTO memos VALUES (?, ?)", (key, text)
