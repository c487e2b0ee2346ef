"""Read steps and buckets alike onto one set of entities and sensors, though each may have had its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import msgspec
import numpy as np

from oddwatch.model.frame import QUANTILES, Frame
from oddwatch.model.name_index import DEFAULT_GROUP, NameIndex
from oddwatch.model.sensor import Sensor
from oddwatch.store.codec.blocks import BLOCK, Cells, Planes, join_planes, planes_of
from oddwatch.store.history.frames import unpack_json
from oddwatch.store.rollup import health_score, summary_stats
from oddwatch.store.rollup.segments import Segment, SegmentSource
from oddwatch_scoring.arrays import Floats, Ints

BLOCKS = {"digest": 64, "strain": 256}
"""The entities in a block of each part of a bucket. A chart reads few entities of many buckets, and a ranking all."""
PEERS = {"low": QUANTILES.index(0.05), "middle": QUANTILES.index(0.5), "high": QUANTILES.index(0.95)}
_SLAB_CELLS = 1 << 15
_ALL = slice(None)
_NO_BAND = [None] * len(QUANTILES)


class _Summary(msgspec.Struct):
    quantiles: dict[str, dict[str, list[float | None]]]


@dataclass
class _Layout:
    """One stored roster, as the grid sees it."""

    rows: Ints
    """For each of the grid's entities: its row here, or -1."""
    sensors: list[Sensor]
    group_names: list[str]
    groups: Ints
    """For each row here."""

    @cached_property
    def samples(self) -> list[Ints]:
        return health_score.samples(self.groups)


