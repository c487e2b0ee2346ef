"""`ActionLog` is the audit log in `state.db` of the actions on Slurm's nodes, including those that were skipped."""

import secrets
from collections import Counter
from typing import Any, Literal

import msgspec

from oddwatch.store.database import Statement
from oddwatch.store.state.database import State
from oddwatch_collectors.times import format_time


class ActionRecord(msgspec.Struct):
    """An action record is one entry of the log. Its time is in milliseconds since the epoch."""

    time: int
    action: str
    """This is drain, comment or clear for a node; or halt, reset or resume, which change what may be done."""
    outcome: Literal["started", "done", "dry_run", "failed", "unknown", "skipped", "seen"]
    node: str | None = None
    alert: str | None = None
    detail: str = ""
    by: str = ""
    id: str = msgspec.field(default_factory=lambda: secrets.token_hex(8))


class ActionLog:
    """`ActionLog` stores one stream's entries, together with the state that its actions must keep across restarts."""

    def __init__(self, state: State, stream: str) -> None:
        self.stream = stream
        self._state = state
        self._key = f"actions on {stream}"
        self.counts = Counter[tuple[str, str]]()
        """This counts the finished entries since the daemon started, by action and outcome."""

    def saved_state(self) -> str | None:
        """Return the text that `write` last stored as the saved state, or None."""
        return self._state.kv.get(self._key)

    def write(self, entry: ActionRecord | None, saved_state: str) -> bool:
        """Store an entry and the saved state in one transaction, now or once the disk can be written again.

        The result says whether they are on disk. An entry replaces an earlier one with the same id.
        """
        statements: list[Statement] = [self._state.kv.set_statement(self._key, saved_state)]
        if entry:
            row = entry.id, self.stream, entry.time, entry.node, msgspec.json.encode(entry).decode()
            statements.append(("INSERT OR REPLACE INTO actions VALUES (?, ?, ?, ?, ?)", row))
            if entry.outcome != "started":
                self.counts[entry.action, entry.outcome] += 1
        return self._state.write(statements)

    def entries(self, node: str | None, start: int, end: int, limit: int) -> list[dict[str, Any]]:
        """Return up to `limit` entries of a period, latest first, for one node or for all."""
        rows = self._state.database.rows(
            """SELECT time, entry FROM actions WHERE stream = ?1 AND (?2 IS NULL OR node = ?2)
               AND time BETWEEN ?3 AND ?4 ORDER BY time DESC, rowid DESC LIMIT ?5""",
            *(self.stream, node, start, end, limit),
        )
        return [msgspec.json.decode(entry) | {"time": format_time(time)} for time, entry in rows]
