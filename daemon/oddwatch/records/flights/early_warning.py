"""This module holds the rule `foreseen`: an early warning from the cancellations among an entity's coming flights.

It applies the statistic of disruptions to the next 6, 24 and 48 hours, in which no flight can be late yet.
"""

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.finding import WEAK_STRENGTH, Finding
from oddwatch.records import statistic
from oddwatch.records.findings import FORESEEN
from oddwatch.records.flights.board import Board
from oddwatch.records.flights.watched import WatchedColumn
from oddwatch.records.grades import FAILED, FINE
from oddwatch_collectors.records.updates import CANCELLED
from oddwatch_collectors.times import DAY_MS, HOUR_MS

_SPANS_MS = np.array([6 * HOUR_MS, DAY_MS, 2 * DAY_MS])
FORESEEN_SPAN_MS = int(_SPANS_MS[-1])


def early_warnings(stream: RecordStream, board: Board, watched: WatchedColumn, now: int) -> list[Finding]:
    """Return the early warnings for the entities of a column with many cancellations among their coming flights.

    A feed may list cancellations sooner than other flights, so a span is taken to have at least as many flights as the
    day before had.
    """
    ahead = board.flights["time"] - now - 1
    grades = np.where(board.flights["status"] == CANCELLED, FAILED, FINE).astype(np.int8)
    rows, before = np.flatnonzero(ahead >= 0), np.flatnonzero((ahead < 0) & (ahead >= -DAY_MS))
    spans = np.searchsorted(_SPANS_MS, np.where(ahead < 0, ahead + DAY_MS, ahead), "right").astype(np.int8)
    counts = watched.count(rows, grades[rows], spans[rows], len(_SPANS_MS))
    listed = counts.sum(axis=2)
    yesterday = watched.count(before, grades[before], spans[before], len(_SPANS_MS)).sum(axis=2)
    counts[..., FINE] += np.maximum(yesterday * np.ceil(_SPANS_MS / DAY_MS) - listed, 0)
    # Only the fraction cancelled is expected, and the warm-up asks for no extra evidence.
    expected, margins = watched.usual.expected * (0, 1), watched.findings.margins(FORESEEN, watched.names)
    strengths, best = statistic.strengths(counts, expected, margins, stream.min_bad)
    findings, cancelled = [], rows[grades[rows] == FAILED]
    for entity in np.flatnonzero(strengths >= WEAK_STRENGTH).tolist():
        span, name = best[entity], watched.names[entity]
        tally = watched.tally(entity, now, now + int(_SPANS_MS[span]), counts[entity, span], cancelled)
        is_estimate = tally.counts.sum() > listed[entity, span]
        findings.append(watched.findings.early_warning(name, float(strengths[entity]), tally, is_estimate=is_estimate))
    return findings