class AlignedReader:
    def __init__(
        self,
        past: SegmentSource,
        pieces: list[Segment],
        entities: list[str] | None = None,
        sensors: list[str] | None = None,
    ) -> None:
        """By default it has all that any of the pieces has. Labels, and what a sensor is, come from the latest."""
        self._past = past
        read = lru_cache(1)(lambda key: unpack_json(past.roster(key)))
        keys = list(dict.fromkeys(piece.roster for piece in reversed(pieces)))
        self.entities = entities or _union(read(key)["names"] for key in keys)
        self.labels: dict[str, list[str | None]] = {}
        self._layouts: dict[bytes, _Layout] = {}
        unlabelled = np.ones(len(self.entities), bool)
        for key in keys:
            roster = read(key)
            rows = self._lay_out(key, roster)
            new = np.flatnonzero(unlabelled & (rows >= 0))
            unlabelled[new] = False
            for name, column in roster["labels"].items():
                own = self.labels.setdefault(name, [None] * len(self.entities))
                for place, row in zip(new.tolist(), rows[new].tolist(), strict=True):
                    own[place] = column[row]
        known = {sensor.name: sensor for key in reversed(keys) for sensor in self._layouts[key].sensors}
        self.sensors = [known[name] for name in sensors or sorted(known) if name in known]
        self._names = [sensor.name for sensor in self.sensors]
        self._columns = {key: self._columns_in(layout) for key, layout in self._layouts.items()}
        self._spreads: dict[int, Floats] = {}
        steps = {piece.time: piece for piece in pieces if not piece.width}
        self._step_block = lru_cache(8)(
            lambda time, number, sensors: planes_of(past.block(steps[time], "cells", number), sensors)
        )

    def slabs(self) -> Iterator[slice]:
        """Runs of entities that are small enough to work on at once, whatever the size of the fleet."""
        size = max(_SLAB_CELLS // max(len(self.sensors), 1) // BLOCK, 1) * BLOCK
        return (slice(at, min(at + size, len(self.entities))) for at in range(0, len(self.entities), size))

    def digest(self, piece: Segment, slab: slice = _ALL) -> Floats:
        def read(rows: Ints) -> Floats:
            if piece.width:
                return summary_stats.unpack(self._bucket(piece, "digest", summary_stats.PARTS, rows))
            return summary_stats.of_step(*self._step(piece, rows))

        return self._placed(piece, slab, read, summary_stats.empty)

    def strain(self, piece: Segment, slab: slice = _ALL) -> Floats:
        def read(rows: Ints) -> Floats:
            if piece.width:
                return health_score.unpack(self._bucket(piece, "strain", health_score.PARTS, rows), piece.times)
            layout = self._layouts[piece.roster]
            spreads = self._spreads_at(piece)[layout.groups[rows]]
            return health_score.of_step(
                piece.time, self._past.interval(piece), *self._step(piece, rows), spreads, layout.sensors
            )

        return self._placed(piece, slab, read, health_score.empty)

    def peers(self, piece: Segment) -> dict[str, Floats]:
        """By group, with a column for each sensor: the count of steps, then the total of each of `PEERS`."""
        if piece.width:
            stored = msgspec.msgpack.decode(self._past.block(piece, "peers"))
            tables = {group: np.frombuffer(own, "<f8").reshape(1 + len(PEERS), -1) for group, own in stored.items()}
            if (columns := self._columns[piece.roster]) is None:
                return tables
            return {group: np.where(columns >= 0, table[:, columns], 0) for group, table in tables.items()}
        tables = {}
        for group, bands in unpack_json(self._past.block(piece, "summary"), _Summary).quantiles.items():
            table = np.ones((1 + len(PEERS), len(self._names)))
            levels = np.array([bands.get(name, _NO_BAND) for name in self._names], float).reshape(-1, len(QUANTILES))
            table[1:] = levels.T[list(PEERS.values())]
            tables[group] = np.where(np.isnan(table).any(axis=0), 0, table)
        return tables

    def group(self, piece: Segment, entity: int) -> str | None:
        layout = self._layouts[piece.roster]
        return layout.group_names[layout.groups[row]] if (row := layout.rows[entity]) >= 0 else None

    def _lay_out(self, key: bytes, roster: dict[str, Any]) -> Ints:
        names = roster["names"]
        rows = np.arange(len(names)) if names == self.entities else NameIndex(names).positions(self.entities)
        numbers: dict[str, int] = {}
        labels = roster["labels"].get("group") or [None] * len(names)
        groups = np.array([numbers.setdefault(name or DEFAULT_GROUP, len(numbers)) for name in labels], np.int64)
        self._layouts[key] = _Layout(rows, [Sensor(**sensor) for sensor in roster["sensors"]], list(numbers), groups)
        return rows

    def _columns_in(self, layout: _Layout) -> Ints | None:
        """None if they are the grid's own."""
        names = [sensor.name for sensor in layout.sensors]
        return None if names == self._names else NameIndex(names).positions(self._names)

    def _placed(
        self, piece: Segment, slab: slice, read: Callable[[Ints], Floats], empty: Callable[..., Floats]
    ) -> Floats:
        rows, columns = self._layouts[piece.roster].rows[slab], self._columns[piece.roster]
        here = rows >= 0
        if columns is None and here.all():
            return read(rows)
        placed = empty(len(rows), len(self.sensors))
        columns = np.arange(len(self.sensors)) if columns is None else columns
        if here.any():
            shared = np.flatnonzero(columns >= 0)
            placed[:, np.flatnonzero(here)[:, None], shared] = read(rows[here])[:, :, columns[shared]]
        return placed

    def _step(self, piece: Segment, rows: Ints) -> tuple[Cells, Cells]:
        """The readings, and what was expected."""
        sensors = len(self._layouts[piece.roster].sensors)
        cells = _gather(rows, BLOCK, lambda number: self._step_block(piece.time, number, sensors))
        return cells[Frame.ARRAYS.index("values")], cells[Frame.ARRAYS.index("expected")]

    def _bucket(self, piece: Segment, part: str, arrays: int, rows: Ints) -> Cells:
        def block(number: int) -> Planes:
            blob = self._past.block(piece, part, number)
            return planes_of(blob, len(self._layouts[piece.roster].sensors), arrays)

        return _gather(rows, BLOCKS[part], block)

    def _spreads_at(self, piece: Segment) -> Floats:
        if piece.time not in self._spreads:
            layout = self._layouts[piece.roster]
            values, expected = self._step(piece, np.concatenate(layout.samples))
            ends = np.cumsum([len(rows) for rows in layout.samples])[:-1]
            groups = zip(np.split(values, ends), np.split(expected, ends), strict=True)
            self._spreads[piece.time] = np.array([health_score.spread(*own, layout.sensors) for own in groups])
        return self._spreads[piece.time]


def _union(lists: Iterator[list[str]]) -> list[str]:
    names: set[str] = set()
    for own in lists:
        names.update(own)
    return sorted(names)


def _gather(rows: Ints, size: int, block: Callable[[int], Planes]) -> Cells:
    """Some rows of a table that is stored in blocks, each of which is read once."""
    if len(rows) == 1:
        number, row = divmod(int(rows[0]), size)
        return join_planes(block(number)[:, :, row : row + 1])
    if len(rows) == rows[-1] - rows[0] + 1 and (np.diff(rows) == 1).all():
        planes = np.concatenate([block(number) for number in range(rows[0] // size, rows[-1] // size + 1)], axis=2)
        return join_planes(planes[:, :, rows[0] % size :][:, :, : len(rows)])
    order = np.argsort(rows, kind="stable")
    ranked = rows[order]
    runs = np.split(ranked, np.flatnonzero(np.diff(ranked // size)) + 1)
    cells = join_planes(np.concatenate([block(int(run[0]) // size).take(run % size, axis=2) for run in runs], axis=2))
    return cells if np.array_equal(ranked, rows) else cells.take(np.argsort(order), axis=1)
