"""This module keeps a QCAT's counts of letters within contexts, and updates each entropy in constant time.

A context keeps its total N and the sum of c * log2(c) over its counts, so H = log2(N) - sum / N.
Contexts and letters are 64-bit keys here; `Qcat` makes them from records.
"""

import numpy as np
from numpy.typing import NDArray

from oddwatch_scoring.arrays import Floats, Ints, Mask, kernel

CONTEXT = np.dtype(
    [
        ("key", np.int64),
        ("tick", np.int64),  # The context's figures are faded up to the record of this number.
        ("letters", np.int64),
        ("total", np.float64),
        ("sum", np.float64),
        ("error", np.float64),  # This is what rounding has lost from the sum, so that the sum never drifts.
    ]
)
CELL = np.dtype([("key", np.int64), ("tick", np.int64), ("context", np.int64), ("count", np.float64)])
_TICK, _CONTEXTS, _CELLS = range(3)
_FIRST_SIZE = 256

Rows = NDArray[np.void]


@kernel
def mix(a: Ints, b: Ints) -> Ints:
    """Combine two columns of keys into one, with the finaliser of SplitMix64."""
    out = np.empty(len(a), np.int64)
    for i in range(len(a)):
        x = np.uint64(a[i]) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(b[i]) + np.uint64(1)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = np.int64(x ^ (x >> np.uint64(31)))
    return out


@kernel
def _slot(index: Ints, rows: Rows, key: int) -> int:
    """Return the slot of a key in an open-addressed index, or the free slot where it would go."""
    slot = key & (len(index) - 1)
    while index[slot] >= 0 and rows[index[slot]]["key"] != key:
        slot = (slot + 1) & (len(index) - 1)
    return slot


@kernel
def _index(rows: Rows, used: int, size: int) -> Ints:
    index = np.full(size, -1, np.int64)
    for row in range(used):
        index[_slot(index, rows, rows[row]["key"])] = row
    return index


@kernel
def _change(contexts: Rows, cells: Rows, cell: int, by: float) -> None:
    """Add `by` to a cell's count, and update its context's total and its compensated sum."""
    context = contexts[cells[cell]["context"]]
    before = cells[cell]["count"]
    after = cells[cell]["count"] = before + by
    context["total"] += by
    context["letters"] += int(before == 0) - int(after == 0)
    for term in (-before * np.log2(max(before, 1e-300)), after * np.log2(max(after, 1e-300))):
        summed = context["sum"] + term
        seen = summed - context["sum"]
        context["error"] += (context["sum"] - (summed - seen)) + (term - seen)
        context["sum"] = summed


@kernel
def _run(
    context_keys: Ints,
    cell_keys: Ints,
    start: int,
    learn: bool,
    tables: tuple[Rows, Ints, Rows, Ints, Ints, Ints],
    rate: float,
    surprisal: Floats,
    support: Floats,
    found: Ints,
) -> int:
    """Score each record and then learn it. Return the row at which a table was full, or else the number of rows."""
    contexts, context_index, cells, cell_index, ring, used = tables
    for row in range(start, len(cell_keys)):
        tick = used[_TICK]
        context_slot = _slot(context_index, contexts, context_keys[row])
        cell_slot = _slot(cell_index, cells, cell_keys[row])
        at, cell = context_index[context_slot], cell_index[cell_slot]
        if learn and ((at < 0 and used[_CONTEXTS] == len(contexts)) or (cell < 0 and used[_CELLS] == len(cells))):
            return row
        total = count = 0.0
        faded = 1.0
        if at >= 0:
            faded = np.exp2(rate * (contexts[at]["tick"] - tick)) if rate else 1.0
            total = contexts[at]["total"] * faded
        if cell >= 0:
            count = cells[cell]["count"] * (np.exp2(rate * (cells[cell]["tick"] - tick)) if rate else 1.0)
        # An unseen letter counts as half a record more, which is finite and above every seen one.
        unseen = 2 * (total + 1)
        surprisal[row] = np.log2(max(min(total / count, unseen), 1.0) if count > 0 else unseen)
        support[row], found[row] = total, at
        if not learn:
            continue

        if at < 0:
            at = found[row] = context_index[context_slot] = used[_CONTEXTS]
            contexts[at]["key"] = context_keys[row]
            used[_CONTEXTS] += 1
        if cell < 0:
            cell = cell_index[cell_slot] = used[_CELLS]
            cells[cell]["key"], cells[cell]["context"] = cell_keys[row], at
            used[_CELLS] += 1
        context = contexts[at]
        if rate:
            # Fading every count by f turns the sum into f * sum + f * N * log2(f).
            context["sum"] = faded * (context["sum"] + context["error"]) + total * rate * (context["tick"] - tick)
            context["total"], context["error"] = total, 0.0
            cells[cell]["count"] = max(count, 1e-300) if cells[cell]["count"] else 0.0
        context["tick"] = cells[cell]["tick"] = tick
        _change(contexts, cells, cell, 1.0)
        if len(ring):
            leaving, ring[tick % len(ring)] = ring[tick % len(ring)], cell
            if leaving >= 0:
                _change(contexts, cells, leaving, -1.0)
        used[_TICK] += 1
    return len(cell_keys)


