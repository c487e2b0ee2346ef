"""This module finds a table's key: the columns that, with the node and the time, make each row unique."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from oddwatch_collectors.files.cells.dictionary import encode
from oddwatch_collectors.files.cells.whitespace import clean

Codes = NDArray[np.int64]
"""Codes number the distinct values of a column from 0, with one code for each row."""

_POLL_GAP_RATIO = 5
"""Rows are of one poll if the gaps between polls are this many times the gaps within a poll."""
_MIN_SHORT_GAP_FRACTION = 0.25
"""This share of gaps must be within polls, or a pause in the data would pass for the time between polls."""
_MIN_GAIN_FRACTION = 0.05
"""A key column must tell apart this many further rows for each poll."""
_MAX_UNRESOLVED_FRACTION = 0.25
"""If a key leaves more than this share of the repeats within polls, exact times are tried in place of polls."""
# A column recurs if most rows have a value that their node has in a good share of its polls, or in enough polls.
_RECURRING_ROW_FRACTION = 0.8
_RECURRING_POLL_FRACTION = 0.6
_RECURRING_POLLS = 12
# A column takes turns if nearly all rows follow one cycle, which each node goes through several times.
_CYCLE_ROW_FRACTION = 0.9
_MIN_CYCLES = 4


def _joint(*codes: Codes) -> Codes:
    """Return a code for each distinct combination of the given codes."""
    joint = np.zeros(len(codes[0]), np.int64)
    for column_codes in codes:
        joint = np.unique(joint * (int(column_codes.max()) + 1) + column_codes, return_inverse=True)[1]
    return joint


def _count(*codes: Codes) -> int:
    """Return how many distinct combinations of the given codes there are."""
    return int(_joint(*codes).max()) + 1


class KeyFinder:
    """`KeyFinder` counts how the columns of a sample tell its rows apart.

    A poll is a node's rows of one round of collection, whose times may differ slightly. A column or node given as None
    stands for a column with the same value in every row.
    """

    def __init__(self, rows: list[list[str]], times: Codes) -> None:
        self._rows = rows
        self._times = times
        self._codes: dict[int | None, Codes] = {None: np.zeros(len(rows), np.int64)}

    def codes(self, column: int | None) -> Codes:
        if column is not None and column not in self._codes:
            self._codes[column] = encode(clean(row[column]) for row in self._rows).codes.astype(np.int64)
        return self._codes[column]

    def distinct(self, *columns: int | None) -> int:
        """Return how many distinct combinations of cells these columns have."""
        return _count(*map(self.codes, columns))

    def repeats(self, node: int | None, *key: int) -> int:
        """Return how many rows share their node, key and poll with an earlier row."""
        return len(self._rows) - _count(self._polls(node), *map(self.codes, key))

    def find_key(
        self, node: int | None, required: list[int], candidates: Sequence[int], readings: Sequence[int] = ()
    ) -> list[int]:
        """Return the key: the `required` columns, then those candidates that tell a node's rows of one poll apart.

        The candidates come in order of preference. A candidate is left out if the rows that it tells apart have the
        same values in the columns `readings`.
        """
        exact = _joint(self.codes(node), np.unique(self._times, return_inverse=True)[1])
        for moments in (self._polls(node), exact):
            usable = [column for column in candidates if column not in required and self._recurs(node, column, moments)]
            # Columns whose values the nodes share come first, as a serial number can stand for a part and a sensor.
            shared = [column for column in usable if 2 * self.distinct(column) <= self.distinct(node, column)]
            key = self._extend(list(required), shared, moments)
            key = self._extend(key, usable, moments)
            for column in reversed(key[len(required) :]):
                rest = [other for other in key if other != column]
                if not self._is_needed(column, rest, moments, readings):
                    key = rest
            # Polls that no column takes apart were only readings that came close together.
            if self._unresolved(moments, key) <= _MAX_UNRESOLVED_FRACTION * self._unresolved(moments, required):
                break
        if key or self.repeats(node):
            return key
        return [column for column in candidates if self._takes_turns(node, column)][:1]

    def _unresolved(self, moments: Codes, key: list[int]) -> int:
        """Return how many rows share their moment and key with an earlier row."""
        return len(self._rows) - _count(moments, *map(self.codes, key))

    def _is_needed(self, column: int, rest: list[int], moments: Codes, readings: Sequence[int]) -> bool:
        """Return whether a column tells further series apart, beside the rest of the key.

        A few stray repeats are no further series, nor are rows that repeat a node's readings for each job.
        """
        without = _joint(moments, *map(self.codes, rest))
        gain = _count(without, self.codes(column)) - _count(without)
        if readings and _count(without, *map(self.codes, readings)) - _count(without) < _MIN_GAIN_FRACTION * gain:
            return False
        return gain >= _MIN_GAIN_FRACTION * _count(moments)

    def _takes_turns(self, node: int | None, column: int) -> bool:
        """Return whether a node's rows cycle through a column's values, as when its parts are polled in turn."""
        codes = self.codes(column)[np.lexsort((self._times, self.codes(node)))]
        turn = round(self.distinct(node, column) / self.distinct(node))
        if not 2 <= turn <= len(codes) / self.distinct(node) / _MIN_CYCLES:
            return False
        cycles = np.mean(codes[turn:] == codes[:-turn]) >= _CYCLE_ROW_FRACTION
        return bool(cycles and np.mean(codes[1:] != codes[:-1]) >= _CYCLE_ROW_FRACTION)

    def _extend(self, key: list[int], pool: list[int], moments: Codes) -> list[int]:
        """Add to the key the column of `pool` that tells the most rows apart, for as long as any column helps."""
        while pool:
            joint = _joint(moments, *map(self.codes, key))
            counts = [_count(joint, self.codes(column)) for column in pool]
            if max(counts) <= _count(joint):
                break
            key = [*key, pool[counts.index(max(counts))]]
        return key

    def _recurs(self, node: int | None, column: int, moments: Codes) -> bool:
        """Return whether a node has the same values in a column poll after poll, as with parts but not readings."""
        nodes = self.codes(node)
        series = _joint(nodes, self.codes(column))
        polls = np.bincount(nodes[np.unique(moments, return_index=True)[1]])
        seen = np.bincount(series[np.unique(_joint(series, moments), return_index=True)[1]])
        expected_polls = np.minimum(polls[nodes], np.median(polls))
        enough = np.minimum(_RECURRING_POLL_FRACTION * expected_polls, _RECURRING_POLLS)
        return bool(np.mean(seen[series] >= enough) >= _RECURRING_ROW_FRACTION)

    def _polls(self, node: int | None) -> Codes:
        """Return for each row the number of its poll, which is shared by a node's rows that are a moment apart."""
        order = np.lexsort((self._times, self.codes(node)))
        gaps = np.diff(self._times[order])
        same_node = np.diff(self.codes(node)[order]) == 0
        sizes = np.sort(gaps[same_node & (gaps > 0)])
        # A leap in the sorted gaps parts the gaps within polls from the gaps between polls.
        leaps = [
            leap
            for leap in np.flatnonzero(sizes[1:] >= _POLL_GAP_RATIO * sizes[:-1])
            if _MIN_SHORT_GAP_FRACTION * len(sizes) <= leap + 1 <= len(sizes) - 2 * self.distinct(node)
        ]
        longest_within = sizes[max(leaps, key=lambda leap: sizes[leap + 1] / sizes[leap])] if leaps else 0
        polls = np.empty(len(order), np.int64)
        polls[order] = np.cumsum(np.append(False, ~same_node | (gaps > longest_within)))
        return polls
