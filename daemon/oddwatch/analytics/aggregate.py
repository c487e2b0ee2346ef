"""This module groups stored records by their attributes, and computes each group's statistics for the API."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch.analytics.selection import FAILED, attribute, failed
from oddwatch.analytics.table import TableSnapshot
from oddwatch.config.records import RecordStream
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_scoring.arrays import Floats, Ints, kernel
from oddwatch_scoring.qcat import z_among

LATE_MINUTES = 15
"""From this delay on, the Bureau of Transportation Statistics calls a flight late."""

# The other limits are judgements. All but the first bound the memory of a query and the size of its reply.
MIN_RECORDS_FOR_Z = 5
"""A group with fewer scored records than this is left out of the comparison of groups."""
MAX_GROUPS = 20_000
_MAX_BINS = 100_000
_MAX_DENSE_KEYS = 2_000_000
"""Up to this many possible groups, counting finds the groups. Beyond it, sorting does."""


@kernel
def _moments(values: NDArray[Any], rows: Ints, group: Ints, groups: int, threshold: float) -> Floats:
    """Return each group's count, sum, sum of squares, maximum, and count at or above `threshold`, ignoring NaN."""
    out = np.zeros((groups, 5))
    out[:, 3] = -np.inf
    for index in range(len(rows)):
        value = np.float64(values[rows[index]])
        if value == value:
            moments_of_group = out[group[index]]
            moments_of_group[0] += 1
            moments_of_group[1] += value
            moments_of_group[2] += value * value
            moments_of_group[3] = max(moments_of_group[3], value)
            moments_of_group[4] += value >= threshold
    return out


def precompile() -> None:
    """Precompile the kernel for both widths of column."""
    for dtype in (np.float32, np.float64):
        _moments(np.zeros(1, dtype), np.zeros(1, np.int64), np.zeros(1, np.int64), 1, 0.0)


def binned(stream: RecordStream, view: TableSnapshot, rows: Ints, term: str) -> tuple[str, Ints, list[Any]]:
    """Bin the rows by a term, `name` or `name:width`. Return the name, each row's bin, and each bin's label.

    A label is a category's value, a number's lower edge, None for a missing value, or `FAILED`.
    """
    name, _, width_text = term.partition(":")
    values = view.columns[attribute(view, name)][rows]
    if name in view.names:
        return name, values.astype(np.int64), [text or None for text in view.names[name]]
    try:
        width = float(width_text or 1)
    except ValueError:
        width = math.nan
    if not 1e-6 <= width <= 1e15:
        raise InputError(f"the bin width of {name} must be a positive number, not {quote(width_text)}")
    bins = np.floor(values / width)
    # A division may round across an edge. Comparing as `where` does keeps a bin's count equal to its list.
    bins += values >= ((bins + 1.0).astype(np.float64) * width).astype(values.dtype)
    bins -= values < (bins.astype(np.float64) * width).astype(values.dtype)
    low, high = np.fmin.reduce(bins, initial=np.inf), np.fmax.reduce(bins, initial=-np.inf)
    low, count = (float(low), int(min(high - low, _MAX_BINS)) + 1) if low <= high else (0, 0)
    if count > _MAX_BINS:
        raise InputError(f"{name} would have over {_MAX_BINS:,} bins; make them wider")
    codes = np.where(np.isnan(bins), count, bins - low).astype(np.int64)
    if (failures := failed(stream, view, name, rows)) is not None:
        codes[failures] = count + 1
    return name, codes, [*((low + np.arange(count)) * width).tolist(), None, FAILED]


