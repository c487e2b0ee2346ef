"""This module implements QCATs, which score how surprising a record is among the records that share its context.

A QCAT (Query Conditional ATtributes) is a table of conditional counts, such as of the delays at each airport.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from oddwatch_scoring import letters
from oddwatch_scoring.arrays import Floats, Ints, Mask
from oddwatch_scoring.counts import Counts, entropies, mix
from oddwatch_scoring.letters import Binning, Columns


@dataclass(frozen=True, slots=True)
class Scores:
    """`Scores` holds the result for each record of a batch."""

    surprisal: Floats
    """The surprisal is in bits, or NaN for a record that lacks an attribute or falls outside `where`."""
    warming_up: Mask
    """This is true where the context had too few records for the surprisal to mean much."""


@dataclass(frozen=True, slots=True)
class ContextSummary:
    """`ContextSummary` describes one context.

    The mean, maximum and variance are of the surprisals of the records counted, given the present counts.
    """

    context: dict[str, Any]
    count: float
    letters: int
    entropy: float
    uncertainty: float
    mean: float
    maximum: float
    variance: float
    z: float
    """This is the z-score of the mean, among the contexts that are not warming up."""
    z_of_maximum: float
    warming_up: bool


class Qcat:
    """A `Qcat` counts letters (the binned `vary` attributes) within contexts (the `given` attributes).

    `given` is a list of categories, or like `vary` a mapping to None for a category, a bin width, or a
    list of edges. `where` maps attributes to a required value, a list of values, or an inclusive (low, high).
    Counts are all-time, or over the last `window` records, or halve with every `half_life` records; both
    count the records of all contexts together.

    Cost: constant for each record. Memory: 64 bytes a context and 48 a letter, up to `max_contexts` and
    `max_letters`, past which those used longest ago are forgotten.
    Blind spots: the distance between bins is ignored, and narrow bins make every value rare.

    >>> model = Qcat(given=["origin"], vary={"delay": 15})
    >>> model.learn_many({"origin": ["ATL"] * 4, "delay": [0, 5, 10, 70]})
    >>> model.surprisal({"origin": "ATL", "delay": 61}), round(model.entropy({"origin": "ATL"}), 3)
    (2.0, 0.811)
    >>> model.warming_up({"origin": "ATL"})
    True
    """

    def __init__(
        self,
        given: Sequence[str] | Mapping[str, Binning] = (),
        vary: Sequence[str] | Mapping[str, Binning] = (),
        *,
        where: Mapping[str, Any] | None = None,
        window: int | None = None,
        half_life: float | None = None,
        min_records: int = 30,
        max_contexts: int = 100_000,
        max_letters: int = 1_000_000,
    ) -> None:
        self._given, self._vary = _binnings(given), _binnings(vary)
        if not self._vary:
            raise ValueError("vary must name at least one attribute")
        if both := self._given.keys() & self._vary.keys():
            raise ValueError(f"{min(both)} cannot be both given and varied")
        if window is not None and half_life is not None:
            raise ValueError("give window or half_life, not both")
        if any(size is not None and not size > 0 for size in (window, half_life)) or min(max_contexts, max_letters) < 2:
            raise ValueError("window and half_life must be positive, and max_contexts and max_letters 2 or more")
        self._where = dict(where or {})
        self._min_records = min_records
        self.counts = Counts(window, half_life, max_contexts, max_letters)
        self.names: dict[int, tuple[Any, ...]] = {}
        """This maps each context's key to its values of the `given` attributes."""

    def learn_one(self, record: Mapping[str, Any]) -> None:
        self.learn_many(_as_columns(record))

    def learn_many(self, columns: Columns) -> None:
        """Count records, which are given as a sequence of values for each attribute."""
        self.score_many(columns, learn=True)

    def score_many(self, columns: Columns, *, learn: bool = False) -> Scores:
        """Return the records' scores. With `learn`, each is scored and then counted, in order, as in a live stream."""
        contexts, usable = self._keys(columns, self._given, np.zeros(_length(columns, self._vary), np.int64))
        cells, complete = self._keys(columns, self._vary, contexts)
        rows = np.flatnonzero(usable & complete & self._selected(columns, len(cells)))
        evictions, contexts = self.counts.evictions, contexts[rows]
        scored, support, _ = self.counts.run(contexts, cells[rows], learn=learn)
        if learn:
            self._name_contexts(columns, contexts, rows, support, prune=self.counts.evictions > evictions)
        surprisal, warming = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
        surprisal[rows], warming[rows] = scored, support < self._min_records
        return Scores(surprisal, warming)

    def surprisal(self, record: Mapping[str, Any]) -> float:
        """Return -log2 of the letter's share of its context. An unseen letter gets log2(2 * (records + 1))."""
        return float(self.score_many(_as_columns(record)).surprisal[0])

    def entropy(self, context: Mapping[str, Any] | None = None) -> float:
        """Return the context's entropy in bits, or 0 if it has not been seen."""
        return float(entropies(self.counts.contexts[self._find(context)[1]])[0].sum())

    def uncertainty(self, context: Mapping[str, Any] | None = None) -> float:
        """Return the context's entropy over log2 of the number of its letters, from 0 to 1."""
        return float(entropies(self.counts.contexts[self._find(context)[1]])[1].sum())

    def warming_up(self, context: Mapping[str, Any] | None = None) -> bool:
        """Return whether the context has fewer than `min_records` records."""
        return self._find(context)[0] < self._min_records

    def contexts(self, limit: int | None = None) -> list[ContextSummary]:
        """Return summaries of the largest `limit` contexts, the largest first. This reads all the counts."""
        contexts, totals = self.counts.live_contexts(), self.counts.totals()
        owner, shares = self.counts.shares()
        entropy, uncertainty = entropies(contexts)
        bits, maximum = -np.log2(shares), np.zeros(len(contexts))
        np.maximum.at(maximum, owner, np.minimum(bits, np.log2(2 * (totals[owner] + 1))))
        variance = np.bincount(owner, shares * (bits - entropy[owner]) ** 2, len(contexts))
        warm = totals >= self._min_records
        figures = totals, contexts["letters"], entropy, uncertainty, entropy, maximum, variance
        columns = contexts["key"], *figures, z_among(entropy, warm), z_among(maximum, warm), ~warm
        rows = np.argsort(-totals, kind="stable")
        rows = rows[contexts["letters"][rows] > 0][:limit]
        table = zip(*(column[rows].tolist() for column in columns), strict=True)
        return [ContextSummary(self.context_of(key), *row) for key, *row in table]

    def context_of(self, key: int) -> dict[str, Any]:
        """Return the values of the `given` attributes that a context's key stands for."""
        return dict(zip(self._given, self.names.get(key, ()), strict=False))

    def _find(self, context: Mapping[str, Any] | None) -> tuple[float, Ints]:
        """Return a context's count of records, and its row in the counts if it has one."""
        key, usable = self._keys(_as_columns(context or {}), self._given, np.zeros(1, np.int64))
        _, support, found = self.counts.run(key, key, learn=False)
        return float(support[0] * usable[0]), found[(found >= 0) & usable]

    @staticmethod
    def _keys(columns: Columns, binnings: dict[str, Binning], combined: Ints) -> tuple[Ints, Mask]:
        complete = np.ones(len(combined), bool)
        for name, binning in binnings.items():
            keys, known = letters.keys(letters.column(columns, name), name, binning)
            if keys.shape != combined.shape:
                raise ValueError(f"{name} has {len(keys)} values, where other attributes have {len(combined)}")
            combined, complete = mix(combined, keys), complete & known
        return combined, complete

    def _selected(self, columns: Columns, length: int) -> Mask:
        selected = np.ones(length, bool)
        for name, wanted in self._where.items():
            values = letters.column(columns, name)
            if isinstance(wanted, tuple):
                numbers = letters.numbers(values, name)
                selected &= (numbers >= wanted[0]) & (numbers <= wanted[1])
            else:
                options = np.array(wanted if isinstance(wanted, list) else [wanted], object)
                selected &= np.isin(letters.keys(values, name, None)[0], letters.keys(options, name, None)[0])
        return selected

    def _name_contexts(self, columns: Columns, keys: Ints, rows: Ints, support: Floats, *, prune: bool) -> None:
        new, live = np.flatnonzero(support == 0), self.counts.live_contexts()["key"]
        if prune or len(self.names) > 2 * len(self.counts.contexts):
            self.names = {key: self.names[key] for key in live.tolist() if key in self.names}
            new = new[np.isin(keys[new], live)]
        if len(new):
            given = [letters.column(columns, name)[rows[new]] for name in self._given]
            for key, *values in zip(keys[new].tolist(), *given, strict=True):
                self.names[key] = tuple(map(letters.label, values, self._given.values()))


