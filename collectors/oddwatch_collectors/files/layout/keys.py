"""Find the columns that, with the time, make a row unique, and name a sensor from them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.files.cells.dictionary import encode
from oddwatch_collectors.files.layout.headings import PART, names_a_measure
from oddwatch_collectors.files.sheets.base import clean

Codes = NDArray[np.int64]

GENERIC = frozenset({"value", "values", "val", "reading", "gauge", "counter", "untyped", "mean", "last"})
"""Words that name no sensor."""
_BURST = 5
"""Rows are of one poll if the gaps between polls are this many times those within one."""
_SELDOM = 0.05
_LONGEST_PART = 11
_ID = re.compile(r"(^|_)(uu)?id$|serial|bus|addr")


def _joint(*codes: Codes) -> Codes:
    joint = np.zeros(len(codes[0]), np.int64)
    for own in codes:
        joint = np.unique(joint * (int(own.max()) + 1) + own, return_inverse=True)[1]
    return joint


def _count(*codes: Codes) -> int:
    return int(_joint(*codes).max()) + 1


class Rows:
    """A sample of a table, as numbers."""

    def __init__(self, rows: list[list[str]], times: Codes) -> None:
        self._rows, self._times = rows, times
        self._codes: dict[int | None, Codes] = {None: np.zeros(len(rows), np.int64)}

    def codes(self, column: int | None) -> Codes:
        if column is not None and column not in self._codes:
            self._codes[column] = encode(clean(row[column]) for row in self._rows).codes.astype(np.int64)
        return self._codes[column]

    def distinct(self, *columns: int | None) -> int:
        return _count(*map(self.codes, columns))

    def repeats(self, node: int | None, *key: int) -> int:
        """How many rows share their node, key and poll with an earlier one."""
        return len(self._rows) - _count(self._polls(node), *map(self.codes, key))

    def find_key(
        self, node: int | None, given: list[int], candidates: Sequence[int], readings: Sequence[int] = ()
    ) -> list[int]:
        """`given` are in it anyway. The candidates come in order of preference."""
        exact = _joint(self.codes(node), np.unique(self._times, return_inverse=True)[1])
        for moments in (self._polls(node), exact):
            key, before = list(given), len(self._rows) - _count(moments, *map(self.codes, given))
            usable = [column for column in candidates if column not in given and self._recurs(node, column, moments)]
            # One whose values are each node's own, as a serial number's, can stand for a part and a sensor at once.
            shared = [column for column in usable if 2 * self.distinct(column) <= self.distinct(node, column)]
            for pool in (shared, usable):
                key = self._extend(key, pool, moments)
            for column in reversed(key[len(given) :]):
                rest = [other for other in key if other != column]
                without = _joint(moments, *map(self.codes, rest))
                gain = _count(without, self.codes(column)) - _count(without)
                # A few stray repeats are no further series, nor are rows that repeat a node's readings for each job.
                echo = readings and _count(without, *map(self.codes, readings)) - _count(without) < _SELDOM * gain
                key = rest if echo or gain < _SELDOM * _count(moments) else key
            # Polls that no column takes apart were only readings that came close together.
            if moments is exact or len(self._rows) - _count(moments, *map(self.codes, key)) <= before / 4:
                break
        if key or self.repeats(node):
            return key
        return [column for column in candidates if self._takes_turns(node, column)][:1]

    def _takes_turns(self, node: int | None, column: int) -> bool:
        """Whether a node's rows go through the same values again and again, as when its parts are polled in turn."""
        codes = self.codes(column)[np.lexsort((self._times, self.codes(node)))]
        turn = round(self.distinct(node, column) / self.distinct(node))
        if not 2 <= turn <= len(codes) / self.distinct(node) / 4:
            return False
        return bool(np.mean(codes[turn:] == codes[:-turn]) >= 0.9 and np.mean(codes[1:] != codes[:-1]) >= 0.9)

    def _extend(self, key: list[int], pool: list[int], moments: Codes) -> list[int]:
        while pool:
            joint = _joint(moments, *map(self.codes, key))
            counts = [_count(joint, self.codes(column)) for column in pool]
            if max(counts) <= _count(joint):
                break
            key = [*key, pool[counts.index(max(counts))]]
        return key

    def _recurs(self, node: int | None, column: int, moments: Codes) -> bool:
        """Whether a node has the same values at poll after poll, as it has the same parts. Readings do not."""
        nodes, series = self.codes(node), _joint(self.codes(node), self.codes(column))
        polls = np.bincount(nodes[np.unique(moments, return_index=True)[1]])
        seen = np.bincount(series[np.unique(_joint(series, moments), return_index=True)[1]])
        usual = np.minimum(polls[nodes], np.median(polls))
        return bool(np.mean(seen[series] >= np.minimum(0.6 * usual, 12)) >= 0.8)

    def _polls(self, node: int | None) -> Codes:
        """A number for each node's each poll, though its rows be stamped a moment apart."""
        order = np.lexsort((self._times, self.codes(node)))
        gaps, same = np.diff(self._times[order]), np.diff(self.codes(node)[order]) == 0
        sizes, within = np.sort(gaps[same & (gaps > 0)]), 0
        # Many gaps must be the short ones, or a pause in the data would pass for the time between polls.
        if len(leaps := np.flatnonzero(sizes[1:] >= _BURST * sizes[:-1])):
            fits = [leap for leap in leaps if 0.25 * len(sizes) <= leap + 1 <= len(sizes) - 2 * self.distinct(node)]
            within = sizes[max(fits, key=lambda leap: sizes[leap + 1] / sizes[leap])] if fits else 0
        polls = np.empty(len(order), np.int64)
        polls[order] = np.cumsum(np.append(False, ~same | (gaps > within)))
        return polls


