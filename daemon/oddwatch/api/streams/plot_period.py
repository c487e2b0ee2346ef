"""This module follows one scatterplot's outlying score through a period, and picks the steps that stand for it.

A period may have many thousands of steps. It is cut into equal intervals, and each is shown by its step of the highest
score, so the period's highest is always among them.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from time import monotonic
from typing import NamedTuple

import numpy as np

from oddwatch.runtime.stream.encoded_frame import as_scored
from oddwatch.store.codec.blocks import Cells
from oddwatch.store.history.frames import History, PlotReader
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS
from oddwatch_scoring import outliagnostics
from oddwatch_scoring.arrays import Floats, Ints
from oddwatch_scoring.outlying import Outliagnostics

_ROUND_WIDTHS_MS = [
    *(seconds * 1000 for seconds in (1, 2, 5, 10, 15, 30)),
    *(minutes * MINUTE_MS for minutes in (1, 2, 3, 5, 10, 15, 20, 30)),
    *(hours * HOUR_MS for hours in (1, 2, 3, 4, 6, 8, 12)),
]
# These limits are judgements, which bound what the dashboard's visitors can cost the daemon.
_MAX_REMEMBERED_PLOTS = 16
_MAX_REMEMBERED_STEPS = 500_000
"""A plot keeps the scores of steps outside the period that was last asked for, up to this many."""
_scoring = threading.Lock()
"""Only one request at a time scores steps, however many visitors ask."""


@dataclass(frozen=True, slots=True)
class PlotSource:
    """A `PlotSource` names one scatterplot of a stream's history, with all that its scores depend on."""

    history: History
    redatings: int
    """This is the history's count of corrections to its times, after which no remembered score applies."""
    stream: str
    sensors: tuple[str, ...]
    group: str | None
    fence: float
    norm: float

    @contextmanager
    def reading(self) -> Iterator[PlotReader]:
        with self.history.database.reading() as connection:
            yield PlotReader(connection, self.stream, self.sensors, self.group)

    def score(self, points: Cells) -> Outliagnostics:
        return outliagnostics(as_scored(points), self.fence, norm=self.norm)


class Tile(NamedTuple):
    """A `Tile` is the step at `time`, which stands for the `steps` from `first` to `last`."""

    time: int
    first: int
    last: int
    steps: int


class _KnownScores:
    """`_KnownScores` remembers one plot's scores by time, with NaN for a step that is not scored yet.

    `patches` is what `History.patches` gives. A step that was patched after it was scored counts as not scored.
    """

    def __init__(self) -> None:
        self._known: tuple[Ints, Floats, dict[int, int]] = np.empty(0, np.int64), np.empty(0), {}

    def at(self, times: Ints, patches: dict[int, int]) -> Floats:
        known_times, known_scores = self._valid(patches)
        scores = np.full(len(times), np.nan)
        _, wanted, known = np.intersect1d(times, known_times, assume_unique=True, return_indices=True)
        scores[wanted] = known_scores[known]
        return scores

    def keep(self, times: Ints, scores: Floats, patches: dict[int, int]) -> None:
        known_times, known_scores = self._valid(patches)
        others = np.flatnonzero(~np.isin(known_times, times, assume_unique=True))[-_MAX_REMEMBERED_STEPS:]
        self._known = np.append(known_times[others], times), np.append(known_scores[others], scores), patches

    def _valid(self, patches: dict[int, int]) -> tuple[Ints, Floats]:
        times, scores, patches_then = self._known
        outdated = np.isin(times, [time for time, _ in patches.items() - patches_then.items()])
        return times[~outdated], scores[~outdated]


@lru_cache(maxsize=_MAX_REMEMBERED_PLOTS)
def _known_scores(source: PlotSource) -> _KnownScores:
    return _KnownScores()


def outlying_scores(source: PlotSource, times: Ints, budget_s: float) -> Floats:
    """Return the plot's score at each time, or NaN where the budget ran out. A later call goes on from there.

    A step's summary has the score if the stream scored this plot and no late reading has come since. Otherwise the
    score is computed from the readings. Steps are shuffled, so that an unfinished result covers the whole period.
    """
    known, patches = _known_scores(source), source.history.patches(source.stream)
    if not np.isnan(scores := known.at(times, patches)).any():
        return scores
    with _scoring, source.reading() as reader:
        scores, deadline = known.at(times, patches), monotonic() + budget_s
        for index in np.random.default_rng(0).permutation(np.flatnonzero(np.isnan(scores))):
            time = int(times[index])
            stored = None if time in patches else reader.stored_score(time)
            scores[index] = source.score(reader.points(time)[1]).score if stored is None else stored
            if monotonic() >= deadline:
                break
        known.keep(times, scores, patches)
    return scores


def _interval_width(first: int, last: int, most: int) -> int:
    """Return the least round width of which at most `most` intervals, counted from the epoch, cover these times."""
    whole_days = ((last - first) // (most - 1) // DAY_MS + 1) * DAY_MS
    return next(width for width in (*_ROUND_WIDTHS_MS, DAY_MS, whole_days) if last // width - first // width < most)


def choose_tiles(times: Ints, scores: Floats, most: int) -> tuple[int | None, list[Tile]]:
    """Return the width of the intervals, and the step of the highest score in each one that has steps.

    The intervals start at round times, so they stay as they are while a live period advances. If there are at most
    `most` steps, each has a tile of its own and the width is None.
    """
    if len(times) <= most:
        return None, [Tile(time, time, time, 1) for time in times.tolist()]
    width = _interval_width(int(times[0]), int(times[-1]), most)
    starts = np.flatnonzero(np.diff(times // width)) + 1
    intervals = zip(np.split(times, starts), np.split(np.nan_to_num(scores, nan=-1), starts), strict=True)
    return width, [Tile(int(own[ranked.argmax()]), int(own[0]), int(own[-1]), len(own)) for own, ranked in intervals]