class QcatEnsemble:
    """A `QcatEnsemble` scores with several QCATs. A record's surprisal is the mean or the maximum of theirs.

    A QCAT that is warming up is left out, unless all of them are.

    >>> both = QcatEnsemble([Qcat(vary=["a"]), Qcat(vary=["b"])], combine="max")
    >>> both.learn_many({"a": [1, 1, 1, 1], "b": [1, 1, 1, 2]})
    >>> both.surprisal({"a": 1, "b": 2})
    2.0
    """

    def __init__(self, models: Sequence[Qcat], combine: Literal["mean", "max"] = "mean") -> None:
        if not models or combine not in ("mean", "max"):
            raise ValueError("give one or more models, combined by mean or max")
        self.models, self.combine = list(models), combine

    def learn_one(self, record: Mapping[str, Any]) -> None:
        self.learn_many(_as_columns(record))

    def learn_many(self, columns: Columns) -> None:
        self.score_many(columns, learn=True)

    def score_many(self, columns: Columns, *, learn: bool = False) -> Scores:
        return combine_scores([model.score_many(columns, learn=learn) for model in self.models], self.combine)

    def surprisal(self, record: Mapping[str, Any]) -> float:
        return float(self.score_many(_as_columns(record)).surprisal[0])


def combine_scores(scores: Sequence[Scores], how: Literal["mean", "max"]) -> Scores:
    """Return the mean or maximum of several QCATs' scores, leaving out those that are warming up unless all are."""
    surprisal = np.array([one.surprisal for one in scores])
    known = ~np.isnan(surprisal)
    warm = known & ~np.array([one.warming_up for one in scores])
    counted = np.where(warm.any(axis=0), warm, known)
    values = np.where(counted, surprisal, 0)
    combined = values.max(axis=0) if how == "max" else values.sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
    return Scores(np.where(known.any(axis=0), combined, np.nan), known.any(axis=0) & ~warm.any(axis=0))


def z_among(values: Floats, counted: Mask) -> Floats:
    """Return z-scores among the counted values, with NaN for the others, and 0 where there is no spread."""
    if not counted.any():
        return np.full(len(values), np.nan)
    spread = values[counted].std()
    return np.where(counted, (values - values[counted].mean()) / (spread if spread > 1e-12 else np.inf), np.nan)


def _binnings(attributes: Sequence[str] | Mapping[str, Binning]) -> dict[str, Binning]:
    if isinstance(attributes, str):
        attributes = [attributes]
    binnings = dict(attributes) if isinstance(attributes, Mapping) else dict.fromkeys(attributes)
    for name, binning in binnings.items():
        letters.check_binning(name, binning)
    return binnings


def _as_columns(record: Mapping[str, Any]) -> Columns:
    return {name: [value] for name, value in record.items()}


def _length(columns: Columns, names: Mapping[str, Binning]) -> int:
    name = next(iter(names))
    return len(columns[name] if name in columns else letters.column(columns, name))
