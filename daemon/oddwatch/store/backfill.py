"""Change stored frames after the fact: add readings that came too late, and date again what a wrong clock dated."""

from collections import Counter
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from oddwatch.model.frame import Frame
from oddwatch.model.name_index import DEFAULT_GROUP, NameIndex
from oddwatch.model.rewind import Rewind
from oddwatch.model.sensor import Sensor
from oddwatch.store.codec.blocks import BLOCK, expand, squeeze
from oddwatch.store.database import Statement
from oddwatch.store.history.frames import History, mark_stale, pack_summary, unpack_json
from oddwatch.store.rollup.segments import snapshot
from oddwatch_collectors.batch import Batch, Readings, lower_median
from oddwatch_collectors.times import format_time
from oddwatch_scoring.arrays import Ints

_BEFORE_FIRST = 86_400_000
"""A reading that is this much older than all history is of a wrong clock."""
_WIDENING = 50_000, 100
"""A frame is written anew for names that it lacks only if it has at most so many cells, or so many for each reading."""


class Backfill:
    def __init__(self, history: History, stream: str) -> None:
        self._history, self._stream, self._rows = history, stream, history.database.rows
        self._roster = lru_cache(maxsize=4)(self._read_roster)

    def fill(self, late: Batch, width: int, now: int) -> Counter[str]:
        """Put one step's readings into the gaps of its frame, which is made if need be. Returns their fates."""
        fates, readings = Counter[str](), late.readings[np.argsort(late.readings["time"], kind="stable")]
        first = self._rows("SELECT min(time) FROM frames WHERE stream = ?", self._stream)[0][0]
        if first is not None and readings["time"][0] >= first - _BEFORE_FIRST:
            fates = self._fill_step(_only_used(late, readings), width, now)
        fates["late"] = len(late) - fates.total()
        return fates

    def redate(self, rewind: Rewind) -> None:
        sql = "SELECT time, summary FROM frames WHERE stream = ? AND time >= ? ORDER BY time"
        # Buckets with misdated steps are built anew, also the part of them that was dated right.
        statements: list[Statement] = [
            ("DELETE FROM buckets WHERE stream = ? AND time + width > ?", (self._stream, rewind.start)),
            *mark_stale(self._stream, rewind.start),
        ]
        for time, blob in self._rows(sql, self._stream, rewind.start):
            right = time - rewind.by
            gone = time if right < rewind.floor else right
            statements.append(("DELETE FROM frames WHERE stream = ? AND time = ?", (self._stream, gone)))
            if gone == right:
                summary = pack_summary(unpack_json(blob) | {"time": format_time(right)})
                where = right, self._stream, time
                statements += [
                    ("UPDATE frames SET summary = ?, time = ? WHERE stream = ? AND time = ?", (summary, *where)),
                    ("UPDATE blocks SET time = ? WHERE stream = ? AND time = ?", where),
                    *mark_stale(self._stream, right),
                ]
        with self._history.dating:
            self._history.redatings += 1
            self._history.write(statements)

    def _fill_step(self, late: Batch, width: int, now: int) -> Counter[str]:
        start = int(late.readings["time"][0]) // width * width
        found = self._find(start, start + width)
        if not found and not self._is_summed_up(start, start + width):
            found = self._make(late, now)
        if not found:
            return Counter()
        time, (entities, sensors) = found[0], self._roster(found[1])
        rows, columns = entities.positions(late.entities), sensors.positions(late.sensors)
        if min(rows.min(), columns.min()) < 0:
            cells = (len(entities) + (rows < 0).sum()) * (len(sensors) + (columns < 0).sum())
            if cells <= max(_WIDENING[0], _WIDENING[1] * len(late)) and self._widen(time, late, now):
                return self._fill_step(late, width, now)
        row, column = rows[late.readings["entity"]], columns[late.readings["sensor"]]
        known = (row >= 0) & (column >= 0)
        return self._patch(time, len(sensors), row[known], column[known], late.readings["value"][known])

    def _find(self, start: int, end: int) -> tuple[int, bytes] | None:
        sql = "SELECT time, roster FROM frames WHERE stream = ? AND time >= ? AND time < ? ORDER BY time DESC LIMIT 1"
        return next(iter(self._rows(sql, self._stream, start, end)), None)

    def _is_summed_up(self, start: int, end: int) -> bool:
        """Whether the step has been deleted but lives on in a bucket, where a new one would count it twice."""
        with snapshot(self._history, self._stream) as past:
            return bool(past.cover(start, end))

    def _make(self, late: Batch, now: int) -> tuple[int, bytes] | None:
        """A frame with no reading and no score, with the roster of the next or else of the last."""
        time = lower_median(late.readings["time"])
        after = "SELECT roster FROM frames WHERE stream = ? AND time > ? ORDER BY time LIMIT 1"
        last = "SELECT roster FROM frames WHERE stream = ? ORDER BY time DESC LIMIT 1"
        if not (near := self._rows(after, self._stream, time) or self._rows(last, self._stream)):
            return None
        entities, sensors = map(len, self._roster(near[0][0]))
        blank = lru_cache(lambda size: squeeze(np.full((len(Frame.ARRAYS), size, sensors), np.nan, np.float32)))
        summary = {"time": format_time(time), "entities": len(late.entities), "plots": [], "unscored": True}
        summary |= {part: {} for part in ("entropy", "quantiles", "skew", "scagnostics")}
        statements: list[Statement] = [
            ("INSERT INTO frames VALUES (?, ?, ?, ?, ?)", (self._stream, time, now, near[0][0], pack_summary(summary))),
            *mark_stale(self._stream, time),
            *(
                ("INSERT INTO blocks VALUES (?, ?, ?, ?)", (self._stream, time, at // BLOCK, blank(size)))
                for at in range(0, entities, BLOCK)
                for size in [min(BLOCK, entities - at)]
            ),
        ]
        return (time, near[0][0]) if self._history.write(statements) else None

    def _widen(self, time: int, late: Batch, now: int) -> bool:
        if (frame := self._history.frame(self._stream, time)) is None:
            return False
        labels = {name: {"group": DEFAULT_GROUP} for name in late.entities}
        labels |= zip(frame.entities, frame.labels, strict=True)
        sensors = {name: Sensor(name, "other", late.units.get(name, "")) for name in late.sensors}
        sensors |= {sensor.name: sensor for sensor in frame.sensors}
        entities, names = NameIndex(sorted(labels)), NameIndex(sorted(sensors))
        cells = np.full((len(Frame.ARRAYS), len(entities), len(names)), np.nan, np.float32)
        rows, columns = entities.positions(frame.entities), names.positions([s.name for s in frame.sensors])
        cells[:, rows[:, None], columns] = frame.cells()
        wider = replace(
            frame,
            entities=entities.names,
            labels=[labels[name] for name in entities.names],
            sensors=[sensors[name] for name in names.names],
            values=cells[0],
            z=cells[1],
            expected=cells[2],
        )
        return self._history.add(self._stream, wider, now)

    def _patch(self, time: int, sensors: int, row: Ints, column: Ints, value: Any) -> Counter[str]:
        """The readings are in time order, so the last for a cell stands."""
        statements: list[Statement] = []
        filled, where = 0, "WHERE stream = ? AND time = ? AND block = ?"
        order = np.argsort(row // BLOCK, kind="stable")
        blocks, starts = np.unique(row[order] // BLOCK, return_index=True)
        with self._history.database.reading() as reader:
            for block, own in zip(blocks.tolist(), np.split(order, starts[1:]), strict=False):
                found = reader.execute(f"SELECT cells FROM blocks {where}", (self._stream, time, block)).fetchone()
                if found is None:
                    return Counter()
                cells, given = expand(found[0], sensors), np.full((BLOCK, sensors), np.nan, np.float32)
                given[row[own] % BLOCK, column[own]] = value[own]
                gaps = np.isnan(cells[0]) & ~np.isnan(given[: cells.shape[1]])
                if gaps.any():
                    cells[0][gaps], filled = given[: cells.shape[1]][gaps], filled + int(gaps.sum())
                    statements.append(
                        (f"UPDATE blocks SET cells = ? {where}", (squeeze(cells), self._stream, time, block))
                    )
        statements += mark_stale(self._stream, time) if filled else []
        return Counter(stored_late=filled, repeated=len(row) - filled) if self._history.write(statements) else Counter()

    def _read_roster(self, roster_id: bytes) -> tuple[NameIndex, NameIndex]:
        ((blob,),) = self._rows("SELECT roster FROM rosters WHERE id = ?", roster_id)
        roster = unpack_json(blob)
        return NameIndex(roster["names"]), NameIndex([sensor["name"] for sensor in roster["sensors"]])


def _only_used(batch: Batch, readings: Readings) -> Batch:
    names = []
    for column, known in (("entity", batch.entities), ("sensor", batch.sensors)):
        used, readings[column] = np.unique(readings[column], return_inverse=True)
        names.append([known[code] for code in used.tolist()])
    return Batch(readings, names[0], names[1], units=batch.units)
