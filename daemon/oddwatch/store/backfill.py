"""`Backfill` changes stored frames: it adds readings that came too late to be scored, and corrects wrong times."""

from collections import Counter
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from oddwatch.model.frame import Frame
from oddwatch.model.name_index import DEFAULT_GROUP, NameIndex
from oddwatch.model.rewind import Rewind
from oddwatch.model.sensor import Sensor
from oddwatch.store.codec.blocks import BLOCK_ENTITIES, compress_cells, expand
from oddwatch.store.codec.frame_json import pack_summary, unpack_json
from oddwatch.store.database import Statement
from oddwatch.store.history.frames import History, mark_stale
from oddwatch.store.rollup.segments import snapshot
from oddwatch_collectors.batch import Batch, Readings, lower_median
from oddwatch_collectors.times import DAY_MS, format_time
from oddwatch_scoring.arrays import Ints

# These values are judgements.
_MAX_BEFORE_FIRST_MS = DAY_MS
"""A reading that is more than this much older than the first stored frame is taken to come from a wrong clock."""
_MAX_WIDENED_CELLS = 50_000
_MAX_WIDENED_CELLS_PER_READING = 100
"""A frame is rewritten to add names only if it stays within one of these two limits, which bound the work."""


class Backfill:
    """`Backfill` edits the stored frames of one stream. Times are in milliseconds since the epoch."""

    def __init__(self, history: History, stream: str) -> None:
        self._history = history
        self._stream = stream
        self._rows = history.database.rows
        self._roster = lru_cache(maxsize=4)(self._read_roster)

    def fill(self, late: Batch, step_ms: int, now: int) -> Counter[str]:
        """Put one step's late readings into the empty cells of its frame, which is created if need be.

        The result counts the readings as `stored_late`, as `repeated` if their cell was already filled, or as `late` if
        they could not be stored.
        """
        counts = Counter[str]()
        readings = late.readings[np.argsort(late.readings["time"], kind="stable")]
        first = self._rows("SELECT min(time) FROM frames WHERE stream = ?", self._stream)[0][0]
        if first is not None and readings["time"][0] >= first - _MAX_BEFORE_FIRST_MS:
            counts = self._fill_step(_only_used(late, readings), step_ms, now)
        counts["late"] = len(late) - counts.total()
        return counts

    def redate(self, rewind: Rewind) -> None:
        """Move the frames that a wrong clock dated too late back in time, and mark their buckets as stale."""
        sql = "SELECT time, summary FROM frames WHERE stream = ? AND time >= ? ORDER BY time"
        # A bucket that holds a misdated step is built again whole, including its correctly dated steps.
        statements: list[Statement] = [
            ("DELETE FROM buckets WHERE stream = ? AND time + width > ?", (self._stream, rewind.start)),
            *mark_stale(self._stream, rewind.start),
        ]
        for time, blob in self._rows(sql, self._stream, rewind.start):
            corrected = time - rewind.by
            # A frame that would move to before the floor is deleted. Any other replaces the frame at its new time.
            deleted = time if corrected < rewind.floor else corrected
            statements.append(("DELETE FROM frames WHERE stream = ? AND time = ?", (self._stream, deleted)))
            if deleted == corrected:
                summary = pack_summary(unpack_json(blob) | {"time": format_time(corrected)})
                where = corrected, self._stream, time
                statements += [
                    ("UPDATE frames SET summary = ?, time = ? WHERE stream = ? AND time = ?", (summary, *where)),
                    ("UPDATE blocks SET time = ? WHERE stream = ? AND time = ?", where),
                    *mark_stale(self._stream, corrected),
                ]
        with self._history.redating_lock:
            self._history.redatings += 1
            self._history.write(statements)

    def _fill_step(self, late: Batch, step_ms: int, now: int) -> Counter[str]:
        start = int(late.readings["time"][0]) // step_ms * step_ms
        found = self._find_frame(start, start + step_ms)
        if not found and not self._is_rolled_up(start, start + step_ms):
            found = self._create_empty_frame(late, now)
        if not found:
            return Counter()
        time, roster_id = found
        entities, sensors = self._roster(roster_id)
        rows, columns = entities.positions(late.entities), sensors.positions(late.sensors)
        if min(rows.min(), columns.min()) < 0:
            cells = (len(entities) + (rows < 0).sum()) * (len(sensors) + (columns < 0).sum())
            max_cells = max(_MAX_WIDENED_CELLS, _MAX_WIDENED_CELLS_PER_READING * len(late))
            if cells <= max_cells and self._widen(time, late, now):
                return self._fill_step(late, step_ms, now)
        row, column = rows[late.readings["entity"]], columns[late.readings["sensor"]]
        known = (row >= 0) & (column >= 0)
        return self._patch(time, len(sensors), row[known], column[known], late.readings["value"][known])

    def _find_frame(self, start: int, end: int) -> tuple[int, bytes] | None:
        """Return the time and the roster's id of the last frame from `start` up to `end`, or None."""
        sql = "SELECT time, roster FROM frames WHERE stream = ? AND time >= ? AND time < ? ORDER BY time DESC LIMIT 1"
        return next(iter(self._rows(sql, self._stream, start, end)), None)

    def _is_rolled_up(self, start: int, end: int) -> bool:
        """Return whether a bucket still holds a deleted step of this period, which a new frame would count twice."""
        with snapshot(self._history, self._stream) as view:
            return bool(view.cover(start, end))

    def _create_empty_frame(self, late: Batch, now: int) -> tuple[int, bytes] | None:
        """Store a frame without readings or scores, and return its time and its roster's id, or None on failure.

        The roster is that of the next frame, or else that of the last.
        """
        time = lower_median(late.readings["time"])
        after = "SELECT roster FROM frames WHERE stream = ? AND time > ? ORDER BY time LIMIT 1"
        last = "SELECT roster FROM frames WHERE stream = ? ORDER BY time DESC LIMIT 1"
        if not (near := self._rows(after, self._stream, time) or self._rows(last, self._stream)):
            return None
        entities, sensors = map(len, self._roster(near[0][0]))
        blank = lru_cache(lambda size: compress_cells(np.full((len(Frame.ARRAYS), size, sensors), np.nan, np.float32)))
        summary = {"time": format_time(time), "entities": len(late.entities), "plots": [], "unscored": True}
        summary |= {part: {} for part in ("entropy", "quantiles", "skew", "scagnostics")}
        statements: list[Statement] = [
            ("INSERT INTO frames VALUES (?, ?, ?, ?, ?)", (self._stream, time, now, near[0][0], pack_summary(summary))),
            *mark_stale(self._stream, time),
        ]
        for at in range(0, entities, BLOCK_ENTITIES):
            cells = blank(min(BLOCK_ENTITIES, entities - at))
            statements.append(
                ("INSERT INTO blocks VALUES (?, ?, ?, ?)", (self._stream, time, at // BLOCK_ENTITIES, cells))
            )
        return (time, near[0][0]) if self._history.write(statements) else None

    def _widen(self, time: int, late: Batch, now: int) -> bool:
        """Rewrite a frame with rows and columns for the batch's new names, and return whether it was written."""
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
        """Write values into a frame's empty cells. The values are in time order, so the last for a cell wins."""
        statements: list[Statement] = []
        filled = 0
        where = "WHERE stream = ? AND time = ? AND block = ?"
        order = np.argsort(row // BLOCK_ENTITIES, kind="stable")
        blocks, starts = np.unique(row[order] // BLOCK_ENTITIES, return_index=True)
        with self._history.database.reading() as reader:
            for block, in_block in zip(blocks.tolist(), np.split(order, starts[1:]), strict=False):
                found = reader.execute(f"SELECT cells FROM blocks {where}", (self._stream, time, block)).fetchone()
                if found is None:
                    return Counter()
                cells = expand(found[0], sensors)
                late_values = np.full((BLOCK_ENTITIES, sensors), np.nan, np.float32)
                late_values[row[in_block] % BLOCK_ENTITIES, column[in_block]] = value[in_block]
                gaps = np.isnan(cells[0]) & ~np.isnan(late_values[: cells.shape[1]])
                if gaps.any():
                    cells[0][gaps] = late_values[: cells.shape[1]][gaps]
                    filled += int(gaps.sum())
                    statements.append(
                        (f"UPDATE blocks SET cells = ? {where}", (compress_cells(cells), self._stream, time, block))
                    )
        if filled:
            statements += mark_stale(self._stream, time)
        if not self._history.write(statements):
            return Counter()
        if filled:
            self._history.note_patch(self._stream, time)
        return Counter(stored_late=filled, repeated=len(row) - filled)

    def _read_roster(self, roster_id: bytes) -> tuple[NameIndex, NameIndex]:
        ((blob,),) = self._rows("SELECT roster FROM rosters WHERE id = ?", roster_id)
        roster = unpack_json(blob)
        return NameIndex(roster["names"]), NameIndex([sensor["name"] for sensor in roster["sensors"]])


def _only_used(batch: Batch, readings: Readings) -> Batch:
    """Return a batch of `readings` that lists only the names which they use. `readings` is renumbered in place."""
    names = []
    for column, known in (("entity", batch.entities), ("sensor", batch.sensors)):
        used, readings[column] = np.unique(readings[column], return_inverse=True)
        names.append([known[code] for code in used.tolist()])
    return Batch(readings, names[0], names[1], units=batch.units)