def _group(axes: list[tuple[str, Ints, list[Any]]], row_count: int) -> tuple[Ints, Ints]:
    """Return the combinations of bins that occur, each as one number, and each row's position among them."""
    keys = np.zeros(row_count, np.int64)
    space = 1
    for _, codes, labels in axes:
        keys = keys * len(labels) + codes
        space *= max(len(labels), 1)
    if space >= 2**62:
        raise InputError("those attributes have too many combinations")
    if space <= _MAX_DENSE_KEYS:
        present = np.bincount(keys, minlength=1) > 0
        distinct, group = np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
    else:
        distinct, group = np.unique(keys, return_inverse=True)
    if len(distinct) > MAX_GROUPS:
        raise InputError(f"that makes {len(distinct):,} groups, and the limit is {MAX_GROUPS:,}; narrow the query")
    return distinct, group


def aggregate(
    stream: RecordStream,
    view: TableSnapshot,
    rows: Ints,
    by: Sequence[str],
    surprisal: NDArray[np.float32],
    overdue: RecordBatch | None = None,
) -> list[dict[str, Any]]:
    """Group the rows by the terms in `by`, and return each group's key, counts, measure and surprisal as JSON fields.

    `surprisal` has a value in bits for every record of the snapshot. The `overdue` flights, whose `delay` is their wait
    so far, are grouped in the same way and counted apart. Too many groups raise `InputError`.
    """
    table, grouped = view, rows
    if overdue and overdue.size():
        names = {attribute(view, term.partition(":")[0]) for term in by} | {"time", stream.failed or "time"}
        table = view.joined(rows, overdue, names)
        grouped = np.arange(table.size)
    axes = [binned(stream, table, grouped, term) for term in by]
    distinct, groups = _group(axes, len(grouped))
    group, overdue_group = groups[: len(rows)], groups[len(rows) :]

    def moments(values: NDArray[Any], threshold: float = 0.0) -> Floats:
        return _moments(values, rows, group, len(distinct), threshold).T

    parts = np.unravel_index(distinct, [max(len(labels), 1) for *_, labels in axes]) if axes else ()
    named = [[labels[code] for code in part.tolist()] for (*_, labels), part in zip(axes, parts, strict=True)]
    columns: dict[str, Any] = {"count": np.bincount(group, minlength=len(distinct))}
    with np.errstate(invalid="ignore", divide="ignore"):
        if stream.measure:
            bad_from = math.inf if stream.bad_from is None else float(stream.bad_from)
            threshold = float(LATE_MINUTES) if stream.preset else bad_from
            known, total, _, _, over = moments(view.columns[stream.measure], threshold)
            if stream.worse == "higher":
                late = over
            else:
                late = known - over if threshold < math.inf else np.zeros(len(distinct))
            columns |= {"measured": known, "measure": total / known, "late": late}
            if stream.bad_from is not None:
                columns["bad"] = moments(view.columns[stream.measure], bad_from)[4] if stream.preset else late
        if overdue:
            waiting = np.bincount(overdue_group, minlength=len(distinct))
            minutes = np.bincount(overdue_group, overdue.rows["delay"], len(distinct))
            columns |= {"overdue": waiting, "overdue_minutes": minutes / waiting}
        if stream.failed:
            columns["failed"] = moments(view.columns[stream.failed], 1e-9)[4]
        columns["causes"] = (
            np.array([moments(view.columns[c])[1] for c in stream.causes]).reshape(len(stream.causes), len(distinct)).T
        )
        known, total, squares, maximum, _ = moments(surprisal)
        mean, maximum = total / known, np.where(known > 0, maximum, np.nan)
        columns |= {"surprisal": mean, "max_surprisal": maximum, "variance": np.maximum(squares / known - mean**2, 0)}
        columns |= {
            "scored": known,
            "z": z_among(mean, known >= MIN_RECORDS_FOR_Z),
            "z_of_max": z_among(maximum, known >= MIN_RECORDS_FOR_Z),
        }
    figures = zip(*(column.round(4).tolist() for column in columns.values()), strict=True)
    return [
        {"key": [axis[n] for axis in named], **dict(zip(columns, row, strict=True))} for n, row in enumerate(figures)
    ]