class Counts:
    """`Counts` holds a table of contexts and a table of cells, which count one letter in one context each.

    The tables double as they fill. At its bound, a table forgets the half that was used longest ago.
    """

    def __init__(self, window: int | None, half_life: float | None, max_contexts: int, max_letters: int) -> None:
        self._rate = 1 / half_life if half_life else 0.0
        self._most = {"contexts": max_contexts, "cells": max_letters}
        self.contexts: Rows = np.zeros(min(_FIRST_SIZE, max_contexts), CONTEXT)
        self.cells: Rows = np.zeros(min(_FIRST_SIZE, max_letters), CELL)
        self.ring = np.full(window or 0, -1, np.int64)
        self.used = np.zeros(3, np.int64)
        self.evictions = 0
        self._indexes: tuple[Ints, Ints] | None = None

    def run(self, context_keys: Ints, cell_keys: Ints, *, learn: bool) -> tuple[Floats, Floats, Ints]:
        """Return each record's surprisal in bits, its context's total before it, and that context's row or -1."""
        surprisal, support = np.empty((2, len(cell_keys)))
        found, row = np.empty(len(cell_keys), np.int64), 0
        while True:
            if self._indexes is None:
                self._indexes = self._index(self.contexts, _CONTEXTS), self._index(self.cells, _CELLS)
            tables = self.contexts, self._indexes[0], self.cells, self._indexes[1], self.ring, self.used
            row = _run(context_keys, cell_keys, row, learn, tables, self._rate, surprisal, support, found)
            if row == len(cell_keys):
                return surprisal, support, found
            self._make_room()

    def live_contexts(self) -> Rows:
        """Return the rows of the context table that are in use."""
        return self.contexts[: self.used[_CONTEXTS]]

    def totals(self) -> Floats:
        """Return each context's count of records, faded up to the latest record."""
        contexts = self.live_contexts()
        totals: Floats = contexts["total"] * np.exp2(self._rate * (contexts["tick"] + 1 - self.used[_TICK]))
        return totals

    def shares(self) -> tuple[Ints, Floats]:
        """Return each letter's context, and the letter's share of that context."""
        cells = self.cells[: self.used[_CELLS]]
        cells = cells[cells["count"] > 0]
        contexts = self.contexts[cells["context"]]
        counts = cells["count"] * np.exp2(self._rate * (cells["tick"] - contexts["tick"]))
        return cells["context"], np.clip(counts / contexts["total"], 1e-300, 1)

    def _index(self, rows: Rows, counter: int) -> Ints:
        return _index(rows, self.used[counter], 1 << (2 * len(rows) - 1).bit_length())

    def _make_room(self) -> None:
        self._indexes = None
        for name, counter in (("contexts", _CONTEXTS), ("cells", _CELLS)):
            rows = getattr(self, name)
            if self.used[counter] < len(rows):
                continue
            if len(rows) < self._most[name]:
                extra = min(len(rows), self._most[name] - len(rows))
                setattr(self, name, np.concatenate((rows, np.zeros(extra, rows.dtype))))
                continue
            alive = rows["total" if name == "contexts" else "count"] > 0
            recent = np.zeros(len(rows), bool)
            recent[np.argsort(np.where(alive, -rows["tick"], 1), kind="stable")[: len(rows) // 2]] = True
            self.evictions += int((alive & ~recent).sum())
            cells = self.cells[: self.used[_CELLS]]
            self._keep((recent[cells["context"]] if name == "contexts" else recent) & (cells["count"] > 0))

    def _keep(self, kept: Mask) -> None:
        """Keep only the marked cells and their contexts, and compute those contexts' figures anew."""
        cells = self.cells[: len(kept)][kept]
        alive, cells["context"] = np.unique(cells["context"], return_inverse=True)
        contexts, owner = self.contexts[alive], cells["context"]
        counts = np.maximum(cells["count"] * np.exp2(self._rate * (cells["tick"] - contexts["tick"][owner])), 1e-300)
        contexts["letters"], contexts["total"] = np.bincount(owner), np.bincount(owner, counts)
        contexts["sum"], contexts["error"] = np.bincount(owner, counts * np.log2(counts)), 0
        self.ring = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[self.ring]
        for table, rows, counter in ((self.contexts, contexts, _CONTEXTS), (self.cells, cells, _CELLS)):
            table[:] = 0
            table[: len(rows)], self.used[counter] = rows, len(rows)


def entropies(contexts: Rows) -> tuple[Floats, Floats]:
    """Return each context's entropy in bits, and that over the most that its letters allow (0 with under two)."""
    varied = contexts["letters"] > 1
    total = np.where(varied, contexts["total"], 1)
    entropy = np.where(varied, np.maximum(np.log2(total) - (contexts["sum"] + contexts["error"]) / total, 0), 0)
    return entropy, np.minimum(entropy / np.log2(np.maximum(contexts["letters"], 2)), 1)
