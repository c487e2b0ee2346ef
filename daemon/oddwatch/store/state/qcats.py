"""This module holds the SQL of the `qcats` table: the QCATs that were saved through the API, and the active one.

A QCAT scores how surprising some attributes of a record are, given others.
"""

from oddwatch.store.database import Database, Statement


def load(database: Database, stream: str) -> list[tuple[str, str | None, bool]]:
    """Return the name and the JSON spec of each of a stream's QCATs and whether it is active, oldest first."""
    return database.rows("SELECT name, spec, active FROM qcats WHERE stream = ? ORDER BY rowid", stream)


def save(stream: str, name: str, spec: str | None, *, active: bool) -> list[Statement]:
    """Return the statements that store a QCAT. One from the config has no `spec`, and is stored only to be active."""
    upsert = "INSERT INTO qcats VALUES (?, ?, ?, ?) ON CONFLICT (stream, name) DO UPDATE SET spec = ?3, active = ?4"
    return [
        ("UPDATE qcats SET active = 0 WHERE stream = ? AND ?", (stream, active)),
        (upsert, (stream, name, spec, active)),
    ]


def delete(stream: str, name: str) -> Statement:
    return "DELETE FROM qcats WHERE stream = ? AND name = ?", (stream, name)
