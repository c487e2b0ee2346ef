"""`SlurmHistory` stores in `history.db` when each Slurm job ran, and when each node was in each state."""

from typing import TypeVar

import msgspec

from oddwatch.model.slurm import SlurmJob, SlurmNode
from oddwatch.store.database import Statement
from oddwatch.store.history.frames import History

_Item = TypeVar("_Item", SlurmJob, SlurmNode)
_KINDS = {SlurmJob: "job", SlurmNode: "node"}
_END_INTERVAL = "UPDATE spells SET ended = ?, stored = ? WHERE stream = ? AND kind = ? AND name = ? AND ended IS NULL"
_END_OF_TIME = 2**62


class SlurmHistory:
    """`SlurmHistory` keeps one stream's jobs and node states as intervals. An open interval never ages."""

    def __init__(self, history: History, stream: str) -> None:
        self._history = history
        self._stream = stream
        self._open: dict[str, dict[str, SlurmJob] | dict[str, SlurmNode]] | None = None
        """These are the nodes and the jobs whose stored intervals have no end. They are loaded at the first write."""

    def record(self, time: int, now: int, nodes: dict[str, SlurmNode], jobs: dict[str, SlurmJob]) -> None:
        """Store how all the nodes and jobs at `time` differ from the last call, by ending and starting intervals.

        `time` is on the data's clock and `now` on the daemon's. If a write fails, the next call makes up for it.
        """
        ended = time
        if self._open is None:
            # What ended while the daemon was stopped is last known to have run at its last step.
            ended = max(self._history.times(self._stream, 0, time, 1), default=time)
            self._open = {"node": self.at(SlurmNode, None), "job": self.at(SlurmJob, None)}
        statements: list[Statement] = []
        present: dict[str, dict[str, SlurmJob] | dict[str, SlurmNode]] = {"node": nodes, "job": jobs}
        for kind, items in present.items():
            before = self._open[kind]
            statements += [
                (_END_INTERVAL, (time if name in items else ended, now, self._stream, kind, name))
                for name, item in before.items()
                if items.get(name) != item
            ]
            for name, item in items.items():
                if before.get(name) != item:
                    began = item.started if isinstance(item, SlurmJob) and name not in before else None
                    row = self._stream, kind, name, min(began or time, time), msgspec.json.encode(item).decode()
                    statements.append(("INSERT INTO spells VALUES (?, ?, ?, ?, NULL, NULL, ?)", row))
        if self._history.write(statements):
            self._open = present

    def at(self, kind: type[_Item], time: int | None) -> dict[str, _Item]:
        """Return the jobs or the nodes as they were at a time, by name. With no time, return the open intervals."""
        sql = "SELECT name, item FROM spells WHERE stream = ?1 AND kind = ?2 AND began <= ?3 AND ended {}"
        found = self._history.database.rows(
            " UNION ALL ".join(map(sql.format, ("> ?3", "IS NULL"))),
            *(self._stream, _KINDS[kind], _END_OF_TIME if time is None else time),
        )
        return {name: msgspec.json.decode(item, type=kind) for name, item in found}

    def job(self, name: str, time: int) -> tuple[SlurmJob, int | None] | None:
        """Return a job and the time of its end, or None. Of several runs, this is the last begun by `time`."""
        rows = self._history.database.rows(
            """SELECT item, ended FROM spells WHERE stream = ? AND kind = 'job' AND name = ?
               ORDER BY began <= ? DESC, began DESC, rowid DESC LIMIT 1""",
            *(self._stream, name, time),
        )
        return (msgspec.json.decode(rows[0][0], type=SlurmJob), rows[0][1]) if rows else None
