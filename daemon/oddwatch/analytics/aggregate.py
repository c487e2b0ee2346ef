"""Group records, and sum up each group."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oddwatch.analytics.selection import FAILED, attribute, failed
from oddwatch.analytics.table import TableSnapshot
from oddwatch.config.records import RecordStream
from oddwatch_collectors.errors import InputError, quote
from oddwatch_scoring.arrays import Floats, Ints, kernel
from oddwatch_scoring.qcat import z_among

MAX_GROUPS = 20_000
MIN_FOR_Z = 5
LATE_MINUTES = 15
"""From this delay on, the Bureau of Transportation Statistics calls a flight late."""
_MAX_BINS = 100_000


@kernel
def _moments(values: NDArray[Any], rows: Ints, group: Ints, groups: int, threshold: float) -> Floats:
    """For each group's values that are there: their count, sum, sum of squares, maximum, and count from `threshold`."""
    out = np.zeros((groups, 5))
    out[:, 3] = -np.inf
    for index in range(len(rows)):
        value = np.float64(values[rows[index]])
        if value == value:
            own = out[group[index]]
            own[0] += 1
            own[1] += value
            own[2] += value * value
            own[3] = max(own[3], value)
            own[4] += value >= threshold
    return out


def warm() -> None:
    for dtype in (np.float32, np.float64):
        _moments(np.zeros(1, dtype), np.zeros(1, np.int64), np.zeros(1, np.int64), 1, 0.0)


def binned(stream: RecordStream, view: TableSnapshot, rows: Ints, term: str) -> tuple[str, Ints, list[Any]]:
    """Read `name` or `name:width`. Return the name, each row's bin, and each bin's label: a name or a lower edge."""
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
    low, high = np.fmin.reduce(bins, initial=np.inf), np.fmax.reduce(bins, initial=-np.inf)
    low, count = (float(low), int(min(high - low, _MAX_BINS)) + 1) if low <= high else (0, 0)
    if count > _MAX_BINS:
        raise InputError(f"{name} would have over {_MAX_BINS:,} bins; make them wider")
    codes = np.where(np.isnan(bins), count, bins - low).astype(np.int64)
    if (failures := failed(stream, view, name, rows)) is not None:
        codes[failures] = count + 1
    return name, codes, [*((low + np.arange(count)) * width).tolist(), None, FAILED]


def aggregate(
    stream: RecordStream, view: TableSnapshot, rows: Ints, by: Sequence[str], surprisal: NDArray[np.float32]
) -> list[dict[str, Any]]:
    axes = [binned(stream, view, rows, term) for term in by]
    keys, space = np.zeros(len(rows), np.int64), 1
    for _, codes, labels in axes:
        keys, space = keys * len(labels) + codes, space * max(len(labels), 1)
    if space >= 2**62:
        raise InputError("those attributes have too many combinations")
    if space <= 2_000_000:
        present = np.bincount(keys, minlength=1) > 0
        distinct, group = np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
    else:
        distinct, group = np.unique(keys, return_inverse=True)
    if len(distinct) > MAX_GROUPS:
        raise InputError(f"that makes {len(distinct):,} groups, and the limit is {MAX_GROUPS:,}; narrow the query")

    def moments(values: NDArray[Any], threshold: float = 0.0) -> Floats:
        return _moments(values, rows, group, len(distinct), threshold).T

    parts = np.unravel_index(distinct, [max(len(labels), 1) for *_, labels in axes]) if axes else ()
    named = [[labels[code] for code in part.tolist()] for (*_, labels), part in zip(axes, parts, strict=True)]
    columns: dict[str, Any] = {"count": np.bincount(group, minlength=len(distinct))}
    with np.errstate(invalid="ignore", divide="ignore"):
        if stream.measure:
            threshold = float(LATE_MINUTES if stream.preset else stream.bad_from or math.inf)
            known, total, _, _, over = moments(view.columns[stream.measure], threshold)
            late = over if stream.worse == "higher" else (known - over) * (threshold < math.inf)
            columns |= {"measured": known, "measure": total / known, "late": late}
        if stream.failed:
            columns["failed"] = moments(view.columns[stream.failed], 1e-9)[4]
        columns["causes"] = (
            np.array([moments(view.columns[c])[1] for c in stream.causes]).reshape(len(stream.causes), len(distinct)).T
        )
        known, total, squares, maximum, _ = moments(surprisal)
        mean, maximum = total / known, np.where(known > 0, maximum, np.nan)
        columns |= {"surprisal": mean, "max_surprisal": maximum, "variance": np.maximum(squares / known - mean**2, 0)}
        columns |= {"z": z_among(mean, known >= MIN_FOR_Z), "z_of_max": z_among(maximum, known >= MIN_FOR_Z)}
    figures = zip(*(column.round(4).tolist() for column in columns.values()), strict=True)
    return [
        {"key": [axis[n] for axis in named], **dict(zip(columns, row, strict=True))} for n, row in enumerate(figures)
    ]
