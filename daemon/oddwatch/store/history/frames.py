"""`History` stores each step's frame in `history.db`, and reads back frames, summaries and the series of entities.

A frame's arrays are cut into blocks of entities and compressed a block at a time, so that one frame and one entity's
series are both quick to read. Whatever changes a frame marks its rollup buckets as stale, in the same transaction.
"""

import sqlite3
import threading
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from oddwatch.model.frame import Frame, StepCells
from oddwatch.model.name_index import DEFAULT_GROUP, NameIndex
from oddwatch.store.codec.blocks import BLOCK_ENTITIES, Cells, Planes, blocks_of, expand, join_planes, planes_of
from oddwatch.store.codec.frame_json import pack_roster, pack_summary, unpack_json
from oddwatch.store.database import DatabaseReader, Statement
from oddwatch.store.history.database import HistoryDatabase
from oddwatch.store.history.schema import BUCKET_WIDTHS_MS
from oddwatch_scoring.arrays import Ints

_LATEST_IN_SPAN = "FROM frames WHERE stream = ? AND time BETWEEN ? AND ? ORDER BY time DESC LIMIT ?"
_MAX_NOTED_PATCHES = 10_000
"""This limit is a judgement. Late readings go to recent steps, whose patches are the last to be forgotten."""


def mark_stale(stream: str, time: int) -> list[Statement]:
    """Return the statements that mark as stale the bucket of each width that holds this time."""
    sql = "INSERT INTO stale VALUES (?, ?, ?, 1) ON CONFLICT (stream, width, time) DO UPDATE SET changes = changes + 1"
    return [(sql, (stream, width, time // width * width)) for width in BUCKET_WIDTHS_MS]


class _PackedRoster(NamedTuple):
    content: tuple[Any, ...]
    id: bytes
    blob: bytes


class History(HistoryDatabase):
    """`History` is the open `history.db` with the methods for frames. Times are in milliseconds since the epoch."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.redating_lock = threading.Lock()
        """This lock is held to change `redatings`, or to write something that depends on its value."""
        self.redatings = 0
        """This counts how often frames were moved in time. A bucket that was being built meanwhile is discarded."""
        self.last_added: dict[str, int] = {}
        """This maps each stream to the time of the frame added last, which is not the latest if clocks went back."""
        self._rosters: dict[str, _PackedRoster] = {}
        self._patches: dict[str, dict[int, int]] = {}

    def note_patch(self, stream: str, time: int) -> None:
        """Count a change that late readings have made to a stored frame."""
        own = self._patches.setdefault(stream, {})
        own[time] = own.get(time, 0) + 1
        if len(own) > _MAX_NOTED_PATCHES:
            del own[next(iter(own))]

    def patches(self, stream: str) -> dict[int, int]:
        """Return how often late readings have changed each frame since the file was opened, by the frame's time."""
        return self._patches.get(stream, {}).copy()

    def add(self, stream: str, frame: Frame, now: int) -> bool:
        """Store a frame in place of any at the same time, and return whether it was written."""
        content = frame.entities, frame.labels, frame.sensors
        roster = self._rosters.get(stream)
        if roster is None or roster.content != content:
            roster = self._rosters[stream] = _PackedRoster(content, *pack_roster(frame.axes(), frame.sensors))
        summary = pack_summary(frame.summary())
        self.last_added[stream] = frame.time
        return self.write(
            [
                ("DELETE FROM frames WHERE stream = ? AND time = ?", (stream, frame.time)),
                ("INSERT OR IGNORE INTO rosters VALUES (?, ?)", (roster.id, roster.blob)),
                ("INSERT INTO frames VALUES (?, ?, ?, ?, ?)", (stream, frame.time, now, roster.id, summary)),
                *mark_stale(stream, frame.time),
                *(
                    ("INSERT INTO blocks VALUES (?, ?, ?, ?)", (stream, frame.time, *block))
                    for block in blocks_of(frame).items()
                ),
            ]
        )

    def times(self, stream: str, start: int, end: int, limit: int) -> list[int]:
        """Return the times of the latest `limit` frames from `start` to `end`, oldest first. -1 means no limit."""
        return frame_times(self.database, stream, start, end, limit)

    def stored_at(self, stream: str, time: int) -> int:
        """Return when the frame of this time was written, or `time` itself if there is no such frame."""
        rows = self.database.rows("SELECT stored FROM frames WHERE stream = ? AND time = ?", stream, time)
        return int(rows[0][0]) if rows else time

    def frame(self, stream: str, time: int) -> Frame | None:
        """Return the last frame at or before a time, or None."""
        return read_frame(self.database, stream, time)

    def steps_before(self, stream: str, time: int, span_ms: int, limit: int) -> Iterator[StepCells]:
        """Yield up to `limit` steps from the `span_ms` before a time, the latest first. Each is read on demand."""
        axes: dict[bytes, tuple[NameIndex, NameIndex]] = {}
        for earlier in reversed(self.times(stream, time - span_ms, time - 1, limit)):
            with self.database.reading() as reader:
                key = stream, earlier
                found = reader.execute("SELECT roster FROM frames WHERE stream = ? AND time = ?", key).fetchone()
                if found is None:
                    continue
                if found[0] not in axes:
                    roster = _read_roster(reader, found[0])
                    axes[found[0]] = NameIndex(roster["names"]), NameIndex(_sensor_names(roster))
                entities, sensors = axes[found[0]]
                cells = _read_cells(reader, stream, earlier, len(sensors))
            values, z = (cells[Frame.ARRAYS.index(name)] for name in ("values", "z"))
            yield StepCells(earlier, entities, sensors, (values, z))

    def summaries(self, stream: str, start: int, end: int, limit: int) -> list[dict[str, Any]]:
        """Return the summaries of the latest `limit` frames from `start` to `end`, oldest first."""
        sql = f"SELECT summary {_LATEST_IN_SPAN}"
        rows = self.database.rows(sql, stream, start, end, limit)
        return [unpack_json(blob) for (blob,) in reversed(rows)]

    def series(self, stream: str, entity: str, start: int, end: int, limit: int) -> list[dict[str, Any]]:
        """Return a point for each of the latest `limit` frames that has the entity, oldest first.

        A point holds the entity's row of each array by sensor, and the quantiles of its peer group.
        """
        points = []
        locations: dict[bytes, tuple[int, list[str], str] | None] = {}
        with self.database.reading() as reader:
            frames = reader.execute(
                f"SELECT time, roster, summary {_LATEST_IN_SPAN}", (stream, start, end, limit)
            ).fetchall()
            for time, roster, blob in reversed(frames):
                if roster not in locations:
                    locations[roster] = _locate(reader, roster, entity)
                if (location := locations[roster]) is None:
                    continue
                row, sensors, group = location
                cells = join_planes(
                    _read_block(reader, stream, time, row // BLOCK_ENTITIES, len(sensors))[:, :, row % BLOCK_ENTITIES]
                )
                summary = unpack_json(blob)
                arrays = {
                    name: dict(zip(sensors, array.tolist(), strict=True))
                    for name, array in zip(Frame.ARRAYS, cells, strict=True)
                }
                points.append({"time": summary["time"], **arrays, "peers": summary["quantiles"].get(group, {})})
        return points

    def side_by_side(self, stream: str, entities: list[str], times: list[int]) -> dict[str, Cells]:
        """Return a table of readings for each sensor that these entities have, with entities as rows and times as
        columns.
        """
        found: dict[str, Cells] = defaultdict(lambda: np.full((len(entities), len(times)), np.nan, np.float32))
        locations: dict[bytes, tuple[Ints, list[str]]] = {}
        with self.database.reading() as reader:
            for index, time in enumerate(times):
                sql = "SELECT roster FROM frames WHERE stream = ? AND time = ?"
                for (key,) in reader.execute(sql, (stream, time)).fetchall():
                    if key not in locations:
                        roster = _read_roster(reader, key)
                        locations[key] = NameIndex(roster["names"]).positions(entities), _sensor_names(roster)
                    rows, sensors = locations[key]
                    for block in np.unique(rows[rows >= 0] // BLOCK_ENTITIES).tolist():
                        in_block = rows // BLOCK_ENTITIES == block
                        planes = _read_block(reader, stream, time, block, len(sensors))
                        values = join_planes(planes[:, 0, rows[in_block] % BLOCK_ENTITIES])
                        for column in np.flatnonzero(~np.isnan(values).all(axis=0)).tolist():
                            found[sensors[column]][in_block, index] = values[:, column]
        return dict(found)


@dataclass(frozen=True, slots=True)
class StreamHistory:
    """`StreamHistory` gives a pipeline read access to the stored frames of its own stream."""

    history: History
    stream: str

    def times(self, start: int, end: int) -> list[int]:
        return self.history.times(self.stream, start, end, -1)

    def frame(self, time: int) -> Frame | None:
        return self.history.frame(self.stream, time)


class _StoredPlot(msgspec.Struct):
    sensors: tuple[str, ...]
    outlying: float
    group: str = DEFAULT_GROUP


class _StoredPlots(msgspec.Struct):
    plots: list[_StoredPlot]


class PlotReader:
    """`PlotReader` reads one scatterplot from many stored steps, without the rest of their frames.

    The plot is of some sensors, and of one peer group or of all entities.
    """

    def __init__(self, reader: sqlite3.Connection, stream: str, sensors: tuple[str, ...], group: str | None) -> None:
        self._reader, self._stream, self._sensors, self._group = reader, stream, sensors, group
        self._places: dict[bytes, tuple[list[str], Ints, Ints, int]] = {}

    def stored_score(self, time: int) -> float | None:
        """Return the outlying score that the stream gave the plot at a step, or None if it gave none."""
        blob = self._field("summary", time)
        plots = unpack_json(blob, _StoredPlots).plots if blob else []
        return next((p.outlying for p in plots if (p.sensors, p.group) == (self._sensors, self._group)), None)

    def points(self, time: int) -> tuple[list[str], Cells]:
        """Return the entities and their readings at a step. A missing sensor reads NaN, and a deleted step is empty."""
        if (roster := self._field("roster", time)) is None:
            return [], np.empty((0, len(self._sensors)), np.float32)
        if roster not in self._places:
            self._places[roster] = self._locate(_read_roster(self._reader, roster))
        names, rows, columns, width = self._places[roster]
        points = np.full((len(rows), len(columns)), np.nan, np.float32)
        for block in np.unique(rows // BLOCK_ENTITIES).tolist():
            in_block = rows // BLOCK_ENTITIES == block
            planes = _read_block(self._reader, self._stream, time, block, width)[:, 0]
            points[in_block] = join_planes(planes[:, rows[in_block, None] % BLOCK_ENTITIES, columns])
        points[:, columns < 0] = np.nan
        return names, points

    def _field(self, name: str, time: int) -> bytes | None:
        sql = f"SELECT {name} FROM frames WHERE stream = ? AND time = ?"
        found = self._reader.execute(sql, (self._stream, time)).fetchone()
        return found[0] if found else None

    def _locate(self, roster: dict[str, Any]) -> tuple[list[str], Ints, Ints, int]:
        """Return the plot's entities, their rows, its sensors' columns, and the number of all columns."""
        groups = roster["labels"].get("group", []) if roster["sensors"] else []
        rows = [row for row, group in enumerate(groups) if self._group in (None, group)]
        columns = NameIndex(_sensor_names(roster)).positions(list(self._sensors))
        return [roster["names"][row] for row in rows], np.array(rows, np.int64), columns, len(roster["sensors"])


def frame_times(database: DatabaseReader, stream: str, start: int, end: int, limit: int) -> list[int]:
    """Do as `History.times` does, on a file that need not be open for writing."""
    sql = f"SELECT time {_LATEST_IN_SPAN}"
    return [time for (time,) in reversed(database.rows(sql, stream, start, end, limit))]


def read_frame(database: DatabaseReader, stream: str, time: int) -> Frame | None:
    """Do as `History.frame` does, on a file that need not be open for writing."""
    with database.reading() as reader:
        found = reader.execute(
            """SELECT time, summary, rosters.roster FROM frames JOIN rosters ON id = frames.roster
               WHERE stream = ? AND time <= ? ORDER BY time DESC LIMIT 1""",
            (stream, time),
        ).fetchone()
        if found is None:
            return None
        summary, roster = map(unpack_json, found[1:])
        cells = _read_cells(reader, stream, found[0], len(roster["sensors"]))
    return Frame.assemble(found[0], roster, summary, cells)


def _read_cells(reader: sqlite3.Connection, stream: str, time: int, sensors: int) -> Cells:
    blocks = reader.execute("SELECT cells FROM blocks WHERE stream = ? AND time = ? ORDER BY block", (stream, time))
    return np.concatenate([expand(blob, sensors) for (blob,) in blocks], axis=1)


def _read_block(reader: sqlite3.Connection, stream: str, time: int, block: int, sensors: int) -> Planes:
    sql = "SELECT cells FROM blocks WHERE stream = ? AND time = ? AND block = ?"
    return planes_of(reader.execute(sql, (stream, time, block)).fetchone()[0], sensors)


def _read_roster(reader: sqlite3.Connection, roster_id: bytes) -> Any:
    (blob,) = reader.execute("SELECT roster FROM rosters WHERE id = ?", (roster_id,)).fetchone()
    return unpack_json(blob)


def _sensor_names(roster: dict[str, Any]) -> list[str]:
    return [sensor["name"] for sensor in roster["sensors"]]


def _locate(reader: sqlite3.Connection, roster_id: bytes, entity: str) -> tuple[int, list[str], str] | None:
    """Return an entity's row, the sensors' names and the entity's group, or None if the roster lacks the entity."""
    roster = _read_roster(reader, roster_id)
    if entity not in roster["names"]:
        return None
    row = roster["names"].index(entity)
    return row, _sensor_names(roster), roster["labels"]["group"][row]
