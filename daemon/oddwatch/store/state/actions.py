"""What was done to Slurm's nodes, and what was held back."""

import secrets
from collections import Counter
from typing import Any, Literal

import msgspec

from oddwatch.store.database import Statement
from oddwatch.store.state.database import State
from oddwatch_collectors.times import format_time


class ActionRecord(msgspec.Struct):
    time: int
    action: str
    """drain, comment or clear; or halt, reset or resume, which change what may be done."""
    outcome: Literal["started", "done", "dry_run", "failed", "unknown", "skipped", "seen"]
    node: str | None = None
    alert: str | None = None
    detail: str = ""
    by: str = ""
    id: str = msgspec.field(default_factory=lambda: secrets.token_hex(8))


class ActionLog:
    def __init__(self, state: State, stream: str) -> None:
        self._state, self.stream, self._memo = state, stream, f"actions on {stream}"
        self.counts = Counter[tuple[str, str]]()
        """Since the start, by action and outcome."""

    def memory(self) -> str | None:
        return self._state.memo(self._memo)

    def write(self, entry: ActionRecord | None, memory: str) -> bool:
        """Both or neither, now or once the disk is back. Returns whether they are on it. An entry may be rewritten."""
        statements: list[Statement] = [State.memorise(self._memo, memory)]
        if entry:
            row = entry.id, self.stream, entry.time, entry.node, msgspec.json.encode(entry).decode()
            statements.append(("INSERT OR REPLACE INTO actions VALUES (?, ?, ?, ?, ?)", row))
            self.counts.update([(entry.action, entry.outcome)] * (entry.outcome != "started"))
        return self._state.write(statements)

    def entries(self, node: str | None, start: int, end: int, limit: int) -> list[dict[str, Any]]:
        """The latest first."""
        rows = self._state.database.rows(
            """SELECT time, entry FROM actions WHERE stream = ?1 AND (?2 IS NULL OR node = ?2)
               AND time BETWEEN ?3 AND ?4 ORDER BY time DESC, rowid DESC LIMIT ?5""",
            *(self.stream, node, start, end, limit),
        )
        return [msgspec.json.decode(entry) | {"time": format_time(time)} for time, entry in rows]
