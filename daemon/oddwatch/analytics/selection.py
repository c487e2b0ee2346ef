"""This module selects the stored records that match a query's `where` terms, its days and its `top` limit."""

import math
from collections.abc import Sequence

import numpy as np

from oddwatch.analytics.table import TableSnapshot
from oddwatch.config.records import RecordStream
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.records.airports import airport_code
from oddwatch_collectors.records.flights import PLACES
from oddwatch_scoring.arrays import Ints, Mask

FAILED = "failed"
"""In queries and their results, a failed record has this value for the measure."""


def attribute(view: TableSnapshot, name: str) -> str:
    """Return the name, or raise `InputError` if the records have no such attribute."""
    if name not in view.columns or name == "time":
        known = ", ".join(column for column in view.columns if column != "time")
        raise InputError(f"the records have no attribute {quote(name)}; they have {known}")
    return name


def failed(stream: RecordStream, view: TableSnapshot, name: str, rows: Ints | slice = slice(None)) -> Mask | None:
    """Return which of the rows failed if `name` is the measure, whose value a failure replaces, and otherwise None."""
    return view.columns[stream.failed][rows] > 0 if stream.failed and name == stream.measure else None


def select(
    stream: RecordStream,
    view: TableSnapshot,
    where: Sequence[str],
    top: int | None,
    top_in: Sequence[str],
    days: tuple[int, int],
) -> Ints:
    """Return the rows that match the terms in `where`, and whose day is within `days`, both ends included.

    A term is `name:value`, or `name:low..high` with the high end left out. Terms of one name are alternatives. `top`
    keeps the records whose `top_in` attributes are all among the busiest values of the first watched category. The
    busiest are counted before any term on a category applies, so such a term does not change them.
    """
    terms: dict[str, list[str]] = {}
    for term in where:
        name, _, wanted = term.partition(":")
        wanted = airport_code(wanted) if stream.preset and name in PLACES else wanted
        terms.setdefault(attribute(view, name), []).append(wanted)
    kept = (view.columns["day"] >= days[0]) & (view.columns["day"] <= days[1])
    for name in terms.keys() - view.names.keys():
        kept &= np.logical_or.reduce([_in_range(stream, view, name, wanted) for wanted in terms[name]])
    allowed = {name: set(terms[name]) for name in terms.keys() & view.names.keys()}
    if top and stream.watch:
        names = view.names[stream.watch[0]]
        counts = np.bincount(view.columns[stream.watch[0]][kept], minlength=len(names)).tolist()
        busiest = {name for _, name in sorted((-n, name) for n, name in zip(counts, names, strict=True))[:top]}
        for name in top_in or stream.watch[:1]:
            if attribute(view, name) not in view.names:
                raise InputError(f"top_in takes categories, and {name} is a number")
            allowed.setdefault(name, busiest)
    for name, values in allowed.items():
        kept &= np.array([value in values for value in view.names[name]], bool)[view.columns[name]]
    return np.flatnonzero(kept)


def _in_range(stream: RecordStream, view: TableSnapshot, name: str, wanted: str) -> Mask:
    """Return which records match one term on a number. A failed record's measure matches only `FAILED`."""
    values, failures = view.columns[name], failed(stream, view, name)
    if wanted == FAILED and failures is not None:
        return failures
    try:
        low, dots, high = wanted.partition("..")
        bounds = np.clip([float(low or -math.inf), float(high or math.inf)] if dots else [float(low)], -1e38, 1e38)
    except ValueError:
        raise InputError(f"{name} is a number, so {quote(wanted)} must be one, or low..high") from None
    ends = bounds.astype(values.dtype)
    inside: Mask = (values >= ends[0]) & (values < ends[1]) if dots else values == ends[0]
    return inside if failures is None else inside & ~failures
