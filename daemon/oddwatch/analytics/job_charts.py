"""This module chooses which of a job's nodes a chart draws one by one, and sums the others up as a band.

The choice is made from all the job's nodes, so a straggler is drawn however large the job is.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from oddwatch_scoring.arrays import Floats
from oddwatch_scoring.robust import column_quantiles

Reason = Literal["chosen", "outlier", "lowest", "highest", "alerted"]

MAX_LINES = 16
"""A chart can tell this many lines apart."""
_MAX_OUTLIERS = 6
"""At most this many outliers get a line before the nodes that were under an alert do."""
_OUTLIER_RATIO = 5.0
"""An outlier is this many times as far from the job's median as the typical node is. In a normal distribution, that
is 3.4 standard deviations.
"""
_MIN_DISTANCE_FRACTION = 0.005
"""The typical distance is at least this fraction of a reading, since a coarse sensor reads alike on most nodes."""
_MIN_DISTANCE = 1e-9


@dataclass(frozen=True, slots=True)
class JobChart:
    """A `JobChart` says how to draw one sensor of a job. Its nodes are given as rows of the table of readings."""

    lines: dict[int, Reason]
    """Each of these rows gets a line, for this reason. The most important come first."""
    outliers: list[int]
    """These rows are far from the median, the furthest first."""
    distances: Floats
    """This has each row's distance from the median, as a multiple of the typical distance. It is 0 without readings."""
    others: int
    """This many rows have readings and no line."""
    band: Floats
    """The band has three rows, which are the lowest, median and highest of the others at each time."""


def job_chart(readings: Floats, chosen: Iterable[int], alerted: Mapping[int, int]) -> JobChart:
    """Return the chart of a table that has a row for each node and a column for each time, with NaN for no reading.

    `alerted` maps the row of each node that was under an alert to a rank, which is higher for a more pressing alert.
    """
    counts = np.count_nonzero(~np.isnan(readings), axis=1)
    reporting = np.flatnonzero(counts)
    (middle,) = column_quantiles(readings, [0.5])
    deviations = np.nan_to_num(readings - middle)
    offsets = deviations.sum(axis=1) / np.maximum(counts, 1)
    # The root mean square grows with a brief large deviation, and also with a lasting small one.
    distances = np.sqrt(np.square(deviations).sum(axis=1) / np.maximum(counts, 1))
    least = max(_MIN_DISTANCE_FRACTION * float(np.nanmedian(np.abs(middle))), _MIN_DISTANCE)
    distances /= max(float(np.median(distances[reporting])), least)

    furthest_first = np.argsort(-distances, kind="stable").tolist()
    outliers = furthest_first[: np.count_nonzero(distances >= _OUTLIER_RATIO)]
    candidates: dict[Reason, Iterable[int]] = {
        "chosen": chosen,
        "outlier": outliers[:_MAX_OUTLIERS],
        "lowest": [int(offsets.argmin())] if offsets.min() < 0 else [],
        "highest": [int(offsets.argmax())] if offsets.max() > 0 else [],
        "alerted": sorted(alerted, key=lambda row: (-alerted[row], -distances[row])),
    }
    lines: dict[int, Reason] = {}
    for reason, rows in candidates.items():
        for row in rows:
            if counts[row] and len(lines) < MAX_LINES:
                lines.setdefault(row, reason)
    others = np.setdiff1d(reporting, list(lines))
    return JobChart(lines, outliers, distances, len(others), column_quantiles(readings[others], [0.0, 0.5, 1.0]))