def part_word(key: str, about_gpus: bool) -> str:
    """What a column of numbers counts, going by its heading."""
    found = PART.search(key)
    return found[0] if found else "gpu" * (about_gpus and (key != "entity_id"))


class Namer:
    """The start of a sensor's name, from a row's node and key cells.

    A small number goes after its part's word, as in gpu3. An id that differs from node to node, such as a serial
    number, gives way to its rank on the node, so that like parts meet.
    """

    def __init__(self, keys: list[str], rows: Iterable[tuple[str, ...]], about_gpus: bool) -> None:
        """Each row is a node and its key cells."""
        known = sorted({tuple(map(clean, row)) for row in rows}, key=lambda row: [(len(cell), cell) for cell in row])
        self._words = [part_word(key, about_gpus) for key in keys]
        self._ways = [self._way(key, index, known) for index, key in enumerate(keys)]
        self._ranks: dict[tuple[object, ...], dict[str, int]] = defaultdict(dict)
        self._twins = Counter((row[0], *self._plain(row[1:])) for row in known)
        self._repeated = {name[1:] for name, count in self._twins.items() if count > 1}
        for row in known:
            self(row)

    def __call__(self, row: tuple[str, ...]) -> str:
        node, *cells = map(clean, row)
        parts, names, ranks = [], [], []
        for index, (way, word, cell) in enumerate(zip(self._ways, self._words, cells, strict=True)):
            if way == "name":
                names.append(" ".join(cell.split()))
            elif way == "number" and cell:
                parts.append(word + cell.removesuffix(".0"))
            elif cell and (word or self._plain(cells) in self._repeated):
                own = self._ranks[(index, node, *(() if word else self._plain(cells)))]
                rank = own.setdefault(cell, len(own))
                parts.append(f"{word}{rank}") if word else ranks.append(str(rank + 1))
        telling = [name for name in names if name and name.lower() not in GENERIC]
        return "_".join([*parts, *(telling or names[:1]), *ranks])

    def _plain(self, cells: Sequence[str]) -> tuple[str, ...]:
        return tuple(cell for way, cell in zip(self._ways, cells, strict=True) if way != "rank")

    def _way(self, key: str, index: int, known: list[tuple[str, ...]]) -> str:
        values = {row[index + 1] for row in known} - {""}
        if all(re.fullmatch(r"\d{1,3}(\.0)?", value) for value in values):
            if key == "id" and len(known[0]) > 2:
                self._words[index] = ""
            return "number" if self._words[index] else "rank"
        if any(map(names_a_measure, values)):
            return "name"
        on_nodes, nodes = {(row[0], row[index + 1]) for row in known}, {row[0] for row in known}
        unshared = len(nodes) > 1 and 2 * len(values) > len(on_nodes)
        return "rank" if unshared or (_ID.search(key) and max(map(len, values)) > _LONGEST_PART) else "name"
