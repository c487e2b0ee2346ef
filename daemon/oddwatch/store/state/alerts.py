"""This module holds the SQL of the firing alerts and the silences in `state.db`, which `AlertRouter` stores as JSON."""

from oddwatch.store.database import Database, Statement


def firing(database: Database) -> list[tuple[bytes, int | None]]:
    """Return each firing alert's JSON, oldest first, with the time at which its incident started."""
    return database.rows("SELECT alert, started FROM alerts LEFT JOIN incidents USING (id) ORDER BY alerts.rowid")


def save(alert_id: str, blob: bytes) -> Statement:
    return "INSERT INTO alerts VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET alert = excluded.alert", (alert_id, blob)


def delete(alert_id: str) -> Statement:
    return "DELETE FROM alerts WHERE id = ?", (alert_id,)


def silences(database: Database) -> list[str]:
    """Return each silence's JSON, oldest first."""
    return [text for (text,) in database.rows("SELECT silence FROM silences ORDER BY rowid")]


def save_silence(silence_id: str, text: str) -> Statement:
    return "INSERT INTO silences VALUES (?, ?)", (silence_id, text)


def delete_silence(silence_id: str) -> Statement:
    return "DELETE FROM silences WHERE id = ?", (silence_id,)
