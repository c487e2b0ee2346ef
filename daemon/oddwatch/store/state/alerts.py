"""The rows of the firing alerts and the silences in `state.db`."""

from oddwatch.store.database import Database, Statement


def firing(database: Database) -> list[tuple[bytes, int | None]]:
    """Return each firing alert's JSON, oldest first, with the time at which its incident started."""
    return database.rows("SELECT alert, started FROM alerts LEFT JOIN incidents USING (id) ORDER BY alerts.rowid")


def save(alert: str, blob: bytes) -> Statement:
    return "INSERT INTO alerts VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET alert = excluded.alert", (alert, blob)


def delete(alert: str) -> Statement:
    return "DELETE FROM alerts WHERE id = ?", (alert,)


def silences(database: Database) -> list[str]:
    return [text for (text,) in database.rows("SELECT silence FROM silences ORDER BY rowid")]


def save_silence(silence: str, text: str) -> Statement:
    return "INSERT INTO silences VALUES (?, ?)", (silence, text)


def delete_silence(silence: str) -> Statement:
    return "DELETE FROM silences WHERE id = ?", (silence,)
