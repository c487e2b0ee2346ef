"""Slurm's past in `history.db`: a row for each job, and one for each spell of a node in a state."""

from typing import TypeVar

import msgspec

from oddwatch.model.slurm import SlurmJob, SlurmNode
from oddwatch.store.database import Statement
from oddwatch.store.history.frames import History

_Item = TypeVar("_Item", SlurmJob, SlurmNode)
_KINDS = {SlurmJob: "job", SlurmNode: "node"}


class SlurmHistory:
    """A spell that goes on has no end, and does not age."""

    def __init__(self, history: History, stream: str) -> None:
        self._history, self._stream = history, stream
        self._open: dict[str, dict[str, SlurmJob] | dict[str, SlurmNode]] | None = None

    def note(self, time: int, now: int, nodes: dict[str, SlurmNode], jobs: dict[str, SlurmJob]) -> None:
        """All that there is at `time`, on the data's clock. What a failed write leaves out, the next one adds."""
        ended = time
        if self._open is None:
            # What ended while the daemon was stopped is last known to have run at its last step.
            ended = max(self._history.times(self._stream, 0, time, 1), default=time)
            self._open = {"node": self.at(SlurmNode, None), "job": self.at(SlurmJob, None)}
        statements: list[Statement] = []
        present: dict[str, dict[str, SlurmJob] | dict[str, SlurmNode]] = {"node": nodes, "job": jobs}
        for kind, items in present.items():
            before = self._open[kind]
            close = (
                "UPDATE spells SET ended = ?, stored = ? WHERE stream = ? AND kind = ? AND name = ? AND ended IS NULL"
            )
            statements += [
                (close, (time if name in items else ended, now, self._stream, kind, name))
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
        """With no time, those that go on."""
        sql = "SELECT name, item FROM spells WHERE stream = ?1 AND kind = ?2 AND began <= ?3 AND ended {}"
        found = self._history.database.rows(
            " UNION ALL ".join(map(sql.format, ("> ?3", "IS NULL"))),
            *(self._stream, _KINDS[kind], 2**62 if time is None else time),
        )
        return {name: msgspec.json.decode(item, type=kind) for name, item in found}

    def job(self, name: str, time: int) -> tuple[SlurmJob, int | None] | None:
        """With its end. Of a job that ran more than once, the last run to have begun by then."""
        rows = self._history.database.rows(
            """SELECT item, ended FROM spells WHERE stream = ? AND kind = 'job' AND name = ?
               ORDER BY began <= ? DESC, began DESC, rowid DESC LIMIT 1""",
            *(self._stream, name, time),
        )
        return (msgspec.json.decode(rows[0][0], type=SlurmJob), rows[0][1]) if rows else None
