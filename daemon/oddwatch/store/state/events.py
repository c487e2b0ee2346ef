"""`EventLog` queries the alert events in `state.db`, and corrects their times after a clock was wrong.

The events are written by `incidents.record_event`, together with their incidents.
"""

from oddwatch.store.database import Statement
from oddwatch.store.state import incidents
from oddwatch.store.state.writer import BufferedWriter


class EventLog:
    """`EventLog` returns events as JSON text. Times are in milliseconds since the epoch."""

    def __init__(self, writer: BufferedWriter) -> None:
        self._writer = writer
        self._database = writer.database

    def latest(self, stream: str | None, entity: str | None, start: int, end: int, limit: int) -> list[str]:
        """Return the latest `limit` events that match, in the order in which they happened. None matches anything."""
        rows = self._database.rows(
            """SELECT event FROM events WHERE (?1 IS NULL OR stream = ?1) AND time BETWEEN ?3 AND ?4
               AND (?2 IS NULL OR EXISTS (SELECT 1 FROM json_each(event, '$.entities') WHERE value = ?2))
               ORDER BY number DESC LIMIT ?5""",
            *(stream, entity, start, end, limit),
        )
        return [event for (event,) in reversed(rows)]

    def firing_at(self, stream: str, time: int) -> list[str]:
        """Return the last event up to `time` of each alert that was firing at that time."""
        # The unary plus signs make SQLite use the index of events by incident.
        rows = self._database.rows(
            """SELECT event, max(number) FROM events WHERE +time <= ?2 AND json_extract(event, '$.id') IN
               (SELECT +id FROM incidents WHERE stream = ?1 AND started <= ?2 AND (ended IS NULL OR ended > ?2))
               GROUP BY json_extract(event, '$.id') HAVING json_extract(event, '$.state') = 'firing'""",
            *(stream, time),
        )
        return [event for event, _ in rows]

    def redate(self, stream: str, start: int, by: int, floor: int) -> None:
        """Move a stream's events and incidents from `start` on back by `by` milliseconds, but not before `floor`."""
        sql = "SELECT number, time, event FROM events WHERE stream = ? AND time >= ? ORDER BY number"
        update = "UPDATE events SET time = ?, event = ? WHERE number = ?"
        statements: list[Statement] = [
            (update, (max(time - by, floor), incidents.redated(text, start, by, floor), number))
            for number, time, text in self._database.rows(sql, stream, start)
        ]
        self._writer.write(statements + incidents.redate(self._database, stream, start, by, floor))
