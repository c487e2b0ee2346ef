"""This module appends to and reads the timeline of each incident in `state.db`.

Entries are only ever added, and they are deleted with their incident.
"""

from typing import Any

from oddwatch.store.database import Database, Statement
from oddwatch_collectors.times import format_time

_FIELDS = ("time", "type", "summary", "by", "comment", "recorded", "severity")


def append(
    incident: str,
    time: int,
    entry_type: str,
    summary: str,
    by: str,
    comment: str,
    recorded: int | None,
    severity: str | None,
    *,
    after_last: bool = False,
) -> Statement:
    """Return the statement that adds an entry. With `after_last`, it is dated no earlier than the entry before it."""
    last = "SELECT time FROM timeline WHERE incident = ?1 AND ?9 ORDER BY number DESC LIMIT 1"
    sql = f"INSERT INTO timeline VALUES (NULL, ?1, max(?2, ifnull(({last}), ?2)), ?3, ?4, ?5, ?6, ?7, ?8)"
    recorded_text = format_time(recorded) if recorded else recorded
    return sql, (incident, time, entry_type, summary, by, comment, recorded_text, severity, after_last)


def read(database: Database, incident: str, max_entries: int) -> tuple[list[dict[str, Any]], int]:
    """Return an incident's entries, oldest first, and how many were left out.

    If the timeline is longer than `max_entries`, the `changed` entries in its middle are left out. A person's action
    never is.
    """
    sql = "SELECT time, type, summary, author, comment, recorded, severity FROM timeline WHERE incident = ?"
    rows = database.rows(f"{sql} ORDER BY number", incident)
    kept_at_each_end = max_entries // 2
    kept = [
        row
        for index, row in enumerate(rows)
        if row[1] != "changed" or not kept_at_each_end <= index < len(rows) - kept_at_each_end
    ]
    entries = [dict(zip(_FIELDS, (format_time(time), *rest), strict=True)) for time, *rest in kept]
    return entries, len(rows) - len(kept)
